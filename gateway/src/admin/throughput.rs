//! The last hour of transfer rates, sampled from the metrics, so that the console needs no Prometheus.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::Query;
use parking_lot::Mutex;
use prometheus::proto::MetricFamily;
use serde::{Deserialize, Serialize};

use super::{Shared, Site};
use crate::model::Time;

const INTERVAL: Duration = Duration::from_secs(3);
const KEPT: usize = 1200;

/// Bytes a second, since the sample before.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sample {
    pub time: Time,
    pub s3_received: u64,
    pub s3_sent: u64,
    pub tape_written: u64,
    pub tape_read: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Throughput {
    /// Oldest first.
    pub samples: VecDeque<Sample>,
    /// The latest rate of each drive, by `library/drive`.
    pub drives: BTreeMap<String, u64>,
}

#[derive(Default)]
pub struct History(Mutex<Throughput>);

const COUNTERS: [&str; 4] = [
    "tapewell_s3_received_bytes_total",
    "tapewell_s3_sent_bytes_total",
    "tapewell_drive_written_bytes_total",
    "tapewell_drive_read_bytes_total",
];

/// Each series of [`COUNTERS`], by its place in that list and its drive, if it has one.
type Reading = BTreeMap<(usize, Option<String>), f64>;

fn read(families: &[MetricFamily]) -> Reading {
    let mut reading = Reading::new();
    for family in families {
        let Some(counter) = COUNTERS.iter().position(|name| *name == family.name()) else { continue };
        for series in family.get_metric() {
            let label = |name| series.get_label().iter().find(|label| label.name() == name).map(|label| label.value());
            let drive = label("library").zip(label("drive")).map(|(library, drive)| format!("{library}/{drive}"));
            *reading.entry((counter, drive)).or_default() += series.get_counter().get_value();
        }
    }
    reading
}

impl Throughput {
    fn add(&mut self, before: &Reading, after: &Reading, elapsed: Duration) {
        let mut totals = [0; COUNTERS.len()];
        self.drives.clear();
        for (series, bytes) in after {
            let rate = ((bytes - before.get(series).unwrap_or(&0.0)) / elapsed.as_secs_f64()) as u64;
            totals[series.0] += rate;
            if let Some(drive) = &series.1 {
                *self.drives.entry(drive.clone()).or_default() += rate;
            }
        }
        if self.samples.len() == KEPT {
            self.samples.pop_front();
        }
        let [s3_received, s3_sent, tape_written, tape_read] = totals;
        self.samples.push_back(Sample { time: Time::now(), s3_received, s3_sent, tape_written, tape_read });
    }
}

pub async fn sample(site: Arc<Shared>) {
    let (mut then, mut before) = (Instant::now(), read(&prometheus::gather()));
    while site.stopping.run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
        let (now, after) = (Instant::now(), read(&prometheus::gather()));
        site.throughput.0.lock().add(&before, &after, now - then);
        (then, before) = (now, after);
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Span {
    seconds: Option<u32>,
}

pub async fn show(site: Site, Query(Span { seconds }): Query<Span>) -> Json<Throughput> {
    let mut throughput = site.throughput.0.lock().clone();
    let (now, span) = (Time::now(), Duration::from_secs(seconds.unwrap_or(u32::MAX).into()));
    throughput.samples.retain(|sample| now - sample.time <= span);
    Json(throughput)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_summed_by_direction_and_by_drive_and_the_history_is_bounded() {
        let drive = |name: &str| Some(name.to_owned());
        let before = Reading::from([((2, drive("a")), 100.0)]);
        let after = Reading::from([
            ((0, None), 8.0),
            ((2, drive("a")), 300.0),
            ((2, drive("b")), 40.0),
            ((3, drive("b")), 2.0),
        ]);
        let mut throughput = Throughput::default();
        for _ in 0..=KEPT {
            throughput.add(&before, &after, Duration::from_secs(2));
        }
        let last = &throughput.samples[KEPT - 1];
        assert_eq!((last.s3_received, last.s3_sent, last.tape_written, last.tape_read), (4, 0, 120, 1));
        assert_eq!((throughput.drives["a"], throughput.drives["b"], throughput.samples.len()), (100, 21, KEPT));
    }
}
