//! What a repack asks of a drive beside reading objects: reading the cartridge's records, and erasing it.

use std::io::BufReader;

use tapecore::drive::Tape;
use tapecore::ltfs::{Access, Contents, ExtentReader, File, LtfsError, Volume};

use super::mount::expect_volume;
use super::{JobError, Worker};
use crate::catalog::{Catalog, repacks};
use crate::layout::Site;
use crate::layout::manifest::{Line, ManifestError, Reader};
use crate::model::Change;
use crate::mover::report::Activity;
use crate::mover::{Context, Stopping};

const CHANGES_PER_WRITE: usize = 256;
const BUFFER_BYTES: usize = 1 << 20;

impl Worker {
    pub(super) fn carry_records(&mut self, barcode: &str) -> Result<(), JobError> {
        let (runtime, policies) = (self.runtime.clone(), self.context.upkeep.policies.clone());
        let carry = |catalog: &Catalog, lines: Vec<Change>| {
            let (policies, barcode) = (policies.clone(), barcode.to_owned());
            Ok(runtime.block_on(
                catalog.write(move |tx| async move { repacks::carry(&tx, &policies, &barcode, lines).await }),
            )?)
        };
        let (problem, failure) = match self.begin_reading(barcode) {
            Ok(_) => (self.read_records(barcode, carry)?, None),
            Err(error) if error.blames_cartridge() => (Some(format!("it cannot be mounted: {error}")), Some(error)),
            Err(error) => return Err(error),
        };
        self.runtime.block_on(self.context.end_records(barcode, problem))?;
        failure.map_or(Ok(()), Err)
    }

    /// Reads the loaded cartridge's index and this site's manifests, and hands on their changes in pages. Says what could
    /// not be read, for which the cartridge is now suspect.
    pub(super) fn read_records(
        &mut self,
        barcode: &str,
        mut take: impl FnMut(&Catalog, Vec<Change>) -> Result<(), JobError>,
    ) -> Result<Option<String>, JobError> {
        let fault = match self.read_manifests(barcode, &mut take) {
            Ok(()) => return Ok(None),
            Err(error) => self.fault_of_cartridge(barcode, error)?,
        };
        self.note_failure(barcode, &fault);
        Ok(Some(fault.to_string()))
    }

    /// Reads all that can be read before it reports a fault of the cartridge.
    fn read_manifests(
        &mut self,
        barcode: &str,
        take: &mut impl FnMut(&Catalog, Vec<Change>) -> Result<(), JobError>,
    ) -> Result<(), JobError> {
        let (cartridge, volume) = (self.cartridge(barcode)?, Volume::mount(&mut self.bay.drive, Access::Read)?);
        let (site, index) = (Site(self.context.catalog.site()), volume.index());
        let mut reader = ExtentReader::new(volume.label().block_bytes);
        let mut read_all = |manifests: Vec<(String, &File)>| {
            let mut fault = None;
            for (path, file) in manifests {
                match read_manifest(
                    &self.context,
                    &path,
                    BufReader::with_capacity(BUFFER_BYTES, reader.open(&mut self.bay.drive, file)),
                    take,
                ) {
                    Err(error) if error.blames_cartridge() => fault = fault.or(Some(error)),
                    other => other?,
                }
            }
            Ok::<_, JobError>(fault)
        };
        let current = site.current_manifests(index);
        let has_closing = current.iter().any(|manifest| manifest.is_closing);
        let mut fault = read_all(current.into_iter().map(|it| (it.path, it.file)).collect())?;
        if fault.is_some() && has_closing {
            // The manifests of the batches say the same.
            let batches = site.manifests(index).into_iter().filter(|manifest| !manifest.is_closing);
            fault = read_all(batches.map(|it| (it.path, it.file)).collect())?.or(fault);
        }
        let (found, synced) = (index.header().generation, cartridge.generation);
        if found < synced {
            return Err(JobError::Unexpected(format!(
                "its newest index is generation {found}, but {synced} was once synced"
            )));
        }
        fault.map_or(Ok(()), Err)
    }

    pub(super) fn erase(&mut self, barcode: &str) -> Result<(), JobError> {
        let cartridge = self.cartridge(barcode)?;
        let contents = self.load(barcode)?;
        // It is blank already if an earlier erasure was cut off before it could be recorded.
        if contents != Contents::Blank {
            expect_volume(&cartridge, contents)?;
            let (named, grace) = (barcode.to_owned(), self.context.upkeep.config.erase_after);
            let is_allowed = self.write(move |tx| async move {
                let Some(repack) = repacks::get(&tx, &named).await? else { return Ok(false) };
                repacks::may_erase(&tx, &repack, grace).await
            });
            if !is_allowed? {
                return Ok(());
            }
            if let Some(loaded) = &mut self.loaded {
                loaded.abandon_volume();
                loaded.forget();
            }
            self.show(Activity::Formatting);
            self.bay.drive.format_two_partitions()?;
        }
        tracing::info!(barcode, "the cartridge is erased, and counts as blank");
        let barcode = barcode.to_owned();
        Ok(self.write(move |tx| async move { repacks::note_erased(&tx, &barcode).await })?)
    }
}

fn read_manifest(
    context: &Context,
    path: &str,
    source: impl std::io::BufRead,
    take: &mut impl FnMut(&Catalog, Vec<Change>) -> Result<(), JobError>,
) -> Result<(), JobError> {
    let explain = |error: ManifestError| match error {
        ManifestError::Read(error) => match error.downcast::<LtfsError>() {
            Ok(error) => JobError::Tape(error),
            Err(error) => JobError::Unexpected(format!("the manifest {path:?} is unreadable: {error}")),
        },
        error => JobError::Unexpected(format!("the manifest {path:?} is unreadable: {error}")),
    };
    let (mut page, mut fault) = (Vec::new(), None);
    for line in Reader::new(source).map_err(explain)? {
        match line {
            Ok(Line::Change(change)) => page.push(change),
            Ok(Line::Object(_)) => {}
            Err(error) => fault = Some(explain(error)),
        }
        if page.len() >= CHANGES_PER_WRITE {
            take(&context.catalog, std::mem::take(&mut page))?;
        }
        if context.board.stopping().is_cancelled() {
            return Err(Stopping.into());
        }
    }
    take(&context.catalog, page)?;
    fault.map_or(Ok(()), Err)
}
