//! Accepting the present time after the clock has leapt.

use axum::Json;
use http::StatusCode;

use super::{ApiError, ApiResult, Site};
use crate::objects::{ClockConfirmed, ClockError};

pub async fn confirm(site: Site) -> ApiResult<ClockConfirmed> {
    site.store.confirm_clock().await.map(Json).map_err(|error| match error {
        ClockError::Skew(_) | ClockError::SkewedNode(_) => ApiError::new(StatusCode::CONFLICT, error),
        _ => error.into(),
    })
}
