//! What Prometheus and load balancers ask for. None of it needs a key, so none of it names a bucket or an object.

use std::time::Duration;

use axum::response::IntoResponse;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use prometheus::{TEXT_FORMAT, TextEncoder};

use super::{ApiError, Site, gauges};

const CATALOGUE_PATIENCE: Duration = Duration::from_secs(5);

/// Whether the catalogue answered.
async fn refresh(site: &Site) -> bool {
    matches!(tokio::time::timeout(CATALOGUE_PATIENCE, site.store.update_metrics()).await, Ok(Ok(())))
}

/// Fails while the catalogue is away, since stale gauges would say that all is well.
pub async fn metrics(site: Site) -> Result<impl IntoResponse, ApiError> {
    if !refresh(&site).await {
        return Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the catalogue does not answer"));
    }
    let mut families = gauges::of(&site.store.status().await?, &site.store.cartridges().await?)?;
    families.extend(prometheus::gather());
    Ok(([(CONTENT_TYPE, TEXT_FORMAT)], TextEncoder::new().encode_to_string(&families)?))
}

pub async fn ready(site: Site) -> (StatusCode, &'static str) {
    if site.stopping.is_cancelled() {
        (StatusCode::SERVICE_UNAVAILABLE, "shutting down\n")
    } else if let Some(cause) = site.store.hindrance().await {
        (StatusCode::SERVICE_UNAVAILABLE, cause)
    } else if refresh(&site).await {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "the catalogue does not answer\n")
    }
}
