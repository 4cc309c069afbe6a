//! Bringing a bucket's existing objects into line with its policies, a page to each transaction.

mod conform;

use std::collections::{BTreeMap, BTreeSet};

use super::lanes::{self, Lane};
use super::listing::{self, Selection};
use super::policies::Policies;
use super::row::{args, row};
use super::{CatalogError, Db, Tx, buckets, changes};
use crate::model::{Bucket, Change, Id};

const PAGE: usize = 128;

/// The lane of each copy, by prefix.
pub(crate) type LanesByPrefix = BTreeMap<String, Vec<Lane>>;

row! {
    struct Pass {
        bucket: String,
        lanes: String,
        settings: String,
        running: bool,
        restate: bool,
        prefix: Vec<u8>,
        after_key: Vec<u8>,
        after_id: Option<Id>,
    }
}

const SELECT: &str = "SELECT bucket, lanes, settings, running, restate, prefix, after_key, after_id FROM policy_passes";

impl Pass {
    /// One that has nothing left to do.
    fn finished(bucket: &Bucket, policies: &Policies) -> Result<Self, CatalogError> {
        let (mut lanes, mut settings) = (LanesByPrefix::new(), BTreeMap::new());
        for prefix in bucket.policies.keys().map(String::as_str).chain([""]) {
            let policy = policies.of(bucket, prefix);
            lanes.insert(prefix.to_owned(), policy.lanes().collect());
            settings.insert(prefix, (policy.migrate_after, policy.pack_below, policy.pin));
        }
        Ok(Self {
            bucket: bucket.name.clone(),
            lanes: serde_json::to_string(&lanes)?,
            settings: serde_json::to_string(&settings)?,
            running: false,
            restate: false,
            prefix: Vec::new(),
            after_key: Vec::new(),
            after_id: None,
        })
    }

    async fn of(db: &Db, bucket: &str) -> Result<Option<Self>, CatalogError> {
        db.first(&format!("{SELECT} WHERE bucket = $1"), args![bucket]).await
    }

    async fn save(self, tx: &Tx) -> Result<(), CatalogError> {
        let Self { bucket, lanes, settings, running, restate, prefix, after_key, after_id } = self;
        tx.execute("DELETE FROM policy_passes WHERE bucket = $1", args![bucket]).await?;
        let sql = "INSERT INTO policy_passes (bucket, lanes, settings, running, restate, prefix, after_key, after_id)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
        tx.execute(sql, args![bucket, lanes, settings, running, restate, prefix, after_key, after_id]).await.map(drop)
    }
}

pub(crate) async fn note_created(tx: &Tx, bucket: &Bucket, policies: &Policies) -> Result<(), CatalogError> {
    Pass::finished(bucket, policies)?.save(tx).await
}

/// Drops the changes that only the bucket's own rules asked for, so that a lane without cartridges holds up no flush.
pub(crate) async fn note_removed(tx: &Tx, bucket: &Bucket, policies: &Policies) -> Result<(), CatalogError> {
    let mut kept = policies.lanes_of(&Bucket::default());
    kept.extend(lanes::used_by(tx, bucket.id).await?);
    for lane in changes::lanes_of(tx, bucket.id).await?.iter().filter(|lane| !kept.contains(lane)) {
        changes::cancel(tx, bucket.id, lane).await?;
    }
    tx.execute("DELETE FROM policy_passes WHERE bucket = $1", args![bucket.name]).await.map(drop)
}

/// Starts a pass if the bucket's policies are not those of the last. Only keys under `changed` can be affected.
///
/// Says whether they name other lanes, which must then be given the bucket's record.
pub(crate) async fn begin(tx: &Tx, bucket: &Bucket, policies: &Policies, changed: &str) -> Result<bool, CatalogError> {
    let (last, next) = (Pass::of(tx, &bucket.name).await?, Pass::finished(bucket, policies)?);
    let wanted = policies.lanes_of(bucket);
    let (new_lanes, unfinished) = match last {
        Some(last) if (&last.lanes, &last.settings) == (&next.lanes, &next.settings) => return Ok(false),
        Some(last) => (last.lanes != next.lanes, last.running.then_some((last.restate, last.prefix))),
        // It came from a rebuild or an import.
        None => (!wanted.is_subset(&lanes::with_cartridges(tx).await?), Some((false, Vec::new()))),
    };
    if new_lanes {
        redirect_changes(tx, bucket, &wanted).await?;
    }
    let (restate, earlier) = unfinished.unwrap_or((false, changed.into()));
    let prefix = if earlier.starts_with(changed.as_bytes()) { changed.into() } else { Vec::new() };
    Pass { running: true, restate: restate || new_lanes, prefix, ..next }.save(tx).await?;
    Ok(new_lanes)
}

/// Queues everything again that the catalogue knows of a bucket and that no object's data carries.
pub(crate) async fn restate(tx: &Tx, bucket: &Bucket, policies: &Policies) -> Result<(), CatalogError> {
    changes::record_of_bucket(tx, bucket, &Change::Bucket(Box::new(bucket.clone())), policies).await?;
    Pass { running: true, restate: true, ..Pass::finished(bucket, policies)? }.save(tx).await
}

/// Has every object held against its policy again, after a rebuild.
pub(crate) async fn restart_all(tx: &Tx) -> Result<(), CatalogError> {
    let sql = "UPDATE policy_passes SET running = TRUE, prefix = $1, after_key = $1, after_id = NULL";
    tx.execute(sql, args![Vec::<u8>::new()]).await.map(drop)
}

/// Moves changes out of lanes that nothing of the bucket ever reached, and that its policies no longer name.
async fn redirect_changes(tx: &Tx, bucket: &Bucket, wanted: &BTreeSet<Lane>) -> Result<(), CatalogError> {
    let used = lanes::used_by(tx, bucket.id).await?;
    for from in changes::lanes_of(tx, bucket.id).await? {
        let nearest = wanted.iter().min_by_key(|to| (from.is_encrypted() && !to.is_encrypted(), to.copy != from.copy));
        if let Some(to) = nearest.filter(|_| !wanted.contains(&from) && !used.contains(&from)) {
            changes::redirect(tx, bucket.id, &from, to).await?;
        }
    }
    Ok(())
}

/// Whether that bucket's pass is running, or without one, whether any is.
pub(crate) async fn is_running(db: &Db, bucket: Option<&str>) -> Result<bool, CatalogError> {
    let sql = "SELECT bucket FROM policy_passes WHERE running AND bucket = COALESCE($1, bucket) LIMIT 1";
    Ok(db.first::<String>(sql, args![bucket]).await?.is_some())
}

/// Does the next page of a running pass.
pub(crate) async fn step(tx: &Tx, policies: &Policies) -> Result<(), CatalogError> {
    let Some(pass) = tx.first::<Pass>(&format!("{SELECT} WHERE running LIMIT 1"), args![]).await? else {
        return Ok(());
    };
    let Some(bucket) = buckets::get(tx, &pass.bucket).await? else {
        return tx.execute("DELETE FROM policy_passes WHERE bucket = $1", args![pass.bucket]).await.map(drop);
    };
    let (prefix, after) = (String::from_utf8_lossy(&pass.prefix), String::from_utf8_lossy(&pass.after_key));
    let selection = Selection { prefix: &prefix, delimiter: "", after: &after, after_id: pass.after_id, limit: PAGE };
    let page = listing::versions(tx, bucket.id, selection).await?;
    let after_id = page.entries.last().map(|last| last.version.id);
    conform::page(tx, policies, &bucket, page.entries, pass.restate).await?;
    Pass { running: page.next.is_some(), after_key: page.next.unwrap_or_default().into(), after_id, ..pass }
        .save(tx)
        .await
}

/// Each different set of lanes that buckets ask for, with one bucket that does.
pub(crate) async fn lanes_asked_for(db: &Db) -> Result<Vec<(String, LanesByPrefix)>, CatalogError> {
    let rows: Vec<(String, String)> =
        db.all("SELECT MIN(bucket), lanes FROM policy_passes GROUP BY lanes", args![]).await?;
    rows.into_iter().map(|(bucket, lanes)| Ok((bucket, serde_json::from_str(&lanes)?))).collect()
}
