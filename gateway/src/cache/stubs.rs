//! Cutting, keeping and reading stubs.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use bytes::Bytes;

use super::log::Slot;
use super::space::Purpose;
use super::{Cache, CacheError, blocking};
use crate::catalog::cache_extents::Extent;
use crate::catalog::stubs::{self, Stub};
use crate::catalog::{CatalogError, blobs, buckets, versions};
use crate::model::{Chunk, Id, Piece, chunk_sum};

/// Where clients begin their first parallel ranges, in MiB: aws cli and boto3 ask for ten of 8 MiB, rclone for four of
/// 64 MiB. They ask for no others until one of those is done.
const OFFSETS_MIB: [u64; 12] = [0, 8, 16, 24, 32, 40, 48, 56, 64, 72, 128, 192];
/// Bounds the memory of one eviction, whatever the stub size.
const BYTES_PER_EVICTION: usize = 64 << 20;
const BLOBS_PER_QUERY: usize = 1000;

pub(super) struct CutStub {
    blob: Id,
    offset: u64,
    data: Bytes,
}

/// A stub to cut, and the chunks that hold it.
struct Cut {
    blob: Id,
    range: std::ops::Range<u64>,
    extent: Extent,
    chunks: Vec<Chunk>,
}

impl Cache {
    /// The bytes from `offset` to the end of the stub that holds it.
    pub(crate) async fn stub_at(&self, blob: Id, offset: u64) -> Result<Option<Bytes>, CatalogError> {
        let Some(Stub { extent, sum }) = stubs::at(self.0.catalog.read(), blob, offset).await? else { return Ok(None) };
        let chunk = Chunk {
            offset: extent.range.start,
            length: (extent.range.end - extent.range.start) as u32,
            sum: Some(sum),
        };
        self.note_use(extent.file);
        match self.read_short(&extent, chunk).await {
            Ok(data) => Ok(Some(data.slice((offset - chunk.offset) as usize..))),
            Err(error) => {
                if error.is_loss() {
                    self.0.catalog.write(move |tx| async move { stubs::remove_blobs(&tx, &[blob]).await }).await?;
                }
                Ok(None)
            }
        }
    }

    /// Reads the stubs that lie in extents about to be evicted and are not kept already.
    pub(super) async fn cut_stubs(&self, doomed: &[(Id, Extent)]) -> Result<Vec<CutStub>, CatalogError> {
        let mut cuts = Vec::new();
        for page in doomed.chunks(BLOBS_PER_QUERY) {
            cuts.extend(self.plan_cuts(page).await?);
        }
        let directory = self.0.directory.clone();
        let read = move || {
            let (mut stubs, mut bytes) = (Vec::new(), 0);
            for Cut { blob, range, extent, chunks } in cuts {
                let Some(first) = chunks.first().filter(|_| bytes < BYTES_PER_EVICTION) else { continue };
                let Ok(read) =
                    chunks.iter().map(|chunk| directory.read(&extent, *chunk)).collect::<Result<Vec<_>, _>>()
                else {
                    continue;
                };
                let wanted = (range.start - first.offset) as usize..(range.end - first.offset) as usize;
                if let Some(data) = read.concat().get(wanted) {
                    bytes += data.len();
                    stubs.push(CutStub { blob, offset: range.start, data: Bytes::copy_from_slice(data) });
                }
            }
            stubs
        };
        Ok(blocking(read).await)
    }

    async fn plan_cuts(&self, doomed: &[(Id, Extent)]) -> Result<Vec<Cut>, CatalogError> {
        let starts_in = |extent: &Extent| {
            let range = extent.range.clone();
            OFFSETS_MIB.into_iter().map(|mib| mib << 20).filter(move |offset| range.contains(offset))
        };
        let doomed: Vec<_> = doomed.iter().filter(|(_, extent)| starts_in(extent).next().is_some()).collect();
        let ids: Vec<Id> = doomed.iter().map(|(blob, _)| *blob).collect();
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let db = self.0.catalog.read();
        let (mut sizes, mut known) = (HashMap::new(), HashMap::new());
        for version in versions::by_blobs(db, &ids).await? {
            if let Some(object) = version.object.filter(|object| !object.class.needs_restore()) {
                let bucket = match known.entry(version.bucket_id) {
                    Entry::Occupied(entry) => entry.into_mut(),
                    Entry::Vacant(entry) => entry.insert(buckets::get(db, &version.bucket).await?.unwrap_or_default()),
                };
                sizes.insert(object.blob, self.0.policies.of(bucket, &version.key).stub_size);
            }
        }
        let kept: HashSet<(Id, u64)> = stubs::starts(db, &ids).await?.into_iter().collect();
        let mut pieces: HashMap<Id, Vec<Piece>> = HashMap::new();
        for (blob, piece) in blobs::pieces_of_all(db, &ids).await? {
            pieces.entry(blob).or_default().push(piece);
        }

        let mut cuts = Vec::new();
        for (blob, extent) in doomed {
            let (Some(&size), Some(pieces)) = (sizes.get(blob), pieces.get(blob)) else { continue };
            for start in starts_in(extent).filter(|start| !kept.contains(&(*blob, *start))) {
                let range = start..(start + size).min(extent.range.end);
                let chunks = pieces.iter().flat_map(|piece| piece.chunks(range.clone())).collect();
                cuts.push(Cut { blob: *blob, range, extent: extent.clone(), chunks });
            }
        }
        Ok(cuts)
    }

    pub(super) async fn keep_stubs(&self, stubs: Vec<CutStub>) -> Result<(), CacheError> {
        let mut group = Vec::new();
        for stub in stubs {
            let length = stub.data.len() as u64;
            let slot = match self.log(Purpose::Stubs).slot(self, length).await {
                Err(CacheError::Full) => {
                    // The slots in hand keep their segments open, and those may be the only ones to drop.
                    self.write_stubs(std::mem::take(&mut group)).await?;
                    self.stub_slot_by_dropping(length).await?
                }
                found => Some(found?),
            };
            let Some(slot) = slot else { break };
            group.push((slot, stub));
        }
        self.write_stubs(group).await
    }

    async fn stub_slot_by_dropping(&self, length: u64) -> Result<Option<Slot>, CacheError> {
        self.seal_logs(&[]).await?;
        loop {
            self.remove_dead_files().await?;
            match self.log(Purpose::Stubs).slot(self, length).await {
                Err(CacheError::Full) if length <= self.0.shares.stubs() && self.drop_oldest_stubs().await? => {}
                Err(CacheError::Full) => return Ok(None),
                found => return found.map(Some),
            }
        }
    }

    async fn write_stubs(&self, group: Vec<(Slot, CutStub)>) -> Result<(), CacheError> {
        if group.is_empty() {
            return Ok(());
        }
        let (items, cut): (Vec<_>, Vec<_>) =
            group.into_iter().map(|(slot, stub)| ((slot, vec![stub.data.clone()]), stub)).unzip();
        let slots = self.log(Purpose::Stubs).write(items).await?;
        let describe = move || {
            let stubs = slots.iter().zip(cut).map(|(slot, CutStub { blob, offset, data })| {
                let range = offset..offset + data.len() as u64;
                (
                    blob,
                    Stub {
                        extent: Extent { range, file: slot.file.id(), file_offset: slot.offset },
                        sum: chunk_sum(&data),
                    },
                )
            });
            (stubs.collect::<Vec<_>>(), slots)
        };
        let (described, slots) = blocking(describe).await;
        let recorded = self.0.catalog.write(move |tx| async move {
            let _open = slots;
            stubs::add(&tx, &described).await
        });
        Ok(recorded.await?)
    }
}
