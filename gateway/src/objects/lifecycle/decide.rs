//! What a bucket's rules make of one version or upload at one moment.

use crate::model::lifecycle::{Filter, Lifecycle, NoncurrentDue, Rule};
use crate::model::{Object, StorageClass, Time, Upload, Version};

const SMALL_OBJECT_BYTES: u64 = 128 << 10;

/// A version's place among those of its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Current { alone: bool },
    Noncurrent { since: Time, newer_noncurrent: u32 },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    /// Delete it as a client would, which with versioning leaves a delete marker.
    Expire,
    Remove,
    Transition(StorageClass),
}

/// Of all that is due, deletion comes first and then the coldest class.
pub(super) fn action(lifecycle: &Lifecycle, version: &Version, standing: Standing, now: Time) -> Option<Action> {
    let rules = || matching(lifecycle, version);
    let expired = |rule: &Rule| rule.expiration.is_some_and(|due| due.for_version_from(version.modified) <= now);
    let noncurrent_due = |due: &NoncurrentDue| match standing {
        Standing::Current { .. } => false,
        Standing::Noncurrent { since, newer_noncurrent } => {
            newer_noncurrent >= due.spared && since.midnight_after_days(due.days) <= now
        }
    };
    let is_current = matches!(standing, Standing::Current { .. });
    if rules().filter_map(|rule| rule.noncurrent_expiration.as_ref()).any(noncurrent_due) {
        return Some(Action::Remove);
    }
    let Some(object) = &version.object else {
        let alone = standing == Standing::Current { alone: true };
        return (alone && rules().any(|rule| rule.removes_lone_markers || expired(rule))).then_some(Action::Remove);
    };
    if is_current && rules().any(expired) {
        return Some(Action::Expire);
    }
    let due_classes = rules().flat_map(|rule| {
        let current =
            rule.transitions.iter().filter(move |(due, _)| is_current && due.for_version_from(version.modified) <= now);
        let noncurrent = rule.noncurrent_transitions.iter().filter(move |(due, _)| noncurrent_due(due));
        let classes = current.map(|(_, class)| *class).chain(noncurrent.map(|(_, class)| *class));
        classes.filter(move |class| may_move(lifecycle, &rule.filter, object, *class))
    });
    due_classes.max_by_key(|class| coldness(*class)).map(Action::Transition)
}

/// When the current version of a key will expire, and by which rule.
pub(crate) fn expiry<'a>(lifecycle: &'a Lifecycle, version: &'a Version) -> Option<(Time, &'a str)> {
    let of_rule = |rule: &'a Rule| Some((rule.expiration?.for_version_from(version.modified), rule.id.as_str()));
    matching(lifecycle, version).filter_map(of_rule).min()
}

/// When an upload will be aborted, and by which rule.
pub(crate) fn abort_date<'a>(lifecycle: &'a Lifecycle, upload: &Upload) -> Option<(Time, &'a str)> {
    let rules = lifecycle.rules.iter().filter(|rule| rule.enabled && upload.key.starts_with(&rule.filter.prefix));
    rules
        .filter_map(|rule| Some((upload.initiated.midnight_after_days(rule.abort_uploads_after_days?), &*rule.id)))
        .min()
}

/// What all keys that any rule applies to start with. `None` if no rule is enabled.
pub(super) fn scope(lifecycle: &Lifecycle) -> Option<&str> {
    let prefixes = lifecycle.rules.iter().filter(|rule| rule.enabled).map(|rule| rule.filter.prefix.as_str());
    prefixes.reduce(|shared, next| {
        let same = shared.chars().zip(next.chars()).take_while(|(ours, theirs)| ours == theirs);
        &shared[..same.map(|(character, _)| character.len_utf8()).sum()]
    })
}

fn matching<'a>(lifecycle: &'a Lifecycle, version: &'a Version) -> impl Iterator<Item = &'a Rule> {
    lifecycle.rules.iter().filter(|rule| {
        let Filter { prefix, tags, larger_than, smaller_than } = &rule.filter;
        let (size, own_tags) = version.object.as_ref().map_or((0, None), |it| (it.size, Some(&it.attributes.tags)));
        rule.enabled
            && version.key.starts_with(prefix)
            && tags.iter().all(|(name, value)| own_tags.and_then(|own| own.get(name)) == Some(value))
            && larger_than.is_none_or(|bound| size > bound)
            && smaller_than.is_none_or(|bound| size < bound)
    })
}

fn may_move(lifecycle: &Lifecycle, filter: &Filter, object: &Object, class: StorageClass) -> bool {
    let size_allows = object.size >= SMALL_OBJECT_BYTES
        || filter.larger_than.or(filter.smaller_than).is_some()
        || (lifecycle.archives_small_objects && class.needs_restore());
    size_allows && coldness(class) > coldness(object.class)
}

/// An object only ever moves to a colder class, so none moves to one of coldness 0.
pub(crate) fn coldness(class: StorageClass) -> u8 {
    match class {
        StorageClass::Standard | StorageClass::ReducedRedundancy => 0,
        StorageClass::StandardIa => 1,
        StorageClass::IntelligentTiering => 2,
        StorageClass::OnezoneIa => 3,
        StorageClass::GlacierIr => 4,
        StorageClass::Glacier => 5,
        StorageClass::DeepArchive => 6,
    }
}
