//! Replies that tgt and mhvtl gave, with what sg3-utils, sdparm and mtx made of them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::garbled::garble;
use super::*;
use crate::drive::Media;

#[derive(serde::Deserialize, Default)]
#[serde(default)]
struct Capture {
    name: String,
    cdb: String,
    sense: String,
    sense_decoded: Vec<String>,
    data_in: Option<PathBuf>,
    decoded: Vec<String>,
    note: String,
    #[serde(skip)]
    data: Vec<u8>,
    #[serde(skip)]
    from_tgt: bool,
}

fn captures() -> Vec<Capture> {
    let Some(directory) = std::env::var_os("TAPEWELL_FIXTURES").map(|root| PathBuf::from(root).join("scsi/replies"))
    else {
        println!("skipped: TAPEWELL_FIXTURES is not set");
        return Vec::new();
    };
    let mut all = Vec::new();
    for source in ["tgt", "mhvtl"] {
        let list = std::fs::read(directory.join(format!("{source}.json"))).unwrap();
        for mut capture in serde_json::from_slice::<Vec<Capture>>(&list).unwrap() {
            let spaced = capture.data_in.as_ref().map(|file| std::fs::read_to_string(directory.join(file)).unwrap());
            capture.data = hex::decode(spaced.unwrap_or_default().split_whitespace().collect::<String>()).unwrap();
            capture.from_tgt = source == "tgt";
            all.push(capture);
        }
    }
    assert!(all.len() > 200);
    all
}

impl Capture {
    /// What follows `label` on each line that starts with it.
    fn values<'a>(&'a self, label: &'a str) -> impl Iterator<Item = &'a str> {
        let after =
            move |line: &'a String| line.trim().strip_prefix(label).filter(|rest| !rest.starts_with(['_', '.']));
        self.decoded.iter().filter_map(after).map(|rest| rest.trim_start_matches([' ', ':', '=']))
    }

    fn value<'a>(&'a self, label: &'a str) -> &'a str {
        self.values(label).next().unwrap_or_else(|| panic!("no line starts with {label}"))
    }

    fn number(&self, label: &str) -> u64 {
        number(self.value(label))
    }
}

fn number(text: &str) -> u64 {
    let word = text.split_whitespace().next().unwrap();
    word.strip_prefix("0x")
        .map_or_else(|| word.parse::<i64>().unwrap() as u64, |hex| u64::from_str_radix(hex, 16).unwrap())
}

fn check_sense(bytes: &[u8], decoded: &[String]) {
    let (sense, all) = (Sense::parse(bytes).unwrap(), decoded.join(" "));
    assert!(
        decoded[0].to_lowercase().ends_with(&format!("current; sense key: {}", sense.key.name())) && !sense.deferred
    );
    let meanings = BTreeMap::from([
        ((0x00, 0x00), "No additional sense information"),
        ((0x00, 0x01), "Filemark detected"),
        ((0x00, 0x02), "End-of-partition/medium detected"),
        ((0x00, 0x05), "End-of-data detected"),
        ((0x10, 0x01), "Logical block guard check failed"),
        ((0x20, 0x00), "Invalid command operation code"),
        ((0x21, 0x01), "Invalid element address"),
        ((0x24, 0x00), "Invalid field in cdb"),
        ((0x27, 0x00), "Write protected"),
        ((0x29, 0x00), "Power on, reset, or bus device reset occurred"),
        ((0x30, 0x03), "Cleaning cartridge installed"),
        ((0x30, 0x0C), "WORM medium - overwrite attempted"),
        ((0x31, 0x00), "Medium format corrupted"),
        ((0x3A, 0x00), "Medium not present"),
        ((0x3B, 0x0D), "Medium destination element full"),
        ((0x3B, 0x0E), "Medium source element empty"),
        ((0x74, 0x01), "Unable to decrypt data"),
    ]);
    assert_eq!(decoded[1], format!("Additional sense: {}", meanings[&(sense.asc, sense.ascq)]));
    assert_eq!(
        [sense.filemark, sense.end_of_medium, sense.wrong_length],
        ["FMK", "EOM", "ILI"].map(|flag| all.contains(flag))
    );
    assert_eq!(
        sense.information.map(|value| u64::from(value as u32)),
        all.split_once("Info fld=").map(|(_, rest)| number(rest))
    );
}

fn check_inquiry(capture: &Capture, page: Option<u8>) {
    let data = &capture.data;
    match page {
        None => {
            let Identity { kind, vendor, product, revision, .. } = Identity::parse(data).unwrap();
            let labels = ["Vendor identification", "Product identification", "Product revision level"];
            assert_eq!([vendor, product, revision], labels.map(|label| capture.value(label)));
            let wanted = if kind == DeviceKind::Drive { "type: tape" } else { "type: medium changer" };
            assert!(capture.decoded.iter().any(|line| line.ends_with(wanted)));
        }
        Some(0x00) => {
            let pages = parse_vital_page(data, 0).unwrap();
            assert_eq!(pages.len(), capture.decoded.len() - 1);
            assert_eq!(pages.contains(&0x80), capture.values("Unit serial number").count() == 1);
        }
        Some(0x80) => assert_eq!(parse_serial(data).unwrap(), capture.value("Unit serial number:")),
        Some(_) => assert_eq!(parse_designator(data).unwrap().unwrap(), capture.value("vendor specific")),
    }
}

fn check_mode_page(capture: &Capture, code: u8, subpage: u8) {
    let page = ModePage::parse(&capture.data, code, subpage, 8).unwrap();
    assert_eq!(page.write_protected, capture.name.contains("write-protected"));
    assert!(page.buffered && page.block_length == 0);
    assert_eq!(Media::from_density(page.density), (!capture.from_tgt).then_some(Media::Lto8));
    // By sdparm's name: offset, width, and mask.
    let fields: &[(&str, usize, usize, u64)] = match (code, subpage) {
        (0x01, 0) => &[("PER", 2, 1, 0x04), ("RRC", 3, 1, 0xFF)],
        (0x0A, 0) => &[("D_SENSE", 2, 1, 0x04), ("GLTSD", 2, 1, 0x02), ("SWP", 4, 1, 0x08)],
        (0x0F, 0) => &[("DCE", 2, 1, 0x80), ("DCC", 2, 1, 0x40), ("DDE", 3, 1, 0x80)],
        (0x10, 0) => &[("WDT", 6, 2, 0xFFFF), ("LOIS", 8, 1, 0x40), ("EEG", 10, 1, 0x10)],
        (0x11, 0) => &[
            ("MAX_AP", 2, 1, 0xFF),
            ("APD", 3, 1, 0xFF),
            ("IDP", 4, 1, 0x20),
            ("PART_U", 6, 1, 0x0F),
            ("P_SZ", 8, 2, 0xFFFF),
        ],
        (0x1C, 0) => &[("DEXCPT", 2, 1, 0x08), ("MRIE", 3, 1, 0x0F)],
        (0x1D, 0) => &[("WORMM", 2, 1, 0x01), ("WMLR", 4, 1, 0xFF)],
        _ => &[],
    };
    for &(name, offset, width, mask) in fields {
        let ours = (Fields::new("page", &page.bytes).number(offset, width).unwrap() & mask) >> mask.trailing_zeros();
        assert_eq!(ours, capture.number(name), "{name}");
    }
}

fn check_log_page(capture: &Capture, code: u8) {
    if code == 0 {
        let listed: Vec<_> = capture.decoded[1..].iter().map(|line| number(line) as u8).collect();
        return assert_eq!(parse_supported_pages(&capture.data).unwrap(), listed);
    }
    let page = LogPage::parse(&capture.data, code).unwrap();
    let counters: &[(u16, &str)] = match code {
        0x02 | 0x03 => &[(3, "Total errors corrected"), (5, "Total bytes processed"), (6, "Total uncorrected errors")],
        0x0C => &[(4, "Native capacity from BOP to EOD"), (5, "Native capacity from BOP to EW of current partition")],
        0x17 => &[(0, "Page valid"), (0x16, "Total native capacity [MB]")],
        0x31 => {
            &[(1, "Main partition remaining capacity (in MiB)"), (4, "Alternate partition maximum capacity (in MiB)")]
        }
        0x32 => &[(0, "Read compression ratio x100"), (1, "Write compression ratio x100")],
        _ => &[],
    };
    for &(parameter, label) in counters {
        assert_eq!(page.number(parameter), Some(capture.number(label)), "{label}");
    }
    match code {
        0x0C => assert_eq!(page.number(0x100) == Some(0), capture.values("Cleaning action not required").count() == 1),
        0x11 => {
            assert_eq!(page.number(0).unwrap() >> 16 & 1, number(capture.value("INXTN").rsplit('=').next().unwrap()))
        }
        0x17 => {
            let ours =
                (0x202..=0x204).flat_map(|parameter| [0, 1].map(|partition| page.of_partition(parameter, partition)));
            let theirs = capture.values("partition number").map(|line| line.rsplit(' ').next().unwrap());
            let theirs: Vec<_> = theirs.filter(|figure| !figure.starts_with("0x")).map(number).collect();
            assert_eq!(ours.flatten().collect::<Vec<_>>(), theirs);
        }
        0x2E => {
            assert_eq!(page.raised_flags().count(), capture.decoded.iter().filter(|line| line.ends_with(": 1")).count())
        }
        _ => {}
    }
}

fn check_attributes(capture: &Capture, ids_only: bool) {
    let lines = capture.decoded[1..].iter().filter(|line| line.starts_with("  ")).count();
    if ids_only {
        return assert_eq!(parse_attribute_ids(&capture.data).unwrap().len(), lines);
    }
    let attributes = parse_attributes(&capture.data).unwrap();
    assert_eq!(attributes.len(), lines);
    for RawAttribute { id, value, .. } in attributes {
        let ours = Fields::new("attribute", &value).number(0, value.len()).unwrap();
        match id {
            0x0000 => assert_eq!(ours, capture.number("Remaining capacity in partition [MiB]")),
            0x0001 => assert_eq!(ours, capture.number("Maximum capacity in partition [MiB]")),
            0x0009 => assert_eq!(ours, capture.number("Volume change reference")),
            0x0408 => assert_eq!(ours, capture.number("Medium type:")),
            0x0401 => assert_eq!(text(&value), capture.value("Medium serial number")),
            0x0800 => assert_eq!(text(&value), capture.value("Application vendor")),
            0x0806 => assert_eq!(text(&value), capture.value("Barcode")),
            _ => {}
        }
    }
}

/// Each reply, whichever elements it covers, must agree with mtx's reading of the whole library.
fn check_elements(capture: &Capture, cdb: &[u8], mtx: &[String]) {
    let kinds = [(ElementKind::Drive, 256, 0), (ElementKind::Slot, 4096, 2), (ElementKind::MailSlot, 16, 10)];
    let mut seen = parse_elements(&capture.data, ElementKind::Picker).map_or(0, |pickers| pickers.len());
    for (kind, first_address, first_line) in kinds {
        for element in parse_elements(&capture.data, kind).unwrap() {
            let index = usize::from(element.address.0 - first_address);
            let line = &mtx[1 + first_line + index];
            assert_eq!(element.full, line.contains(":Full"), "{line}");
            let tag =
                line.split_once('=').map(|(_, tag)| tag.trim()).filter(|tag| !tag.is_empty() && cdb[1] & 0x10 != 0);
            assert_eq!(element.barcode.as_deref(), tag);
            if kind == ElementKind::Drive {
                assert_eq!(element.source, line.contains("Element 1 Loaded").then_some(ElementAddress(4096)));
                // tgt cuts the last serial short, and half of one must not pass for a whole.
                let whole = cdb[6] & 1 != 0 && !(capture.from_tgt && index == 1);
                assert_eq!(
                    element.serial.map(|serial| serial[3..].to_owned()),
                    whole.then(|| format!("DRV000{}", index + 1))
                );
            }
            seen += 1;
        }
    }
    let stated = usize::from(u16::from_be_bytes([capture.data[2], capture.data[3]]));
    assert!(seen == stated || capture.name.ends_with("header-only"), "{seen} of {stated} elements");
}

/// Replies that no independent tool decoded are held to their notes, and to how the emulators were set up.
fn check_undecoded(capture: &Capture, cdb: &[u8]) {
    let data = &capture.data;
    match (cdb[0], cdb[1]) {
        (0x1A, _) if cdb[2] == 0x1D => {
            let ElementLayout { pickers, slots, mail_slots, drives } = ElementLayout::parse(data).unwrap();
            let ranges = [pickers, slots, mail_slots, drives].map(|range| (range.first, range.count));
            assert_eq!(ranges, [(1, 1), (4096, 8), (16, 1), (256, 2)]);
        }
        (0x34, 0x06) => {
            let head = HeadReport::parse(data).unwrap().unwrap();
            if let Some((_, rest)) = capture.note.split_once("true object number ").filter(|_| !capture.from_tgt) {
                assert_eq!(head.block, number(&rest.replace(',', " ")));
            }
            assert_eq!(head.partition == 1, capture.name.ends_with("partition1"));
        }
        (0x44, _) => {
            assert!(parse_densities(data).unwrap().iter().any(|density| density.code == 0x5E && density.writable))
        }
        (0x5E, 0x01) => assert!(parse_reservation_holder(data).unwrap().is_some()),
        (0xA2, 0x20) if cdb[3] == 0x10 => assert_eq!(parse_aes_gcm_index(data), Ok(Some(1))),
        (0xA2, 0x20) if cdb[3] == 0x20 => {
            let (status, set) = (EncryptionStatus::parse(data).unwrap(), capture.name.ends_with("key-set"));
            assert_eq!((status.encrypting, status.key_label), (set, set.then(|| b"KEY1".to_vec())));
        }
        (0xA2, 0x20) if cdb[3] == 0x21 => {
            assert_eq!(NextBlock::parse(data), Ok(NextBlock { encrypted: true, key_label: Some(b"KEY1".to_vec()) }));
        }
        (0xA3, 0x0C) => assert_eq!(parse_timeouts(data), Ok(Vec::new())),
        (0x08, _) => assert_eq!(data[9..], crc_fast::crc32_iscsi(&data[..9]).to_le_bytes()),
        _ => assert!(capture.decoded.is_empty(), "an independent decoding was not compared"),
    }
}

#[test]
fn every_captured_reply_decodes_as_the_independent_tools_say() {
    let all = captures();
    for capture in &all {
        println!("{} from {}", capture.name, if capture.from_tgt { "tgt" } else { "mhvtl" });
        if !capture.sense.is_empty() {
            check_sense(&hex::decode(&capture.sense).unwrap(), &capture.sense_decoded);
        }
        let cdb = hex::decode(&capture.cdb).unwrap();
        let whole_library =
            |other: &&Capture| other.name == "elements-all-voltag" && other.from_tgt == capture.from_tgt;
        match cdb[0] {
            _ if capture.data.is_empty() => {}
            0x03 => check_sense(&capture.data, &capture.decoded),
            // sg_read_block_limits takes tgt's granularity byte for part of the number.
            0x05 => assert_eq!(
                parse_block_limit(&capture.data),
                Ok(Some(capture.number("Maximum block size") as usize & 0xFF_FFFF))
            ),
            0x12 => check_inquiry(capture, (cdb[1] == 1).then_some(cdb[2])),
            0x4D => check_log_page(capture, cdb[2] & 0x3F),
            0x5A => check_mode_page(capture, cdb[2], cdb[3]),
            0x8C => check_attributes(capture, cdb[1] == 1),
            // tgt's pages overlap when all types are asked for at once, which is why the driver never does.
            0xB8 if capture.from_tgt && cdb[1] & 0x0F == 0 => {}
            0xB8 => check_elements(capture, &cdb, &all.iter().find(whole_library).unwrap().decoded),
            _ => check_undecoded(capture, &cdb),
        }
    }
}

#[test]
fn no_cut_or_changed_capture_makes_a_parser_panic() {
    let mut random = StdRng::seed_from_u64(4);
    for capture in captures() {
        for reply in [hex::decode(&capture.sense).unwrap(), capture.data] {
            (0..=reply.len()).for_each(|length| parse_every_way(&reply[..length]));
            for _ in 0..100.min(reply.len() * 10) {
                let mut changed = reply.clone();
                let length = garble(&mut changed, &mut random);
                parse_every_way(&changed[..length]);
            }
        }
    }
}
