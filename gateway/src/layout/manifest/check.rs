//! What a record must satisfy to be believed. A line can have a right checksum and still come from a hostile writer.

use super::{Header, Placed};
use crate::model::{Adopted, Change, Id, Piece, Version};

/// A reader holds a whole chunk in memory.
const MAX_CHUNK_BYTES: u32 = 64 << 20;
pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_OBJECT_BYTES: u64 = 64 << 40;

type Verdict = Result<(), &'static str>;

fn require(holds: bool, otherwise: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl Placed {
    /// The writer and the reader apply the same rules.
    pub fn check(&self) -> Verdict {
        content(&self.version, &self.pieces)?;
        require(self.copy <= u8::MAX.into(), "its copy number is too large")?;
        run(&self.pieces, self.offset, self.length, Some(self.at))
    }
}

pub(super) fn header(Header { stamp, .. }: &Header) -> Verdict {
    require(stamp.copy <= u8::MAX.into() && !stamp.pool.contains('\0'), "its pool or copy number is impossible")?;
    let barcodes = stamp.peers.iter().map(|it| &*it.barcode).chain(stamp.cartridges.iter().map(|it| &*it.barcode));
    names(&[stamp.batch], &barcodes.collect::<Vec<_>>(), None)
}

pub(super) fn change(change: &Change) -> Verdict {
    match change {
        Change::Bucket(bucket) => names(&[bucket.id, bucket.revision], &[&bucket.name, &bucket.owner], None),
        Change::BucketRemoved { id, name } => names(&[*id], &[name], None),
        Change::Version(changed) => version(changed),
        Change::VersionRemoved { id, bucket, key, replaced_by, revision } => {
            names(&[*id, replaced_by.unwrap_or(*id), revision.unwrap_or(*id)], &[bucket], Some(key))
        }
        Change::Adopted(adopted) => {
            let Adopted { version, pieces, runs } = &**adopted;
            content(version, pieces)?;
            runs.iter().try_for_each(|each| {
                names(&[], &[&each.barcode], None).and(run(pieces, each.offset, each.length, each.at))
            })
        }
    }
}

fn names(ids: &[Id], names: &[&str], key: Option<&str>) -> Verdict {
    require(ids.iter().all(|id| (1..i64::MAX / 2).contains(&id.0)), "it has an impossible id")?;
    let is_name = |name: &&str| (1..=255).contains(&name.len()) && !name.contains('\0');
    require(names.iter().all(is_name), "it has an impossible name")?;
    require(key.is_none_or(|key| (1..=MAX_KEY_BYTES).contains(&key.len())), "its key is empty or too long")
}

fn version(version: &Version) -> Verdict {
    let Version { id, revision, bucket, bucket_id, key, owner, object, .. } = version;
    names(&[*id, *revision, *bucket_id], &[bucket, owner, version.shown_id()], Some(key))?;
    object.as_ref().map_or(Ok(()), |object| {
        require(object.size <= MAX_OBJECT_BYTES, "it is larger than any object")?;
        names(&[object.blob], &[&object.etag], None)
    })
}

fn content(holder: &Version, pieces: &[Piece]) -> Verdict {
    version(holder)?;
    let size = holder.object.as_ref().ok_or("it is a delete marker")?.size;
    let mut end = 0;
    for piece in pieces {
        let is_sound = piece.offset == end && (1..=MAX_CHUNK_BYTES).contains(&piece.chunk_bytes);
        require(is_sound, "its pieces have gaps or an impossible chunk length")?;
        let has_sums = piece.sums.len() as u64 == piece.length.div_ceil(piece.chunk_bytes.into());
        require(has_sums || piece.sums.is_empty(), "a piece has the wrong number of checksums")?;
        end = end.saturating_add(piece.length);
    }
    require(end == size, "its pieces do not add up to its size")
}

fn run(pieces: &[Piece], offset: u64, length: u64, at: Option<(u8, u64, u32)>) -> Verdict {
    let is_boundary = |offset: u64| match pieces.get(pieces.partition_point(|piece| piece.end() <= offset)) {
        Some(piece) => (offset - piece.offset).is_multiple_of(piece.chunk_bytes.into()),
        None => offset == pieces.last().map_or(0, Piece::end),
    };
    let is_between_chunks = is_boundary(offset) && is_boundary(offset.saturating_add(length));
    require(is_between_chunks, "its segment does not begin and end between two chunks")?;
    let is_on_tape = |(partition, block, byte): (u8, u64, u32)| partition < 2 && block < 1 << 62 && byte < 1 << 30;
    require(at.is_none_or(is_on_tape), "its position is on no tape")
}
