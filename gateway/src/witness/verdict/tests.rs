use serde_json::json;

use super::*;
use crate::model::HoldCause::{InDoubt, Incomplete, MayBeShared, Needed, Unknown};
use crate::model::Versioning;
use Verdict::{Carry, DeletionQueued, Hold, Spare};

const HERE: Uuid = Uuid::from_u128(1);
const ALONE: Setting = Setting { volume: Some(HERE), oldest_format: None, misses_cartridges: false };

fn version(id: i64, revision: i64) -> Version {
    let object = json!({ "blob": 9, "size": 1, "etag": "e", "class": "STANDARD" });
    let version = json!({
        "id": id, "revision": revision, "bucket": "b", "bucket_id": 1, "key": "k", "owner": "root",
        "modified": "2030-01-01T00:00:00Z", "object": object,
    });
    serde_json::from_value(version).unwrap()
}

fn pieces(sum: u64) -> Vec<Piece> {
    vec![Piece { offset: 0, length: 1, chunk_bytes: 1, sums: vec![sum] }]
}

fn data() -> Line {
    let (version, pieces, path) = (version(10, 10), pieces(7), String::new());
    Line::Object(Box::new(Placed {
        version,
        pieces,
        copy: 1,
        segment: 0,
        offset: 0,
        length: 1,
        path,
        pack: None,
        at: (1, 5, 0),
    }))
}

fn lane(copy: u8) -> Lane {
    Lane::new("default", copy, true, false)
}

fn on(volume: u128, copy: Option<u8>, revision: i64, removal: Removal) -> Recorded {
    let (said, volume) = (Said { revision: Id(revision), removal }, Some(Uuid::from_u128(volume)));
    Recorded { said, since: Id(50), volume, lasts_in: copy.map(lane) }
}

#[test]
fn data_is_spare_only_if_it_is_elsewhere_or_its_deletion_is_on_tape() {
    let judged = |facts: Facts<'_>| judge(&data(), &facts, &ALONE);
    let (listed, blob) = (version(10, 10), |sum, is_elsewhere| Blob {
        pieces: pieces(sum),
        is_shared: false,
        is_elsewhere,
        is_in_doubt: false,
    });
    let exists = || Facts { version: Some(&listed), ..Facts::default() };
    assert_eq!(judged(Facts { blob: Some(&blob(7, true)), ..exists() }), Spare);
    assert_eq!(judged(Facts { blob: Some(&blob(7, false)), ..exists() }), Hold(Needed));
    assert_eq!(judged(Facts { blob: Some(&blob(8, true)), ..exists() }), Hold(Unknown));
    assert_eq!(judged(Facts { blob: Some(&Blob { is_shared: true, ..blob(7, true) }), ..exists() }), Carry);

    assert_eq!(judged(Facts { blob: Some(&Blob { is_in_doubt: true, ..blob(7, true) }), ..exists() }), Hold(InDoubt));

    assert_eq!(judged(Facts::default()), Hold(Unknown));
    assert_eq!(judged(Facts { is_deletion_queued: true, ..Facts::default() }), DeletionQueued);
    let deleted = [on(2, Some(1), 0, Removal::Deleted)];
    assert_eq!(judged(Facts { recorded: &deleted, ..Facts::default() }), Spare);
    assert_eq!(judged(Facts { recorded: &deleted, blob: Some(&blob(7, false)), ..Facts::default() }), Hold(Needed));
}

#[test]
fn data_is_kept_for_what_a_rebuild_could_not_enter() {
    let judged = |facts: Facts<'_>| judge(&data(), &facts, &ALONE);
    let (itself, newer, replaced) =
        ([version(10, 10)], [version(20, 20)], [on(2, Some(1), 0, Removal::ReplacedBy(Id(20)))]);
    assert_eq!(judged(Facts { pending: &itself, ..Facts::default() }), Hold(Incomplete));
    assert_eq!(judged(Facts { pending: &itself, null_version: Some(&newer[0]), ..Facts::default() }), Spare);
    assert_eq!(judged(Facts { recorded: &replaced, ..Facts::default() }), Spare);
    assert_eq!(judged(Facts { recorded: &replaced, pending: &newer, ..Facts::default() }), Hold(Incomplete));

    let bucket = Bucket { versioning: Some(Versioning::Enabled), ..Bucket::default() };
    let facts = Facts { recorded: &replaced, bucket: Some(&bucket), ..Facts::default() };
    assert_eq!(judge(&data(), &facts, &Setting { misses_cartridges: true, ..ALONE }), Hold(MayBeShared));
}

#[test]
fn a_record_is_carried_unless_a_lasting_volume_of_its_lane_has_it() {
    let (line, listed, lanes) = (Line::Change(Change::Version(Box::new(version(10, 20)))), version(10, 30), [lane(1)]);
    let judged = |recorded: Recorded| {
        judge(
            &line,
            &Facts { version: Some(&listed), recorded: &[recorded], lanes: &lanes, ..Facts::default() },
            &ALONE,
        )
    };
    assert_eq!(judged(on(2, Some(1), 20, Removal::None)), Spare);
    assert_eq!(judged(on(1, None, 30, Removal::None)), Spare);
    for (volume, copy, revision) in [(1, None, 20), (2, Some(1), 15), (2, Some(2), 30), (2, None, 30)] {
        assert_eq!(judged(on(volume, copy, revision, Removal::None)), Carry);
    }
    assert_eq!(judge(&line, &Facts { version: Some(&version(10, 10)), ..Facts::default() }, &ALONE), Hold(Unknown));
}

#[test]
fn a_deletion_is_carried_while_a_volume_from_before_its_writing_is_left() {
    let (bucket, key) = ("b".to_owned(), "k".to_owned());
    let line =
        Line::Change(Change::VersionRemoved { id: Id(10), bucket, key, replaced_by: None, revision: Some(Id(11)) });
    let recorded = [on(1, None, 0, Removal::Deleted)];
    let judged = |oldest: Option<i64>| {
        judge(
            &line,
            &Facts { recorded: &recorded, ..Facts::default() },
            &Setting { oldest_format: oldest.map(Id), ..ALONE },
        )
    };
    assert_eq!([None, Some(5), Some(49), Some(51)].map(judged), [Spare, Carry, Carry, Spare]);
    assert_eq!(judge(&line, &Facts { version: Some(&version(10, 10)), ..Facts::default() }, &ALONE), Hold(Unknown));
}
