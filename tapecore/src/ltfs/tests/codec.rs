use std::convert::Infallible;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use unicode_normalization::UnicodeNormalization;

use super::*;

fn label() -> Label {
    Label {
        barcode: String::new(),
        uuid: UUID,
        block_bytes: BLOCK,
        version: FORMAT_VERSION.into(),
        creator: CREATOR.into(),
        formatted: Time::EPOCH,
        compression: true,
        index_partition: 0,
        letters: ['a', 'b'],
    }
}

fn written(index: &Index) -> String {
    let mut xml = Vec::new();
    let Ok(()) = index.write(&label(), |piece| {
        xml.extend(piece);
        Ok::<_, Infallible>(())
    });
    String::from_utf8(xml).unwrap()
}

fn parse(xml: &str) -> Result<Index, XmlError> {
    Index::read(xml.as_bytes(), &label())
}

fn listing(index: &Index) -> Vec<(String, Entry)> {
    let describe = |(id, _)| match index.entry(id) {
        entry if entry.is_directory() => (index.path(id), Entry { kind: Kind::Symlink("".into()), ..entry.clone() }),
        entry => (index.path(id), entry.clone()),
    };
    index.walk(EntryId::ROOT).map(describe).collect()
}

fn sample() -> String {
    let mut index = Index::new(UUID, "volume", Time::EPOCH);
    let start = Location { position: at(1, 7), byte_offset: 0 };
    let mut entry = Entry::new(Kind::File(File::of_runs([(start, 10), (start, 20)])), Time::EPOCH);
    entry.xattrs = [("key", "value")].into_iter().collect();
    index.insert("dir/file", entry).unwrap();
    written(&index)
}

fn texts() -> impl Strategy<Value = String> {
    let awkward =
        ["a", " ", "%", "%3A", "%2F", ":", "\r", "\n", "\t", "\u{1}", "&", "<", "]]>", "\"", "é", "\u{85}", "😀"];
    let part = prop_oneof![6 => prop::sample::select(awkward.to_vec()).prop_map(String::from), 1 => "\\PC"];
    prop::collection::vec(part, 1..4).prop_map(|parts| parts.concat().nfc().collect())
}

fn entries() -> impl Strategy<Value = Entry> {
    let extent = (0..9000u64, 0..2u8, 0..u64::MAX >> 1, 0..BLOCK, 1..1u64 << 40);
    let file =
        (prop::collection::vec(extent, 0..4), 0..9u64, any::<bool>()).prop_map(|(parts, tail, open_for_write)| {
            let mut end = 0;
            let extents = parts.into_iter().map(|(hole, partition, block, byte_offset, length)| {
                end += hole + length;
                Extent {
                    file_offset: end - length,
                    start: Location { position: at(partition, block), byte_offset },
                    length,
                }
            });
            let extents = extents.collect();
            Kind::File(File { length: end + tail, extents, open_for_write })
        });
    let link = (texts(), texts()).prop_map(|(head, tail)| Kind::Symlink(format!("{head}/{tail}").into()));
    let kind = prop_oneof![file, link, Just(Kind::Directory(Children::default()))];
    let value = prop_oneof![texts().prop_map(Vec::from), prop::collection::vec(any::<u8>(), 0..200)];
    let time = (-2_000_000_000..250_000_000_000i64, 0..1_000_000_000);
    (kind, prop::collection::vec((texts(), value), 0..3), time, any::<bool>()).prop_map(
        |(kind, xattrs, time, read_only)| {
            let time = jiff::Timestamp::new(time.0, time.1).unwrap();
            assert_eq!(Time::from(time).timestamp(), time);
            Entry { read_only, xattrs: xattrs.into_iter().collect(), ..Entry::new(kind, time.into()) }
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_index_reads_back_as_written(entries in prop::collection::vec((prop::collection::vec(texts(), 1..4), entries()), 0..12)) {
        let mut index = Index::new(UUID, "", Time::EPOCH);
        for (names, entry) in entries {
            let before = listing(&index);
            if index.insert(&names.join("/"), entry).is_err() {
                prop_assert_eq!(listing(&index), before);
            }
        }
        let xml = written(&index);
        prop_assert!(xml.len() as u64 <= index.xml_bytes());
        let parsed = parse(&xml).unwrap();
        prop_assert_eq!(listing(&parsed), listing(&index));
        prop_assert_eq!(parsed.xml_bytes(), index.xml_bytes());
        prop_assert_eq!(written(&parsed), xml);
    }

    #[test]
    fn a_corrupted_index_is_refused_or_can_be_written_again(edits in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        let mut xml = sample().into_bytes();
        for (place, byte) in edits {
            let place = place % xml.len();
            xml[place] = byte;
        }
        if let Ok(index) = Index::read(&xml[..], &label()) {
            prop_assert_eq!(listing(&parse(&written(&index)).unwrap()), listing(&index));
        }
    }
}

#[test]
fn no_beginning_of_an_index_passes_for_a_whole_one() {
    let xml = sample();
    assert!((0..xml.len()).step_by(7).chain([xml.len() - 1]).all(|length| parse(&xml[..length]).is_err()));
}

#[test]
fn each_broken_rule_is_named() {
    let long_name = format!("<name>{}</name>", "é".repeat(256));
    let huge_value = format!("<value>{}</value>", "x".repeat(9 << 20));
    let deep_unknown = format!("{}<highestfileuid>", "<a>".repeat(1000));
    let cases = [
        ("<ltfsindex", "<!DOCTYPE a [<!ENTITY b \"c\">]><ltfsindex", "DOCTYPE"),
        ("<name>file", "<name>&b;", "unknown entity &b;"),
        ("<name>file", "<name>../x", "\"../x\" is no valid <name>"),
        ("<name>file", "<name>\u{ffff}", "is no valid <name>"),
        ("<name>file</name>", &long_name, "is no valid <name>"),
        ("<name>file</name>", "", "<name> is missing"),
        ("<length>30", "<length>1</length><length>30", "<length> is given twice"),
        ("<length>30", "<length>29", "pass the end of the file"),
        ("<length>30", "<length>18446744073709551615", "is no valid <length>"),
        ("<fileoffset>10", "<fileoffset>9", "overlap"),
        ("<partition>b", "<partition>z", "there is no partition z"),
        ("<value>", "<value type=\"hex\">", "no type of attribute value"),
        ("<value>value</value>", &huge_value, "longer than 8 MiB"),
        ("<extentinfo>", "<symlink>x</symlink><extentinfo>", "a link has extents"),
        ("<fileuid>3", "<fileuid>1", "no valid <fileuid>"),
        ("<highestfileuid>", &deep_unknown, "nested too deeply"),
        ("version=\"2.4.0\"", "version=\"3.0.0\"", "version \"3.0.0\" is not supported"),
        ("</ltfsindex>", "</ltfsindex><more/>", "more after the root"),
    ];
    for (sound, broken, cause) in cases {
        let error = parse(&sample().replacen(sound, broken, 1)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error:?} does not say {cause:?}");
    }
}

#[test]
fn depth_needs_no_stack_and_has_a_limit() {
    let run = || {
        let mut index = Index::new(UUID, "", Time::EPOCH);
        let directory = Entry::new(Kind::Directory(Children::default()), Time::EPOCH);
        assert!(index.insert(&["d"; 4096].join("/"), directory.clone()).is_err());
        index.insert(&["d"; 4095].join("/"), directory).unwrap();
        assert_eq!(parse(&written(&index)).unwrap().walk(EntryId::ROOT).last().unwrap().1, 4095);
        let endless = sample().replace("<file>", &"<directory><contents>".repeat(5000));
        assert!(parse(&endless).unwrap_err().to_string().contains("nest more than 4096 deep"));
    };
    std::thread::Builder::new().stack_size(256 << 10).spawn(run).unwrap().join().unwrap();
}

#[test]
fn other_writers_elements_are_kept() {
    let kept = [
        ("<highestfileuid>", "<dataplacementpolicy><size>1</size></dataplacementpolicy>"),
        ("<directory>", "<vendor a=\"1\">x &amp; y</vendor>"),
        ("<contents>", "<mine><inner>1</inner></mine>"),
        ("</file>", "<size>7</size>"),
    ];
    let xml = kept.iter().fold(sample(), |xml, (before, added)| xml.replacen(before, &format!("{added}{before}"), 1));
    let rewritten = written(&parse(&xml).unwrap());
    assert_eq!(rewritten.replace('\n', ""), xml.replace('\n', ""));
}
