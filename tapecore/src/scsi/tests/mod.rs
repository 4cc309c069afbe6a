//! The parsers, against replies captured from other emulators and against garbage.

mod captured;
mod garbled;

use super::Sense;
use super::reply::*;

/// Every parser must return, whatever it is given.
fn parse_every_way(bytes: &[u8]) {
    let _ = (Sense::parse(bytes).map(|sense| sense.to_string()), Identity::parse(bytes), parse_serial(bytes));
    let _ = (parse_block_limit(bytes), parse_densities(bytes), parse_timeouts(bytes), parse_attributes(bytes));
    let _ =
        (parse_reservation_holder(bytes), HeadReport::parse(bytes), parse_segments(bytes), parse_wrap_ends(bytes, 1));
    let _ = (parse_aes_gcm_index(bytes), EncryptionStatus::parse(bytes), NextBlock::parse(bytes));
    let _ = (
        ElementLayout::parse(bytes),
        parse_supported_pages(bytes),
        parse_attribute_ids(bytes),
        parse_designator(bytes),
    );
    for kind in [ElementKind::Picker, ElementKind::Slot, ElementKind::MailSlot, ElementKind::Drive] {
        let _ = parse_elements(bytes, kind);
    }
    for (page, subpage) in [(0x0A, 0xF0), (0x0F, 0), (0x10, 0), (0x10, 1), (0x11, 0), (0x1D, 0)] {
        let _ = ModePage::parse(bytes, page, subpage, 0).map(|page| page.to_select());
    }
    if let Ok(page) = LogPage::parse(bytes, bytes.first().map_or(0, |page| page & 0x3F)) {
        let _ = (page.number(3), page.of_partition(0x202, 1), page.raised_flags().count());
    }
}

#[test]
fn both_formats_of_sense_carry_the_same_facts() {
    let fixed = [0xF1, 0, 0x23, 0xFF, 0xFF, 0xFD, 0x00, 10, 0, 0, 0, 0, 0x0C, 0x01, 0, 0, 0, 0];
    let information = [0, 10, 0x80, 0, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFD, 0x00];
    let descriptors = [&[0x73, 3, 0x0C, 0x01, 0, 0, 0, 16][..], &information, &[4, 2, 0, 0x20]].concat();
    let sense = Sense { deferred: true, wrong_length: true, information: Some(-768), ..Sense::new(3, 0x0C, 0x01) };
    assert_eq!((Sense::parse(&fixed), Sense::parse(&descriptors)), (Ok(sense), Ok(sense)));
    assert_eq!(sense.to_bytes(), fixed);
    assert_eq!(sense.to_string(), "write error (deferred sense 3/0C/01)");
}

#[test]
fn recommended_time_outs_are_read_where_a_command_has_them() {
    let entry = |opcode, seconds: u32| {
        [&[opcode, 0, 0, 0, 0, 2, 0, 6, 0, 10, 0, 0, 0, 0, 0, 9][..], &seconds.to_be_bytes()].concat()
    };
    let list = [vec![0, 0, 0, 48], entry(0x0A, 1500), vec![0x12, 0, 0, 0, 0, 0, 0, 6], entry(0x08, 0)].concat();
    assert_eq!(parse_timeouts(&list), Ok(vec![(0x0A, 1500)]));
}
