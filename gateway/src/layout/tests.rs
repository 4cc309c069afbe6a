use std::collections::BTreeMap;
use std::io::Read;

use bytes::Bytes;
use tapecore::drive::Drive;
use tapecore::emulator;
use tapecore::ltfs::{Access, EntryId, ExtentReader, Format, Volume};
use tempfile::TempDir;
use uuid::Uuid;

use super::batch::Committed;
use super::manifest::{Line, ManifestError, Reader};
use super::*;
use crate::model::{Change, Id, Object, Piece, Time, Version, chunk_sum};

const SITE: Site = Site(Uuid::from_u128(7));
const CHUNK: usize = 100_000;

struct Sample {
    version: Version,
    pieces: Vec<Piece>,
    data: Bytes,
}

impl Sample {
    fn new(id: i64, key: &str, size: usize) -> Self {
        let pattern: Vec<u8> = (0..1021).map(|number: i64| (number * number + id) as u8).collect();
        let data = Bytes::from(pattern.repeat(size / 1021 + 1)).slice(..size);
        let version = serde_json::json!({
            "id": id, "revision": id, "bucket": "vault", "bucket_id": 1, "key": key, "modified": Time(id), "owner": "root",
        });
        let (etag, class, attributes) = ("0".repeat(32), Default::default(), Default::default());
        let object = Some(Object { blob: Id(id), size: size as u64, etag, class, attributes });
        let sums = data.chunks(CHUNK).map(chunk_sum).collect();
        let pieces = vec![Piece { offset: 0, length: size as u64, chunk_bytes: CHUNK as u32, sums }];
        Self { version: Version { object, ..serde_json::from_value(version).unwrap() }, pieces, data }
    }

    fn chunks(&self, offset: u64) -> impl Iterator<Item = Result<Bytes, &'static str>> {
        self.data[offset as usize..].chunks(CHUNK).map(|chunk| Ok(self.data.slice_ref(chunk)))
    }

    fn source(&self, pack: bool) -> Source<'_> {
        Source { version: &self.version, pieces: &self.pieces, offset: 0, end: u64::MAX, segment: 0, pack }
    }

    fn add_to(&self, batch: &mut Batch<'_>, pack: bool) -> Added<&'static str> {
        batch.add(&self.source(pack), self.chunks(0)).unwrap()
    }
}

struct Cartridge {
    directory: TempDir,
    drive: Drive,
    volume: Volume,
}

impl Cartridge {
    fn new(capacity_bytes: u64) -> Self {
        let directory = TempDir::new().unwrap();
        let mut drive = emulator::blank_drive(directory.path(), capacity_bytes).unwrap();
        let volume = Volume::format(&mut drive, &Format::new(Uuid::new_v4(), "TW0001L9")).unwrap();
        Self { directory, drive, volume }
    }

    fn stamp() -> Stamp {
        Stamp { site: SITE.0, batch: Id(100), ..Stamp::default() }
    }

    fn scratch(&self) -> std::path::PathBuf {
        self.directory.path().join("scratch")
    }

    fn batch(&mut self, fill: impl FnOnce(&mut Batch<'_>)) -> Committed {
        let scratch = self.scratch();
        let mut batch = Batch::begin(&mut self.volume, &mut self.drive, &Self::stamp(), &scratch).unwrap();
        fill(&mut batch);
        batch.commit().unwrap()
    }

    fn write(&mut self, samples: &[Sample], pack: bool) -> Vec<OnTape> {
        self.batch(|batch| samples.iter().for_each(|sample| assert_eq!(sample.add_to(batch, pack), Added::Whole)))
            .objects
    }

    fn close(&mut self) -> bool {
        let scratch = self.scratch();
        close(&mut self.volume, &mut self.drive, &Self::stamp(), &scratch).unwrap()
    }

    fn read_by_position(&mut self, object: &OnTape) -> Vec<u8> {
        let mut data = vec![0; object.length as usize];
        ExtentReader::new(self.volume.label().block_bytes).read(&mut self.drive, object.start, 0, &mut data).unwrap();
        data
    }

    /// Every file that a fresh mount shows, by its path from the site's directory.
    fn files(&mut self) -> BTreeMap<String, Vec<u8>> {
        let volume = Volume::mount(&mut self.drive, Access::Read).unwrap();
        let (index, mut reader) = (volume.index(), ExtentReader::new(volume.label().block_bytes));
        let read = |(id, _)| {
            let mut data = Vec::new();
            reader.open(&mut self.drive, index.entry(id).file()?).read_to_end(&mut data).unwrap();
            Some((index.path(id).replace(&SITE.path(""), ""), data))
        };
        index.walk(EntryId::ROOT).filter_map(read).collect()
    }
}

fn members(archive: &[u8]) -> Vec<(String, Vec<u8>)> {
    let read = |mut member: tar::Entry<'_, &[u8]>| {
        let mut data = Vec::new();
        member.read_to_end(&mut data).unwrap();
        (String::from_utf8(member.path_bytes().to_vec()).unwrap(), data)
    };
    assert!(archive.ends_with(&[0; 1024]) && archive.len().is_multiple_of(512));
    tar::Archive::new(archive).entries().unwrap().map(Result::unwrap).map(read).collect()
}

fn lines(manifest: &[u8]) -> Vec<Line> {
    Reader::new(manifest).unwrap().map(Result::unwrap).collect()
}

#[test]
fn a_batch_is_files_a_pack_and_a_manifest_under_one_sync() {
    let long = "deep/".repeat(150) + "é";
    let objects =
        [("a", 5, true), ("big", 700_000, false), ("b", 0, true), ("empty", 0, false), (&long, 600_000, true)];
    let samples: Vec<_> =
        (1..).zip(objects).map(|(id, (key, size, pack))| (Sample::new(id, key, size), pack)).collect();
    let change = Change::BucketRemoved { id: Id(9), name: "old".into() };
    let mut cartridge = Cartridge::new(100_000_000);
    let committed = cartridge.batch(|batch| {
        samples.iter().for_each(|(sample, pack)| assert_eq!(sample.add_to(batch, *pack), Added::Whole));
        assert!(batch.add_change(&change).unwrap());
    });
    assert_eq!((committed.full, cartridge.volume.index().header().generation), (false, 2));

    let files = cartridge.files();
    let (manifest, pack) = (".tapewell/manifests/100.jsonl", ".tapewell/packs/100.tar");
    assert_eq!(files.keys().collect::<Vec<_>>(), [manifest, pack, "vault/big", "vault/empty"]);
    let (mut lines, mut members) = (lines(&files[manifest]).into_iter(), members(&files[pack]).into_iter());
    for ((sample, is_packed), object) in samples.iter().zip(&committed.objects) {
        let Some(Line::Object(placed)) = lines.next() else { panic!("a line is missing") };
        assert_eq!((&placed.version, &placed.pieces), (&sample.version, &sample.pieces));
        assert_eq!(placed.at, (1, object.start.position.block, object.start.byte_offset));
        assert_eq!(placed.path, format!("vault/{}", sample.version.key));
        assert_eq!(cartridge.read_by_position(object), sample.data);
        if *is_packed {
            assert!(files[pack][placed.pack.unwrap().offset as usize..].starts_with(&sample.data));
            assert_eq!(members.next().unwrap(), (object.path.clone(), sample.data.to_vec()));
        } else {
            assert_eq!(files[&placed.path], sample.data);
        }
    }
    assert_eq!(lines.collect::<Vec<_>>(), [Line::Change(change)]);
    let index = cartridge.volume.index();
    assert_eq!(index.entry(index.find(&SITE.path("vault/big")).unwrap()).xattrs.get("s3.key"), Some(&b"big"[..]));
}

#[test]
fn a_source_that_fails_costs_only_its_own_object() {
    for pack in [false, true] {
        let [before, failing, after] = [(1, "a"), (2, "b"), (3, "c")].map(|(id, key)| Sample::new(id, key, 900_000));
        let mut cartridge = Cartridge::new(100_000_000);
        let committed = cartridge.batch(|batch| {
            before.add_to(batch, true);
            let chunks = failing.chunks(0).take(7).chain([Err("bad disk")]);
            assert_eq!(batch.add(&failing.source(pack), chunks).unwrap(), Added::Skipped("bad disk"));
            after.add_to(batch, true);
        });
        let files = cartridge.files();
        let packed: Vec<_> = members(&files[".tapewell/packs/100.tar"]).into_iter().map(|member| member.1).collect();
        assert!(files.len() == 2 && packed == [&before.data[..], &after.data]);
        assert_eq!(committed.objects.iter().map(|object| object.blob).collect::<Vec<_>>(), [Id(1), Id(3)]);
        assert_eq!(cartridge.read_by_position(&committed.objects[1]), after.data);
    }
}

#[test]
fn an_object_larger_than_a_cartridge_is_segments_that_join_in_the_order_of_their_names() {
    let sample = Sample::new(5, "huge", 20_000_001);
    let (mut offset, mut segments) = (0, BTreeMap::new());
    for segment in 0..10 {
        let (mut cartridge, mut added) = (Cartridge::new(8_000_000), Added::NoRoom);
        cartridge.write(&[Sample::new(1, "first", 10)], false);
        let source = Source { offset, segment, ..sample.source(true) };
        let committed = cartridge.batch(|batch| added = batch.add(&source, sample.chunks(offset)).unwrap());
        segments.extend(cartridge.files().into_iter().filter(|(path, _)| path.starts_with("vault/huge@@5.seg")));
        let Added::Partial { end } = added else { break };
        assert!(committed.full && end.is_multiple_of(CHUNK as u64) && committed.objects[0].length == end - offset);
        let refused =
            cartridge.batch(|batch| assert_eq!(Sample::new(6, "next", CHUNK).add_to(batch, true), Added::NoRoom));
        assert!(refused.full && refused.objects.is_empty() && cartridge.close());
        cartridge.volume.unmount(&mut cartridge.drive).unwrap();
        offset = end;
    }
    assert!(segments.len() >= 3 && segments.into_values().collect::<Vec<_>>().concat() == sample.data);
}

#[test]
fn no_name_is_used_twice_on_a_volume_even_across_packs_and_without_the_scratch_files() {
    let many = |first_id: i64| (0..1200).map(|n| Sample::new(first_id + n, &format!("d/{n}"), 1)).collect::<Vec<_>>();
    let mut cartridge = Cartridge::new(100_000_000);
    let mut paths = |samples: &[Sample], pack, forgets| {
        if forgets {
            std::fs::remove_dir_all(cartridge.scratch()).unwrap();
        }
        let objects = cartridge.write(samples, pack).into_iter();
        objects.map(|object| object.path.replace(&SITE.path("vault/"), "")).collect::<Vec<_>>()
    };
    assert!(paths(&many(1), true, false).iter().all(|path| !path.contains("@@")));
    assert!(paths(&many(5000), true, false).iter().all(|path| path.contains("@@")));
    for (forgets, again) in [(false, ""), (true, "-2")] {
        let samples = [(1, "d"), (2, "d/0/x"), (5001, "d/1")].map(|(id, key)| Sample::new(id, key, 1));
        let third = if forgets { "d/1@@5001-3" } else { "d/1@@5001-2" };
        assert_eq!(paths(&samples, false, forgets), [&format!("d@@1{again}"), &format!("d/0@@/x@@2{again}"), third]);
    }
    assert_eq!(paths(&[Sample::new(3, "d/new", 1)], false, false), ["d/new"]);
}

#[test]
fn a_scratch_directory_that_cannot_be_written_stops_no_batch() {
    let mut cartridge = Cartridge::new(100_000_000);
    std::fs::write(cartridge.scratch(), "in the way").unwrap();
    let written = [1, 2].map(|id| cartridge.write(&[Sample::new(id, "a", 1)], true).remove(0).path);
    assert_eq!(written, [SITE.path("vault/a"), SITE.path("vault/a@@2")]);
}

#[test]
fn the_closing_manifest_repeats_all_others_whatever_became_of_their_copies() {
    let mut cartridge = Cartridge::new(100_000_000);
    (1..4).for_each(|id| drop(cartridge.write(&[Sample::new(id, "key", 10)], id == 2)));
    let copies = cartridge.scratch().join(cartridge.volume.label().uuid.to_string());
    std::fs::remove_file(copies.join("100.jsonl")).unwrap();
    let spoiled = std::fs::read_to_string(copies.join("101.jsonl")).unwrap().replace("vault", "fault");
    std::fs::write(copies.join("101.jsonl"), spoiled).unwrap();
    assert!(cartridge.close() && !cartridge.close() && !copies.exists());

    let files = cartridge.files();
    let each: Vec<_> = (100..103).flat_map(|n| lines(&files[&format!(".tapewell/manifests/{n}.jsonl")])).collect();
    assert_eq!((each.len(), &each), (3, &lines(&files[".tapewell/manifests/103.all.jsonl"])));
    assert_eq!(SITE.current_manifests(cartridge.volume.index()).len(), 1);
}

#[test]
fn a_bad_manifest_is_named_and_its_good_lines_are_read() {
    let mut cartridge = Cartridge::new(100_000_000);
    cartridge.write(&[1, 2, 3].map(|id| Sample::new(id, &format!("key{id}"), 10)), false);
    let sound = String::from_utf8(cartridge.files().remove(".tapewell/manifests/100.jsonl").unwrap()).unwrap();
    let outcome = |text: &str| -> Vec<_> {
        let lines = Reader::new(text.as_bytes()).unwrap();
        lines.map(|line| line.map_or_else(|error| error.to_string(), |_| "good".into())).collect()
    };
    assert_eq!(outcome(&sound.replace("key2", "key9")), ["good", "line 3 is bad: its checksum is wrong", "good"]);
    assert_eq!(outcome(&sound[..sound.find("key2").unwrap()]), ["good", "it is cut short after line 2"]);
    let without_second: String = sound.split_inclusive('\n').filter(|line| !line.contains("key2")).collect();
    assert_eq!(outcome(&without_second), ["good", "good", "line 4 is bad: the count of lines is wrong"]);

    let Line::Object(mut placed) = lines(sound.as_bytes()).remove(0) else { panic!("no object") };
    placed.pieces[0].chunk_bytes = 0;
    let mut hostile = sound.split_inclusive('\n').next().unwrap().as_bytes().to_vec();
    manifest::seal(&mut hostile, &placed);
    assert!(outcome(str::from_utf8(&hostile).unwrap())[0].contains("impossible chunk length"));

    let newer = sound.replacen("\"version\":1", "\"version\":2", 1);
    assert!(matches!(Reader::new(newer.as_bytes()), Err(ManifestError::Newer(2))));
    assert!(matches!(Reader::new(&b"{}\n"[..]), Err(ManifestError::NoHeader)));
}

/// `docs/tape-format.md` gives the figures for a million.
#[test]
fn small_objects_take_little_more_than_their_size() {
    const SIZE: u64 = 4096;
    let count = std::env::var("TAPEWELL_PACKED_OBJECTS").map_or(2000, |count| count.parse::<i64>().unwrap());
    let mut cartridge = Cartridge::new(20_000_000_000);
    let mut sample = Sample::new(1, "", SIZE as usize);
    let checksum = serde_json::json!({"algorithm": "CRC64NVME", "kind": "FULL_OBJECT", "value": "AAAAAAAAAAA="});
    let attributes = serde_json::json!({"headers": {"content-type": "application/octet-stream"}, "checksum": checksum});
    sample.version.object.as_mut().unwrap().attributes = serde_json::from_value(attributes).unwrap();
    let batch_objects = (count / 2).min(50_000);
    for first in (0..count).step_by(batch_objects as usize) {
        cartridge.batch(|batch| {
            for number in first..first + batch_objects {
                let (version, id) = (&mut sample.version, Id(1_800_000_000_000_000 + number));
                version.key = format!("sensors/2030/{:04}/reading-{number:09}.json", number / 1000);
                (version.id, version.revision, version.bucket_id) = (id, id, Id(1_800_000_000_000_000));
                version.object.as_mut().unwrap().blob = id;
                assert_eq!(sample.add_to(batch, true), Added::Whole);
            }
        });
    }
    assert!(cartridge.close());
    let index_bytes = cartridge.volume.index().xml_bytes();
    cartridge.volume.unmount(&mut cartridge.drive).unwrap();
    let tape_bytes = std::fs::metadata(cartridge.directory.path().join("BLANK1L9.tape")).unwrap().len();
    let ratio = tape_bytes as f64 / (count as u64 * SIZE) as f64;
    println!("{count} objects take {ratio:.3} times their size, and at most {index_bytes} bytes of index");
    assert!(ratio < 1.6 && index_bytes < 1_000_000);
}
