use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::catalog::{Catalog, CatalogError, Db, Tx, found};
use crate::model::Version;

const MOST_NAMED: usize = 100;

#[derive(Debug, Default, Serialize)]
pub struct Rebuilt {
    pub site: Uuid,
    /// Those that hold this site's data.
    pub cartridges: u64,
    pub buckets: u64,
    /// Versions and delete markers that are on tape.
    pub objects: u64,
    pub delete_markers: u64,
    pub bytes: u64,
    /// Known to the site, and not in any library.
    pub missing_cartridges: Vec<MissingCartridge>,
    /// Not in any library either, but full, and with all that they hold in the catalogue already.
    pub absent_cartridges: u64,
    pub absent_barcodes: Vec<String>,
    /// Not read, since they are on their way out of a library or have yet to be taken in.
    pub mail_slot_cartridges: Vec<String>,
    /// Repacked, and never used again.
    pub retired_cartridges: Vec<String>,
    /// They were retired, but hold copies that turn out to be needed, and are now suspect.
    pub needed_cartridges: Vec<String>,
    /// Another site's, or anyone else's. They are left alone.
    pub foreign_cartridges: Vec<String>,
    pub problems: Vec<CartridgeProblem>,
    /// Not all their bytes were found, so they are not in the catalogue.
    pub incomplete: Listed,
    /// Overwritten by a version that was not found whole, and so back again.
    pub reverted: Listed,
    /// Listed before, but neither a cartridge nor the cache has their bytes.
    pub vanished: Listed,
    /// Older versions, though a wrong clock leaves it in doubt whether they are the later writes.
    pub kept_beside: Listed,
    /// Gone from an earlier release's catalogue, whose record of the deletion is on no cartridge that was read.
    pub presumed_deleted: Listed,
    /// Not listed, since their bucket was removed or another has its name.
    pub withheld: Listed,
    #[serde(flatten)]
    pub done: Done,
    /// Whether a cartridge has lost its volume, and not to a repack.
    #[serde(skip)]
    pub(super) has_lost_volume: bool,
    #[serde(skip)]
    pub(super) last_undeleted: Option<crate::model::Id>,
    /// Buckets whose own record was not found. They are private and have no settings.
    pub buckets_without_settings: Vec<String>,
    /// Objects of the catalogue that was rolled forward that have a copy still to be written from the cache.
    pub unarchived_objects: u64,
}

/// What a rebuild does only once, and so cannot find again when it resumes.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Done {
    /// Each with the barcode that it had before.
    pub relabelled_cartridges: Vec<(String, String)>,
    /// In a library, but no longer holding the volume that the site wrote.
    pub erased_cartridges: Vec<MissingCartridge>,
    /// What the catalogue that was rolled forward lacked.
    pub added: Listed,
    /// Their deletion had not reached tape, and followed a write that is lost, as in a move.
    pub undeleted: Listed,
    /// A catalogue that had gone back changed them without knowing of their locks, which they have again.
    pub relocked: Listed,
    /// Taken to be overwritten, since their key has a newer object, though no record says so.
    pub overwritten: Listed,
    /// Made from several of one name, or brought back since objects of it were never deleted.
    pub merged_buckets: Vec<String>,
    pub cache: crate::cache::Reconciled,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MissingCartridge {
    pub barcode: String,
    pub volume: Uuid,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CartridgeProblem {
    pub barcode: String,
    pub cause: String,
}

/// A count, and the first hundred.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Listed {
    pub count: u64,
    pub first: Vec<Named>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Named {
    pub bucket: String,
    pub key: String,
    pub version_id: Option<String>,
}

impl Rebuilt {
    /// With what earlier runs of this rebuild have done.
    pub(super) async fn resume(db: &Db, site: Uuid) -> Result<Self, CatalogError> {
        let checkpoint = found::checkpoint(db).await?;
        let (done, has_lost_volume) = checkpoint.as_deref().map(serde_json::from_str).transpose()?.unwrap_or_default();
        Ok(Self { site, done, has_lost_volume, ..Self::default() })
    }

    pub(super) fn checkpoint(&self) -> Result<String, CatalogError> {
        Ok(serde_json::to_string(&(&self.done, self.has_lost_volume))?)
    }

    /// Does what was last added to the report, and saves the report with it, so that no kill can part the two.
    pub(super) async fn write<W, F>(&self, catalog: &Catalog, work: W) -> Result<(), CatalogError>
    where
        W: FnOnce(Tx) -> F + Send + 'static,
        F: Future<Output = Result<(), CatalogError>> + Send + 'static,
    {
        let checkpoint = self.checkpoint()?;
        let write = async move |tx: Tx| {
            found::save_checkpoint(&tx, &checkpoint).await?;
            work(tx).await
        };
        catalog.write(write).await
    }

    pub(super) async fn save(&self, catalog: &Catalog) -> Result<(), CatalogError> {
        self.write(catalog, async |_| Ok(())).await
    }

    /// Whether any cartridge was at hand, and all that they should have given is there.
    pub fn is_whole(&self) -> bool {
        self.cartridges > 0
            && self.problems.is_empty()
            && self.incomplete.count == 0
            && (self.vanished.count == 0 || !self.has_lost_volume)
            && (self.withheld.count == 0 || !self.missing_cartridges.is_empty())
    }
}

impl Listed {
    pub(super) fn add(&mut self, version: &Version) {
        let Version { bucket, key, version_id, .. } = version.clone();
        self.add_named(Named { bucket, key, version_id });
    }

    pub(super) fn add_named(&mut self, named: Named) {
        self.count += 1;
        self.first.extend((self.first.len() < MOST_NAMED).then_some(named));
    }
}

impl CartridgeProblem {
    pub(super) fn all_in(reading: &crate::mover::survey::Reading) -> impl Iterator<Item = Self> {
        reading.problems.iter().map(|cause| Self { barcode: reading.barcode.clone(), cause: cause.clone() })
    }
}
