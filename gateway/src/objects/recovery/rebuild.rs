//! Refilling a catalogue from the cartridges in the libraries, while no server runs.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use tapecore::drive::Tape;
use tokio::runtime::Handle;
use uuid::Uuid;

use super::shelf::{Origin, Shelf};
use super::{PAGE, Rebuilt, cartridges};
use crate::catalog::counters::{self, Counter};
use crate::catalog::found::{self, Findings};
use crate::catalog::{self, Catalog, CatalogError, Location, adoption, buckets};
use crate::config::Config;
use crate::model::{Change, Id, Progress, Time};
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
    Catalog(#[from] CatalogError),
}

#[derive(Debug, Clone, Default)]
pub struct Rebuild {
    /// Needed only if the library holds cartridges of several.
    pub site: Option<Uuid>,
    /// Allows a catalogue that is not empty.
    pub roll_forward: bool,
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
    pub async fn run(self, config: &Config, observer: Arc<dyn Observer>) -> Result<Rebuilt, RebuildError> {
        let catalog = Catalog::open(Location::of(config), None).await?;
        let rebuilt = self.refill(config, &catalog, observer).await;
        catalog.close().await;
        rebuilt
    }

    async fn refill(
        self,
        config: &Config,
        catalog: &Catalog,
        observer: Arc<dyn Observer>,
    ) -> Result<Rebuilt, RebuildError> {
        let db = catalog.read();
        if !found::is_rebuilding(db).await? && found::is_in_use(db).await? {
            if !self.roll_forward {
                return Err(RebuildError::NotEmpty);
            } else if self.site.is_some_and(|site| site != catalog.site()) {
                return Err(RebuildError::OtherSite(catalog.site()));
            }
        }
        crate::objects::cluster::forget_all_nodes(catalog).await?;
        let config = config.clone();
        let libraries = blocking(move || Libraries::open(&config)).await?;
        let horizon = catalog.write(|tx| async move { found::begin_rebuild(&tx).await }).await?;
        // Once anything is entered, the catalogue has its site.
        let is_bound = horizon.0 > 0 || found::is_in_use(db).await?;
        let wanted = if is_bound { Some(catalog.site()) } else { self.site };

        let readings = survey(catalog, libraries, wanted, horizon, Arc::clone(&observer)).await?;
        let site = match choose_site(&readings, wanted) {
            Err(error @ RebuildError::NothingFound { .. }) => {
                let own = catalog.site();
                catalog.write(move |tx| async move { found::end_rebuild(&tx, own, true).await }).await?;
                return Err(error);
            }
            chosen => chosen?,
        };
        let ours = readings.iter().filter(|reading| reading.site == Some(site));
        let last_ids = ours.flat_map(|it| it.header.iter().map(|header| header.stamp.batch).chain([it.last_id]));
        let last_id = last_ids.max().unwrap_or_default();
        let settle = async move |tx| {
            found::become_site(&tx, site, last_id).await?;
            cartridges::settle(&tx, site, readings).await
        };
        let mut report = catalog.write(settle).await?;
        note_unwritten_changes(catalog, site).await?;

        let (progress, volumes) = (Progress::default(), Arc::new(cartridges::volumes(db).await?));
        let may_lack_removals =
            report.missing_cartridges.len() + report.problems.len() > 0 || report.absent_cartridges > 0;
        let origin = Origin { site, volumes, is_own: true, may_lack_removals };
        progress.add_total(found::count_versions(db, site).await?);
        observer.entering(&progress);
        for found in found::buckets(db, site).await?.chunk_by(|one, next| one.name == next.name) {
            let stored = buckets::get(db, &found[0].name).await?;
            Shelf::new(&origin, found, stored).restock(catalog, &mut report, &progress).await?;
        }
        if horizon.0 > 0 {
            adoption::versions_without_data(db, PAGE).await?.iter().for_each(|it| report.incomplete.add(&it.version));
            report.unarchived_objects = counters::totals(db).await?.of(Counter::UnarchivedBlobs);
        }
        let expects_more = may_lack_removals || report.incomplete.count + report.reverted.count > 0;
        catalog.write(move |tx| async move { found::end_rebuild(&tx, site, expects_more).await }).await?;
        Ok(report)
    }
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
        survey::read_cartridge(tape, barcode, (&self.catalog, &self.runtime), known_until)
    }

    fn record(&self, reading: Reading) -> Result<(), CatalogError> {
        let (barcode, summary) = (reading.barcode.clone(), reading.summary());
        let note = async move |tx| found::note_cartridge(&tx, &reading.barcode, &reading).await;
        self.runtime.block_on(self.catalog.write(note))?;
        self.observer.has_read(&barcode, &summary);
        Ok(())
    }
}

fn choose_site(readings: &[Reading], wanted: Option<Uuid>) -> Result<Uuid, RebuildError> {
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
            let problems = problems.map(|problem| format!("\n{}: {}", problem.barcode, problem.cause)).collect();
            Err(RebuildError::NothingFound { wanted, problems })
        }
        _ => {
            let line = |(site, barcodes): (&Uuid, &Vec<&str>)| {
                format!("\n{site}  on {} and {} more", barcodes[0], barcodes.len() - 1)
            };
            Err(RebuildError::SeveralSites(sites.iter().map(line).collect()))
        }
    }
}

/// A backup may know of removals that never reached tape.
async fn note_unwritten_changes(catalog: &Catalog, site: Uuid) -> Result<(), CatalogError> {
    let mut after = Id(0);
    loop {
        let changes = found::unwritten_changes(catalog.read(), after, 20 * PAGE).await?;
        let Some((last, _)) = changes.last() else { return Ok(()) };
        after = *last;
        let mut findings = Findings::new(site, Id(0));
        let is_removal =
            |change: &Change| matches!(change, Change::VersionRemoved { .. } | Change::BucketRemoved { .. });
        changes.into_iter().map(|(_, change)| change).filter(is_removal).try_for_each(|it| findings.add_change(it))?;
        catalog.write(move |tx| async move { findings.store(&tx).await }).await?;
    }
}
