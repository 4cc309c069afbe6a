//! The metrics of drives, queues and the cache.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts};

use crate::catalog::counters::{Counter, Totals};

pub(super) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const TOTALS: [(Counter, &str, &str); 12] = [
    (Counter::UnarchivedBytes, "tapewell_unarchived_bytes", "Bytes of objects that lack a required tape copy."),
    (Counter::UnarchivedBlobs, "tapewell_unarchived_objects", "Objects that lack a required tape copy."),
    (Counter::PendingChanges, "tapewell_unarchived_changes", "Deletions and other changes that are not on tape yet."),
    (Counter::StoredBytes, "tapewell_stored_bytes", "Bytes of all objects and upload parts."),
    (Counter::CacheBytes, "tapewell_cache_used_bytes", "Bytes of all cache files."),
    (Counter::StubBytes, "tapewell_cache_stub_bytes", "Bytes of the cache files that hold stubs."),
    (Counter::HeldBytes, "tapewell_cache_held_bytes", "Cache space set aside for restores."),
    (Counter::OngoingRestores, "tapewell_restores_ongoing", "Restores that are not complete."),
    (Counter::OngoingRestoreBytes, "tapewell_restores_ongoing_bytes", "Bytes of the restores that are not complete."),
    (
        Counter::Recopies,
        "tapewell_recopies_pending",
        "Further copies, repairs and repacked objects that are not written yet.",
    ),
    (Counter::RecopyBytes, "tapewell_recopies_pending_bytes", "What is left to write of those."),
    (Counter::PinnedBytes, "tapewell_cache_pinned_bytes", "Bytes of the objects that policies keep in the cache."),
];

pub(super) struct Metrics {
    mounts: IntCounterVec,
    read_bytes: IntCounterVec,
    written_bytes: IntCounterVec,
    index_syncs: IntCounterVec,
    failures: IntCounterVec,
    totals: Vec<(Counter, IntGauge)>,
    pub(super) ring_bytes: IntGauge,
    pub(super) ring_expulsions: IntCounter,
    pub(super) cache_errors: IntCounter,
    pub(super) restore_failures: IntCounter,
    pub(super) damage_found: IntCounter,
    pub(super) verified_bytes: IntCounter,
    pub(super) recall_wait: Histogram,
    pub(super) planning: Histogram,
}

#[derive(Clone)]
pub(super) struct DriveMetrics {
    pub(super) mounts: IntCounter,
    pub(super) read_bytes: IntCounter,
    pub(super) written_bytes: IntCounter,
    pub(super) index_syncs: IntCounter,
    pub(super) failures: IntCounter,
}

impl Metrics {
    fn new() -> Self {
        let by_drive = |name, help| registered(IntCounterVec::new(Opts::new(name, help), &["library", "drive"]));
        let counter = |name, help| registered(IntCounter::new(name, help));
        let wait =
            HistogramOpts::new("tapewell_recall_wait_seconds", "How long GETs waited for their first byte from tape.");
        let planning = HistogramOpts::new("tapewell_scheduler_plan_seconds", "How long each scheduling decision took.");
        let seconds = vec![1.0, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1800.0, 3600.0];
        Self {
            mounts: by_drive("tapewell_drive_mounts_total", "Cartridges loaded."),
            read_bytes: by_drive("tapewell_drive_read_bytes_total", "Bytes of objects read from tape."),
            written_bytes: by_drive("tapewell_drive_written_bytes_total", "Bytes of objects written to tape."),
            index_syncs: by_drive("tapewell_index_syncs_total", "Indexes written and flushed at the end of a batch."),
            failures: by_drive(
                "tapewell_drive_job_failures_total",
                "Mounts, batches and recalls that ended in an error.",
            ),
            totals: TOTALS.map(|(counter, name, help)| (counter, registered(IntGauge::new(name, help)))).into(),
            ring_bytes: registered(IntGauge::new("tapewell_ring_used_bytes", "Memory that recall rings hold.")),
            ring_expulsions: counter("tapewell_ring_expulsions_total", "Readers that fell behind a recall's ring."),
            cache_errors: counter("tapewell_cache_read_errors_total", "Cached chunks that were missing or damaged."),
            restore_failures: counter("tapewell_restore_failures_total", "Restores that no copy could complete."),
            damage_found: counter(
                "tapewell_tape_read_errors_total",
                "Runs of objects that a cartridge could not give.",
            ),
            verified_bytes: counter("tapewell_verified_bytes_total", "Bytes read from tape only to check them."),
            recall_wait: registered(Histogram::with_opts(wait.buckets(seconds))),
            planning: registered(Histogram::with_opts(planning.buckets(vec![0.001, 0.01, 0.1, 1.0]))),
        }
    }

    pub(super) fn drive(&self, library: &str, drive: &str) -> DriveMetrics {
        let of = |family: &IntCounterVec| family.with_label_values(&[library, drive]);
        DriveMetrics {
            mounts: of(&self.mounts),
            read_bytes: of(&self.read_bytes),
            written_bytes: of(&self.written_bytes),
            index_syncs: of(&self.index_syncs),
            failures: of(&self.failures),
        }
    }

    pub(super) fn set_totals(&self, totals: &Totals) {
        for (counter, gauge) in &self.totals {
            gauge.set(totals.of(*counter).cast_signed());
        }
    }
}

pub(crate) fn registered<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("metric names are constants");
    prometheus::register(Box::new(metric.clone())).expect("each metric is registered once");
    metric
}
