//! From an access key to its secret and its user.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::catalog::CatalogError;
use crate::catalog::keys::{KeyRecord, LiveKey};
use crate::model::ROOT_USER;
use crate::objects::Store;
use crate::s3::{Code, S3Error, S3Result};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Identity {
    /// Also the id and the display name that S3 shows for an owner.
    pub user: String,
    /// Whether the key may use the admin API. It gives no rights in S3.
    pub admin: bool,
}

pub struct Key {
    pub identity: Identity,
    pub secret: String,
    /// The signing key last derived, with its scope. It changes once a day.
    pub derived: Mutex<Option<(String, Arc<[u8]>)>>,
}

impl From<LiveKey> for Key {
    fn from(LiveKey { user, admin, secret_key }: LiveKey) -> Self {
        Self { identity: Identity { user, admin }, secret: secret_key, derived: Mutex::default() }
    }
}

/// Text that fits in a credential, a URL and a column of either database.
pub fn is_access_key(text: &str) -> bool {
    (3..=128).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

#[derive(Clone)]
pub struct Keyring {
    pub root_access_key: Arc<str>,
    root: Arc<Key>,
    /// Holds the other keys.
    pub store: Option<Store>,
    remembered: Arc<Mutex<Remembered>>,
}

#[derive(Default)]
struct Remembered {
    keys: HashMap<String, Arc<Key>>,
    /// Keeps a lookup that overlapped a revocation from bringing the key back.
    revocations: u64,
}

impl Keyring {
    pub fn new(root_access_key: &str, root_secret_key: &str) -> Self {
        let root = Key::from(LiveKey { user: ROOT_USER.into(), admin: true, secret_key: root_secret_key.into() });
        Self { root_access_key: root_access_key.into(), root: Arc::new(root), store: None, remembered: Arc::default() }
    }

    pub async fn find(&self, access_key: &str) -> S3Result<Arc<Key>> {
        if access_key == &*self.root_access_key {
            return Ok(self.root.clone());
        }
        let unknown = || S3Error::from(Code::InvalidAccessKeyId).with_detail("AWSAccessKeyId", access_key);
        let store = self.store.as_ref().filter(|_| is_access_key(access_key)).ok_or_else(unknown)?;
        let revocations = {
            let remembered = self.remembered.lock();
            if let Some(key) = remembered.keys.get(access_key) {
                return Ok(key.clone());
            }
            remembered.revocations
        };
        let key = Arc::new(Key::from(store.live_key(access_key).await?.ok_or_else(unknown)?));
        let mut remembered = self.remembered.lock();
        // Any node may revoke a key, so with several each request asks the catalogue.
        if !store.is_shared() && remembered.revocations == revocations {
            remembered.keys.insert(access_key.to_owned(), key.clone());
        }
        Ok(key)
    }

    pub async fn revoke(&self, access_key: &str) -> Result<Option<KeyRecord>, CatalogError> {
        let Some(store) = self.store.as_ref().filter(|_| is_access_key(access_key)) else { return Ok(None) };
        let revoked = store.revoke_key(access_key.to_owned()).await;
        let mut remembered = self.remembered.lock();
        remembered.keys.remove(access_key);
        remembered.revocations += 1;
        revoked
    }
}
