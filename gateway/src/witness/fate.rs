//! Which of a key's versions exist, as a pure function of the records that were found.

use std::collections::HashSet;

use crate::catalog::found::Removal;
use crate::model::{Id, NULL_VERSION, Version};

pub(crate) struct Candidate {
    pub(crate) id: Id,
    /// Absent if only its removal was found.
    pub(crate) version: Option<Version>,
    pub(crate) removal: Removal,
    /// Whether all its bytes are at hand. A delete marker's always are.
    pub(crate) is_whole: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Live,
    /// It was overwritten, but by a version that is not whole, so it is the best that is left.
    Reverted,
    /// It would be live if it were whole.
    Lacking,
    /// An earlier release's catalogue once had it, and its deletion may be on a cartridge that has not been read.
    PresumedDeleted,
    /// It would be live, but another bucket has its bucket's name now, or its bucket was removed.
    Stray,
    Gone,
}

impl Fate {
    pub(crate) fn exists(self) -> bool {
        matches!(self, Self::Live | Self::Reverted)
    }

    /// Whether it is kept apart, for a later rebuild to look at again.
    pub(crate) fn is_pending(self) -> bool {
        matches!(self, Self::Lacking | Self::PresumedDeleted | Self::Stray)
    }
}

/// `candidates` are of one key, the newest first.
///
/// A version is *settled* once it exists or is gone. An overwrite takes effect when its replacement is settled, and so
/// does the implied one of an older version by a newer that S3 shows under the same id.
pub(crate) fn decide<'a>(candidates: impl Iterator<Item = &'a Candidate>) -> Vec<Fate> {
    let (mut settled, mut settled_names, mut lacking_names) = (HashSet::new(), HashSet::new(), HashSet::new());
    let fate = |candidate: &'a Candidate| {
        let replacement = if let Removal::ReplacedBy(id) = candidate.removal { Some(id) } else { None };
        // Only the null version is ever overwritten.
        let name = replacement.map(|_| NULL_VERSION).or(candidate.version.as_ref().map(Version::shown_id));
        let is_superseded = replacement.is_some_and(|id| settled.contains(&id)) || settled_names.contains(&name);
        let fate = if candidate.removal == Removal::Deleted || is_superseded {
            Fate::Gone
        } else if !candidate.is_whole {
            lacking_names.insert(name);
            return Fate::Lacking;
        } else if replacement.is_some() || lacking_names.contains(&name) {
            Fate::Reverted
        } else {
            Fate::Live
        };
        settled.insert(candidate.id);
        settled_names.extend(name.map(Some));
        fate
    };
    candidates.map(fate).collect()
}

#[cfg(test)]
mod tests {
    use super::Fate::*;
    use super::*;

    #[derive(Clone, Copy, PartialEq)]
    enum Seen {
        Whole,
        Versioned,
        Partial,
        OnlyRemoval,
    }

    fn fates(history: &[(i64, Seen, Removal)]) -> Vec<Fate> {
        let candidate = |&(id, seen, removal): &(i64, Seen, Removal)| {
            let version = serde_json::json!({
                "id": id, "revision": id, "bucket": "b", "bucket_id": 1, "key": "k", "owner": "root",
                "modified": "2030-01-01T00:00:00Z", "version_id": (seen == Seen::Versioned).then(|| id.to_string()),
            });
            let version = (seen != Seen::OnlyRemoval).then(|| serde_json::from_value(version).unwrap());
            Candidate { id: Id(id), version, removal, is_whole: matches!(seen, Seen::Whole | Seen::Versioned) }
        };
        decide(history.iter().map(candidate).collect::<Vec<_>>().iter())
    }

    #[test]
    fn an_overwrite_holds_once_its_replacement_is_whole_or_deleted() {
        use Removal::{Deleted, None, ReplacedBy};
        use Seen::*;
        let (first, second) = ((1, Whole, ReplacedBy(Id(2))), (2, OnlyRemoval, ReplacedBy(Id(3))));
        assert_eq!(fates(&[(2, Whole, None), first]), [Live, Gone]);
        assert_eq!(fates(&[(2, Whole, None), (1, Whole, None)]), [Live, Gone]);
        assert_eq!(fates(&[first]), [Reverted]);
        assert_eq!(fates(&[(2, Partial, None), (1, Whole, None)]), [Lacking, Reverted]);
        assert_eq!(fates(&[second, first]), [Lacking, Reverted]);
        assert_eq!(fates(&[(3, OnlyRemoval, Deleted), second, first]), [Gone, Gone, Gone]);
        assert_eq!(fates(&[(3, Whole, Deleted), (1, Whole, None)]), [Gone, Gone]);
        assert_eq!(
            fates(&[(4, Versioned, Deleted), (3, Versioned, None), (2, OnlyRemoval, Deleted), (1, Whole, None)]),
            [Gone, Live, Gone, Live]
        );
    }
}
