//! Which volumes hold which records without data. This is how the catalogue remembers a deletion: for as long as a
//! volume records it, which is for as long as any volume may hold what was deleted.

use std::collections::{BTreeMap, HashMap};

use uuid::Uuid;

use super::found::Removal;
use super::lanes::Lane;
use super::row::{args, from_larger, id_list, row};
use super::{CatalogError, Db, Tx};
use crate::model::{Change, Id, Version};

const PAGE: usize = 1000;

/// A bucket, a version, or the blob of an imported version.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Subject {
    pub(crate) id: Id,
    pub(crate) bucket: String,
    /// Empty for a bucket.
    pub(crate) key: String,
}

impl Subject {
    pub(crate) fn of(version: &Version) -> Self {
        Self { id: version.id, bucket: version.bucket.clone(), key: version.key.clone() }
    }
}

/// What is said of a subject. Of two, the larger of each part holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Said {
    /// 0 for a removal.
    pub(crate) revision: Id,
    pub(crate) removal: Removal,
}

/// The records of one volume, on their way into the table.
#[derive(Debug, Clone, Default)]
pub(crate) struct Records(BTreeMap<Subject, Said>);

/// What one volume holds of a subject.
#[derive(Debug, Clone)]
pub(crate) struct Recorded {
    pub(crate) said: Said,
    /// No volume that was formatted after this holds what was removed.
    pub(crate) since: Id,
    pub(crate) volume: Option<Uuid>,
    /// Absent unless the volume is sound and not on its way out.
    pub(crate) lasts_in: Option<Lane>,
}

pub(crate) fn subject_of(change: &Change) -> (Subject, Said) {
    let subject = |id, bucket: &str, key: &str| Subject { id, bucket: bucket.to_owned(), key: key.to_owned() };
    let revised = |revision| Said { revision, removal: Removal::None };
    let removed = |removal| Said { revision: Id(0), removal };
    match change {
        Change::Bucket(bucket) => (subject(bucket.id, &bucket.name, ""), revised(bucket.revision)),
        Change::BucketRemoved { id, name } => (subject(*id, name, ""), removed(Removal::Deleted)),
        Change::Version(it) => (Subject::of(it), revised(it.revision)),
        Change::Adopted(adopted) => {
            let version = &adopted.version;
            let id = version.object.as_ref().map_or(version.id, |object| object.blob);
            (subject(id, &version.bucket, &version.key), revised(version.revision))
        }
        Change::VersionRemoved { id, bucket, key, replaced_by, .. } => {
            (subject(*id, bucket, key), removed(replaced_by.map_or(Removal::Deleted, Removal::ReplacedBy)))
        }
    }
}

impl Records {
    pub(crate) fn add(&mut self, change: &Change) {
        let (subject, said) = subject_of(change);
        let known = self.0.entry(subject).or_default();
        *known = Said { revision: known.revision.max(said.revision), removal: known.removal.max(said.removal) };
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// For records that were read from a volume, or carried to it from another.
    pub(crate) async fn store_known(self, tx: &Tx, volume: Uuid) -> Result<(), CatalogError> {
        let removed: Vec<Id> = self.ids(|said| said.removal != Removal::None);
        let mut earlier = HashMap::new();
        for page in removed.chunks(PAGE) {
            let sql = format!(
                "SELECT id, MAX(since) FROM records WHERE id IN ({}) AND removal <> 0 AND since > 0 GROUP BY id",
                id_list(page)
            );
            earlier.extend(tx.all::<(Id, Id)>(&sql, args![]).await?);
        }
        self.store(tx, volume, &earlier).await
    }

    /// For records that have just been written for the first time.
    pub(crate) async fn store_new(self, tx: &Tx, volume: Uuid) -> Result<(), CatalogError> {
        self.store(tx, volume, &HashMap::new()).await
    }

    async fn store(self, tx: &Tx, volume: Uuid, since: &HashMap<Id, Id>) -> Result<(), CatalogError> {
        if self.0.is_empty() {
            return Ok(());
        }
        let now = tx.next_id();
        // A record may reach one volume after its removal has reached another.
        for page in self.ids(|said| said.revision.0 > 0).chunks(PAGE) {
            let sql = format!("UPDATE records SET since = $1 WHERE id IN ({}) AND removal <> 0", id_list(page));
            tx.execute(&sql, args![now]).await?;
        }
        let rows = self.0.iter().map(|(Subject { id, bucket, key }, said)| {
            let since = since.get(id).copied().filter(|_| said.revision.0 == 0).unwrap_or(now);
            args![id, bucket.as_bytes(), key.as_bytes(), volume, said.revision, said.removal.stored(), since]
        });
        let larger = ["revision", "removal", "since"].map(|column| from_larger("r", column, column));
        let head = "INSERT INTO records AS r (id, bucket, object_key, volume, revision, removal, since) VALUES";
        let tail = format!("ON CONFLICT (id, bucket, object_key, volume) DO UPDATE SET {}", larger.join(", "));
        tx.insert_rows(head, rows.collect(), &tail).await
    }

    fn ids(&self, is_wanted: impl Fn(&Said) -> bool) -> Vec<Id> {
        self.0.iter().filter(|(_, said)| is_wanted(said)).map(|(subject, _)| subject.id).collect()
    }
}

impl<'a> FromIterator<&'a Change> for Records {
    fn from_iter<T: IntoIterator<Item = &'a Change>>(changes: T) -> Self {
        let mut records = Self::default();
        changes.into_iter().for_each(|change| records.add(change));
        records
    }
}

row! {
    struct Found {
        id: Id,
        bucket: Vec<u8>,
        key: Vec<u8>,
        volume: String,
        revision: Id,
        removal: i64,
        since: Id,
    }
}

impl Found {
    fn subject(&self) -> Subject {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Subject { id: self.id, bucket: text(&self.bucket), key: text(&self.key) }
    }
}

const SELECT: &str = "SELECT id, bucket, object_key, volume, revision, removal, since FROM records";

/// All that any volume holds of the subjects with these ids. `lasting` has the volumes that can be relied on.
pub(crate) async fn of(
    db: &Db,
    ids: &[Id],
    lasting: &HashMap<Uuid, Lane>,
) -> Result<HashMap<Subject, Vec<Recorded>>, CatalogError> {
    let mut all: HashMap<Subject, Vec<Recorded>> = HashMap::new();
    for page in ids.chunks(PAGE) {
        for found in db.all::<Found>(&format!("{SELECT} WHERE id IN ({})", id_list(page)), args![]).await? {
            let said = Said { revision: found.revision, removal: Removal::from_stored(found.removal) };
            let volume = found.volume.parse().ok();
            let lasts_in = volume.and_then(|volume| lasting.get(&volume).cloned());
            all.entry(found.subject()).or_default().push(Recorded { said, since: found.since, volume, lasts_in });
        }
    }
    Ok(all)
}

/// What all volumes together say of a subject.
pub(crate) async fn said_of(db: &Db, Subject { id, bucket, key }: &Subject) -> Result<Said, CatalogError> {
    let sql = "SELECT COALESCE(MAX(revision), 0), COALESCE(MAX(removal), 0) FROM records
               WHERE id = $1 AND bucket = $2 AND object_key = $3";
    let (revision, removal) = db.one(sql, args![id, bucket.as_bytes(), key.as_bytes()]).await?;
    Ok(Said { revision, removal: Removal::from_stored(removal) })
}

/// The revision of a bucket's record that a volume holds.
pub(crate) async fn bucket_revision(db: &Db, volume: Uuid, bucket: Id) -> Result<Option<Id>, CatalogError> {
    db.first("SELECT revision FROM records WHERE id = $1 AND volume || '' = $2", args![bucket, volume]).await
}

/// The next removals on a volume, in the order of their ids.
pub(crate) async fn removals_on(db: &Db, volume: Uuid, after: Id) -> Result<Vec<(Id, Change)>, CatalogError> {
    let sql = format!("{SELECT} WHERE volume = $1 AND id > $2 AND removal <> 0 ORDER BY id LIMIT 256");
    let change = |found: Found| {
        let Subject { id, bucket, key } = found.subject();
        let replaced_by =
            if let Removal::ReplacedBy(id) = Removal::from_stored(found.removal) { Some(id) } else { None };
        match key.is_empty() {
            true => (id, Change::BucketRemoved { id, name: bucket }),
            false => (id, Change::VersionRemoved { id, bucket, key, replaced_by, revision: None }),
        }
    };
    Ok(db.all(&sql, args![volume, after]).await?.into_iter().map(change).collect())
}

pub(crate) async fn count_on(db: &Db, volume: Uuid) -> Result<u64, CatalogError> {
    db.one("SELECT COUNT(*) FROM records WHERE volume = $1", args![volume]).await
}

/// For a volume that was erased with leave, or that is another site's.
pub(crate) async fn forget(tx: &Tx, volume: Uuid) -> Result<(), CatalogError> {
    tx.execute("DELETE FROM records WHERE volume = $1", args![volume]).await.map(drop)
}

/// For a volume that is gone in any other way. What it removed stays removed, and the rest is for [`take_orphans`].
pub(super) async fn detach(tx: &Tx, volume: Uuid) -> Result<(), CatalogError> {
    let sql = "INSERT INTO records (id, bucket, object_key, volume, revision, removal, since)
               SELECT id, bucket, object_key, '', 0, removal, 0 FROM records WHERE volume = $1
               ON CONFLICT (id, bucket, object_key, volume) DO UPDATE SET removal = excluded.removal
               WHERE excluded.removal > records.removal";
    tx.execute(sql, args![volume]).await?;
    forget(tx, volume).await
}

/// Goes through a page of the records that were on volumes which are gone, and gives those that no other volume has.
/// `None` after the last.
pub(crate) async fn take_orphans(tx: &Tx) -> Result<Option<Vec<Subject>>, CatalogError> {
    let page: Vec<Found> = tx.all(&format!("{SELECT} WHERE volume = '' AND removal = 0 LIMIT 256"), args![]).await?;
    let ids: Vec<Id> = page.iter().map(|found| found.id).collect();
    if ids.is_empty() {
        return Ok(None);
    }
    let sql = format!("DELETE FROM records WHERE id IN ({}) AND volume = '' AND removal = 0", id_list(&ids));
    tx.execute(&sql, args![]).await?;
    let elsewhere = of(tx, &ids, &HashMap::new()).await?;
    Ok(Some(page.iter().map(Found::subject).filter(|subject| !elsewhere.contains_key(subject)).collect()))
}
