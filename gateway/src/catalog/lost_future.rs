//! Finding the writes of a catalogue that has gone back which a lost future may outrank.
//!
//! Ids follow the clock, so with a right one those writes have higher ids than all that was lost. A batch on tape with a
//! higher id than theirs shows that the clock was behind, however well it agreed with the snapshot. They are then marked
//! as backdated. The catalogue cannot tell them from what it had not written to tape when the snapshot was taken, so
//! that is marked too, and is cleared by the record of the version that followed it.

use super::row::args;
use super::{CatalogError, Tx};
use crate::model::{Change, Id};

/// No clock takes ids so far, so a manifest with a higher number is not one that this site wrote.
pub(crate) const LAST_BATCH: Id = Id(i64::MAX / 2);

/// The spell of a cartridge that is ahead goes on until a rebuild has read it, wherever it is.
const ABSENCE: &str = "barcode = $1 AND ended IS NULL
                       AND NOT EXISTS (SELECT 1 FROM cartridges WHERE barcode = $1 AND unread = 'ahead')";

/// For a cartridge that has left. A snapshot finds those gone that its lost future filled and put in the vault.
pub(super) async fn lose_sight_of(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql = "INSERT INTO blind_spells (barcode, began) SELECT barcode, CAST($2 AS BIGINT) FROM cartridges
               WHERE barcode = $1 AND state IN ('blank', 'formatting', 'open', 'emptied')";
    tx.execute(sql, args![barcode, tx.next_id()]).await.map(drop)
}

pub(super) async fn regain_sight_of(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    let sql = format!("UPDATE blind_spells SET ended = $2 WHERE {ABSENCE}");
    tx.execute(&sql, args![barcode, tx.next_id()]).await.map(drop)
}

/// For one that this catalogue has sent away itself.
pub(crate) async fn excuse_absence(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    tx.execute(&format!("DELETE FROM blind_spells WHERE {ABSENCE}"), args![barcode]).await.map(drop)
}

/// For one that is known to hold nothing that the catalogue lacks.
pub(crate) async fn forget_blind_spells(tx: &Tx, barcode: &str) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM blind_spells WHERE barcode = $1", args![barcode]).await.map(drop)
}

/// For a server that finds a cartridge ahead of it, up to the batch `newest`. Others may be further ahead.
pub(crate) async fn meet(tx: &Tx, barcode: &str, newest: Id) -> Result<(), CatalogError> {
    if newest >= LAST_BATCH {
        return Ok(());
    }
    backdate_unwritten(tx, newest).await?;
    let sql = "SELECT MIN(blob_id) FROM tape_queue WHERE blob_id > $1 AND NOT recopy";
    let unmarked: Option<Id> = tx.one(sql, args![newest]).await?;
    tx.resume_ids_after(newest);
    let sql = "INSERT INTO blind_spells (barcode, began) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    tx.execute(sql, args![barcode, unmarked.unwrap_or_else(|| tx.next_id())]).await.map(drop)
}

/// For a rebuild that has read cartridges which were ahead, each up to a batch.
pub(crate) async fn take_in(tx: &Tx, ahead: &[(&str, Id)]) -> Result<(), CatalogError> {
    let Some(newest) = ahead.iter().map(|(_, batch)| *batch).filter(|it| *it < LAST_BATCH).max() else { return Ok(()) };
    backdate_unwritten(tx, newest).await?;
    let mut spells: Vec<(Id, Option<Id>)> = Vec::new();
    for (barcode, _) in ahead {
        let sql = "SELECT began, ended FROM blind_spells WHERE barcode = $1 AND began < $2";
        spells.append(&mut tx.all(sql, args![barcode, newest]).await?);
    }
    let mut spells: Vec<_> =
        spells.into_iter().map(|(began, ended)| (began, ended.unwrap_or(newest).min(newest))).collect();
    // Each takes a pass over all versions, and a magazine's cartridges leave together.
    spells.sort();
    spells.dedup_by(|next, one| {
        let overlaps = next.0 <= one.1;
        one.1 = if overlaps { one.1.max(next.1) } else { one.1 };
        overlaps
    });
    for (began, ended) in spells {
        let sql = "UPDATE versions SET backdated = TRUE WHERE blob_id IS NOT NULL AND negated_id BETWEEN $1 AND $2";
        tx.execute(sql, args![-ended.0, -began.0]).await?;
    }
    Ok(())
}

async fn backdate_unwritten(tx: &Tx, below: Id) -> Result<(), CatalogError> {
    let sql = "UPDATE versions SET backdated = TRUE WHERE negated_id > $1 AND NOT backdated
               AND blob_id IN (SELECT blob_id FROM tape_queue WHERE blob_id < $2 AND NOT recopy)";
    tx.execute(sql, args![-below.0, below]).await?;
    // A version that shares another's bytes goes to tape as a change.
    let sql = "SELECT id, record FROM changes WHERE creates IS NOT NULL AND creates < $1 AND NOT waits AND id > $2
               ORDER BY id LIMIT 500";
    let mut after = Id(0);
    while let page @ [.., (last, _)] = &tx.all::<(Id, String)>(sql, args![below, after]).await?[..] {
        after = *last;
        for (id, record) in page {
            let Change::Version(mut version) = serde_json::from_str(record)? else { continue };
            version.backdated = true;
            super::versions::backdate(tx, &version).await?;
            let record = serde_json::to_string(&Change::Version(version))?;
            tx.execute("UPDATE changes SET record = $2 WHERE id = $1", args![id, record]).await?;
        }
    }
    Ok(())
}
