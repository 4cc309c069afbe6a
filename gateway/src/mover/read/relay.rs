//! Reading through another node's drive.
//!
//! A node whose GETs want data from a cartridge that only others can mount leaves a row for each range. A node that can
//! mount it joins its own session for that blob, as one more GET would, so the tape is still read once. The data passes
//! through the shared cache, where the first node finds it run by run.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ranges::Ranges;
use super::{ReadError, Session};
use crate::catalog::relayed_reads::{self, Relayed};
use crate::catalog::{CatalogError, cache_extents};
use crate::model::Id;
use crate::mover::Context;
use crate::mover::board::Unreachable;

const WHILE_BUSY: Duration = Duration::from_millis(50);
const WHILE_IDLE: Duration = Duration::from_millis(250);

/// Why the byte at `offset`, or without one any byte, cannot be had.
#[derive(Serialize, Deserialize)]
struct Failure {
    offset: Option<u64>,
    damaged: bool,
    cause: String,
}

pub(in crate::mover) async fn keep_relaying(context: Context) {
    let rounds = async {
        let (mut serving, mut busy) = (HashMap::new(), false);
        loop {
            tokio::time::sleep(if busy { WHILE_BUSY } else { WHILE_IDLE }).await;
            if busy || !context.catalog.fence().patience().is_zero() {
                let relayed = relay(&context, &mut serving).await;
                busy =
                    relayed.inspect_err(|error| tracing::debug!(%error, "reads could not be relayed")).unwrap_or(busy);
            }
        }
    };
    context.board.stopping().run_until_cancelled(rounds).await;
}

/// Whether anything is under way.
async fn relay(context: &Context, serving: &mut HashMap<Id, Arc<Session>>) -> Result<bool, CatalogError> {
    // Read before the cache is, so that what a row brought before it went is found, and not asked for again.
    let rows = relayed_reads::all(context.catalog.read()).await?;
    let (own, others): (Vec<_>, Vec<_>) = rows.into_iter().partition(|row| row.node == context.node);
    let asking = ask(context, own).await?;
    serve(context, others, serving).await?;
    Ok(asking || !serving.is_empty())
}

async fn ask(context: &Context, rows: Vec<Relayed>) -> Result<bool, CatalogError> {
    let mut by_blob: HashMap<Id, Vec<Relayed>> = HashMap::new();
    for row in rows {
        by_blob.entry(row.blob).or_default().push(row);
    }
    let (mut spent, mut new, mut asking) = (Vec::new(), Vec::new(), false);
    for session in context.recalls.waiting() {
        let rows = by_blob.remove(&session.blob).unwrap_or_default();
        if rows.is_empty() && remote_barcode(context, &session).is_none() {
            continue;
        }
        asking = true;
        collect(context, &session).await?;
        for row in &rows {
            if let Some(failure) = &row.failure {
                give_up(&session, row, serde_json::from_str(failure)?);
            }
        }

        let barcode = remote_barcode(context, &session);
        let mut unasked = session.wanted();
        for row in rows {
            let is_open = row.failure.is_none() && barcode.as_ref() == Some(&row.barcode);
            if is_open && first_within(&session.wanted(), row.start..row.end).is_some() {
                unasked.remove(row.start..row.end);
            } else {
                spent.push(row.id);
            }
        }
        if let Some(barcode) = barcode {
            new.extend(unasked.from(0).map(|range| (session.blob, barcode.clone(), range)));
        }
    }
    spent.extend(by_blob.into_values().flatten().map(|row| row.id));

    if !spent.is_empty() || !new.is_empty() {
        let node = context.node.clone();
        let recorded = context.catalog.write(move |tx| async move {
            for (blob, barcode, range) in new {
                relayed_reads::ask(&tx, &node, blob, &barcode, range).await?;
            }
            relayed_reads::remove(&tx, &spent).await
        });
        recorded.await?;
    }
    Ok(asking)
}

fn remote_barcode(context: &Context, session: &Session) -> Option<String> {
    let barcode = context.need_of(session)?.extent.barcode;
    matches!(context.board.reach(&barcode), Err(Unreachable::Elsewhere(_))).then_some(barcode)
}

/// Sends the session's readers to what has reached the cache.
async fn collect(context: &Context, session: &Session) -> Result<(), CatalogError> {
    for range in session.wanted().from(0).collect::<Vec<_>>() {
        let gaps = cache_extents::missing(context.catalog.read(), session.blob, range.clone(), usize::MAX).await?;
        let mut start = range.start;
        for gap in gaps.into_iter().chain(std::iter::once(range.end..range.end)) {
            if start < gap.start {
                session.note_cached(start..gap.start);
            }
            start = gap.end;
        }
    }
    Ok(())
}

/// The other node has tried every copy.
fn give_up(session: &Session, row: &Relayed, Failure { offset, damaged, cause }: Failure) {
    let suspect = offset.map_or(row.start..row.end, |offset| offset..offset + 1);
    let Some(offset) = first_within(&session.wanted(), suspect) else { return };
    let error = if damaged {
        ReadError::Damaged(cause)
    } else {
        ReadError::Unavailable { barcode: row.barcode.clone(), cause }
    };
    for barcode in &session.barcodes() {
        session.fail(barcode, offset..offset + 1, error.clone());
    }
}

fn first_within(set: &Ranges, range: Range<u64>) -> Option<u64> {
    set.from(range.start).next().map(|found| found.start).filter(|start| *start < range.end)
}

async fn serve(
    context: &Context,
    rows: Vec<Relayed>,
    serving: &mut HashMap<Id, Arc<Session>>,
) -> Result<(), CatalogError> {
    let mut earlier = std::mem::take(serving);
    let (mut done, mut failed) = (Vec::new(), Vec::new());
    for row in rows.into_iter().filter(|row| row.failure.is_none()) {
        let range = row.start..row.end;
        match earlier.remove(&row.id) {
            Some(session)
                if first_within(&session.wanted(), range.clone()).is_some() || session.ring.unkept(0).is_some() =>
            {
                serving.insert(row.id, session);
            }
            Some(session) => match failure_of(context, &session, range) {
                Some(failure) => failed.push((row.id, serde_json::to_string(&failure)?)),
                None => done.push(row.id),
            },
            None if context.board.reach(&row.barcode).is_ok() => {
                let session = context.recalls.join(row.blob).await?;
                session.mark_relayed();
                for gap in cache_extents::missing(context.catalog.read(), row.blob, range, usize::MAX).await? {
                    context.recalls.want(&session, gap);
                }
                serving.insert(row.id, session);
            }
            None => {}
        }
    }
    if done.is_empty() && failed.is_empty() {
        return Ok(());
    }
    let recorded = context.catalog.write(move |tx| async move {
        for (id, failure) in failed {
            relayed_reads::fail(&tx, id, &failure).await?;
        }
        relayed_reads::remove(&tx, &done).await
    });
    recorded.await
}

fn failure_of(context: &Context, session: &Session, range: Range<u64>) -> Option<Failure> {
    if session.is_uncached() {
        let cause = format!("node {} has it in a drive, but the cache has no room to pass it on", context.node);
        return Some(Failure { offset: None, damaged: false, cause });
    }
    let offset = Some(session.readable_until(range.clone()));
    Some(match session.check(range).err()? {
        ReadError::Damaged(cause) => Failure { offset, damaged: true, cause },
        ReadError::Unavailable { cause, .. } => Failure { offset, damaged: false, cause },
        other => Failure { offset, damaged: false, cause: other.to_string() },
    })
}
