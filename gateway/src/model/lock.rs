//! Object Lock.

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};
use serde::{Deserialize, Serialize};

use super::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum LockMode {
    /// Gives way to a user who has the right to bypass it, and asks to.
    Governance,
    /// Gives way to nobody.
    Compliance,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: LockMode,
    pub until: Time,
}

/// What a bucket has once Object Lock is switched on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectLock {
    /// For each new object that comes without a retention of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<DefaultRetention>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRetention {
    pub mode: LockMode,
    pub period: Period,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Period {
    Days(u32),
    Years(u32),
}

impl DefaultRetention {
    pub fn starting(self, now: Time) -> Retention {
        let span = match self.period {
            Period::Days(days) => Span::new().try_days(days),
            Period::Years(years) => Span::new().try_years(years),
        };
        let end = span.and_then(|span| now.timestamp().to_zoned_datetime(TimeZone::UTC).checked_add(span));
        Retention { mode: self.mode, until: end.map_or(Timestamp::MAX, |end| end.timestamp()).into() }
    }
}
