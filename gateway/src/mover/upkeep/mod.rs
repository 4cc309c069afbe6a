//! The routine that keeps what is on tape safe: policies, further copies, repairs, repacks and the scrub.
//!
//! All of its state is in the catalogue, and each step is decided again inside its own transaction. It can therefore be
//! cut off anywhere, and every node may run it. It only says which cartridges it wants; the drives do the reading.

mod cache_faults;
mod choice;
mod doubt;
mod repack;
mod review;
mod rounds;
mod scrub;
mod survey;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

pub(crate) use self::choice::Thresholds;
pub(crate) use self::survey::Survey;
pub(super) use self::survey::no_blank_for;
use super::board::Trouble;
use super::scheduler::Urgency;
use super::{Context, Mover};
use crate::catalog::counters::{self, Counter};
use crate::catalog::policies::Policies;
use crate::catalog::{CatalogError, buckets, changes, pins, policy_passes};
use crate::config::{Config, UpkeepConfig};
use crate::model::{Change, Id};

const TICK: Duration = Duration::from_secs(1);
/// Leaves the catalogue's writer to others between the pages of long work.
const BREATHER: Duration = Duration::from_millis(10);
const WATCHING_PACE: Duration = Duration::from_millis(100);
const SURVEY_LASTS: Duration = Duration::from_secs(3);
const PAGE: usize = 128;

pub(super) struct Upkeep {
    pub(super) config: UpkeepConfig,
    pub(super) policies: Policies,
    wake: Notify,
    steps: watch::Sender<u64>,
    posted: Mutex<Posted>,
}

#[derive(Default)]
struct Posted {
    wanted: Wanted,
    /// Why the copies that wait cannot be written.
    blocked: Option<String>,
    /// The cache would not take fetched data, so the tape would be read for nothing.
    paused: Option<Trouble>,
    is_survey_stale: bool,
}

/// The cartridges that there is work on.
type Wanted = BTreeMap<String, Urgency>;

/// What the routine remembers only to save work.
#[derive(Default)]
struct Memory {
    has_begun_passes: bool,
    survey: Option<(Instant, Survey)>,
    review: review::Review,
    /// Blobs whose cached data has been checked since the last review.
    checked: HashSet<Id>,
    /// Cartridges that were not worth repacking, with their live bytes then.
    dense: BTreeSet<(String, u64)>,
    sampled_at: Option<Instant>,
    compared: repack::Compared,
}

/// One pass of the routine.
struct Step<'a> {
    context: &'a Context,
    survey: &'a Survey,
    wanted: Wanted,
    blocked: Option<String>,
    /// Whether it moved anything on, so that the next should follow at once.
    is_busy: bool,
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("the server is shutting down; the work goes on when it is next started")]
pub struct Stopping;

impl Upkeep {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            config: config.upkeep.clone(),
            policies: Policies::new(&config.policy),
            wake: Notify::new(),
            steps: watch::Sender::new(0),
            posted: Mutex::default(),
        }
    }

    pub(super) fn wake(&self) {
        self.posted.lock().is_survey_stale = true;
        self.wake.notify_one();
    }

    pub(super) fn wanted(&self) -> Wanted {
        self.posted.lock().wanted.clone()
    }

    /// The cartridge is asked for again if there is more to do on it.
    pub(super) fn note_served(&self, barcode: &str) {
        self.posted.lock().wanted.remove(barcode);
        self.wake();
    }

    /// Records whether the cache took what was fetched.
    pub(super) fn note_kept(&self, refusal: Option<String>) {
        let mut posted = self.posted.lock();
        posted.paused = refusal.map(|cause| Trouble::after(posted.paused.as_ref(), cause));
    }

    pub(super) fn pause(&self) -> Option<String> {
        self.posted.lock().paused.as_ref().filter(|trouble| trouble.is_resting()).map(|trouble| trouble.cause.clone())
    }
}

impl Mover {
    pub(crate) fn wake_upkeep(&self) {
        self.context.upkeep.wake();
    }

    /// Returns after a whole step of upkeep that has seen all that was written before the call.
    pub(crate) async fn rouse_upkeep(&self) -> Result<(), Stopping> {
        for _ in 0..2 {
            let next = self.end_of_step();
            self.context.upkeep.wake();
            next.await?;
        }
        Ok(())
    }

    /// Paces a caller that looks at how upkeep is getting on.
    pub(crate) async fn next_upkeep_step(&self) -> Result<(), Stopping> {
        let next = self.end_of_step();
        tokio::time::sleep(crate::seams::rest(WATCHING_PACE)).await;
        next.await
    }

    fn end_of_step(&self) -> impl Future<Output = Result<(), Stopping>> + '_ {
        let mut steps = self.context.upkeep.steps.subscribe();
        async move { self.context.board.stopping().run_until_cancelled(steps.changed()).await.map(drop).ok_or(Stopping) }
    }

    /// Why the copies that wait to be written from tape cannot be.
    pub(crate) fn upkeep_obstacle(&self) -> Option<String> {
        self.context.upkeep.posted.lock().blocked.clone()
    }

    pub(crate) async fn survey(&self) -> Result<Survey, CatalogError> {
        Survey::take(&self.context).await
    }

    pub(crate) async fn may_erase(&self, repack: &crate::catalog::repacks::Repack) -> Result<bool, CatalogError> {
        self.context.may_erase(self.context.catalog.read(), repack).await
    }

    pub(crate) fn is_past_grace(&self, repack: &crate::catalog::repacks::Repack) -> bool {
        repack.is_past_grace(self.erase_after(), self.context.catalog.clock())
    }

    pub(crate) fn erase_after(&self) -> Duration {
        self.context.upkeep.config.erase_after
    }

    pub(crate) fn repack_thresholds(&self) -> Thresholds {
        Thresholds::of(&self.context.upkeep.config)
    }
}

pub(super) async fn keep(context: Context) {
    let upkeep = &context.upkeep;
    let steps = async {
        let mut memory = Memory::default();
        loop {
            let is_busy = step(&context, &mut memory).await.unwrap_or_else(|error| {
                tracing::warn!(%error, "a step of upkeep failed, and will be tried again");
                false
            });
            upkeep.steps.send_modify(|steps| *steps += 1);
            tokio::time::sleep(crate::seams::rest(BREATHER)).await;
            if !is_busy {
                tokio::time::timeout(TICK, upkeep.wake.notified()).await.ok();
            }
        }
    };
    context.board.stopping().run_until_cancelled(steps).await;
}

async fn step(context: &Context, memory: &mut Memory) -> Result<bool, CatalogError> {
    if !memory.has_begun_passes {
        begin_passes(context).await?;
        memory.has_begun_passes = true;
    }
    let is_stale = std::mem::take(&mut context.upkeep.posted.lock().is_survey_stale);
    let (taken, survey) = match memory.survey.take().filter(|(taken, _)| !is_stale && taken.elapsed() < SURVEY_LASTS) {
        Some(fresh) => fresh,
        None => (Instant::now(), Survey::take(context).await?),
    };
    let mut step = Step { context, survey: &survey, wanted: Wanted::new(), blocked: None, is_busy: false };
    step.apply_policies().await?;
    step.review(memory).await?;
    step.mend_cache_faults(&mut memory.checked).await?;
    step.start_due_repack(&mut memory.dense).await?;
    step.advance_repacks(&mut memory.compared).await?;
    step.turn_rounds().await?;
    step.plan_verification().await?;
    step.plan_witnessing().await?;
    step.sample_pools(&mut memory.sampled_at).await?;

    let Step { wanted, blocked, is_busy, .. } = step;
    let mut posted = context.upkeep.posted.lock();
    posted.blocked = blocked.filter(|_| !is_busy);
    if std::mem::replace(&mut posted.wanted, wanted) != posted.wanted || is_busy {
        context.board.wake();
    }
    memory.survey = Some((taken, survey));
    Ok(is_busy)
}

/// The configuration's policy may have changed since the last start.
async fn begin_passes(context: &Context) -> Result<(), CatalogError> {
    let mut after = String::new();
    while !buckets::list(context.catalog.read(), None, "", &after, 1).await?.is_empty() {
        let policies = context.upkeep.policies.clone();
        let page = context.catalog.write(move |tx| async move {
            for bucket in buckets::list(&tx, None, "", &after.clone(), PAGE).await? {
                if policy_passes::begin(&tx, &bucket, &policies, "").await? {
                    changes::record_of_bucket(&tx, &bucket, &Change::Bucket(Box::new(bucket.clone())), &policies)
                        .await?;
                }
                after = bucket.name;
            }
            Ok::<_, CatalogError>(after)
        });
        after = page.await?;
    }
    Ok(())
}

impl Step<'_> {
    async fn apply_policies(&mut self) -> Result<(), CatalogError> {
        let (catalog, share) = (&self.context.catalog, self.context.cache.shares().pins());
        if policy_passes::is_running(catalog.read(), None).await? {
            let policies = self.context.upkeep.policies.clone();
            catalog.write(move |tx| async move { policy_passes::step(&tx, &policies).await }).await?;
            self.is_busy = true;
        }
        let pinned = counters::totals(catalog.read()).await?.of(Counter::PinnedBytes);
        if pins::unsettled(catalog.read(), pinned, share).await?.is_some() {
            catalog.write(move |tx| async move { pins::settle(&tx, share, PAGE).await }).await?;
            self.is_busy = true;
        }
        Ok(())
    }

    fn want(&mut self, barcode: &str, urgency: Urgency) {
        let wanted = self.wanted.entry(barcode.to_owned()).or_insert(urgency);
        if *wanted == Urgency::Scrub {
            *wanted = urgency;
        }
    }
}
