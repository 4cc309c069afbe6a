//! What would be lost with one line of a manifest, as a pure function of the line and of what the catalogue knows.

use uuid::Uuid;

use super::fate::{Candidate, Fate, decide};
use crate::catalog::found::Removal;
use crate::catalog::lanes::Lane;
use crate::catalog::records::{Recorded, Said, subject_of};
use crate::layout::manifest::{Line, Placed};
use crate::model::{Bucket, Change, HoldCause, Id, Piece, Version};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It is deleted by a record on tape, or other cartridges have it.
    Spare,
    /// The record must be written to another cartridge first.
    Carry,
    /// It is deleted, but the deletion is not on tape yet.
    DeletionQueued,
    Hold(HoldCause),
}

/// What is true of the cartridge as a whole.
#[derive(Debug, Clone)]
pub(super) struct Setting {
    pub(super) volume: Option<Uuid>,
    /// When the oldest volume that will still exist was formatted.
    pub(super) oldest_format: Option<Id>,
    /// Whether any cartridge may hold what the catalogue lacks.
    pub(super) misses_cartridges: bool,
}

/// What the catalogue knows of one line's subject.
#[derive(Debug, Default)]
pub(super) struct Facts<'a> {
    pub(super) bucket: Option<&'a Bucket>,
    pub(super) version: Option<&'a Version>,
    /// The key's `null` version, if it is on tape.
    pub(super) null_version: Option<&'a Version>,
    /// The key's versions that a rebuild found and could not enter.
    pub(super) pending: &'a [Version],
    /// The records of the line's version or bucket.
    pub(super) recorded: &'a [Recorded],
    /// Those that say where an imported blob is.
    pub(super) adoptions: &'a [Recorded],
    pub(super) is_deletion_queued: bool,
    /// The blob of `version`, or else the line's, if any version names it.
    pub(super) blob: Option<&'a Blob>,
    /// Where a record must be to count as being elsewhere, so that each copy number stands alone.
    pub(super) lanes: &'a [Lane],
}

#[derive(Debug)]
pub(super) struct Blob {
    pub(super) pieces: Vec<Piece>,
    pub(super) is_shared: bool,
    /// Whether other cartridges have good bytes for all of it.
    pub(super) is_elsewhere: bool,
    /// Whether each copy has a part on a cartridge that is suspect, or that a rebuild could not read.
    pub(super) is_in_doubt: bool,
}

pub(super) fn judge(line: &Line, facts: &Facts<'_>, setting: &Setting) -> Verdict {
    let change = match line {
        Line::Object(placed) => return judge_data(placed, facts, setting),
        Line::Change(change) => change,
    };
    let said = subject_of(change).1;
    let keep = |recorded| keep(said, recorded, facts, setting);
    match change {
        Change::Bucket(line) => match facts.bucket.filter(|now| now.id == line.id) {
            Some(now) if now.revision < line.revision => Verdict::Hold(HoldCause::Unknown),
            None if facts.recorded.iter().any(|it| it.said.removal == Removal::Deleted) => Verdict::Spare,
            _ => keep(facts.recorded),
        },
        Change::BucketRemoved { id, .. } if facts.bucket.is_some_and(|now| now.id == *id) => {
            Verdict::Hold(HoldCause::Unknown)
        }
        Change::BucketRemoved { .. } => keep(facts.recorded),
        Change::Version(line) => match judge_version(line, facts) {
            None => keep(facts.recorded),
            // With no cartridge to wait for, the record is all that there is to keep.
            Some(Verdict::Hold(HoldCause::Incomplete)) if !setting.misses_cartridges => keep(facts.recorded),
            Some(verdict) => verdict,
        },
        // Nothing else says where its data is, whichever version now names that.
        Change::Adopted(adopted) => match judge_version(&adopted.version, facts) {
            Some(Verdict::Spare) if facts.blob.is_some() => keep(facts.adoptions),
            verdict => verdict.unwrap_or_else(|| keep(facts.adoptions)),
        },
        Change::VersionRemoved { replaced_by: None, .. } if facts.version.is_some() => {
            Verdict::Hold(HoldCause::Unknown)
        }
        Change::VersionRemoved { .. } => {
            let since = facts.recorded.iter().filter(|it| it.said.removal != Removal::None).map(|it| it.since).max();
            let may_be_held = |oldest: Id| since.is_none_or(|since| oldest < since);
            if setting.oldest_format.is_some_and(may_be_held) { keep(facts.recorded) } else { Verdict::Spare }
        }
    }
}

fn judge_data(placed: &Placed, facts: &Facts<'_>, setting: &Setting) -> Verdict {
    let line = &placed.version;
    let blob = facts.blob.filter(|blob| Piece::filled(&blob.pieces) == Piece::filled(&placed.pieces));
    let has_other_claim = || facts.pending.iter().any(|it| it.id > line.id && it.blob() == line.blob());
    match (judge_version(line, facts), blob) {
        (Some(Verdict::Hold(cause)), _) => Verdict::Hold(cause),
        // Two catalogues handed out its id.
        (None, None) => Verdict::Hold(HoldCause::Unknown),
        // The record of a blob's only version moves with the bytes.
        (None, Some(blob))
            if blob.is_shared && keep(said_by(line), facts.recorded, facts, setting) != Verdict::Spare =>
        {
            Verdict::Carry
        }
        (_, Some(blob)) if !blob.is_elsewhere => Verdict::Hold(HoldCause::Needed),
        (_, Some(blob)) if blob.is_in_doubt => Verdict::Hold(HoldCause::InDoubt),
        (Some(_), None) if has_other_claim() => Verdict::Hold(HoldCause::Incomplete),
        (Some(_), None) if setting.misses_cartridges && facts.bucket.is_some_and(|it| it.versioning.is_some()) => {
            Verdict::Hold(HoldCause::MayBeShared)
        }
        (verdict, _) => verdict.unwrap_or(Verdict::Spare),
    }
}

fn said_by(version: &Version) -> Said {
    Said { revision: version.revision, removal: Removal::None }
}

/// `None` if the version exists, and the catalogue knows this revision of it.
fn judge_version(line: &Version, facts: &Facts<'_>) -> Option<Verdict> {
    if let Some(now) = facts.version {
        return (now.revision < line.revision).then_some(Verdict::Hold(HoldCause::Unknown));
    }
    let is_of_bucket = |it: &&Version| {
        it.bucket_id == line.bucket_id || facts.bucket.is_some_and(|now| now.absorbed.contains(&line.bucket_id))
    };
    let pending = || facts.pending.iter().filter(|it| it.id > line.id && it.version_id.is_none());
    let removal = match facts.recorded.iter().map(|it| it.said.removal).max().unwrap_or_default() {
        // Had the replacement been lost, a rebuild would have noted that, or brought this version back.
        Removal::ReplacedBy(_) if pending().next().is_none() => Removal::Deleted,
        removal => removal,
    };
    let candidate = |version: &Version, removal, is_whole| Candidate {
        id: version.id,
        version: Some(version.clone()),
        removal,
        is_whole,
    };
    let newer = facts.null_version.filter(|it| it.id > line.id).filter(is_of_bucket);
    let mut candidates: Vec<_> = pending().map(|it| candidate(it, Removal::None, false)).collect();
    candidates.extend(newer.map(|it| candidate(it, Removal::None, true)));
    candidates.sort_by_key(|it| std::cmp::Reverse(it.id));
    candidates.push(candidate(line, removal, false));
    Some(if decide(candidates.iter()).last() == Some(&Fate::Gone) {
        Verdict::Spare
    } else if facts.is_deletion_queued {
        Verdict::DeletionQueued
    } else if removal != Removal::None || facts.pending.iter().any(|it| it.id == line.id) {
        Verdict::Hold(HoldCause::Incomplete)
    } else {
        Verdict::Hold(HoldCause::Unknown)
    })
}

/// For a record that still matters.
fn keep(said: Said, recorded: &[Recorded], facts: &Facts<'_>, setting: &Setting) -> Verdict {
    let stands_in = |other: &Recorded| match other.volume == setting.volume {
        // That line is judged in its turn.
        true => said.removal == Removal::None && other.said.revision > said.revision,
        false => {
            other.lasts_in.as_ref().is_some_and(|lane| facts.lanes.contains(lane))
                && other.said.revision >= said.revision
                && other.said.removal >= said.removal
        }
    };
    if recorded.iter().any(stands_in) { Verdict::Spare } else { Verdict::Carry }
}

#[cfg(test)]
mod tests;
