//! Importing cartridges that others wrote.

use axum::Json;
use serde::{Deserialize, Serialize};

use super::archive::about;
use super::{ApiError, ApiResult, Site, Started};
use crate::model::StorageClass;
use crate::objects::recovery::Mapping;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LtfsImport {
    pub barcode: String,
    pub bucket: String,
    #[serde(default)]
    pub prefix: String,
    #[serde(default)]
    pub class: StorageClass,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SiteImport {
    pub barcodes: Vec<String>,
    #[serde(default)]
    pub map: Vec<Mapping>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ImportRelease {
    pub bucket: String,
    #[serde(default)]
    pub prefix: String,
}

pub async fn ltfs(site: Site, Json(request): Json<LtfsImport>) -> Result<Started, ApiError> {
    let (LtfsImport { barcode, bucket, prefix, class }, store) = (request, site.store.clone());
    site.jobs.start(format!("Import {barcode} as s3://{bucket}/{prefix}"), async move |progress| {
        Ok(store.import_ltfs(&barcode, (&bucket, &prefix), class, &progress).await?)
    })
}

pub async fn other_site(site: Site, Json(request): Json<SiteImport>) -> Result<Started, ApiError> {
    let (SiteImport { barcodes, map }, store) = (request, site.store.clone());
    let title = format!("Import {} cartridges of another site", barcodes.len());
    site.jobs.start(title, async move |progress| Ok(store.import_site(&barcodes, &map, &progress).await?))
}

pub async fn release(
    site: Site,
    Json(ImportRelease { bucket, prefix }): Json<ImportRelease>,
) -> ApiResult<Vec<String>> {
    Ok(Json(site.store.release_import(&bucket, &prefix).await.map_err(about(&bucket, &prefix))?))
}
