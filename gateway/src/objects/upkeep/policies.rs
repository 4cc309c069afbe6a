//! Setting and showing policies.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::UpkeepError;
use crate::catalog::counters::{self, Counter};
use crate::catalog::lanes::Lane;
use crate::catalog::{CatalogError, buckets, policy_passes, recopies};
use crate::model::{Bucket, PolicyRule, Progress};
use crate::mover::Survey;
use crate::objects::Store;

/// Every PUT parses its bucket's record.
const MOST_RULES: usize = 100;
const LONGEST_PREFIX: usize = 1024;
const PAGE: usize = 500;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicyChange {
    pub bucket: String,
    #[serde(default)]
    pub prefix: String,
    /// Settings by their names in a [`PolicyRule`]. A null unsets one, and those that are not named stay.
    #[serde(default)]
    pub rule: Map<String, Value>,
    /// Whether to unset all the settings of this prefix first.
    #[serde(default)]
    pub clear: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PolicyReport {
    /// Empty for the configuration's policy.
    pub bucket: String,
    pub prefix: String,
    /// What is set on exactly this prefix.
    pub rule: PolicyRule,
    /// Every setting, as it applies.
    pub effective: PolicyRule,
    /// Why the library cannot meet it.
    pub unmet: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PolicyList {
    pub default: PolicyReport,
    pub policies: Vec<PolicyReport>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PolicyApplied {
    #[serde(flatten)]
    pub policy: PolicyReport,
    /// Why existing objects do not all conform yet. They will once that is put right.
    pub waiting: Option<String>,
}

impl PolicyChange {
    fn applied_to(&self, earlier: PolicyRule) -> Result<PolicyRule, String> {
        let as_map = |rule: &PolicyRule| serde_json::to_value(rule).ok().and_then(|it| it.as_object().cloned());
        let mut merged = as_map(&earlier).filter(|_| !self.clear).unwrap_or_default();
        merged.extend(self.rule.clone());
        let rule: PolicyRule = serde_json::from_value(merged.into()).map_err(|error| error.to_string())?;
        rule.check()?;
        Ok(rule)
    }
}

impl Store {
    /// The policy of a key, or of the keys under a prefix that have no rule of their own.
    pub async fn policy(&self, bucket: &str, prefix: &str) -> Result<PolicyReport, UpkeepError> {
        Ok(self.report_policy(&self.mover.survey().await?, &self.bucket(bucket).await?, prefix))
    }

    pub async fn policy_list(&self) -> Result<PolicyList, CatalogError> {
        let (survey, mut policies, mut after) = (self.mover.survey().await?, Vec::new(), String::new());
        while let page @ [.., last] = &buckets::list(self.catalog.read(), None, "", &after, PAGE).await?[..] {
            for bucket in page {
                policies.extend(bucket.policies.keys().map(|prefix| self.report_policy(&survey, bucket, prefix)));
            }
            after = last.name.clone();
        }
        Ok(PolicyList { default: self.report_policy(&survey, &Bucket::default(), ""), policies })
    }

    fn report_policy(&self, survey: &Survey, bucket: &Bucket, prefix: &str) -> PolicyReport {
        let policy = self.policies.of(bucket, prefix);
        PolicyReport {
            bucket: bucket.name.clone(),
            prefix: prefix.to_owned(),
            rule: bucket.policies.get(prefix).cloned().unwrap_or_default(),
            effective: policy.as_rule(),
            unmet: survey.obstacle_to_writing(&policy.lanes().collect::<Vec<Lane>>()),
        }
    }

    /// New writes follow it from now on. Existing objects are brought into line in the background.
    pub async fn set_policy(&self, change: &PolicyChange) -> Result<(), UpkeepError> {
        if let Some(unknown) = change.rule.keys().find(|name| !self.policies.has_setting(name)) {
            return Err(UpkeepError::Refused(format!("a policy has no setting {unknown:?}")));
        }
        let targets = change.applied_to(PolicyRule::default()).map_err(UpkeepError::Refused)?.replicate_to;
        self.check_targets(&change.bucket, &targets.unwrap_or_default()).map_err(UpkeepError::Refused)?;
        let (edit, policies) = (change.clone(), self.policies.clone());
        let change_rule = move |bucket: &mut Bucket| {
            let earlier = bucket.policies.remove(&edit.prefix).unwrap_or_default();
            let rule = edit.applied_to(earlier).map_err(UpkeepError::Refused)?;
            let pools = edit.rule.contains_key("pools").then(|| rule.pools.as_ref().map_or(0, Vec::len));
            if rule != PolicyRule::default() {
                bucket.policies.insert(edit.prefix.clone(), rule);
            }
            let copies = policies.of(bucket, &edit.prefix).copies;
            Err(UpkeepError::Refused(match pools {
                Some(pools) if pools > copies.into() => {
                    format!("{pools} pools are named, one for each copy, but `copies` is {copies}; set that too")
                }
                _ if edit.prefix.len() > LONGEST_PREFIX => "the prefix is longer than any key".to_owned(),
                _ if bucket.policies.len() > MOST_RULES => format!("a bucket can have at most {MOST_RULES} policies"),
                _ => return Ok(()),
            }))
        };
        self.change_bucket(&self.bucket(&change.bucket).await?, change_rule).await?;
        self.mover.wake_upkeep();
        Ok(())
    }

    /// Waits until a bucket's objects conform to its policies, or cannot for now. `progress` counts the bytes copied.
    pub async fn await_policy(
        &self,
        bucket: &str,
        prefix: &str,
        progress: &Progress,
    ) -> Result<PolicyApplied, UpkeepError> {
        let (db, id) = (self.catalog.read(), self.bucket(bucket).await?.id);
        self.mover.rouse_upkeep().await?;
        while policy_passes::is_running(db, Some(bucket)).await? {
            self.mover.next_upkeep_step().await?;
        }
        self.mover.rouse_upkeep().await?;
        let mut waiting = None;
        // Settling a pin queues its fetch, so pins are looked at first.
        while waiting.is_none() && (self.has_unsettled_pins().await? || recopies::is_conforming(db, id).await?) {
            let left = counters::totals(db).await?.of(Counter::RecopyBytes);
            progress.set(progress.total().saturating_sub(left), progress.total().max(left));
            waiting = self.mover.upkeep_obstacle().or(self.policy(bucket, prefix).await?.unmet);
            self.mover.next_upkeep_step().await?;
        }
        let waiting = waiting.or(self.pin_shortage().await?);
        Ok(PolicyApplied { policy: self.policy(bucket, prefix).await?, waiting })
    }
}
