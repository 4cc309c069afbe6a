//! Writing one batch: objects, a pack, a manifest, and one index sync.

use std::collections::HashMap;
use std::path::Path;

use bytes::Bytes;
use tapecore::drive::Tape;
use tapecore::ltfs::{self, Appender, Entry, File, Kind, Location, Volume};

use super::manifest::{End, Header, MAX_LINE_BYTES, Packed, Placed, seal};
use super::names::{Naming, Taken, claims};
use super::pack::{self, Pack};
use super::packed_names::PackedNames;
use super::spool::Spool;
use super::{LayoutError, Site, Stamp};
use crate::model::{Change, Chunk, Id, Piece, Version};

/// Upper bounds on what the index takes for a file or directory, apart from its name and key, and for an extent.
const ENTRY_BYTES: u64 = 1400;
const EXTENT_BYTES: u64 = 220;
/// An upper bound on a manifest line's path and numbers, which are not known until the object is written.
const PLACE_BYTES: u64 = 300;
/// A cartridge with less room than this is full.
const LEAST_USEFUL_BYTES: u64 = 64 << 10;

/// An object to write, from `offset` to `end`.
pub struct Source<'a> {
    pub version: &'a Version,
    /// All of the blob's pieces.
    pub pieces: &'a [Piece],
    /// The start of a chunk.
    pub offset: u64,
    /// The end of a chunk. Short of the object's end, the rest follows as further segments.
    pub end: u64,
    /// 0 for the start of an object.
    pub segment: u32,
    /// A wish: an object over 64 MiB, or one that does not fit whole, becomes a file.
    pub pack: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Added<E> {
    Whole,
    /// The cartridge is full. The object goes on from `end`, as the next segment.
    Partial {
        end: u64,
    },
    /// The cartridge is full, and no chunk was taken.
    NoRoom,
    /// The source failed. Nothing names the object, and the batch goes on.
    Skipped(E),
}

/// Proof that a range of a blob is on tape. Only a finished sync makes one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OnTape {
    pub blob: Id,
    pub segment: u32,
    pub offset: u64,
    pub length: u64,
    /// Of the file or of the pack's member, from the root of the volume.
    pub path: String,
    /// The path of the pack, if it is in one.
    pub pack: Option<String>,
    /// The bytes are one extent from here.
    pub start: Location,
    synced: (),
}

#[derive(Debug)]
pub struct Committed {
    /// In the order in which they were added.
    pub objects: Vec<OnTape>,
    /// Time for [`super::close`].
    pub full: bool,
}

/// Dropping a batch leaves no trace of it in any index.
pub struct Batch<'a> {
    out: Appender<'a>,
    site: Site,
    copy: u32,
    number: u64,
    spool: Spool,
    manifest: Vec<u8>,
    lines: u64,
    /// What a closing manifest would have to repeat.
    earlier_manifest_bytes: u64,
    pack: Pack,
    /// The paths in this batch's pack, and in earlier ones.
    packed: HashMap<String, Taken>,
    packed_before: PackedNames,
    objects: Vec<OnTape>,
    is_full: bool,
    has_news: bool,
    finished: Vec<Id>,
}

/// What an object takes beside its bytes.
#[derive(Clone, Copy)]
struct Overhead {
    line_bytes: u64,
    index_bytes: u64,
}

impl<'a> Batch<'a> {
    /// `scratch` is a directory for files that only save seeks. It is made when needed, and may be emptied at any time.
    pub fn begin(
        volume: &'a mut Volume,
        tape: &'a mut dyn Tape,
        stamp: &Stamp,
        scratch: &Path,
    ) -> Result<Self, LayoutError> {
        let (site, spool, index) = (Site(stamp.site), Spool::new(scratch, volume.label()), volume.index());
        let mut manifest = Vec::new();
        seal(&mut manifest, &Header::new(stamp, volume.label().uuid, false));
        Ok(Self {
            site,
            copy: stamp.copy,
            number: site.next_number(index, stamp.batch),
            manifest,
            lines: 0,
            earlier_manifest_bytes: site.current_manifests(index).iter().map(|earlier| earlier.file.length).sum(),
            pack: Pack::default(),
            packed: HashMap::new(),
            packed_before: PackedNames::load(tape, index, site, &spool)?,
            objects: Vec::new(),
            is_full: false,
            has_news: false,
            finished: Vec::new(),
            spool,
            out: volume.appender(tape)?,
        })
    }

    /// `chunks` yields the checked chunks from the source's offset on. It is asked for no more than is written.
    pub fn add<E>(
        &mut self,
        source: &Source<'_>,
        mut chunks: impl Iterator<Item = Result<Bytes, E>>,
    ) -> Result<Added<E>, LayoutError> {
        let (placed, overhead) = self.describe(source)?;
        let (offset, length, until) = (placed.offset, placed.length, placed.offset + placed.length);
        let size = source.version.object.as_ref().map_or(0, |object| object.size);

        let wanted = source.pieces.iter().flat_map(|piece| piece.chunks(offset..until));
        let mut pull = |chunk: Chunk| match chunks.next() {
            Some(Ok(data)) if data.len() == chunk.length as usize => Ok(Ok(data)),
            Some(Err(error)) => Ok(Err(error)),
            _ => Err(LayoutError::Unfit("its chunks do not match its pieces")),
        };
        if source.pack && length == size && size <= pack::MAX_MEMBER_BYTES {
            let path = self.free_path(source.version, None);
            let header = pack::member_header(&self.site.path(&path), size, source.version.modified);
            if self.fits(header.len() as u64 + size.next_multiple_of(512), Overhead { index_bytes: 0, ..overhead })? {
                return match wanted.map(pull).collect::<Result<Result<Vec<_>, E>, _>>()? {
                    Ok(data) => self.add_member(Placed { path, ..placed }, &header, &data).map(|()| Added::Whole),
                    Err(error) => Ok(Added::Skipped(error)),
                };
            }
        }

        let (mut start, mut end) = (None, offset);
        for chunk in wanted {
            if !self.fits(chunk.length.into(), overhead)? {
                break;
            }
            let data = match pull(chunk)? {
                Ok(data) => data,
                Err(error) => return Ok(Added::Skipped(error)),
            };
            if start.is_none() {
                self.out.end_run()?;
            }
            start.get_or_insert(self.out.write(&data)?);
            end = chunk.end();
        }
        if start.is_none() && (length > 0 || !self.fits(0, overhead)?) {
            self.is_full = true;
            return Ok(Added::NoRoom);
        }
        self.add_file(Placed { length: end - offset, ..placed }, start, size)?;
        self.is_full |= end < until;
        Ok(if end < until { Added::Partial { end } } else { Added::Whole })
    }

    /// Names an object whose bytes are on this volume already. False if the cartridge has no room for that.
    pub fn adopt(&mut self, source: &Source<'_>, written: &super::WrittenAhead) -> Result<bool, LayoutError> {
        let (placed, overhead) = self.describe(source)?;
        let fits = self.fits(0, overhead)?;
        self.is_full |= !fits;
        let is_adopted = fits && (placed.offset, placed.length) == (0, written.length);
        if is_adopted {
            self.add_file(placed, Some(written.start), written.length)?;
        }
        Ok(is_adopted)
    }

    /// False if the cartridge has no room for it.
    pub fn add_change(&mut self, change: &Change) -> Result<bool, LayoutError> {
        let mut line = Vec::new();
        seal(&mut line, change);
        let fits = self.fits(0, Overhead { line_bytes: line.len() as u64, index_bytes: 0 })?;
        if fits {
            self.manifest.extend(line);
            self.lines += 1;
        }
        self.is_full |= !fits;
        Ok(fits)
    }

    /// Has the manifest written for the sake of its header. False if the cartridge has no room for it.
    pub fn insist(&mut self) -> Result<bool, LayoutError> {
        self.has_news = self.fits(0, Overhead { line_bytes: 0, index_bytes: 0 })?;
        self.is_full |= !self.has_news;
        Ok(self.has_news)
    }

    /// That of its manifest.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The blobs whose last byte it has.
    pub fn finished_blobs(&self) -> &[Id] {
        &self.finished
    }

    /// Writes the manifest and syncs once. A batch to which nothing was added writes nothing.
    pub fn commit(mut self) -> Result<Committed, LayoutError> {
        let full = self.is_full || !self.fits(LEAST_USEFUL_BYTES, Overhead { line_bytes: 0, index_bytes: 0 })?;
        if self.lines == 0 && !self.has_news {
            return Ok(Committed { objects: Vec::new(), full });
        }
        let now = ltfs::Time::now();
        if !self.pack.is_empty() {
            let file = self.pack.finish(&mut self.out)?;
            self.out.add(&self.site.pack_path(self.number), Entry::new(Kind::File(file), now))?;
        }
        seal(&mut self.manifest, &End { lines: self.lines });
        self.out.end_run()?;
        let file = File::of_runs([(self.out.write(&self.manifest)?, self.manifest.len() as u64)]);
        self.out.add(&self.site.manifest_path(self.number, false), Entry::new(Kind::File(file), now))?;
        self.out.sync()?;
        self.spool.keep(self.number, &self.manifest);
        Ok(Committed { objects: self.objects, full })
    }

    fn describe(&mut self, source: &Source<'_>) -> Result<(Placed, Overhead), LayoutError> {
        let &Source { version, pieces, offset, segment, .. } = source;
        let size = version.object.as_ref().map_or(0, |object| object.size);
        let (length, path) = (size.min(source.end).saturating_sub(offset), String::new());
        let (version, pieces, copy) = (version.clone(), pieces.to_vec(), self.copy);
        let placed = Placed { version, pieces, copy, segment, offset, length, path, pack: None, at: (0, 0, 0) };
        placed.check().map_err(LayoutError::Unfit)?;
        let overhead = self.overhead(&placed)?;
        Ok((placed, overhead))
    }

    fn overhead(&mut self, placed: &Placed) -> Result<Overhead, LayoutError> {
        let before = self.manifest.len();
        seal(&mut self.manifest, placed);
        let key = &placed.version.key;
        let escaped_key_bytes = 6 * (placed.version.bucket.len() + key.len()) as u64;
        let line_bytes = (self.manifest.len() - before) as u64 + PLACE_BYTES + escaped_key_bytes;
        self.manifest.truncate(before);
        if line_bytes > MAX_LINE_BYTES as u64 {
            return Err(LayoutError::Unfit("it has more chunks than a manifest can list"));
        }
        let entries = 2 + key.matches('/').count() as u64;
        Ok(Overhead { line_bytes, index_bytes: ENTRY_BYTES * entries + 2 * escaped_key_bytes })
    }

    /// Keeps room for the pack's end, for this manifest, and for a closing one that repeats every manifest.
    fn fits(&mut self, bytes: u64, overhead: Overhead) -> Result<bool, LayoutError> {
        let manifests = 2 * (self.manifest.len() as u64 + overhead.line_bytes) + self.earlier_manifest_bytes;
        let needed = bytes + manifests + pack::TRAILER_BYTES;
        let index_bytes = overhead.index_bytes + 6 * ENTRY_BYTES + EXTENT_BYTES * (self.pack.extent_count() + 2);
        if self.out.room(index_bytes) < needed {
            self.out.update_room()?;
        }
        Ok(self.out.room(index_bytes) >= needed)
    }

    fn free_path(&mut self, version: &Version, segment: Option<u32>) -> String {
        let (index, root) = (self.out.index(), self.out.index().find(&self.site.path("")));
        Naming { bucket: &version.bucket, key: &version.key, version: version.id, segment }.path(|path| {
            match root.and_then(|root| path.split('/').try_fold(root, |at, name| index.child(at, name))) {
                Some(id) if index.entry(id).is_directory() => Taken::ByDirectory,
                Some(_) => Taken::ByFile,
                None => self.packed.get(path).copied().unwrap_or_else(|| self.packed_before.taken(path)),
            }
        })
    }

    fn add_member(&mut self, placed: Placed, header: &[u8], data: &[Bytes]) -> Result<(), LayoutError> {
        let (start, offset) = self.pack.add(&mut self.out, header, data)?;
        for (path, kind) in claims(&placed.path) {
            if !self.packed.contains_key(path) {
                self.packed.insert(path.to_owned(), kind);
            }
        }
        self.record(Placed { pack: Some(Packed { number: self.number, offset }), ..placed }, start);
        Ok(())
    }

    fn add_file(&mut self, placed: Placed, start: Option<Location>, size: u64) -> Result<(), LayoutError> {
        // An empty file has no extent, and any position will do for it.
        let start = start.map_or_else(|| self.out.write(&[]), Ok)?;
        let (version, is_segment) = (&placed.version, placed.length < size);
        let path = self.free_path(version, is_segment.then_some(placed.segment));
        let xattrs = [
            ("s3.key", Some(version.key.clone())),
            ("s3.etag", version.object.as_ref().map(|object| object.etag.clone())),
            ("s3.version-id", version.version_id.clone()),
            ("ltfs.spannedFileOffset", is_segment.then(|| placed.offset.to_string())),
        ];
        let file = Kind::File(File::of_runs([(start, placed.length)]));
        let mut entry = Entry::new(file, ltfs::Time::now());
        entry.times.modified = version.modified.timestamp().into();
        entry.xattrs = xattrs.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        self.out.add(&self.site.path(&path), entry)?;
        self.record(Placed { path, ..placed }, start);
        Ok(())
    }

    fn record(&mut self, placed: Placed, start: Location) {
        let placed = Placed { at: (start.position.partition, start.position.block, start.byte_offset), ..placed };
        seal(&mut self.manifest, &placed);
        self.lines += 1;
        let is_last = |object: &&crate::model::Object| placed.offset + placed.length == object.size;
        self.finished.extend(placed.version.object.as_ref().filter(is_last).map(|object| object.blob));
        self.objects.push(OnTape {
            blob: placed.version.object.map(|object| object.blob).unwrap_or_default(),
            segment: placed.segment,
            offset: placed.offset,
            length: placed.length,
            path: self.site.path(&placed.path),
            pack: placed.pack.map(|pack| self.site.pack_path(pack.number)),
            start,
            synced: (),
        });
    }
}
