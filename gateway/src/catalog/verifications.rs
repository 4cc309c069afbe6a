//! Cartridges that are to be read back, and how far that has come.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::row::{args, row, stored_as_json};
use super::tape_extents::Cursor;
use super::{CatalogError, Db, Tx, cartridges};
use crate::model::{HoldCause, Id, Time};

/// Of each cartridge.
const FAULTS_NAMED: usize = 20;
const REPORTS_KEPT: Duration = Duration::from_hours(24);

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Verification {
        pub(crate) id: Id,
        /// Absent for the scrub.
        pub(crate) request: Option<Id>,
        pub(crate) barcode: String,
        /// Absent for all that the cartridge holds.
        pub(crate) bucket: Option<Id>,
        pub(crate) prefix: Vec<u8>,
        pub(crate) tally: Tally,
        pub(crate) ended_at: Option<Time>,
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Tally {
    pub(crate) cursor: Cursor,
    pub(crate) records_read: bool,
    /// Objects, and segments of objects.
    pub(crate) extents: u64,
    pub(crate) bytes: u64,
    pub(crate) bad_objects: u64,
    /// The first few of those, and why.
    pub(crate) faults: Vec<(Id, String)>,
    last_bad: Option<Id>,
    /// What is wrong with the cartridge as a whole.
    pub(crate) problem: Option<String>,
}

stored_as_json!(Tally);

impl Tally {
    pub(crate) fn note_fault(&mut self, blob: Id, cause: &str) {
        if self.last_bad.replace(blob) != Some(blob) {
            self.bad_objects += 1;
            if self.faults.len() < FAULTS_NAMED {
                self.faults.push((blob, cause.to_owned()));
            }
        }
    }
}

const SELECT: &str = "SELECT id, request, barcode, bucket_id, prefix, tally, ended_at FROM verifications";

pub(crate) async fn add(
    tx: &Tx,
    request: Option<Id>,
    barcode: &str,
    scope: Option<(Id, &str)>,
) -> Result<(), CatalogError> {
    let sql =
        "INSERT INTO verifications (id, request, barcode, bucket_id, prefix, tally) VALUES ($1, $2, $3, $4, $5, '{}')";
    let (bucket, prefix) = scope.unzip();
    tx.execute(sql, args![tx.next_id(), request, barcode, bucket, prefix.unwrap_or_default().as_bytes()])
        .await
        .map(drop)
}

/// The request of those that the server begins because a cartridge may have lost all that it held.
pub(super) const ALARM: Id = Id(0);

/// Has all of a cartridge read back at once. Until then, no flush ends and nothing is erased.
pub(crate) async fn raise_alarm(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let has_objects = cartridges::holds_objects(tx, barcode).await?;
    let is_under_way =
        ongoing(tx).await?.iter().any(|it| it.barcode == barcode && it.request.is_some() && it.bucket.is_none());
    if has_objects && !is_under_way && !is_condemned(tx, barcode).await? {
        add(tx, Some(ALARM), barcode, None).await
    } else {
        Ok(())
    }
}

/// Whether its last verification could not mount it, and so counted all of it as damaged.
async fn is_condemned(db: &Db, barcode: &str) -> Result<bool, CatalogError> {
    let sql =
        "SELECT v.tally FROM verifications v JOIN cartridges c ON c.barcode = v.barcode AND c.verified_at = v.ended_at
               WHERE v.barcode = $1 AND v.bucket_id IS NULL";
    Ok(db.first::<Tally>(sql, args![barcode]).await?.is_some_and(|it| it.problem.is_some() && !it.records_read))
}

/// Starts the scrub of a cartridge, unless anything is being verified, or it has been since `verified_at`.
pub(crate) async fn add_scrub(tx: &Tx, barcode: &str, verified_at: Option<Time>) -> Result<(), CatalogError> {
    let is_due = cartridges::get(tx, barcode).await?.is_some_and(|cartridge| cartridge.verified_at == verified_at);
    if is_due && ongoing(tx).await?.is_empty() { add(tx, None, barcode, None).await } else { Ok(()) }
}

/// Those that have not ended: commands in the order that they were given, then the scrub.
pub(crate) async fn ongoing(db: &Db) -> Result<Vec<Verification>, CatalogError> {
    db.all(&format!("{SELECT} WHERE ended_at IS NULL ORDER BY request IS NULL, id"), args![]).await
}

pub(crate) async fn of_request(db: &Db, request: Id) -> Result<Vec<Verification>, CatalogError> {
    db.all(&format!("{SELECT} WHERE request = $1 ORDER BY barcode"), args![request]).await
}

/// Stores the tally and the end. False if the verification has been dropped.
pub(crate) async fn save(tx: &Tx, verification: &Verification) -> Result<bool, CatalogError> {
    let Verification { id, barcode, bucket, tally, ended_at, .. } = verification;
    let sql = "UPDATE verifications SET tally = $2, ended_at = $3 WHERE id = $1 AND ended_at IS NULL";
    let saved = tx.execute(sql, args![id, serde_json::to_string(tally)?, ended_at]).await? > 0;
    if let Some(now) = ended_at {
        forget_ended(tx, now.earlier_by(REPORTS_KEPT)).await?;
    }
    if let Some(now) = ended_at.filter(|_| saved && bucket.is_none()) {
        cartridges::note_verified(tx, barcode, now, tally.problem.is_none() && tally.bad_objects == 0).await?;
        cartridges::set_lost_records(tx, barcode, tally.problem.is_some()).await?;
        super::repacks::compare_again(tx, HoldCause::InDoubt).await?;
    }
    Ok(saved)
}

/// Gives up on a cartridge that cannot be had. That does not count as having verified it.
pub(crate) async fn abandon(tx: &Tx, verification: &Verification, cause: &str) -> Result<(), CatalogError> {
    let tally = Tally { problem: Some(format!("it was not read to its end: {cause}")), ..verification.tally.clone() };
    let sql = "UPDATE verifications SET tally = $2, ended_at = $3 WHERE id = $1 AND ended_at IS NULL";
    tx.execute(sql, args![verification.id, serde_json::to_string(&tally)?, tx.now()]).await.map(drop)
}

async fn forget_ended(tx: &Tx, before: Time) -> Result<(), CatalogError> {
    let sql = "DELETE FROM verifications WHERE ended_at < $1 AND NOT EXISTS (SELECT 1 FROM verifications other
               WHERE other.request = verifications.request AND (other.ended_at IS NULL OR other.ended_at >= $1))";
    tx.execute(sql, args![before]).await.map(drop)
}
