//! What Object Lock allows. `KeyWrite::remove` and `KeyWrite::revise` ask here, and nothing gets past those two.

use super::ObjectError;
use crate::model::{Attributes, Bucket, LockMode, Retention, Time, Versioning};

/// Whether a request sets governance retention aside. Its right to do so has been checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Governance {
    Holds,
    Bypassed,
}

fn binding(attributes: &Attributes, governance: Governance, now: Time) -> Option<Retention> {
    let gives_way =
        |retention: &Retention| retention.mode == LockMode::Governance && governance == Governance::Bypassed;
    attributes.retention.filter(|retention| retention.until > now && !gives_way(retention))
}

pub(super) fn check_removal(attributes: &Attributes, governance: Governance, now: Time) -> Result<(), ObjectError> {
    if attributes.legal_hold == Some(true) {
        return Err(ObjectError::LegalHold);
    }
    binding(attributes, governance, now).map_or(Ok(()), |retention| Err(ObjectError::Retained(retention)))
}

/// A retention that binds can only be made longer.
pub(super) fn check_revision(
    before: &Attributes,
    after: &Attributes,
    governance: Governance,
    now: Time,
) -> Result<(), ObjectError> {
    match binding(before, governance, now) {
        Some(old) if !after.retention.is_some_and(|new| new.mode == old.mode && new.until >= old.until) => {
            Err(ObjectError::Retained(old))
        }
        _ => Ok(()),
    }
}

/// Object Lock stays on for good, and needs versioning so that no write has to replace a locked version.
pub(super) fn check_bucket(before: Option<&Bucket>, after: &Bucket) -> Result<(), ObjectError> {
    let locks = after.object_lock.is_some();
    if !locks && before.is_some_and(|before| before.object_lock.is_some()) {
        return Err(ObjectError::BucketState("Object Lock cannot be switched off"));
    }
    if locks && after.versioning != Some(Versioning::Enabled) {
        return Err(ObjectError::BucketState("a bucket with Object Lock must have versioning enabled"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time(100);

    fn retained(mode: LockMode, until: i64) -> Attributes {
        Attributes { retention: Some(Retention { mode, until: Time(until) }), ..Attributes::default() }
    }

    #[test]
    fn a_retention_binds_until_its_end_and_a_hold_beyond() {
        let may_go = |attributes: &Attributes| {
            [Governance::Holds, Governance::Bypassed]
                .map(|governance| check_removal(attributes, governance, NOW).is_ok())
        };
        assert_eq!(may_go(&retained(LockMode::Governance, 101)), [false, true]);
        assert_eq!(may_go(&retained(LockMode::Compliance, 101)), [false, false]);
        assert_eq!(may_go(&retained(LockMode::Compliance, 100)), [true, true]);
        assert_eq!(may_go(&Attributes { legal_hold: Some(true), ..retained(LockMode::Governance, 1) }), [false, false]);
    }

    #[test]
    fn compliance_can_only_be_extended_until_it_ends() {
        let allows = |until, after: &Attributes| {
            check_revision(&retained(LockMode::Compliance, until), after, Governance::Bypassed, NOW).is_ok()
        };
        assert!(allows(200, &retained(LockMode::Compliance, 200)) && allows(200, &retained(LockMode::Compliance, 300)));
        for weaker in [retained(LockMode::Compliance, 199), retained(LockMode::Governance, 300), Attributes::default()]
        {
            assert!(!allows(200, &weaker) && allows(100, &weaker));
        }
    }
}
