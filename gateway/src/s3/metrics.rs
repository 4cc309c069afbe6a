//! Counts and times requests. Labels come from fixed sets, never from what a client sent.

use std::sync::LazyLock;
use std::time::Duration;

use http::StatusCode;
use prometheus::{HistogramVec, IntCounterVec, register_histogram_vec, register_int_counter_vec};

use super::{Code, Operation};

const SECONDS: [f64; 12] = [0.001, 0.005, 0.025, 0.1, 0.5, 2.0, 10.0, 30.0, 60.0, 180.0, 600.0, 1800.0];

struct Metrics {
    requests: IntCounterVec,
    errors: IntCounterVec,
    durations: HistogramVec,
}

static METRICS: LazyLock<prometheus::Result<Metrics>> = LazyLock::new(|| {
    Ok(Metrics {
        requests: register_int_counter_vec!(
            "tapewell_s3_requests_total",
            "S3 requests answered",
            &["operation", "status"]
        )?,
        errors: register_int_counter_vec!("tapewell_s3_errors_total", "S3 errors answered", &["code"])?,
        durations: register_histogram_vec!(
            "tapewell_s3_request_duration_seconds",
            "Time from a request's head to its response's head",
            &["operation"],
            SECONDS.to_vec()
        )?,
    })
});

/// `operation` is absent for a request that was refused before it was routed.
pub fn record(operation: Option<Operation>, status: StatusCode, error: Option<Code>, elapsed: Duration) {
    let Ok(metrics) = &*METRICS else { return };
    let operation = operation.map_or("None", Operation::name);
    metrics.requests.with_label_values(&[operation, status.as_str()]).inc();
    metrics.durations.with_label_values(&[operation]).observe(elapsed.as_secs_f64());
    if let Some(code) = error {
        metrics.errors.with_label_values(&[code.name()]).inc();
    }
}
