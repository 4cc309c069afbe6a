//! Queued work that a client is waiting for. It is marked by its due time, so that every node puts it first.

use super::lanes::Lane;
use super::row::args;
use super::{CatalogError, Db, Tx};
use crate::model::{Id, Time};

pub(crate) const DUE: Time = Time(-1);

/// Marks a blob's copies and the changes in their lanes, and returns the id that those changes are below.
pub(crate) async fn hasten(tx: &Tx, blob: Option<Id>, lanes: &[Lane]) -> Result<Id, CatalogError> {
    tx.execute("UPDATE tape_queue SET due_at = $2 WHERE blob_id = $1 AND due_at <> $2", args![blob, DUE]).await?;
    // A batch takes all of a lane's changes that it can, so the first of each kind brings the rest.
    for (Lane { pool, copy }, filter) in lanes.iter().flat_map(|lane| [(lane, ""), (lane, "AND NOT waits")]) {
        let sql = format!(
            "UPDATE changes SET due_at = $3 WHERE due_at <> $3
             AND id = (SELECT id FROM changes WHERE pool = $1 AND copy = $2 AND node IS NULL {filter} ORDER BY id LIMIT 1)"
        );
        tx.execute(&sql, args![pool, copy, DUE]).await?;
    }
    Ok(tx.next_id())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    OnTape,
    Queued,
    Unreadable,
    /// It was deleted or replaced, and so left the queue unwritten.
    Withdrawn,
}

pub(crate) async fn standing(db: &Db, blob: Id) -> Result<Standing, CatalogError> {
    let sql = "SELECT archived, refs, (SELECT MIN(state) FROM tape_queue WHERE blob_id = $1) FROM blobs WHERE id = $1";
    Ok(match db.first::<(bool, u64, Option<String>)>(sql, args![blob]).await? {
        Some((true, ..) | (_, 1.., None)) => Standing::OnTape,
        Some((_, _, Some(state))) if state == "unreadable" => Standing::Unreadable,
        Some((_, _, Some(_))) => Standing::Queued,
        Some((false, 0, None)) | None => Standing::Withdrawn,
    })
}

/// Deletions count only if asked for, since they may be waiting for writes that nobody else is.
pub(crate) async fn has_changes_below(
    db: &Db,
    lanes: &[Lane],
    mark: Id,
    deletions: bool,
) -> Result<bool, CatalogError> {
    for lane in lanes {
        if super::changes::pending_in(db, lane, mark, deletions).await? {
            return Ok(true);
        }
    }
    Ok(false)
}
