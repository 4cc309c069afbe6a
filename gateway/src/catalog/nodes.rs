//! The nodes of a site whose catalogue is PostgreSQL, and the cartridges that each has claimed.

use super::clock::Hold;
use super::row::{args, row, stored_as_text};
use super::tape_queue::Lane;
use super::{CatalogError, Db, Tx, cache_files, changes, replica_queue, tape_queue};
use crate::model::{Id, NodeState, Time};

stored_as_text!(NodeState);

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Node {
        pub(crate) name: String,
        /// New at each start.
        pub(crate) incarnation: Id,
        pub(crate) state: NodeState,
        /// Stands still only if the node does.
        pub(crate) commits: u64,
        pub(crate) seen_at: Time,
        /// JSON: what it was started with.
        pub(crate) setup: String,
        /// Counts the changes to its report.
        pub(crate) revision: u64,
    }
}

pub(crate) async fn all(db: &Db) -> Result<Vec<Node>, CatalogError> {
    db.all("SELECT name, incarnation, state, commits, seen_at, setup, revision FROM nodes ORDER BY name", args![]).await
}

/// Starts a new incarnation, which fences any earlier one. Its last report stands until it makes another.
pub(crate) async fn join(tx: &Tx, name: &str, incarnation: Id, setup: &str) -> Result<(), CatalogError> {
    let sql = "INSERT INTO nodes (name, incarnation, state, commits, seen_at, setup, revision)
               VALUES ($1, $2, 'running', 0, $3, $4, 0)
               ON CONFLICT (name) DO UPDATE
               SET incarnation = $2, state = 'running', commits = 0, seen_at = $3, setup = $4, clock_held = FALSE,
                   clock_skewed = FALSE";
    tx.execute(sql, args![name, incarnation, tx.now(), setup]).await?;
    release_work(tx, Some(name)).await
}

/// Also says whether this node's clock is in doubt, and learns whether another's is.
pub(crate) async fn mark_seen(tx: &Tx, name: &str) -> Result<(), CatalogError> {
    let (is_held, is_skewed) = match tx.clock().hold() {
        Some(Hold::Skew { .. }) => (true, true),
        Some(Hold::Leap { .. }) => (true, false),
        Some(Hold::OtherNode(_)) | None => (false, false),
    };
    let sql = "UPDATE nodes SET seen_at = $2, clock_held = $3, clock_skewed = $4 WHERE name = $1
               RETURNING (SELECT MIN(name) FROM nodes WHERE clock_held AND state = 'running' AND name <> $1)";
    let other: Option<Option<String>> = tx.first(sql, args![name, tx.now(), is_held, is_skewed]).await?;
    tx.clock().note_held_by(other.flatten());
    Ok(())
}

/// A running node whose clock differs from the database's.
pub(crate) async fn skewed(db: &Db) -> Result<Option<String>, CatalogError> {
    db.first("SELECT name FROM nodes WHERE clock_skewed AND state = 'running' ORDER BY name LIMIT 1", args![]).await
}

/// Fences a node, and leaves its work to the others.
pub(crate) async fn retire(tx: &Tx, name: &str, state: NodeState) -> Result<(), CatalogError> {
    tx.execute("UPDATE nodes SET state = $2 WHERE name = $1", args![name, state]).await?;
    release_work(tx, Some(name)).await
}

pub(crate) async fn forget(tx: &Tx, name: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM nodes WHERE name = $1", args![name]).await?;
    release_work(tx, Some(name)).await
}

/// Gives up everything that `node`, or any node, has claimed. Each table with a `node` column has a line here.
pub(crate) async fn release_work(tx: &Tx, node: Option<&str>) -> Result<(), CatalogError> {
    cache_files::close_abandoned(tx, node).await?;
    tape_queue::requeue_abandoned(tx, node).await?;
    changes::requeue_abandoned(tx, node).await?;
    replica_queue::requeue_abandoned(tx, node).await?;
    for table in ["cartridge_claims", "relayed_reads"] {
        tx.execute(&format!("DELETE FROM {table} WHERE node = COALESCE($1, node)"), args![node]).await?;
    }
    Ok(())
}

pub(crate) async fn publish(tx: &Tx, name: &str, report: &str) -> Result<(), CatalogError> {
    let sql = "UPDATE nodes SET report = $2, revision = $3 WHERE name = $1";
    tx.execute(sql, args![name, report, tx.next_id()]).await.map(drop)
}

/// JSON: what its drives are doing, and where its cartridges are.
pub(crate) async fn report(db: &Db, name: &str) -> Result<Option<String>, CatalogError> {
    Ok(db.first::<Option<String>>("SELECT report FROM nodes WHERE name = $1", args![name]).await?.flatten())
}

/// A cartridge that is in a node's drive, or on its way there.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Claim {
    pub(crate) barcode: String,
    pub(crate) node: String,
    /// Set while a batch is being written to it.
    pub(crate) lane: Option<Lane>,
}

/// By barcode.
pub(crate) async fn claims(db: &Db) -> Result<Vec<Claim>, CatalogError> {
    let rows: Vec<(String, String, Option<String>, Option<u8>)> =
        db.all("SELECT barcode, node, pool, copy FROM cartridge_claims", args![]).await?;
    let lane = |pool: Option<String>, copy| pool.zip(copy).map(|(pool, copy)| Lane { pool, copy });
    let mut claims: Vec<Claim> =
        rows.into_iter().map(|(barcode, node, pool, copy)| Claim { barcode, node, lane: lane(pool, copy) }).collect();
    claims.sort_by(|one, two| one.barcode.cmp(&two.barcode));
    Ok(claims)
}

/// Makes or updates a claim. False if another node has the cartridge.
pub(crate) async fn claim(tx: &Tx, Claim { barcode, node, lane }: &Claim) -> Result<bool, CatalogError> {
    let sql = "INSERT INTO cartridge_claims (barcode, node, pool, copy) VALUES ($1, $2, $3, $4)
               ON CONFLICT (barcode) DO UPDATE SET pool = $3, copy = $4 WHERE cartridge_claims.node = $2";
    let (pool, copy) = lane.as_ref().map(|lane| (&lane.pool, lane.copy)).unzip();
    Ok(tx.execute(sql, args![barcode, node, pool, copy]).await? == 1)
}

pub(crate) async fn release(tx: &Tx, Claim { barcode, node, .. }: &Claim) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM cartridge_claims WHERE barcode = $1 AND node = $2", args![barcode, node]).await.map(drop)
}
