//! Stories that seeds have found faults with, spelt out so that they outlast changes to what a seed means.

use super::story::Step::{Client, Offline, Operator};
use super::story::{Choice, Chore, Command, DAY, Finale, LOCKED, Policy, Request, Revision, Sequel, Step, Story};
use crate::objects::simulation::campaign;
use crate::objects::simulation::model::{Name, PLAIN, VERSIONED};
use crate::objects::simulation::scenario::Settings;

const FLUSH: Step = Operator(Command::Flush);
const FILL: Step = Operator(Command::FillCartridge);
const REPACK_ALL: Step = Operator(Command::Repack(Choice::Every, Sequel::Await));
const RESTORE_SNAPSHOT: Step = Offline(Chore::RestoreSnapshot { with_cache: true });

/// With each finale.
fn play(steps: &[Step]) {
    let settings = Settings { cartridges: 3, erases: true, ..Settings::PLAIN };
    campaign::run(
        &[Finale::Fire, Finale::Handover],
        |workshop, finale| (format!("{finale:?}"), workshop.new_site(&settings, 0)),
        |site, &finale| Story { settings: settings.clone(), steps: steps.to_vec(), finale }.play(site),
    );
}

fn name(bucket: &'static str, key: &str) -> Name {
    Name { bucket, key: key.to_owned() }
}

fn put(bucket: &'static str, key: &str) -> Step {
    Client(Request::Put(name(bucket, key), 1000))
}

#[test]
fn an_old_snapshot_erases_nothing_that_was_written_after_it() {
    let snapshot = Operator(Command::Snapshot);
    play(&[
        put(PLAIN, "a"),
        FLUSH,
        snapshot,
        put(PLAIN, "b"),
        FLUSH,
        RESTORE_SNAPSHOT,
        put(PLAIN, "c"),
        FLUSH,
        REPACK_ALL,
    ]);
}

#[test]
fn a_backup_learns_of_the_copies_that_a_repack_moved() {
    let retire = Operator(Command::Repack(Choice::Every, Sequel::RetireAndDestroy));
    let erase = Operator(Command::Repack(Choice::One(0), Sequel::Await));
    play(&[put(PLAIN, "a"), FILL, Operator(Command::BackUp), retire, Offline(Chore::RestoreBackup), erase]);
}

#[test]
fn a_bucket_that_is_made_again_keeps_the_objects_that_were_in_the_vault() {
    play(&[
        put(PLAIN, "a"),
        FLUSH,
        Operator(Command::SetPolicy(LOCKED, Policy::Offsite)),
        put(LOCKED, "a"),
        FLUSH,
        Offline(Chore::VaultOffsite),
        Offline(Chore::Rebuild),
        Client(Request::MakeBareBucket(LOCKED)),
        put(LOCKED, "b"),
        FLUSH,
        Offline(Chore::ReturnAll),
        Offline(Chore::RollForward),
        REPACK_ALL,
    ]);
}

#[test]
fn neither_a_batch_nor_a_repack_makes_a_move_vanish() {
    for overtaker in [Operator(Command::Wait), REPACK_ALL] {
        play(&[
            put(PLAIN, "a"),
            Operator(Command::SetPolicy(VERSIONED, Policy::MigrateAtOnce)),
            FLUSH,
            Client(Request::Move(name(PLAIN, "a"), name(PLAIN, "b"))),
            put(VERSIONED, "a"),
            overtaker,
        ]);
    }
}

#[test]
fn a_move_whose_copy_is_lost_with_the_cache_is_undone() {
    for bucket in [PLAIN, VERSIONED] {
        let moved = Client(Request::Move(name(bucket, "a"), name(bucket, "b")));
        play(&[put(bucket, "a"), FLUSH, moved, Offline(Chore::LoseCache), Offline(Chore::RollForward), FLUSH]);
    }
}

#[test]
fn a_copy_onto_itself_shows_as_on_tape_only_with_its_record() {
    play(&[put(VERSIONED, "a"), FLUSH, Client(Request::Rewrite(name(VERSIONED, "a")))]);
}

#[test]
fn a_repack_ends_though_a_deletion_waits_for_bytes_that_are_lost() {
    let delete = Client(Request::Delete(name(PLAIN, "a")));
    play(&[put(PLAIN, "a"), FLUSH, put(PLAIN, "b"), delete, Offline(Chore::LoseCache), REPACK_ALL]);
}

#[test]
fn a_move_does_not_vanish_with_a_retired_cartridge() {
    let retire = Operator(Command::Repack(Choice::Every, Sequel::RetireAndDestroy));
    play(&[put(PLAIN, "a"), put(PLAIN, "c"), FLUSH, Client(Request::Move(name(PLAIN, "a"), name(PLAIN, "b"))), retire]);
}

#[test]
fn ids_go_on_after_a_rebuild_though_a_leap_took_them_ahead() {
    let [leap, back] = [400 * DAY, 0].map(|minutes_off| Offline(Chore::SetClock(minutes_off)));
    let ahead = [put(PLAIN, "a"), FLUSH, leap, put(PLAIN, "b"), back, Operator(Command::ConfirmClock)];
    let after = [put(PLAIN, "a"), FILL, REPACK_ALL, Offline(Chore::Rebuild), put(PLAIN, "a"), FLUSH];
    play(&[ahead, after].concat());
}

#[test]
fn a_roll_forward_follows_labels_that_were_swapped_while_the_site_was_in_use() {
    play(&[put(PLAIN, "a"), FLUSH, Offline(Chore::SwapLabels(0)), put(PLAIN, "b"), FLUSH, Offline(Chore::RollForward)]);
}

#[test]
fn a_marker_that_only_a_backup_has_is_written_to_tape_again() {
    let key = name(VERSIONED, "a");
    play(&[
        put(VERSIONED, "a"),
        Client(Request::Delete(key.clone())),
        FLUSH,
        Operator(Command::BackUp),
        Client(Request::DeleteVersion(key, 0)),
        FLUSH,
        REPACK_ALL,
        Offline(Chore::RestoreBackup),
        FLUSH,
    ]);
}

#[test]
fn a_write_that_a_wrong_clock_dated_does_not_do_away_with_a_later_one() {
    let [leap, back] = [400 * DAY, 0].map(|minutes_off| Offline(Chore::SetClock(minutes_off)));
    let lost_future = [put(PLAIN, "a"), FLUSH, Operator(Command::Snapshot), leap, put(PLAIN, "a"), FLUSH, back];
    // By then the wrong date may have passed.
    for days in [0, 500] {
        play(&[&lost_future[..], &[RESTORE_SNAPSHOT, put(PLAIN, "a"), FLUSH, Offline(Chore::PassDays(days))]].concat());
    }
}

#[test]
fn a_deletion_is_kept_for_a_cartridge_that_a_backup_takes_for_blank() {
    play(&[
        put(PLAIN, "a"),
        FLUSH,
        Operator(Command::BackUp),
        Operator(Command::Repack(Choice::One(0), Sequel::Retire)),
        Offline(Chore::Vault(0b10)),
        Offline(Chore::RestoreBackup),
        Client(Request::Delete(name(PLAIN, "a"))),
        FLUSH,
        REPACK_ALL,
    ]);
}

#[test]
fn a_rebuilt_bucket_that_holds_only_a_marker_stays_removed() {
    play(&[
        put(PLAIN, "a"),
        Operator(Command::SetPolicy(VERSIONED, Policy::Copies(1))),
        Client(Request::Delete(name(VERSIONED, "a"))),
        FLUSH,
        Operator(Command::SetPolicy(VERSIONED, Policy::Offsite)),
        FLUSH,
        Offline(Chore::Rebuild),
        Client(Request::RemoveBucket(VERSIONED)),
        FLUSH,
    ]);
}

#[test]
fn an_overwrite_in_a_merged_bucket_holds_after_that_is_removed() {
    play(&[
        put(VERSIONED, "a"),
        FLUSH,
        Operator(Command::SetPolicy(PLAIN, Policy::Offsite)),
        put(PLAIN, "a"),
        FLUSH,
        Offline(Chore::VaultOffsite),
        Offline(Chore::Rebuild),
        Client(Request::MakeBareBucket(PLAIN)),
        FLUSH,
        Offline(Chore::ReturnAll),
        Offline(Chore::RollForward),
        put(PLAIN, "a"),
        FLUSH,
        Client(Request::RemoveBucket(PLAIN)),
        FLUSH,
    ]);
}

#[test]
fn bytes_that_only_a_snapshots_cache_and_a_destroyed_cartridge_had_are_written_again() {
    let key = name(VERSIONED, "a");
    play(&[
        put(VERSIONED, "a"),
        put(VERSIONED, "b"),
        FLUSH,
        Operator(Command::Snapshot),
        Client(Request::DeleteVersion(key.clone(), 0)),
        FLUSH,
        Operator(Command::Repack(Choice::Every, Sequel::RetireAndDestroy)),
        RESTORE_SNAPSHOT,
        Client(Request::Rewrite(key)),
    ]);
}

#[test]
fn a_roll_forward_that_reads_no_cartridge_does_not_count_on_one_that_was_destroyed() {
    let key = name(VERSIONED, "a");
    play(&[
        put(VERSIONED, "a"),
        FILL,
        Operator(Command::BackUp),
        Client(Request::DeleteVersion(key.clone(), 0)),
        FLUSH,
        Operator(Command::Repack(Choice::Every, Sequel::RetireAndDestroy)),
        Offline(Chore::Vault(u32::MAX)),
        Offline(Chore::RestoreBackup),
        Client(Request::Rewrite(key)),
        FLUSH,
    ]);
}

#[test]
fn a_confirmation_after_the_clock_is_put_right_keeps_a_snapshots_changes_in_order() {
    let tag = || Client(Request::Revise(name(PLAIN, "a"), Revision::Tag));
    let leap = [Offline(Chore::SetClock(400 * DAY)), put(PLAIN, "a"), FLUSH];
    let put_right = [Command::SetClock(0), Command::ConfirmClock, Command::Snapshot].map(Operator);
    let forks = [tag(), FLUSH, RESTORE_SNAPSHOT, Operator(Command::PassDays(1)), tag(), FLUSH];
    // Without an offset, chance would order the two changes.
    for _ in 0..4 {
        play(&[&[put(PLAIN, "b"), FLUSH], &leap[..], &put_right, &forks].concat());
    }
}
