//! Listings: buckets, the objects under a prefix, a cartridge's contents, and the queues.

use axum::Json;
use axum::extract::{Path, Query};
use serde::{Deserialize, Serialize};

use super::archive::about;
use super::{ApiError, ApiResult, Site};
use crate::catalog::listing::Selection;
use crate::model::Time;
use crate::objects::browse::{Contents, Folder};
use crate::objects::queues::Queues;

const LARGEST_PAGE: usize = 1000;

fn page_size(limit: Option<usize>) -> usize {
    limit.unwrap_or(LARGEST_PAGE).clamp(1, LARGEST_PAGE)
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PageQuery {
    after: String,
    limit: Option<usize>,
}

#[derive(Serialize, Deserialize)]
pub struct Buckets {
    pub buckets: Vec<BucketReport>,
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct BucketReport {
    pub name: String,
    pub owner: String,
    pub created: Time,
}

pub async fn buckets(site: Site, Query(PageQuery { after, limit }): Query<PageQuery>) -> ApiResult<Buckets> {
    let limit = page_size(limit);
    let found = site.store.buckets(None, "", &after, limit + 1).await?;
    let next = (found.len() > limit).then(|| found[limit - 1].name.clone());
    let buckets =
        found.into_iter().take(limit).map(|it| BucketReport { name: it.name, owner: it.owner, created: it.created });
    Ok(Json(Buckets { buckets: buckets.collect(), next }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FolderQuery {
    bucket: String,
    #[serde(default)]
    prefix: String,
    #[serde(default)]
    recursive: bool,
    #[serde(default)]
    after: String,
    limit: Option<usize>,
}

pub async fn objects(site: Site, Query(query): Query<FolderQuery>) -> ApiResult<Folder> {
    let FolderQuery { bucket, prefix, recursive, after, limit } = &query;
    let delimiter = if *recursive { "" } else { "/" };
    let selection = Selection { prefix, delimiter, after, limit: page_size(*limit), ..Selection::default() };
    site.store.browse(bucket, selection).await.map(Json).map_err(about(bucket, prefix))
}

pub async fn contents(site: Site, Path(barcode): Path<String>, Query(page): Query<PageQuery>) -> ApiResult<Contents> {
    let after = Some(page.after).filter(|after| !after.is_empty()).map(|after| after.parse()).transpose();
    let after = after.map_err(|_| ApiError::bad_request("`after` must be the `next` of an earlier page"))?;
    let contents = site.store.contents(&barcode, after, page_size(page.limit)).await?;
    contents.map(Json).ok_or_else(|| ApiError::not_found(format_args!("there is no cartridge {barcode:?}")))
}

pub async fn queues(site: Site) -> ApiResult<Queues> {
    Ok(Json(site.store.queues(&site.config.libraries).await?))
}
