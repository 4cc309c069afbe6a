//! Counts and times requests. Labels come from fixed sets, never from what a client sent.

use std::sync::LazyLock;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::StatusCode;
use http_body::Body as _;
use http_body_util::BodyExt;
use prometheus::{
    HistogramVec, IntCounter, IntCounterVec, register_histogram_vec, register_int_counter, register_int_counter_vec,
};

use super::{Code, Operation};

const SECONDS: [f64; 12] = [0.001, 0.005, 0.025, 0.1, 0.5, 2.0, 10.0, 30.0, 60.0, 180.0, 600.0, 1800.0];

struct Metrics {
    requests: IntCounterVec,
    errors: IntCounterVec,
    durations: HistogramVec,
    received: IntCounter,
    sent: IntCounter,
}

static METRICS: LazyLock<prometheus::Result<Metrics>> = LazyLock::new(|| {
    Ok(Metrics {
        requests: register_int_counter_vec!(
            "tapewell_s3_requests_total",
            "S3 requests answered",
            &["operation", "status"]
        )?,
        errors: register_int_counter_vec!("tapewell_s3_errors_total", "S3 errors answered", &["code"])?,
        received: register_int_counter!("tapewell_s3_received_bytes_total", "Bytes in the bodies of S3 requests")?,
        sent: register_int_counter!("tapewell_s3_sent_bytes_total", "Bytes in the bodies of S3 responses")?,
        durations: register_histogram_vec!(
            "tapewell_s3_request_duration_seconds",
            "Time from a request's head to its response's head",
            &["operation"],
            SECONDS.to_vec()
        )?,
    })
});

pub fn count_received(body: Body) -> Body {
    counted(body, |metrics| &metrics.received)
}

pub fn count_sent(body: Body) -> Body {
    counted(body, |metrics| &metrics.sent)
}

fn counted(body: Body, counter: fn(&Metrics) -> &IntCounter) -> Body {
    match METRICS.as_ref().map(counter) {
        Ok(counter) if !body.is_end_stream() => {
            Body::new(body.inspect_frame(|frame| counter.inc_by(frame.data_ref().map_or(0, Bytes::len) as u64)))
        }
        _ => body,
    }
}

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
