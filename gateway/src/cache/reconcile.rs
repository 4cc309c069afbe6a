//! Making the catalogue claim only what the cache's directory holds, when one of the two is new or has gone back.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::directory::{MARKER, Marker};
use super::{CacheError, Directory, blocking, set_aside};
use crate::catalog::counters::{self, Counter};
use crate::catalog::{Catalog, CatalogError, Tx, blobs, cache_extents, cache_files, damage, stubs};
use crate::config::CacheConfig;
use crate::model::Id;

const PAGE: usize = 500;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reconciled {
    pub set_aside_files: u64,
    pub set_aside_bytes: u64,
    /// Absent if nothing was set aside.
    pub set_aside_in: Option<PathBuf>,
    /// Parts of unfinished uploads whose bytes are gone.
    pub dropped_parts: u64,
}

impl Reconciled {
    pub(crate) fn add(&mut self, more: Self) {
        self.set_aside_files += more.set_aside_files;
        self.set_aside_bytes += more.set_aside_bytes;
        self.set_aside_in = more.set_aside_in.or(self.set_aside_in.take());
        self.dropped_parts += more.dropped_parts;
    }
}

/// Whether the directory exists but has no marker, as a bare mount point does.
pub(crate) fn looks_unmounted(config: &CacheConfig) -> bool {
    config.path.is_dir() && !config.path.join(MARKER).exists()
}

/// Makes the directory the cache of `site`, and the catalogue true to it. No server may be running.
pub(crate) async fn reconcile(config: &CacheConfig, catalog: &Catalog, site: Uuid) -> Result<Reconciled, CacheError> {
    let directory = Directory::new(&config.path, site);
    let marker = on(&directory, Directory::marker).await?;
    if marker == Marker::OtherFormat {
        return Err(CacheError::NotOurs(config.path.clone()));
    }
    catalog.write(async |tx| cache_files::close_abandoned(&tx, None).await).await?;
    let reconciled = take_stock(&directory, marker, catalog).await?;
    blobs::purge_all_released(catalog).await?;
    Ok(reconciled)
}

/// Opens or creates the cache for a node that has given up what it was writing when it last stopped.
pub(super) async fn open(config: &CacheConfig, catalog: &Catalog) -> Result<Directory, CacheError> {
    let (directory, path) = (Directory::new(&config.path, catalog.site()), config.path.clone());
    // Before the counters, which other nodes may be moving on.
    let (marker, tally) = on(&directory, |directory| Ok((directory.marker()?, directory.tally()))).await?;
    let totals = counters::totals(catalog.read()).await?;
    match marker {
        Marker::Ours if tally <= totals.of(Counter::Bodies) => {
            catalog.write(async |tx| cache_files::accept_abandoned(&tx).await).await?;
            return Ok(directory);
        }
        Marker::Ours => tracing::warn!("the catalogue is older than the cache; what it does not name is set aside"),
        Marker::OtherSite | Marker::OtherFormat => return Err(CacheError::NotOurs(path)),
        Marker::Absent => match totals.of(Counter::StagedBytes) + damage::cached_bytes(catalog.read()).await? {
            0 => {}
            staged_bytes => return Err(CacheError::Missing { path, staged_bytes }),
        },
        Marker::Empty => {}
    }
    take_stock(&directory, marker, catalog).await?;
    Ok(directory)
}

/// Each step can be repeated, and the marker and the tally come last, so a start after a crash does it all again.
async fn take_stock(directory: &Directory, marker: Marker, catalog: &Catalog) -> Result<Reconciled, CacheError> {
    on(directory, Directory::make_shards).await?;
    let db = catalog.read();
    let strays = set_aside::strays(directory, (marker != Marker::OtherSite).then_some(db), true, 0).await?;
    let (mut set_aside_files, mut set_aside_bytes) = (strays.orphans, strays.orphan_bytes);
    // Only a file that was open can have been given more than the catalogue knows of. Any other was never written again.
    for file in cache_files::abandoned(db).await? {
        let named = cache_extents::runs_in(db, file).await?;
        if let Some(bytes) = on(directory, move |directory| directory.keep_unnamed(file, &named)).await? {
            set_aside_files += 1;
            set_aside_bytes += bytes;
        }
    }
    catalog.write(async |tx| cache_files::accept_abandoned(&tx).await).await?;
    let dropped_parts = forget_what_is_gone(directory, marker, catalog).await?;

    let bodies = counters::totals(db).await?.of(Counter::Bodies);
    on(directory, move |directory| directory.write_tally(bodies).and_then(|()| directory.write_marker())).await?;
    let set_aside_in = (set_aside_files > 0).then(|| directory.aside());
    Ok(Reconciled { set_aside_files, set_aside_bytes, set_aside_in, dropped_parts })
}

/// Gives the number of upload parts that went with it.
async fn forget_what_is_gone(directory: &Directory, marker: Marker, catalog: &Catalog) -> Result<u64, CacheError> {
    let (mut after, mut dropped_parts) = (Id::default(), 0);
    loop {
        let page = cache_files::closed_after(catalog.read(), after, PAGE).await?;
        let Some(&(last, _)) = page.last() else { return Ok(dropped_parts) };
        after = last;
        let measure = move |directory: &Directory| {
            let mut short = Vec::new();
            for (file, bytes) in page {
                let length = directory.length(file)?;
                short.extend((length < Some(bytes)).then_some((file, length)));
            }
            if marker == Marker::Ours {
                directory.require_mounted()?;
            }
            Ok(short)
        };
        let mut short = on(directory, measure).await?;
        while !short.is_empty() {
            let cut = catalog.write(async move |tx| cut_some(&tx, &mut short).await.map(|parts| (short, parts)));
            let (rest, parts) = cut.await?;
            short = rest;
            dropped_parts += parts;
        }
    }
}

/// Forgets a page of what lay beyond the ends of these files, and takes out those that it is done with.
async fn cut_some(tx: &Tx, files: &mut Vec<(Id, Option<u64>)>) -> Result<u64, CatalogError> {
    let mut cut = Vec::new();
    while let Some(&(file, found)) = files.last().filter(|_| cut.len() < PAGE) {
        let length = found.unwrap_or(0);
        let extents = cache_extents::beyond(tx, file, length, PAGE).await?;
        for (blob, extent) in &extents {
            let end = extent.range.start + length.saturating_sub(extent.file_offset);
            let torn = blobs::next_chunks(tx, *blob, end..end + 1).await?.pop();
            cache_extents::discard(tx, *blob, &extent.part(torn.map_or(0, |chunk| chunk.offset)..u64::MAX)).await?;
            cut.push(*blob);
        }
        if extents.len() < PAGE {
            stubs::remove_beyond(tx, file, length).await?;
            match found {
                Some(length) => cache_files::shorten(tx, file, length).await?,
                None => cache_files::forget(tx, &[file]).await?,
            }
            files.pop();
        }
    }
    cut.sort_unstable();
    cut.dedup();
    if !cut.is_empty() {
        cache_extents::take_back_promises(tx, &cut).await?;
    }
    cache_extents::make_up_for(tx, &cut).await
}

async fn on<T: Send + 'static>(
    directory: &Directory,
    work: impl FnOnce(&Directory) -> Result<T, CacheError> + Send + 'static,
) -> Result<T, CacheError> {
    let directory = directory.clone();
    blocking(move || work(&directory)).await
}
