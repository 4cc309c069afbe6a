//! Reading the loaded cartridge's index and this site's manifests.

use std::io::{BufRead, BufReader};

use tapecore::ltfs::{Access, ExtentReader, LtfsError, Volume};

use super::identity::expect_all_indexes;
use super::{JobError, Worker};
use crate::catalog::records::Records;
use crate::catalog::{cartridges, repacks};
use crate::layout::Site;
use crate::layout::manifest::{Line, ManifestError, Reader};
use crate::mover::{Context, Stopping};

const LINES_PER_PAGE: usize = 256;
/// Bounds a page of very large objects.
const SUMS_PER_PAGE: usize = 1 << 20;
const BUFFER_BYTES: usize = 1 << 20;

type Take<'a> = &'a mut dyn FnMut(Vec<Line>) -> Result<(), JobError>;

impl Worker {
    /// Mounts the volume for `work`. The inner error says what could not be read, for which the cartridge is now suspect.
    pub(super) fn with_records<T>(
        &mut self,
        barcode: &str,
        work: impl FnOnce(&mut Self, &Volume) -> Result<T, JobError>,
    ) -> Result<Result<T, String>, JobError> {
        let fault = match self.mount_records(barcode, work) {
            Ok(value) => return Ok(Ok(value)),
            Err(error) => self.fault_of_cartridge(barcode, error)?,
        };
        self.note_failure(barcode, &fault);
        Ok(Err(fault.to_string()))
    }

    fn mount_records<T>(
        &mut self,
        barcode: &str,
        work: impl FnOnce(&mut Self, &Volume) -> Result<T, JobError>,
    ) -> Result<T, JobError> {
        let (cartridge, volume) = (self.cartridge(barcode)?, Volume::mount(&mut self.bay.drive, Access::Read)?);
        if let Some(newest) = self.batch_ahead(&cartridge, volume.index())
            && let error @ JobError::Catalog(_) = self.leave_alone(barcode, newest)
        {
            return Err(error);
        }
        let named = barcode.to_owned();
        self.write(async move |tx| cartridges::mark_witnessed(&tx, &named).await)?;
        let value = work(self, &volume)?;
        expect_all_indexes(&cartridge, &volume).map(|()| value)
    }

    /// Hands on all lines that can be read, in pages, before it reports a fault of the cartridge.
    pub(super) fn read_lines(&mut self, volume: &Volume, take: Take<'_>) -> Result<(), JobError> {
        let (site, index) = (Site(self.context.catalog.site()), volume.index());
        let mut reader = ExtentReader::new(volume.label().block_bytes);
        let mut read_all = |manifests: Vec<crate::layout::ManifestFile<'_>>| {
            let mut fault = None;
            for manifest in manifests {
                let source = BufReader::with_capacity(BUFFER_BYTES, reader.open(&mut self.bay.drive, manifest.file));
                match read_manifest(&self.context, &manifest.path, source, take) {
                    Err(error) if error.blames_cartridge() => fault = fault.or(Some(error)),
                    other => other?,
                }
            }
            Ok::<_, JobError>(fault)
        };
        let current = site.current_manifests(index);
        let has_closing = current.iter().any(|manifest| manifest.is_closing);
        let mut fault = read_all(current)?;
        if fault.is_some() && has_closing {
            // The manifests of the batches say the same.
            let batches = site.manifests(index).into_iter().filter(|manifest| !manifest.is_closing);
            fault = read_all(batches.collect())?.or(fault);
        }
        fault.map_or(Ok(()), Err)
    }

    /// Tells the catalogue which records a volume holds that was written before it kept note of them.
    pub(super) fn index_records(&mut self, barcode: &str, volume: &Volume) -> Result<(), JobError> {
        let (catalog, runtime, uuid) = (self.context.catalog.clone(), self.runtime.clone(), volume.label().uuid);
        self.read_lines(volume, &mut |lines| {
            let changes = lines.iter().filter_map(|line| if let Line::Change(it) = line { Some(it) } else { None });
            let records: Records = changes.collect();
            if !records.is_empty() {
                runtime.block_on(catalog.write(async move |tx| records.store_known(&tx, uuid).await))?;
            }
            Ok(())
        })?;
        let barcode = barcode.to_owned();
        Ok(self.write(async move |tx| repacks::note_indexed(&tx, &barcode).await)?)
    }
}

fn read_manifest(context: &Context, path: &str, source: impl BufRead, take: Take<'_>) -> Result<(), JobError> {
    let explain = |error: ManifestError| match error {
        ManifestError::Read(error) => match error.downcast::<LtfsError>() {
            Ok(error) => JobError::Tape(error),
            Err(error) => JobError::Unexpected(format!("the manifest {path:?} is unreadable: {error}")),
        },
        error => JobError::Unexpected(format!("the manifest {path:?} is unreadable: {error}")),
    };
    let (mut page, mut sums, mut fault) = (Vec::new(), 0, None);
    for line in Reader::new(source).map_err(explain)? {
        match line {
            Ok(line) => {
                if let Line::Object(placed) = &line {
                    sums += placed.pieces.iter().map(|piece| 8 + piece.sums.len()).sum::<usize>();
                }
                page.push(line);
            }
            Err(error) => fault = Some(explain(error)),
        }
        if page.len() >= LINES_PER_PAGE || sums >= SUMS_PER_PAGE {
            sums = 0;
            take(std::mem::take(&mut page))?;
        }
        if context.board.stopping().is_cancelled() {
            return Err(Stopping.into());
        }
    }
    if !page.is_empty() {
        take(page)?;
    }
    fault.map_or(Ok(()), Err)
}
