//! Finding the writes of a catalogue that has gone back which its lost future may outrank.
//!
//! Ids follow the clock, so with a right one a restored catalogue starts after all that was lost. A lost batch with a
//! higher id than that start shows that a clock was wrong, however well it agreed with the snapshot. The versions
//! between the two are then marked as backdated.

use std::collections::BTreeSet;
use std::ops::Range;

use super::row::args;
use super::{CatalogError, Db, Tx, versions};
use crate::model::{Change, Id};

/// No clock takes ids so far, so a manifest with a higher number is not one that this site wrote.
pub(crate) const LAST_BATCH: Id = Id(i64::MAX / 2);
const STARTS_KEPT: usize = 1000;
const STARTS_NAMED: usize = 256;

pub(crate) async fn note_start(tx: &Tx) -> Result<(), CatalogError> {
    tx.execute("INSERT INTO starts (id, is_own) VALUES ($1, TRUE)", args![tx.next_id()]).await?;
    let sql = "DELETE FROM starts WHERE id NOT IN (SELECT id FROM starts ORDER BY id DESC LIMIT $1)";
    tx.execute(sql, args![STARTS_KEPT]).await.map(drop)
}

/// For a manifest's header, the last first.
pub(crate) async fn last_starts(db: &Db) -> Result<Vec<Id>, CatalogError> {
    db.all("SELECT id FROM starts ORDER BY id DESC LIMIT $1", args![STARTS_NAMED]).await
}

/// For a server that finds a cartridge ahead of it, up to the batch `newest`.
///
/// It cannot tell when it went back, so what was queued in the snapshot is marked too.
pub(crate) async fn meet(tx: &Tx, newest: Id) -> Result<(), CatalogError> {
    if newest < LAST_BATCH && last_starts(tx).await?.first().is_some_and(|start| *start < newest) {
        backdate_unwritten(tx, Id(0)..newest).await?;
        tx.resume_ids_after(newest);
    }
    Ok(())
}

/// For a rebuild that has read batches which this catalogue did not begin, each with the starts that it names.
pub(crate) async fn take_in(tx: &Tx, batches: &[(Id, &[Id])]) -> Result<(), CatalogError> {
    let batches = batches.iter().filter(|(batch, _)| *batch < LAST_BATCH);
    let batches: Vec<_> = batches.map(|(batch, named)| (*batch, &named[..named.len().min(STARTS_NAMED)])).collect();
    let own: Vec<Id> = tx.all("SELECT id FROM starts WHERE is_own ORDER BY id", args![]).await?;
    // Later headers must reach back past the rebuild, and must not take what it has read for another catalogue's.
    let named = batches.iter().flat_map(|(batch, named)| named.iter().filter(move |start| *start < batch));
    let rows = named.collect::<BTreeSet<_>>().into_iter().rev().take(STARTS_NAMED).map(|start| args![start, false]);
    tx.insert_rows("INSERT INTO starts (id, is_own) VALUES", rows.collect(), "ON CONFLICT DO NOTHING").await?;

    let Some(outranked) = outranked(&own, &batches) else { return Ok(()) };
    backdate_unwritten(tx, outranked.clone()).await?;
    let sql = "UPDATE versions SET backdated = TRUE WHERE blob_id IS NOT NULL AND negated_id BETWEEN $1 AND $2";
    tx.execute(sql, args![-outranked.end.0, -outranked.start.0]).await.map(drop)
}

/// From the first of this catalogue's starts that a batch with a higher id knows nothing of, to the newest batch.
fn outranked(own: &[Id], batches: &[(Id, &[Id])]) -> Option<Range<Id>> {
    let unknown = batches.iter().filter_map(|(batch, named)| {
        // A header says nothing of the time before the first start that it names.
        let told = *named.iter().min()?..*batch;
        own.iter().find(|start| told.contains(start) && !named.contains(start))
    });
    Some(*unknown.min()?..batches.iter().map(|(batch, _)| *batch).max()?)
}

async fn backdate_unwritten(tx: &Tx, Range { start, end }: Range<Id>) -> Result<(), CatalogError> {
    let sql = "UPDATE versions SET backdated = TRUE
               WHERE blob_id IN (SELECT blob_id FROM tape_queue WHERE blob_id BETWEEN $1 AND $2 AND NOT recopy)";
    tx.execute(sql, args![start, end]).await?;
    // A version that shares another's bytes goes to tape as a change.
    let sql = "SELECT id, record FROM changes WHERE creates IS NOT NULL AND creates < $1 AND NOT waits AND id > $2
               ORDER BY id LIMIT 500";
    let mut after = start;
    while let page @ [.., (last, _)] = &tx.all::<(Id, String)>(sql, args![end, after]).await?[..] {
        after = *last;
        for (id, record) in page {
            let Change::Version(mut version) = serde_json::from_str(record)? else { continue };
            version.backdated = true;
            versions::backdate(tx, &version).await?;
            let record = serde_json::to_string(&Change::Version(version))?;
            tx.execute("UPDATE changes SET record = $2 WHERE id = $1", args![id, record]).await?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_start_that_a_later_batch_knows_nothing_of_shows_a_wrong_clock() {
        let ids = |numbers: &[i64]| numbers.iter().copied().map(Id).collect::<Vec<_>>();
        for (own, named, range) in [
            (&[10, 20][..], &[30, 20, 10][..], None),
            (&[10, 20, 60], &[30, 20, 10], None),
            (&[10, 20, 25, 28, 60], &[30, 20, 10], Some(Id(25)..Id(90))),
            (&[10, 20, 40], &[20], Some(Id(40)..Id(90))),
            (&[10, 20], &[30], None),
            (&[10, 20], &[], None),
        ] {
            let batches = [(Id(50), &ids(named)[..]), (Id(90), &[])];
            assert_eq!(outranked(&ids(own), &batches), range, "{own:?} {named:?}");
        }
    }
}
