//! Users and their access keys.

use super::Store;
use crate::catalog::CatalogError;
use crate::catalog::keys::{self, KeyRecord, LiveKey};
use crate::model::{ROOT_USER, Time};

impl Store {
    /// `false` if the id is or was in use.
    pub(crate) async fn add_key(&self, key: KeyRecord, secret_key: String) -> Result<bool, CatalogError> {
        self.catalog.write(async move |tx| keys::insert(&tx, &key, &secret_key).await).await
    }

    pub(crate) async fn live_key(&self, access_key: &str) -> Result<Option<LiveKey>, CatalogError> {
        keys::live(self.catalog.read(), access_key).await
    }

    pub(crate) async fn keys(&self) -> Result<Vec<KeyRecord>, CatalogError> {
        keys::list(self.catalog.read()).await
    }

    pub(crate) async fn revoke_key(&self, access_key: String) -> Result<Option<KeyRecord>, CatalogError> {
        self.catalog.write(async move |tx| keys::revoke(&tx, &access_key, Time::now()).await).await
    }

    pub(crate) async fn has_user(&self, user: &str) -> Result<bool, CatalogError> {
        Ok(user == ROOT_USER || keys::has_user(self.catalog.read(), user).await?)
    }

    /// Whether another node may change the catalogue without this one knowing.
    pub(crate) fn is_shared(&self) -> bool {
        self.catalog.is_shared()
    }
}
