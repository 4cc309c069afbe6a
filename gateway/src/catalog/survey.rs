//! Read-only views for the operator. Each costs a page, not the site.

use std::collections::HashMap;

use super::recopies::LACKING;
use super::row::{args, id_list, row};
use super::{CatalogError, Db};
use crate::model::{Id, Time};

/// Where a blob's bytes are.
#[derive(Debug, Clone, Default)]
pub(crate) struct Presence {
    pub(crate) archived: bool,
    /// Whether some of it is neither on tape nor in the cache.
    pub(crate) is_lost: bool,
    /// Whether tape has lost some of it.
    pub(crate) has_losses: bool,
    pub(crate) cached_bytes: u64,
    pub(crate) barcodes: Vec<String>,
}

/// Whether a row of `blobs` has every copy that is asked for, none of them known to be damaged or lost.
fn safe() -> String {
    format!(
        "(archived AND NOT EXISTS (SELECT 1 FROM recopies WHERE blob_id = blobs.id AND {LACKING})
          AND NOT EXISTS (SELECT 1 FROM losses WHERE blob_id = blobs.id)
          AND NOT EXISTS (SELECT 1 FROM tape_extents e WHERE e.blob_id = blobs.id
                          AND e.barcode || '' IN (SELECT barcode FROM repacks WHERE lost)))"
    )
}

pub(crate) async fn is_safe(db: &Db, blob: Id) -> Result<bool, CatalogError> {
    Ok(db.first(&format!("SELECT {} FROM blobs WHERE id = $1", safe()), args![blob]).await? == Some(true))
}

pub(crate) async fn presence(db: &Db, blobs: &[Id]) -> Result<HashMap<Id, Presence>, CatalogError> {
    if blobs.is_empty() {
        return Ok(HashMap::new());
    }
    let (ids, safe) = (id_list(blobs), safe());
    let sql = format!(
        "SELECT id, {safe}, EXISTS (SELECT 1 FROM losses WHERE blob_id = blobs.id AND NOT cached),
                EXISTS (SELECT 1 FROM losses WHERE blob_id = blobs.id),
                (SELECT CAST(COALESCE(SUM(length), 0) AS BIGINT) FROM cache_extents WHERE blob_id = blobs.id)
         FROM blobs WHERE id IN ({ids})"
    );
    let rows: Vec<(Id, bool, bool, bool, u64)> = db.all(&sql, args![]).await?;
    let presence = |(blob, archived, is_lost, has_losses, cached_bytes)| {
        (blob, Presence { archived, is_lost, has_losses, cached_bytes, barcodes: Vec::new() })
    };
    let mut found: HashMap<Id, Presence> = rows.into_iter().map(presence).collect();
    let sql = format!("SELECT DISTINCT blob_id, barcode FROM tape_extents WHERE blob_id IN ({ids}) ORDER BY barcode");
    for (blob, barcode) in db.all::<(Id, String)>(&sql, args![]).await? {
        found.entry(blob).or_default().barcodes.push(barcode);
    }
    Ok(found)
}

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct Placement {
        pub(crate) block: i64,
        pub(crate) byte_offset: i64,
        pub(crate) blob: Id,
        pub(crate) length: u64,
        pub(crate) written_at: Time,
    }
}

/// What a cartridge holds after a block, byte offset and blob, in that order.
pub(crate) async fn placements(
    db: &Db,
    barcode: &str,
    after: [i64; 3],
    limit: usize,
) -> Result<Vec<Placement>, CatalogError> {
    let sql = "SELECT block, byte_offset, blob_id, length, written_at FROM tape_extents
               WHERE barcode = $1 AND (block, byte_offset, blob_id) > ($2, $3, $4)
               ORDER BY block, byte_offset, blob_id LIMIT $5";
    db.all(sql, args![barcode, after[0], after[1], after[2], limit]).await
}

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct WriteLoad {
        pub(crate) pool: String,
        pub(crate) copy: u8,
        pub(crate) objects: u64,
        pub(crate) bytes: u64,
        pub(crate) since: Time,
        pub(crate) last_due: Time,
    }
}

/// The oldest `limit` copies that are still to be written, by pool and copy number.
pub(crate) async fn write_loads(db: &Db, flush_mark: Id, limit: u64) -> Result<Vec<WriteLoad>, CatalogError> {
    let sql = "SELECT pool, copy, COUNT(*), CAST(SUM(size - done_bytes) AS BIGINT), MIN(queued_at),
                      MAX(CASE WHEN blob_id > $1 THEN due_at ELSE 0 END)
               FROM (SELECT * FROM tape_queue ORDER BY blob_id LIMIT $2) AS head
               GROUP BY pool, copy ORDER BY copy, pool";
    db.all(sql, args![flush_mark, limit]).await
}

row! {
    #[derive(Debug, Clone)]
    pub(crate) struct RestoreLoad {
        pub(crate) objects: u64,
        pub(crate) bytes: u64,
        /// Stretches of about 512 MiB that hold any of them, each of which takes a seek.
        pub(crate) places: u64,
    }
}

/// The barcode, tier and age of the first restore queues, the most urgent first.
pub(crate) async fn restore_queues(db: &Db, limit: usize) -> Result<Vec<(String, u8, Time)>, CatalogError> {
    db.all(
        "SELECT barcode, tier, waiting_since FROM restore_queues ORDER BY tier, waiting_since LIMIT $1",
        args![limit],
    )
    .await
}

/// Measures the first `limit` restores of one queue.
pub(crate) async fn restore_load(
    db: &Db,
    barcode: &str,
    tier: u8,
    limit: u64,
) -> Result<Option<RestoreLoad>, CatalogError> {
    let sql = "SELECT COUNT(*), CAST(COALESCE(SUM(size), 0) AS BIGINT), COUNT(DISTINCT block / 1024)
               FROM (SELECT size, block FROM restores WHERE barcode = $1 AND tier = $2 ORDER BY block LIMIT $3) AS head";
    Ok(db.first::<RestoreLoad>(sql, args![barcode, tier, limit]).await?.filter(|load| load.objects > 0))
}
