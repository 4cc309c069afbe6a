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
    ("changes", "queued_at"),
    ("losses", "found_at"),
    ("nodes", "seen_at"),
    ("repacks", "released_at"),
    ("repacks", "started_at"),
    ("replica_queue", "queued_at"),
    ("restore_queues", "waiting_since"),
    ("restores", "requested_at"),
    ("tape_queue", "queued_at"),
    ("verifications", "ended_at"),
];

/// Records the time if that is due, and pulls times back if the clock has moved or is believed again.
pub(crate) async fn settle(catalog: &Catalog) -> Result<(), CatalogError> {
    let done = catalog.write(|tx| async move {
        let (new_leap, may_settle) = (tx.clock().new_leap(), tx.clock().may_settle());
        if new_leap.is_some() || may_settle {
            hasten_queues(&tx).await?;
        }
        if may_settle {
            pull_back(&tx).await?;
        }
        Ok::<_, CatalogError>((new_leap, may_settle))
    });
    let (new_leap, has_settled) = done.await?;
    let mut state = catalog.clock().state.lock();
    state.hastened_millis = new_leap.unwrap_or(state.hastened_millis);
    // If the clock has leapt again meanwhile, the next look at it undoes this.
    state.reckoning.is_unsettled &= !has_settled;
    Ok(())
}

/// Writing and sending do no harm early, so they wait for nobody to say which time is right.
async fn hasten_queues(tx: &Tx) -> Result<(), CatalogError> {
    for sql in [
        "UPDATE tape_queue SET due_at = $1 WHERE due_at > $1 AND queued_at > $1",
        "UPDATE changes SET due_at = $1 WHERE due_at > $1 AND queued_at > $1",
        "UPDATE events SET due = $1 WHERE due > $1",
        "UPDATE replica_queue SET due_at = $1 WHERE due_at > $1",
    ] {
        tx.execute(sql, args![tx.clock().now()]).await?;
    }
    Ok(())
}

async fn pull_back(tx: &Tx) -> Result<(), CatalogError> {
    let now = tx.clock().stamp();
    for (table, column) in PAST {
        tx.execute(&format!("UPDATE {table} SET {column} = $1 WHERE {column} > $1"), args![now]).await?;
    }
    tx.execute("DELETE FROM pool_samples WHERE taken_at > $1", args![now]).await?;
    tx.execute("UPDATE lifecycle_passes SET due_at = $1 WHERE due_at > $2", args![now, now + DAY + DAY]).await?;
    let sql = "UPDATE restores SET expires_at = $1 + days * 86400000 WHERE expires_at > $1 + days * 86400000";
    tx.execute(sql, args![now.midnight_after_days(0)]).await.map(drop)
}
