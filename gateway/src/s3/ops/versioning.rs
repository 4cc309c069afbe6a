//! GetBucketVersioning and PutBucketVersioning.

use serde::{Deserialize, Serialize};

use super::call::Call;
use super::reply::Reply;
use crate::model::Versioning;
use crate::s3::{Code, Payload, Response, S3Result};

const ROOT: &str = "VersioningConfiguration";

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Configuration {
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<Versioning>,
    #[serde(skip_serializing)]
    mfa_delete: Option<String>,
}

pub(super) fn get(call: &Call<'_>) -> S3Result<Response> {
    Reply::ok().xml(ROOT, &Configuration { status: call.bucket.versioning, mfa_delete: None })
}

pub(super) async fn put(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let Configuration { status, mfa_delete } = payload.xml(ROOT).await?;
    if mfa_delete.is_some_and(|asked| asked != "Disabled") {
        return Err(Code::NotImplemented.because("Tapewell does not implement MFA delete."));
    }
    let missing = || Code::IllegalVersioningConfigurationException.because("Status must be Enabled or Suspended.");
    let status = status.ok_or_else(missing)?;
    call.set(move |bucket| bucket.versioning = Some(status)).await?;
    Reply::ok().empty()
}
