//! Refilling a catalogue from the cartridges in the libraries, while no server runs.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use tapecore::drive::Tape;
use tokio::runtime::Handle;
use uuid::Uuid;

use super::restock::Entering;
use super::shelf::{Origin, Shelf};
use super::tidy::{rescue_from_all, tidy};
use super::{Rebuilt, cartridges, seeding};
use crate::cache::{self, CacheError};
use crate::catalog::cartridges::Cartridge;
use crate::catalog::counters::{self, Counter};
use crate::catalog::policies::Policies;
use crate::catalog::{
    self, Catalog, CatalogError, Location, buckets, found, ids, lanes, lost_future, policy_passes, repacks,
};
use crate::config::Config;
use crate::model::{Id, Progress, Time};
use crate::mover::survey::{self, Libraries, Reading, ReadingError, SurveyError, Surveyor};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RebuildError {
    #[error("the catalogue is not empty; pass --roll-forward to add what the cartridges hold to it")]
    NotEmpty,
    #[error(transparent)]
    Node(#[from] crate::objects::NodeError),
    #[error("no cartridge in the library holds data of {}; nothing was rebuilt{}", .wanted.map_or("any Tapewell site".into(), |site| format!("the site {site}")), .problems)]
    NothingFound { wanted: Option<Uuid>, problems: String },
    #[error("the cartridges come from several sites; choose one with --site:{0}")]
    SeveralSites(String),
    #[error("the catalogue belongs to the site {0}; rebuild another site in an empty data_dir")]
    OtherSite(Uuid),
    #[error("{0}; run the rebuild again to go on")]
    Survey(#[from] SurveyError),
    #[error(transparent)]
    Cache(#[from] CacheError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

#[derive(Debug, Clone, Default)]
pub struct Rebuild {
    /// Needed only if the library holds cartridges of several.
    pub site: Option<Uuid>,
    /// Allows a catalogue that is not empty.
    pub roll_forward: bool,
    /// The catalogue is a backup, so a cache that is empty is taken to be lost, and not merely unmounted.
    pub is_from_backup: bool,
}

/// Is told how a rebuild is getting on, from any thread.
pub trait Observer: Send + Sync {
    fn reading(&self, cartridges: u64, read_before: u64);
    fn has_read(&self, barcode: &str, summary: &str);
    /// The progress counts records.
    fn entering(&self, progress: &Progress);
}

struct Survey {
    catalog: Catalog,
    runtime: Handle,
    site: Option<Uuid>,
    /// The volumes whose contents the catalogue has, and the id up to which it has them.
    known: HashMap<Uuid, Id>,
    observer: Arc<dyn Observer>,
}

impl Rebuild {
    /// The caller makes sure that no other process is using `data_dir`. No tape is written.
    ///
    /// The report is given to `tell` just before the rebuild ends, so that no kill can lose it.
    pub async fn run<T>(
        self,
        config: &Config,
        observer: Arc<dyn Observer>,
        tell: impl FnOnce(Rebuilt) -> T,
    ) -> Result<T, RebuildError> {
        let catalog = Catalog::open(Location::of(config), None).await?;
        let rebuilt = self.refill(config, &catalog, observer, tell).await;
        catalog.close().await;
        rebuilt
    }

    async fn refill<T>(
        self,
        config: &Config,
        catalog: &Catalog,
        observer: Arc<dyn Observer>,
        tell: impl FnOnce(Rebuilt) -> T,
    ) -> Result<T, RebuildError> {
        let db = catalog.read();
        if !found::is_rebuilding(db).await? && found::is_in_use(db).await? {
            if !self.roll_forward {
                return Err(RebuildError::NotEmpty);
            } else if self.site.is_some_and(|site| site != catalog.site()) {
                return Err(RebuildError::OtherSite(catalog.site()));
            }
        }
        crate::objects::cluster::forget_all_nodes(catalog).await?;
        let staged_bytes = counters::totals(db).await?.of(Counter::StagedBytes);
        let was_checked = self.is_from_backup || found::is_rebuilding(db).await?;
        if !was_checked && staged_bytes > 0 && cache::looks_unmounted(&config.cache) {
            return Err(CacheError::Missing { path: config.cache.path.clone(), staged_bytes }.into());
        }
        let owned = config.clone();
        let libraries = blocking(move || Libraries::open(&owned)).await?;
        let horizon = catalog.write(|tx| async move { found::begin_rebuild(&tx).await }).await?;
        // Once anything is entered, the catalogue has its site.
        let is_bound = horizon.0 > 0 || found::is_in_use(db).await?;
        let wanted = if is_bound { Some(catalog.site()) } else { self.site };

        let in_mail_slots = libraries.in_mail_slots.clone();
        let readings = survey(catalog, libraries, wanted, horizon, Arc::clone(&observer)).await?;
        let (at_hand, away) = cartridges::written(db, &readings).await?;
        let site = match choose_site(&readings, wanted, &in_mail_slots) {
            // If known barcodes are there without their volumes, the library is the likelier to be wrong.
            Err(RebuildError::NothingFound { .. }) if at_hand.is_empty() && !away.is_empty() => catalog.site(),
            Err(RebuildError::NothingFound { wanted, mut problems }) => {
                let own = catalog.site();
                catalog.write(move |tx| async move { found::end_rebuild(&tx, own, true).await }).await?;
                for (barcodes, what) in
                    [(at_hand, "Not as the catalogue knows them"), (away, "Fetch these, and try again")]
                {
                    problems.extend((!barcodes.is_empty()).then(|| format!("\n{what}: {}", barcodes.join(", "))));
                }
                return Err(RebuildError::NothingFound { wanted, problems });
            }
            chosen => chosen?,
        };
        let ours = readings.iter().filter(|reading| reading.site == Some(site));
        let newest = ours.clone().flat_map(|it| &it.header).max_by_key(|header| header.stamp.batch);
        let witnessed = newest.and_then(|header| header.stamp.witnessed);
        let was_clock_wrong = ours.clone().flat_map(|it| &it.header).any(|header| {
            header.stamp.witnessed.is_some_and(|witnessed| ids::is_ahead_of(header.stamp.batch, witnessed))
        });
        let last_ids = ours.flat_map(|it| {
            it.header
                .iter()
                .map(|header| header.stamp.batch)
                .chain([it.last_id])
                .chain(it.last_batch.filter(|it| *it < lost_future::LAST_BATCH))
        });
        let last_id = last_ids.max().unwrap_or_default();
        let is_order_in_doubt = was_clock_wrong || ids::is_ahead_of(last_id.max(horizon), catalog.clock().now());
        let settle = async move |tx| {
            found::become_site(&tx, site, last_id).await?;
            cartridges::settle(&tx, site, readings).await
        };
        let mut report = catalog.write(settle).await?;
        report.mail_slot_cartridges = in_mail_slots;
        let began = Time::now();
        report.done.cache.add(cache::reconcile(&config.cache, catalog, site).await?);
        report.save(catalog).await?;
        seeding::seed(catalog, site, began, &mut report).await?;
        let expects_more =
            enter(config, catalog, site, horizon.0 > 0, is_order_in_doubt, &mut report, &*observer).await?;
        let policies = Policies::new(&config.policy);
        tidy(catalog, &policies).await?;
        if report.cartridges == 0 {
            rescue_from_all(catalog, &policies).await?;
        }
        report.set_needed_apart(db).await?;
        report.unarchived_objects = counters::totals(db).await?.of(Counter::UnarchivedBlobs);
        let told = tell(report);
        let end = async move |tx| {
            if let Some(witnessed) = witnessed {
                catalog::clock::inherit(&tx, witnessed).await?;
            }
            repacks::reconsider_all(&tx).await?;
            lanes::note_records(&tx).await?;
            policy_passes::restart_all(&tx).await?;
            found::end_rebuild(&tx, site, expects_more).await
        };
        catalog.write(end).await?;
        Ok(told)
    }
}

/// Makes the catalogue's buckets and versions what was found. Whether a cartridge may still turn up.
async fn enter(
    config: &Config,
    catalog: &Catalog,
    site: Uuid,
    had_catalogue: bool,
    is_order_in_doubt: bool,
    report: &mut Rebuilt,
    observer: &dyn Observer,
) -> Result<bool, CatalogError> {
    let (db, progress) = (catalog.read(), Progress::default());
    let all = catalog::cartridges::all(db).await?;
    let (misses_cartridges, may_lack_removals) =
        (all.iter().any(Cartridge::is_unread), all.iter().any(Cartridge::is_unindexed));
    let origin = Origin {
        site,
        volumes: Arc::new(cartridges::volumes(db).await?),
        is_own: true,
        may_lack_removals,
        is_order_in_doubt,
        now: catalog.clock().stamp(),
    };
    let has_absent = misses_cartridges || report.absent_cartridges > 0 || !report.problems.is_empty();
    let entering = Entering { policies: Policies::new(&config.policy), has_absent, had_catalogue };
    progress.add_total(found::count_versions(db, site).await?);
    observer.entering(&progress);
    for found in found::buckets(db, site).await?.chunk_by(|one, next| one.name == next.name) {
        let mut shelf = Shelf::new(&origin, found, buckets::get(db, &found[0].name).await?);
        if let Some(replaced) = shelf.stored.filter(|_| shelf.stored != shelf.live) {
            seeding::seed_bucket(catalog, site, replaced).await?;
        }
        if shelf.merge_namesakes(catalog, &entering.policies, misses_cartridges).await? {
            report.done.merged_buckets.push(shelf.name.clone());
            report.save(catalog).await?;
        }
        shelf.restock(catalog, &entering, report, &progress).await?;
    }
    Ok(misses_cartridges || !report.problems.is_empty() || report.incomplete.count + report.reverted.count > 0)
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

/// Reads each cartridge that an earlier try has not read whole. Those that it read and that have left since still count.
async fn survey(
    catalog: &Catalog,
    libraries: Libraries,
    site: Option<Uuid>,
    horizon: Id,
    observer: Arc<dyn Observer>,
) -> Result<Vec<Reading>, RebuildError> {
    let (db, inventory) = (catalog.read(), libraries.inventory.clone());
    let is_done = |it: &Reading| it.problems.is_empty() && (it.site.is_none() || it.header.is_some());
    let done = found::cartridges::<Reading>(db).await?.into_iter().filter(is_done);
    let done: HashSet<String> = done.map(|reading| reading.barcode).collect();
    let present = || inventory.values().flatten();
    observer.reading(present().count() as u64, present().filter(|barcode| done.contains(*barcode)).count() as u64);

    let known = catalog::cartridges::all(db).await?.into_iter().filter(cartridges::is_known);
    // Ids follow the clock. A catalogue that was in use without being rolled forward never saw what came later.
    let until = |written: Time| horizon.min(Id(written.0.saturating_mul(1000)));
    let known = known.filter_map(|cartridge| Some((cartridge.volume?, until(cartridge.written_at?)))).collect();
    let record = async move |tx| {
        catalog::cartridges::begin_survey(&tx).await?;
        for (library, barcodes) in &inventory {
            catalog::cartridges::record_inventory(&tx, library, barcodes).await?;
        }
        Ok::<_, CatalogError>(())
    };
    catalog.write(record).await?;
    let survey = Survey { catalog: catalog.clone(), runtime: Handle::current(), site, known, observer };
    blocking(move || libraries.read(|barcode| !done.contains(barcode), &survey)).await?;
    Ok(found::cartridges(db).await?)
}

impl Surveyor for Survey {
    fn read(&self, tape: &mut dyn Tape, barcode: &str) -> Result<Reading, ReadingError> {
        let known_until = |volume, site| {
            self.site.is_none_or(|wanted| wanted == site).then(|| self.known.get(&volume).copied().unwrap_or_default())
        };
        survey::read_cartridge(tape, barcode, (&self.catalog, &self.runtime), known_until, true)
    }

    fn record(&self, reading: Reading) -> Result<(), CatalogError> {
        let (barcode, summary) = (reading.barcode.clone(), reading.summary());
        let note = async move |tx| found::note_cartridge(&tx, &reading.barcode, &reading).await;
        self.runtime.block_on(self.catalog.write(note))?;
        self.observer.has_read(&barcode, &summary);
        Ok(())
    }
}

fn choose_site(readings: &[Reading], wanted: Option<Uuid>, in_mail_slots: &[String]) -> Result<Uuid, RebuildError> {
    let mut sites: BTreeMap<Uuid, Vec<&str>> = BTreeMap::new();
    for reading in readings {
        if let Some(site) = reading.site.filter(|site| wanted.is_none_or(|wanted| wanted == *site)) {
            sites.entry(site).or_default().extend(reading.header.as_ref().map(|_| &*reading.barcode));
        }
    }
    sites.retain(|_, barcodes| !barcodes.is_empty());
    // A site that imported another's cartridges is the one that has carried on.
    let imported: HashSet<Uuid> = readings.iter().flat_map(|it| &it.adopted).map(|peer| peer.volume).collect();
    let is_imported = |reading: &&Reading| reading.volume().is_some_and(|volume| imported.contains(&volume));
    let donors: HashSet<Uuid> = readings.iter().filter(is_imported).filter_map(|reading| reading.site).collect();
    let heirs: Vec<Uuid> = sites.keys().filter(|site| sites.len() == 1 || !donors.contains(site)).copied().collect();
    match heirs[..] {
        [site] => Ok(site),
        _ if sites.is_empty() => {
            let problems = readings.iter().flat_map(super::CartridgeProblem::all_in);
            let problems = problems.map(|problem| format!("\n{}: {}", problem.barcode, problem.cause));
            let unread =
                in_mail_slots.iter().map(|it| format!("\n{it}: it is in a mail slot; move it to a storage slot"));
            Err(RebuildError::NothingFound { wanted, problems: problems.chain(unread).collect() })
        }
        _ => {
            let line = |(site, barcodes): (&Uuid, &Vec<&str>)| {
                format!("\n{site}  on {} and {} more", barcodes[0], barcodes.len() - 1)
            };
            Err(RebuildError::SeveralSites(sites.iter().map(line).collect()))
        }
    }
}
