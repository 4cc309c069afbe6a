//! Policies, verifying, repacking and vaulting.

use axum::Json;
use axum::extract::{Path, Query};
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::archive::about;
use super::{ApiError, ApiResult, Prefix, Site, Started};
use crate::model::Id;
use crate::objects::{DamagedObject, PolicyChange, PolicyList, PolicyReport, RepackRequest, UpkeepError, VerifyScope};

const DAMAGED_PER_PAGE: usize = 1000;

/// Tells the caller's mistakes from the server's failures.
fn refusal(bucket: &str) -> impl Fn(UpkeepError) -> ApiError {
    move |error| match error {
        UpkeepError::NoSuchCartridge(_) => ApiError::not_found(error),
        UpkeepError::Refused(_) => ApiError::bad_request(error),
        UpkeepError::Hardware(_) => ApiError::new(StatusCode::CONFLICT, error),
        UpkeepError::Object(error) => about(bucket, "")(error),
        _ => error.into(),
    }
}

pub async fn policies(site: Site) -> ApiResult<PolicyList> {
    Ok(Json(site.store.policy_list().await?))
}

pub async fn policy(site: Site, Query(Prefix { bucket, prefix }): Query<Prefix>) -> ApiResult<PolicyReport> {
    site.store.policy(&bucket, &prefix).await.map(Json).map_err(refusal(&bucket))
}

pub async fn set_policy(site: Site, Json(change): Json<PolicyChange>) -> Result<Started, ApiError> {
    site.store.set_policy(&change).await.map_err(refusal(&change.bucket))?;
    let (store, PolicyChange { bucket, prefix, .. }) = (site.store.clone(), change);
    let title = format!("Apply the policy of s3://{bucket}/{prefix}");
    site.jobs.start(title, async move |progress| Ok(store.await_policy(&bucket, &prefix, &progress).await?))
}

/// One of `all`, `barcodes`, or a bucket with an optional prefix.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VerifyRequest {
    pub all: bool,
    pub barcodes: Vec<String>,
    pub bucket: Option<String>,
    pub prefix: String,
}

pub async fn verify(site: Site, Json(request): Json<VerifyRequest>) -> Result<Started, ApiError> {
    let VerifyRequest { all, barcodes, bucket, prefix } = request;
    let (title, scope) = match (all, barcodes.is_empty(), bucket.clone()) {
        (true, true, None) if prefix.is_empty() => ("Verify everything".to_owned(), VerifyScope::All),
        (false, false, None) if prefix.is_empty() => {
            (format!("Verify {}", barcodes.join(", ")), VerifyScope::Cartridges(barcodes))
        }
        (false, true, Some(bucket)) => {
            (format!("Verify s3://{bucket}/{prefix}"), VerifyScope::Prefix { bucket, prefix })
        }
        _ => return Err(ApiError::bad_request("give one of `all`, `barcodes`, or `bucket` with an optional `prefix`")),
    };
    site.store.check_verify(&scope).await.map_err(refusal(&bucket.unwrap_or_default()))?;
    let store = site.store.clone();
    site.jobs.start(title, async move |progress| Ok(store.verify(&scope, &progress).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DamagedQuery {
    #[serde(default)]
    after: Id,
}

pub async fn damaged(site: Site, Query(DamagedQuery { after }): Query<DamagedQuery>) -> ApiResult<Vec<DamagedObject>> {
    Ok(Json(site.store.damaged_objects(after, DAMAGED_PER_PAGE).await?))
}

pub async fn repack(site: Site, Json(request): Json<RepackRequest>) -> Result<Started, ApiError> {
    if request.cancel {
        let RepackRequest {
            below: None,
            suspect: false,
            before_generation: None,
            retire: false,
            lost: false,
            dry_run: false,
            ..
        } = request
        else {
            return Err(ApiError::bad_request("`cancel` takes only `barcodes`"));
        };
        let cancelled = site.store.cancel_repacks(&request.barcodes).await.map_err(refusal(""))?;
        return site.jobs.start("Cancel repacks", async move |_| Ok(cancelled));
    }
    let (store, begun) = (site.store.clone(), site.store.begin_repack(&request).await.map_err(refusal(""))?);
    let title = match &begun[..] {
        _ if request.dry_run => "Choose cartridges to repack".to_owned(),
        [one] => format!("Repack {}", one.barcode),
        all => format!("Repack {} cartridges", all.len()),
    };
    site.jobs.start(title, async move |progress| {
        Ok(if request.dry_run { begun } else { store.await_repack(&begun, &progress).await? })
    })
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EjectRequest {
    pub location: Option<String>,
}

pub async fn eject(
    site: Site,
    Path(barcode): Path<String>,
    Json(request): Json<EjectRequest>,
) -> Result<Started, ApiError> {
    site.store.check_eject(&barcode, request.location.as_deref()).await.map_err(refusal(""))?;
    let store = site.store.clone();
    site.jobs.start(format!("Eject {barcode}"), async move |_| {
        Ok(store.eject(&barcode, request.location.as_deref()).await?)
    })
}

pub async fn import(site: Site) -> Result<Started, ApiError> {
    let store = site.store.clone();
    site.jobs.start("Take in the mail slots", async move |_| Ok(store.import_cartridges().await?))
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Assignment {
    pub pool: String,
    pub barcodes: Vec<String>,
}

pub async fn assign(site: Site, Json(assignment): Json<Assignment>) -> ApiResult<Assignment> {
    site.store.assign_cartridges(&assignment.pool, &assignment.barcodes).await.map_err(refusal(""))?;
    Ok(Json(assignment))
}
