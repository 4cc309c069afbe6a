//! What every manifest says of the site's other cartridges, so that a rebuild knows what has become of them.

use uuid::Uuid;

use super::row::args;
use super::{CatalogError, Db, Tx};
use crate::model::{Mention, Standing};

const MOST_ERASED: usize = 256;

/// The volumes that are missing, closed by a repack, suspect or gone, those that matter most first.
pub(crate) async fn mentions(db: &Db) -> Result<Vec<Mention>, CatalogError> {
    let sql = "SELECT c.barcode, c.volume_uuid, c.unread IS NOT NULL, c.state, COALESCE(r.holds, '[]') <> '[]'
               FROM cartridges c LEFT JOIN repacks r ON r.barcode = c.barcode
               WHERE c.volume_uuid IS NOT NULL
                   AND (c.unread IS NOT NULL OR c.state IN ('suspect', 'retired') OR r.barcode IS NOT NULL AND c.state <> 'foreign')
               ORDER BY c.unread IS NULL, c.state = 'retired', COALESCE(c.last_batch, 0) DESC";
    let mention = |(barcode, volume, is_unread, state, is_held): (String, Uuid, bool, String, bool)| {
        let state = match state.as_str() {
            _ if is_unread => Standing::Missing,
            "suspect" => Standing::Suspect,
            "retired" => Standing::Retired,
            "emptied" if !is_held => Standing::Emptied,
            _ => Standing::Full,
        };
        Mention { barcode, volume, state }
    };
    let mut all: Vec<Mention> = db.all(sql, args![]).await?.into_iter().map(mention).collect();
    all.extend(erased(db, MOST_ERASED).await?);
    Ok(all)
}

/// The last erased first.
pub(crate) async fn erased(db: &Db, limit: usize) -> Result<Vec<Mention>, CatalogError> {
    let rows = db.all("SELECT barcode, volume FROM erased_volumes ORDER BY id DESC LIMIT $1", args![limit]).await?;
    Ok(rows.into_iter().map(|(barcode, volume)| Mention { barcode, volume, state: Standing::Erased }).collect())
}

pub(crate) async fn note_erased(tx: &Tx, barcode: &str, volume: Uuid) -> Result<(), CatalogError> {
    let sql = "INSERT INTO erased_volumes (volume, barcode, id) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
    tx.execute(sql, args![volume, barcode, tx.next_id()]).await.map(drop)
}
