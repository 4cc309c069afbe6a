//! Cross-checking the catalogue, its counters and the cache, while serving.

use serde::{Deserialize, Serialize};

use super::{ObjectError, Store};
use crate::cache::{CacheError, Fault, Finder, SetAside};
use crate::catalog::counters::{self, Counter};
use crate::catalog::{CatalogError, blobs, cache_extents, check, damage, versions};
use crate::config::units::format_size;
use crate::model::{Id, Progress};

const PAGE: usize = 500;
/// Of each kind of finding.
const NAMED_AT_MOST: usize = 100;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CheckRequest {
    /// Also reads all cached data, and holds it against its checksums.
    pub(crate) data: bool,
    pub(crate) dry_run: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Checked {
    pub(crate) cached_bytes: u64,
    /// Files in the cache that no record names.
    pub(crate) orphans: u64,
    pub(crate) orphan_bytes: u64,
    /// All that this check and earlier ones have set aside, and that the operator has not removed yet.
    #[serde(default)]
    pub(crate) set_aside: Option<SetAside>,
    /// What was wrong and is put right.
    pub(crate) repaired: Vec<String>,
    /// What is still wrong.
    pub(crate) problems: Vec<String>,
}

impl Checked {
    fn mendable(&mut self, request: CheckRequest, finding: String) {
        if request.dry_run { self.problems.push(finding) } else { self.repaired.push(finding) }
    }
}

impl Store {
    /// `progress` counts the cached bytes that have been looked at.
    pub(crate) async fn check(&self, request: CheckRequest, progress: &Progress) -> Result<Checked, ObjectError> {
        self.cache.require_mounted().await?;
        let mut checked = Checked::default();
        self.check_records(&mut checked).await?;
        // A catalogue that contradicts itself is no ground for removing anything.
        let request = CheckRequest { dry_run: request.dry_run || !checked.problems.is_empty(), ..request };
        self.check_counters(request, &mut checked).await?;
        self.check_losses(&mut checked).await?;
        self.check_cached_data(request, &mut checked, progress).await?;

        let strays = self.cache.find_strays(!request.dry_run, NAMED_AT_MOST).await?;
        (checked.orphans, checked.orphan_bytes) = (strays.orphans, strays.orphan_bytes);
        if strays.orphans > 0 {
            let files = if strays.orphans == 1 { "1 file".to_owned() } else { format!("{} files", strays.orphans) };
            let size = format_size(strays.orphan_bytes);
            let deed = if request.dry_run { "" } else { " Nothing is deleted: all of it is set aside." };
            checked.mendable(request, format!("No record names {files} of {size} in the cache.{deed}"));
        }
        checked.set_aside = self.cache.set_aside().await?;
        let foreign = |path| format!("{path:?} is in the cache but is not Tapewell's. Move it away.");
        checked.problems.extend(strays.strangers.iter().map(foreign));
        Ok(checked)
    }

    async fn check_records(&self, checked: &mut Checked) -> Result<(), CatalogError> {
        let db = self.catalog.read();
        if !self.catalog.is_shared() {
            let damaged = |line| format!("The catalogue's file is damaged: {line}. Rebuild it from tape.");
            checked.problems.extend(check::damaged_pages(db).await?.iter().map(damaged));
        }
        for (fault, rule) in check::rules() {
            for blob in check::breaking(db, &rule, NAMED_AT_MOST).await? {
                checked.problems.push(format!("{} {fault}.", self.name_of_blob(blob).await?));
            }
        }
        Ok(())
    }

    /// Objects that the cache was found to have lost before they reached tape.
    async fn check_losses(&self, checked: &mut Checked) -> Result<(), CatalogError> {
        for blob in check::lost_before_tape(self.catalog.read(), NAMED_AT_MOST).await? {
            let name = self.name_of_blob(blob).await?;
            checked.problems.push(format!("{name} is neither on tape nor whole in the cache. Upload it again."));
        }
        Ok(())
    }

    async fn check_counters(&self, request: CheckRequest, checked: &mut Checked) -> Result<(), CatalogError> {
        let db = self.catalog.read();
        for (counter, term, rows) in check::counters() {
            let (counted, actual) = check::compare(db, counter, term, &rows).await?;
            if counted != actual {
                if !request.dry_run {
                    self.catalog.write(async move |tx| check::recount(&tx, counter, term, &rows).await).await?;
                }
                checked.mendable(request, format!("The counter {counter:?} says {counted} in place of {actual}."));
            }
        }
        for barcode in check::miscounted_cartridges(db).await? {
            checked.mendable(request, format!("The live bytes of cartridge {barcode} are miscounted."));
            if !request.dry_run {
                self.catalog.write(async move |tx| check::recount_cartridge(&tx, &barcode).await).await?;
            }
        }
        Ok(())
    }

    async fn check_cached_data(
        &self,
        request: CheckRequest,
        checked: &mut Checked,
        progress: &Progress,
    ) -> Result<(), ObjectError> {
        let db = self.catalog.read();
        let total = counters::totals(db).await?.of(Counter::CacheBytes);
        let (mut lost, mut replaceable) = (0, 0);
        let mut page = cache_extents::blobs_after(db, Id::default(), PAGE).await?;
        while let Some(&last) = page.last() {
            let (faults, bytes) = self.cache.find_faults(&page, request.data).await?;
            for fault in faults {
                let Fault { blob, run, error } = &fault;
                if !error.is_loss() || matches!(error, CacheError::Unmounted(_)) {
                    return Err(fault.error.into());
                }
                let name = self.name_of_blob(*blob).await?;
                let is_on_tape = damage::not_on_tape(db, *blob, run.range.clone()).await?.is_empty();
                let was_on_tape = blobs::is_archived(db, *blob).await? == Some(true);
                if !request.dry_run {
                    self.cache.give_up(&fault, Finder::Operator).await?;
                }
                *(if is_on_tape { &mut replaceable } else { &mut lost }) += 1;
                if is_on_tape && replaceable <= NAMED_AT_MOST {
                    checked.mendable(request, format!("{name} is safe on tape, but {error}."));
                } else if !is_on_tape && lost <= NAMED_AT_MOST {
                    let state = if was_on_tape { "is damaged on tape" } else { "is not on tape yet" };
                    checked.problems.push(format!("{name} {state}, and {error}. Upload it again."));
                }
            }
            checked.cached_bytes += bytes;
            progress.set(checked.cached_bytes, total.max(checked.cached_bytes));
            page = cache_extents::blobs_after(db, last, PAGE).await?;
        }
        if replaceable > NAMED_AT_MOST {
            let more = replaceable - NAMED_AT_MOST;
            checked.mendable(request, format!("{more} more runs of cached data are damaged, but safe on tape."));
        }
        if lost > NAMED_AT_MOST {
            let more = lost - NAMED_AT_MOST;
            checked.problems.push(format!("{more} more runs of cached data are damaged, and not on tape."));
        }
        Ok(())
    }

    async fn name_of_blob(&self, blob: Id) -> Result<String, CatalogError> {
        Ok(match versions::by_blobs(self.catalog.read(), &[blob]).await?.pop() {
            Some(version) => format!("{:?}", format!("s3://{}/{}", version.bucket, version.key)),
            None => format!("Blob {blob}, a part of an upload or a deleted object,"),
        })
    }
}
