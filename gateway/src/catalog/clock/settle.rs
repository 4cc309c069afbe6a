//! Pulling back the times that a clock which was ahead has left in the future.

use std::time::Duration;

use crate::catalog::row::args;
use crate::catalog::{Catalog, CatalogError, Tx};

const DAY: Duration = Duration::from_hours(24);

/// Columns that say when something happened. The present is no earlier than it truly did, so no grace is cut short.
const PAST: &[(&str, &str)] = &[
    ("blobs", "released_at"),
    ("cache_files", "used_at"),
    ("cartridges", "verified_at"),
    ("cartridges", "written_at"),
    ("losses", "found_at"),
    ("nodes", "seen_at"),
    ("repacks", "released_at"),
    ("repacks", "started_at"),
    ("replica_queue", "queued_at"),
    ("restore_queues", "waiting_since"),
    ("restores", "requested_at"),
    ("verifications", "ended_at"),
];

/// Columns that say when to try again, which does no harm early.
const RETRIES: &[(&str, &str)] = &[("events", "due"), ("replica_queue", "due_at")];

/// Records the time if that is due, and pulls times back if the clock has been wrong and is believed again.
pub(crate) async fn settle(catalog: &Catalog) -> Result<(), CatalogError> {
    let settled = catalog.write(|tx| async move {
        let may_settle = tx.clock().may_settle();
        if may_settle { pull_back(&tx).await.map(|()| true) } else { Ok(false) }
    });
    if settled.await? {
        // If the clock has leapt again meanwhile, the next look at it undoes this.
        catalog.clock().state.lock().reckoning.is_unsettled = false;
    }
    Ok(())
}

async fn pull_back(tx: &Tx) -> Result<(), CatalogError> {
    let now = tx.clock().stamp();
    for (table, column) in PAST.iter().chain(RETRIES) {
        tx.execute(&format!("UPDATE {table} SET {column} = $1 WHERE {column} > $1"), args![now]).await?;
    }
    for table in ["tape_queue", "changes"] {
        let sql = format!(
            "UPDATE {table} SET queued_at = $1, due_at = CASE WHEN due_at > $1 THEN $1 ELSE due_at END
             WHERE queued_at > $1"
        );
        tx.execute(&sql, args![now]).await?;
    }
    tx.execute("DELETE FROM pool_samples WHERE taken_at > $1", args![now]).await?;
    tx.execute("UPDATE lifecycle_passes SET due_at = $1 WHERE due_at > $2", args![now, now + DAY + DAY]).await?;
    let sql = "UPDATE restores SET expires_at = $1 + days * 86400000 WHERE expires_at > $1 + days * 86400000";
    tx.execute(sql, args![now.midnight_after_days(0)]).await.map(drop)
}
