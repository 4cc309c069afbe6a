//! Access keys. A user is a name that at least one key has had.

use serde::{Deserialize, Serialize};

use super::row::{args, row};
use super::{CatalogError, Db, Tx};
use crate::model::Time;

const COLUMNS: &str = "access_key, user_name, admin, created, revoked";

row! {
    #[derive(Debug, Clone, Serialize, Deserialize)]
    pub(crate) struct KeyRecord {
        pub(crate) access_key: String,
        pub(crate) user: String,
        pub(crate) admin: bool,
        pub(crate) created: Time,
        pub(crate) revoked: Option<Time>,
    }
}

row! {
    pub(crate) struct LiveKey {
        pub(crate) user: String,
        pub(crate) admin: bool,
        pub(crate) secret_key: String,
    }
}

/// `false` if the id is or was in use.
pub(crate) async fn insert(tx: &Tx, key: &KeyRecord, secret_key: &str) -> Result<bool, CatalogError> {
    let sql = "INSERT INTO access_keys (access_key, user_name, admin, created, secret_key)
               VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
    Ok(tx.execute(sql, args![key.access_key, key.user, key.admin, key.created, secret_key]).await? == 1)
}

pub(crate) async fn live(db: &Db, access_key: &str) -> Result<Option<LiveKey>, CatalogError> {
    let sql = "SELECT user_name, admin, secret_key FROM access_keys WHERE access_key = $1 AND revoked IS NULL";
    db.first(sql, args![access_key]).await
}

pub(crate) async fn list(db: &Db) -> Result<Vec<KeyRecord>, CatalogError> {
    db.all(&format!("SELECT {COLUMNS} FROM access_keys ORDER BY user_name, created"), args![]).await
}

pub(crate) async fn revoke(tx: &Tx, access_key: &str, now: Time) -> Result<Option<KeyRecord>, CatalogError> {
    let sql = format!(
        "UPDATE access_keys SET secret_key = NULL, revoked = COALESCE(revoked, $2) WHERE access_key = $1
         RETURNING {COLUMNS}"
    );
    tx.first(&sql, args![access_key, now]).await
}

pub(crate) async fn has_user(db: &Db, user: &str) -> Result<bool, CatalogError> {
    let sql = "SELECT access_key FROM access_keys WHERE user_name = $1 LIMIT 1";
    Ok(db.first::<String>(sql, args![user]).await?.is_some())
}
