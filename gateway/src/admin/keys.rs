//! Creating, listing and revoking access keys.

use axum::Json;
use axum::extract::Path;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::{ApiError, ApiResult, Site};
use crate::catalog::keys::KeyRecord;
use crate::config::RootKey;
use crate::model::{Time, is_user_name};
use crate::s3::is_access_key;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewKey {
    pub(crate) user: String,
    #[serde(default)]
    pub(crate) admin: bool,
    /// Both or neither. They are generated unless given.
    pub(crate) access_key: Option<String>,
    pub(crate) secret_key: Option<String>,
}

/// The only answer that ever holds the secret.
#[derive(Serialize, Deserialize)]
pub(crate) struct CreatedKey {
    #[serde(flatten)]
    pub(crate) key: KeyRecord,
    pub(crate) secret_key: String,
}

pub(super) async fn create(site: Site, Json(new): Json<NewKey>) -> ApiResult<CreatedKey> {
    if !is_user_name(&new.user) {
        return Err(ApiError::bad_request(
            "a user's name has 1 to 64 letters, digits, `-`, `_`, `.` or `@`, starts with a letter or digit, \
             and is not `anonymous`",
        ));
    }
    let is_secret = |text: &str| (8..=128).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    let RootKey { access_key, secret_key } = match (new.access_key, new.secret_key) {
        (None, None) => RootKey::random(),
        (Some(access_key), Some(secret_key)) if is_access_key(&access_key) && is_secret(&secret_key) => {
            RootKey { access_key, secret_key }
        }
        _ => {
            return Err(ApiError::bad_request(
                "a key of your own needs an access key of 3 to 128 letters, digits, `-` or `_`, \
                 and a secret of 8 to 128 printable ASCII characters",
            ));
        }
    };
    let key = KeyRecord { access_key, user: new.user, admin: new.admin, created: Time::now(), revoked: None };
    if key.access_key == site.auth.root_access_key() || !site.store.add_key(key.clone(), secret_key.clone()).await? {
        return Err(ApiError::new(StatusCode::CONFLICT, format!("the access key {} is or was in use", key.access_key)));
    }
    Ok(Json(CreatedKey { key, secret_key }))
}

pub(super) async fn list(site: Site) -> ApiResult<Vec<KeyRecord>> {
    Ok(Json(site.store.keys().await?))
}

pub(super) async fn revoke(site: Site, Path(access_key): Path<String>) -> ApiResult<KeyRecord> {
    if access_key == site.auth.root_access_key() {
        return Err(ApiError::bad_request(
            "the root key cannot be revoked; to replace it, restart with TAPEWELL_ACCESS_KEY and TAPEWELL_SECRET_KEY",
        ));
    }
    let unknown = || ApiError::not_found(format!("there is no access key {access_key:?}; see `tapewell key list`"));
    site.auth.revoke(&access_key).await?.map(Json).ok_or_else(unknown)
}
