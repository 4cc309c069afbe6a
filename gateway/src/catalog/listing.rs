//! Pages of objects, versions and uploads in key order.
//!
//! Rows are read in runs, each starting with one index seek. The keys under a common prefix are passed by seeking past
//! them, and a run is sized by how much of the last one was of use, so the rows read stay in proportion to the page.

#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use super::row::{Row, args};
use super::versions::{COLUMNS, Entry};
use super::{CatalogError, Db};
use crate::model::{Id, Upload};

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Selection<'a> {
    pub(crate) prefix: &'a str,
    /// Empty for none.
    pub(crate) delimiter: &'a str,
    /// The key or common prefix that the page comes after. Empty for the first page.
    pub(crate) after: &'a str,
    /// If set, the versions or uploads of `after` that follow this one belong to the page too.
    pub(crate) after_id: Option<Id>,
    /// Of entries and common prefixes together.
    pub(crate) limit: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Page<T> {
    pub(crate) entries: Vec<T>,
    pub(crate) prefixes: Vec<String>,
    /// If there is more: the last key or common prefix on this page.
    pub(crate) next: Option<String>,
}

/// The latest version of each key, unless that is a delete marker.
pub(crate) async fn objects(db: &Db, bucket: Id, selection: Selection<'_>) -> Result<Page<Entry>, CatalogError> {
    page(db, bucket, selection, &OBJECTS).await
}

/// Every version and delete marker, the newest of each key first.
pub(crate) async fn versions(db: &Db, bucket: Id, selection: Selection<'_>) -> Result<Page<Entry>, CatalogError> {
    page(db, bucket, selection, &VERSIONS).await
}

/// The oldest upload of each key first.
pub(crate) async fn uploads(db: &Db, bucket: Id, selection: Selection<'_>) -> Result<Page<Upload>, CatalogError> {
    page(db, bucket, selection, &UPLOADS).await
}

/// The next versions under `prefix`, for work that visits them all. `after` is the last of the call before, and an empty
/// answer is the end.
pub(crate) async fn walk(
    db: &Db,
    bucket: Id,
    prefix: &str,
    after: Option<&Entry>,
    limit: usize,
) -> Result<Vec<Entry>, CatalogError> {
    let (after, after_id) = after.map_or(("", None), |last| (&last.version.key, Some(last.version.id)));
    Ok(versions(db, bucket, Selection { prefix, delimiter: "", after, after_id, limit }).await?.entries)
}

/// Sorts after every text that starts with `prefix` and before all later ones, since UTF-8 has no such byte.
pub(super) fn past(prefix: &str) -> Vec<u8> {
    [prefix.as_bytes(), &[0xff]].concat()
}

struct Table<T> {
    /// Takes the bucket, the first key, the end of the keys, a limit, and then the first rank if rows have ranks.
    sql: String,
    identify: fn(&T) -> (&str, Id),
    /// Orders the rows of one key, where a key can have several.
    rank: Option<fn(Id) -> i64>,
}

static OBJECTS: LazyLock<Table<Entry>> = LazyLock::new(|| Table {
    sql: format!(
        "SELECT {COLUMNS} FROM versions v WHERE listed_in = $1 AND object_key >= $2 AND object_key < $3
         ORDER BY object_key LIMIT $4"
    ),
    identify: |entry| (&entry.version.key, entry.version.id),
    rank: None,
});

static VERSIONS: LazyLock<Table<Entry>> = LazyLock::new(|| Table {
    sql: format!(
        "SELECT {COLUMNS} FROM versions v WHERE bucket_id = $1 AND (object_key, negated_id) >= ($2, $5)
         AND object_key < $3 ORDER BY object_key, negated_id LIMIT $4"
    ),
    identify: OBJECTS.identify,
    rank: Some(|id| id.0.saturating_neg()),
});

static UPLOADS: LazyLock<Table<Upload>> = LazyLock::new(|| Table {
    sql: "SELECT record FROM uploads WHERE bucket_id = $1 AND (object_key, id) >= ($2, $5) AND object_key < $3
          ORDER BY object_key, id LIMIT $4"
        .to_owned(),
    identify: |upload| (&upload.key, upload.id),
    rank: Some(|id| id.0),
});

/// The first key and rank that a run may give.
type Start = (Vec<u8>, i64);

impl<T> Table<T> {
    fn after(&self, key: &str, id: Option<Id>) -> Start {
        match self.rank.zip(id) {
            Some((rank, id)) => (key.into(), rank(id).saturating_add(1)),
            None => ([key.as_bytes(), &[0]].concat(), i64::MIN),
        }
    }
}

impl Selection<'_> {
    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let at = key.strip_prefix(self.prefix).filter(|_| !self.delimiter.is_empty())?.find(self.delimiter)?;
        key.get(..self.prefix.len() + at + self.delimiter.len())
    }
}

async fn page<T: Row>(
    db: &Db,
    bucket: Id,
    selection: Selection<'_>,
    table: &Table<T>,
) -> Result<Page<T>, CatalogError> {
    let mut pager = Pager::new(selection, table);
    while let Some(((key, rank), rows)) = pager.wanted() {
        let mut arguments = args![bucket, key, past(selection.prefix), rows];
        if table.rank.is_some() {
            arguments.extend(args![rank]);
        }
        pager.take(db.all(&table.sql, arguments).await?);
    }
    Ok(pager.page)
}

/// Decides which rows to read, and makes a page of them.
struct Pager<'a, T> {
    selection: Selection<'a>,
    table: &'a Table<T>,
    page: Page<T>,
    start: Start,
    /// The length of the next run. Zero once the page is complete.
    run: usize,
}

impl<'a, T> Pager<'a, T> {
    fn new(selection: Selection<'a>, table: &'a Table<T>) -> Self {
        let after_marker = match selection.common_prefix(selection.after) {
            Some(prefix) => (past(prefix), i64::MIN),
            None => table.after(selection.after, selection.after_id),
        };
        let start = after_marker.max((selection.prefix.into(), i64::MIN));
        // One row more than fits shows whether there is another page.
        let run = if selection.limit == 0 { 0 } else { selection.limit + 1 };
        let run = if selection.delimiter.is_empty() { run } else { run.min(64) };
        Self { selection, table, page: Page { entries: Vec::new(), prefixes: Vec::new(), next: None }, start, run }
    }

    fn wanted(&self) -> Option<(&Start, usize)> {
        (self.run > 0).then_some((&self.start, self.run))
    }

    fn room(&self) -> usize {
        self.selection.limit - self.page.entries.len() - self.page.prefixes.len()
    }

    fn take(&mut self, rows: Vec<T>) {
        let (exhausted, room_before) = (rows.len() < self.run, self.room());
        self.run = 0;
        for row in rows {
            let (key, id) = (self.table.identify)(&row);
            let prefix = self.selection.common_prefix(key);
            if prefix.is_some() && prefix == self.page.prefixes.last().map(String::as_str) {
                continue;
            }
            if self.room() == 0 {
                let last_key = self.page.entries.last().map(|entry| (self.table.identify)(entry).0);
                self.page.next = last_key.max(self.page.prefixes.last().map(String::as_str)).map(str::to_owned);
                return;
            }
            if let Some(prefix) = prefix {
                self.start = (past(prefix), i64::MIN);
                self.page.prefixes.push(prefix.to_owned());
            } else {
                self.start = self.table.after(key, Some(id));
                self.page.entries.push(row);
            }
        }
        if !exhausted {
            self.run = (2 * (room_before - self.room())).clamp(1, self.room() + 1);
        }
    }
}
