//! A lifecycle rule in XML. An unknown element is refused: a misspelt filter must not widen a rule that deletes.

use serde::{Deserialize, Serialize};

use crate::model::lifecycle::{Due, Filter, NoncurrentDue, Rule};
use crate::model::{StorageClass, Time};
use crate::objects::lifecycle::{MAX_SPARED, coldness};
use crate::s3::ops::tagging::{self, MAX_OBJECT_TAGS, Tag};
use crate::s3::{Code, MAX_KEY_BYTES, S3Error, S3Result};

const MAX_ID_CHARACTERS: usize = 255;
/// One for each class that an object can move to.
const MAX_TRANSITIONS: usize = 6;

/// Declares elements. The children before the semicolon are optional, and those after it may repeat.
macro_rules! elements {
    ($($name:ident { $($(#[$meta:meta])* $field:ident: $kind:ty,)* ; $($list:ident: $item:ty,)* })*) => {$(
        #[derive(Default, Serialize, Deserialize)]
        #[serde(default, rename_all = "PascalCase", deny_unknown_fields)]
        pub(super) struct $name {
            $($(#[$meta])* #[serde(skip_serializing_if = "Option::is_none")] $field: Option<$kind>,)*
            $($list: Vec<$item>,)*
        }
    )*};
}

elements! {
    RuleElement {
        #[serde(rename = "ID")]
        id: String,
        prefix: String,
        filter: FilterElement,
        status: Status,
        expiration: Expiration,
        noncurrent_version_expiration: NoncurrentExpiration,
        abort_incomplete_multipart_upload: Abort,
        ;
        transition: Transition,
        noncurrent_version_transition: NoncurrentTransition,
    }
    FilterElement {
        prefix: String,
        object_size_greater_than: u64,
        object_size_less_than: u64,
        and: Box<FilterElement>,
        ;
        tag: Tag,
    }
    Expiration { days: i64, date: Time, expired_object_delete_marker: bool, ; }
    Transition { days: i64, date: Time, storage_class: StorageClass, ; }
    NoncurrentExpiration { noncurrent_days: i64, newer_noncurrent_versions: i64, ; }
    NoncurrentTransition { noncurrent_days: i64, newer_noncurrent_versions: i64, storage_class: StorageClass, ; }
    Abort { days_after_initiation: i64, ; }
}

#[derive(PartialEq, Serialize, Deserialize)]
enum Status {
    Enabled,
    Disabled,
}

fn malformed(message: &'static str) -> S3Error {
    Code::MalformedXML.because(message)
}

impl TryFrom<RuleElement> for Rule {
    type Error = S3Error;

    fn try_from(given: RuleElement) -> S3Result<Self> {
        let id = given.id.filter(|id| !id.is_empty()).unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
        if id.chars().count() > MAX_ID_CHARACTERS {
            return Err(Code::InvalidArgument.because(format!("A rule's ID may have {MAX_ID_CHARACTERS} characters.")));
        }
        let status = given.status.ok_or_else(|| malformed("A rule needs a Status."))?;
        let mut rule =
            Self { id, enabled: status == Status::Enabled, first_form: given.prefix.is_some(), ..Self::default() };
        rule.filter = match (given.prefix, given.filter) {
            (Some(prefix), None) => Filter { prefix, ..Filter::default() },
            (None, Some(filter)) => filter.try_into()?,
            _ => {
                return Err(malformed("A rule needs either a Filter or a Prefix. An empty one takes in every object."));
            }
        };
        match given.expiration {
            None => {}
            Some(Expiration { days: None, date: None, expired_object_delete_marker: Some(removes) }) => {
                rule.removes_lone_markers = removes;
            }
            Some(Expiration { expired_object_delete_marker: Some(true), .. }) => {
                return Err(malformed("ExpiredObjectDeleteMarker cannot stand beside Days or Date."));
            }
            Some(Expiration { days, date, .. }) => rule.expiration = Some(due(days, date, 1)?),
        }
        for Transition { days, date, storage_class } in given.transition {
            rule.transitions.push((due(days, date, 0)?, target(storage_class)?));
        }
        if let Some(NoncurrentExpiration { noncurrent_days, newer_noncurrent_versions }) =
            given.noncurrent_version_expiration
        {
            rule.noncurrent_expiration = Some(noncurrent_due(noncurrent_days, newer_noncurrent_versions, 1)?);
        }
        for it in given.noncurrent_version_transition {
            let due = noncurrent_due(it.noncurrent_days, it.newer_noncurrent_versions, 0)?;
            rule.noncurrent_transitions.push((due, target(it.storage_class)?));
        }
        if let Some(abort) = given.abort_incomplete_multipart_upload {
            rule.abort_uploads_after_days = Some(day_count(abort.days_after_initiation, 1)?);
        }
        check(&rule).map_err(|broken| Code::InvalidRequest.because(format!("The rule {:?} {broken}.", rule.id)))?;
        Ok(rule)
    }
}

fn check(rule: &Rule) -> Result<(), &'static str> {
    let Rule { filter, transitions, noncurrent_transitions, .. } = rule;
    let expires = rule.expiration.is_some() || rule.noncurrent_expiration.is_some();
    let tidies = rule.removes_lone_markers || rule.abort_uploads_after_days.is_some();
    if !expires && !tidies && transitions.is_empty() && noncurrent_transitions.is_empty() {
        Err("has no action")
    } else if transitions.len().max(noncurrent_transitions.len()) > MAX_TRANSITIONS {
        Err("has more transitions than there are classes")
    } else if tidies && (!filter.tags.is_empty() || filter.larger_than.or(filter.smaller_than).is_some()) {
        Err("filters by tag or size, which delete markers and uploads do not have")
    } else if filter.larger_than.zip(filter.smaller_than).is_some_and(|(above, below)| above >= below) {
        Err("has an ObjectSizeGreaterThan that is not below its ObjectSizeLessThan")
    } else if filter.prefix.len() > MAX_KEY_BYTES {
        Err("has a prefix that is longer than any key")
    } else {
        Ok(())
    }
}

impl TryFrom<FilterElement> for Filter {
    type Error = S3Error;

    fn try_from(mut given: FilterElement) -> S3Result<Self> {
        match (given.conditions(), given.and.take()) {
            (0 | 1, None) => {}
            (0, Some(all)) if all.and.is_none() => given = *all,
            _ => return Err(malformed("A Filter has one condition, or one And that holds several.")),
        }
        Ok(Self {
            prefix: given.prefix.unwrap_or_default(),
            tags: tagging::checked(given.tag, MAX_OBJECT_TAGS)?,
            larger_than: given.object_size_greater_than,
            smaller_than: given.object_size_less_than,
        })
    }
}

impl FilterElement {
    fn conditions(&self) -> usize {
        self.prefix.iter().count()
            + self.object_size_greater_than.iter().chain(&self.object_size_less_than).count()
            + self.tag.len()
    }
}

fn day_count(days: Option<i64>, least: u32) -> S3Result<u32> {
    let days = days.ok_or_else(|| malformed("An action lacks its number of days."))?;
    let invalid = || Code::InvalidArgument.because(format!("The number of days must be at least {least}, not {days}."));
    u32::try_from(days).ok().filter(|days| *days >= least).ok_or_else(invalid)
}

fn due(days: Option<i64>, date: Option<Time>, least_days: u32) -> S3Result<Due> {
    match (days, date) {
        (Some(_), None) => day_count(days, least_days).map(Due::Days),
        (None, Some(date)) if date.midnight_after_days(0) == date => Ok(Due::Date(date)),
        (None, Some(_)) => Err(Code::InvalidArgument.because("A Date must be at midnight UTC.")),
        _ => Err(malformed("An action needs either Days or Date.")),
    }
}

fn noncurrent_due(days: Option<i64>, newer: Option<i64>, least_days: u32) -> S3Result<NoncurrentDue> {
    let invalid = || Code::InvalidArgument.because(format!("NewerNoncurrentVersions may be at most {MAX_SPARED}."));
    let spared = u32::try_from(newer.unwrap_or(0)).ok().filter(|spared| *spared <= MAX_SPARED).ok_or_else(invalid)?;
    Ok(NoncurrentDue { days: day_count(days, least_days)?, spared })
}

fn target(class: Option<StorageClass>) -> S3Result<StorageClass> {
    class
        .filter(|class| coldness(*class) > 0)
        .ok_or_else(|| malformed("A transition needs a StorageClass colder than STANDARD."))
}

impl From<&Rule> for RuleElement {
    fn from(rule: &Rule) -> Self {
        let days_or_date = |due| match due {
            Due::Days(days) => (Some(days.into()), None),
            Due::Date(date) => (None, Some(date)),
        };
        let days_and_newer =
            |due: NoncurrentDue| (Some(due.days.into()), (due.spared > 0).then_some(due.spared.into()));
        let expiration = rule.expiration.map(days_or_date).or(rule.removes_lone_markers.then_some((None, None)));
        let transitions = rule.transitions.iter().map(|&(due, class)| {
            let (days, date) = days_or_date(due);
            Transition { days, date, storage_class: Some(class) }
        });
        let noncurrent_transitions = rule.noncurrent_transitions.iter().map(|&(due, class)| {
            let (noncurrent_days, newer_noncurrent_versions) = days_and_newer(due);
            NoncurrentTransition { noncurrent_days, newer_noncurrent_versions, storage_class: Some(class) }
        });
        Self {
            id: Some(rule.id.clone()),
            prefix: rule.first_form.then(|| rule.filter.prefix.clone()),
            filter: (!rule.first_form).then(|| (&rule.filter).into()),
            status: Some(if rule.enabled { Status::Enabled } else { Status::Disabled }),
            expiration: expiration.map(|(days, date)| Expiration {
                days,
                date,
                expired_object_delete_marker: rule.removes_lone_markers.then_some(true),
            }),
            noncurrent_version_expiration: rule
                .noncurrent_expiration
                .map(days_and_newer)
                .map(|(days, newer)| NoncurrentExpiration { noncurrent_days: days, newer_noncurrent_versions: newer }),
            abort_incomplete_multipart_upload: rule
                .abort_uploads_after_days
                .map(|days| Abort { days_after_initiation: Some(days.into()) }),
            transition: transitions.collect(),
            noncurrent_version_transition: noncurrent_transitions.collect(),
        }
    }
}

impl From<&Filter> for FilterElement {
    fn from(filter: &Filter) -> Self {
        let all = Self {
            prefix: Some(filter.prefix.clone()).filter(|prefix| !prefix.is_empty()),
            object_size_greater_than: filter.larger_than,
            object_size_less_than: filter.smaller_than,
            and: None,
            tag: tagging::elements(&filter.tags),
        };
        if all.conditions() > 1 { Self { and: Some(Box::new(all)), ..Self::default() } } else { all }
    }
}
