//! RestoreObject, and how the state of a restore is shown.

use http::StatusCode;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::call::Call;
use super::reply::{Reply, http_date};
use crate::catalog::restores::{Requested, RestoreState};
use crate::model::{Tier, Time};
use crate::objects::archive_class::RESTORE_DAYS;
use crate::s3::{Code, Payload, Response, S3Result};

/// rclone leaves `Days` out for every key after one that is in `INTELLIGENT_TIERING`.
const DEFAULT_DAYS: u32 = 1;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct RestoreRequest {
    days: Option<i64>,
    glacier_job_parameters: JobParameters,
    tier: Option<Tier>,
    select_parameters: Option<IgnoredAny>,
    output_location: Option<IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct JobParameters {
    tier: Option<Tier>,
}

pub(super) async fn object(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let asked: RestoreRequest = payload.optional_xml("RestoreRequest").await?.unwrap_or_default();
    if asked.select_parameters.is_some() || asked.output_location.is_some() {
        return Err(Code::NotImplemented.because("Tapewell restores an object only in place, and runs no query."));
    }
    let days = asked.days.map_or(Ok(DEFAULT_DAYS), u32::try_from).ok().filter(|days| RESTORE_DAYS.contains(days));
    let days =
        days.ok_or_else(|| Code::InvalidArgument.because(format!("Days must be from 1 to {}.", RESTORE_DAYS.end())))?;
    let tier = asked.glacier_job_parameters.tier.or(asked.tier).unwrap_or_default();
    call.object()?;
    match call
        .store
        .request_restore(&call.bucket, &call.request.key, call.version_id(), tier, days, call.request.origin())
        .await?
    {
        Requested::Started | Requested::Upgraded => Reply::ok().status(StatusCode::ACCEPTED).empty(),
        Requested::Extended => Reply::ok().empty(),
        Requested::AlreadyOngoing => Err(Code::RestoreAlreadyInProgress.into()),
    }
}

/// The value of `x-amz-restore`.
pub(super) fn header(state: RestoreState) -> String {
    match state {
        RestoreState::Ongoing => r#"ongoing-request="true""#.to_owned(),
        RestoreState::Restored { expires } => {
            format!(r#"ongoing-request="false", expiry-date="{}""#, http_date(expires))
        }
    }
}

/// The state in a listing.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct RestoreStatus {
    is_restore_in_progress: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    restore_expiry_date: Option<Time>,
}

impl From<RestoreState> for RestoreStatus {
    fn from(state: RestoreState) -> Self {
        match state {
            RestoreState::Ongoing => Self { is_restore_in_progress: true, restore_expiry_date: None },
            RestoreState::Restored { expires } => {
                Self { is_restore_in_progress: false, restore_expiry_date: Some(expires) }
            }
        }
    }
}
