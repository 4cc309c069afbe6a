//! No reply from a device makes a parser panic.
#![no_main]

#[path = "../../../tapecore/src/scsi/mod.rs"]
mod scsi;

use scsi::Sense;
use scsi::reply::*;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [page, subpage, reply @ ..] = data else { return };
    _ = Sense::parse(reply).map(|sense| sense.to_string());
    _ = (Identity::parse(reply), parse_serial(reply), parse_block_limit(reply), parse_densities(reply));
    _ = (parse_timeouts(reply), parse_reservation_holder(reply), parse_attributes(reply), parse_attribute_ids(reply));
    _ = (HeadReport::parse(reply), parse_segments(reply), parse_wrap_ends(reply, *page), parse_supported_pages(reply));
    _ = (EncryptionStatus::parse(reply), NextBlock::parse(reply), parse_aes_gcm_index(reply));
    _ = ModePage::parse(reply, *page, *subpage, 2).map(|mode| mode.to_select());
    _ = LogPage::parse(reply, *page)
        .map(|log| (log.number((*subpage).into()), log.of_partition((*subpage).into(), 1), log.raised_flags().count()));
    _ = ElementLayout::parse(reply);
    _ = [ElementKind::Slot, ElementKind::Drive].map(|kind| parse_elements(reply, kind));
});
