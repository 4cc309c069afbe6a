//! From an access key to its secret and its user.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::s3::{Code, S3Error, S3Result};

const ROOT_USER: &str = "root";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Identity {
    /// Also the id and the display name that S3 shows for an owner.
    pub user: String,
    /// Whether the key may use the admin API.
    pub admin: bool,
}

pub struct Key {
    pub identity: Identity,
    pub secret: String,
    /// The signing key last derived, with its scope. It changes once a day.
    pub derived: Mutex<Option<(String, Arc<[u8]>)>>,
}

#[derive(Clone)]
pub struct Keyring {
    root_access_key: Arc<str>,
    root: Arc<Key>,
}

impl Keyring {
    pub fn new(root_access_key: &str, root_secret_key: &str) -> Self {
        let identity = Identity { user: ROOT_USER.into(), admin: true };
        let root = Key { identity, secret: root_secret_key.into(), derived: Mutex::default() };
        Self { root_access_key: root_access_key.into(), root: Arc::new(root) }
    }

    pub async fn find(&self, access_key: &str) -> S3Result<Arc<Key>> {
        if access_key == &*self.root_access_key {
            return Ok(self.root.clone());
        }
        Err(S3Error::from(Code::InvalidAccessKeyId).with_detail("AWSAccessKeyId", access_key))
    }
}
