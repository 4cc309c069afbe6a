//! What to copy, and the pass over the tape that copies it.

use std::borrow::Cow;
use std::io;

use serde::Serialize;
use tapecore::drive::{DriveError, Tape};
use tapecore::ltfs::{Entry, EntryId, Extent, ExtentReader, Index, Kind, Label, LtfsError};

use crate::cli::output;
use crate::model::Chunk;

const STEP_BYTES: u64 = 4 << 20;

/// Where the files go. `number` tells apart the files that are unfinished at the same time.
pub trait Sink {
    /// A link, or a directory that may exist already.
    fn make(&mut self, path: &str, entry: &Entry) -> io::Result<()>;
    fn begin(&mut self, path: &str, number: usize, length: u64) -> io::Result<()>;
    fn write(&mut self, path: &str, number: usize, offset: u64, data: &[u8]) -> io::Result<()>;
    fn finish(&mut self, path: &str, number: usize, entry: &Entry) -> io::Result<()>;
    fn abandon(&mut self, path: &str, number: usize);
}

pub struct Discard;

pub struct Plan<'a> {
    index: &'a Index,
    /// Each directory comes before what it holds.
    items: Vec<Item>,
}

pub enum Item {
    Entry(EntryId),
    /// It has one extent at most, which the chunks cover unless their checksums are not known.
    Object {
        path: String,
        entry: Box<Entry>,
        chunks: Vec<Chunk>,
        is_segment: bool,
    },
}

#[derive(Default, Serialize)]
pub struct Outcome {
    pub files: u64,
    pub bytes: u64,
    pub problems: Vec<String>,
}

enum Fault {
    /// Costs one file.
    Local(String),
    Fatal(String),
}

#[derive(Debug, thiserror::Error)]
#[error("stopped at {path:?}: {cause}")]
pub struct Stopped {
    path: String,
    cause: String,
}

impl<'a> Plan<'a> {
    pub fn of_tree(index: &'a Index, tops: &[EntryId]) -> Self {
        Self { index, items: tops.iter().flat_map(|top| index.walk(*top)).map(|(id, _)| Item::Entry(id)).collect() }
    }

    pub fn of_items(index: &'a Index, items: Vec<Item>) -> Self {
        Self { index, items }
    }

    /// What the user should know of the files, even if all are copied.
    pub fn remarks(&self) -> impl Iterator<Item = String> {
        (0..self.items.len()).filter_map(|number| {
            let remark = match &self.items[number] {
                Item::Object { is_segment: true, .. } => {
                    "is one segment; `cat` joins it with those of other cartridges"
                }
                _ if self.entry(number).file()?.open_for_write => "was still being written, and may be incomplete",
                _ => return None,
            };
            Some(format!("{:?} {remark}", self.path(number)))
        })
    }

    fn entry(&self, number: usize) -> &Entry {
        match &self.items[number] {
            Item::Entry(id) => self.index.entry(*id),
            Item::Object { entry, .. } => entry,
        }
    }

    fn path(&self, number: usize) -> Cow<'_, str> {
        match &self.items[number] {
            Item::Entry(id) => self.index.path(*id).into(),
            Item::Object { path, .. } => path.into(),
        }
    }

    fn chunks(&self, number: usize) -> &[Chunk] {
        if let Item::Object { chunks, .. } = &self.items[number] { chunks } else { &[] }
    }

    pub fn run(&self, tape: &mut dyn Tape, label: &Label, sink: &mut dyn Sink, verb: &str) -> Result<Outcome, Stopped> {
        let numbers = 0..self.items.len();
        let extents = |number| self.entry(number).file().map_or(&[][..], |file| &file.extents);
        let mut reads: Vec<_> =
            numbers.clone().flat_map(|n| extents(n).iter().map(move |extent| (n, extent))).collect();
        reads.sort_by_key(|(_, extent)| extent.start);
        let bar =
            output::progress_bar(verb, reads.iter().fold(0, |sum, (_, extent)| extent.length.saturating_add(sum)));
        let mut copier = Copier { tape, reader: ExtentReader::new(label.block_bytes), buffer: Vec::new(), sink, bar };
        let mut outcome = Outcome::default();

        // The extents of each file that are still to be read; `None` once the file is done with.
        let mut left: Vec<_> = numbers.clone().map(|number| Some(extents(number).len())).collect();
        let is_bare = |number: &usize| self.entry(*number).file().is_some_and(|file| file.extents.is_empty());
        let bare = numbers.clone().filter(is_bare).map(|number| (number, None));
        for (number, extent) in bare.chain(reads.into_iter().map(|(number, extent)| (number, Some(extent)))) {
            let (Some(count), entry) = (left[number], self.entry(number)) else { continue };
            let (path, length) = (self.path(number), entry.file().map_or(0, |file| file.length));
            let mut step = || {
                if count == extents(number).len() {
                    copier.sink.begin(&path, number, length)?;
                }
                extent.map(|extent| copier.copy(&path, number, extent, self.chunks(number))).transpose()?;
                if count <= 1 {
                    copier.sink.finish(&path, number, entry)?;
                    (outcome.files, outcome.bytes) = (outcome.files + 1, outcome.bytes.saturating_add(length));
                }
                Ok(())
            };
            let result = step();
            left[number] = (result.is_ok() && count > 1).then(|| count - 1);
            if let Err(fault) = result {
                copier.sink.abandon(&path, number);
                outcome.note(&path, fault).inspect_err(|_| self.abandon_begun(&left, copier.sink))?;
            }
        }
        copier.bar.finish_and_clear();

        // Links come after all files, and a directory's time is set after all that changes it.
        let is_link = |number: &usize| matches!(self.entry(*number).kind, Kind::Symlink(_));
        let directories = numbers.clone().filter(|number| self.entry(*number).is_directory());
        for number in numbers.filter(is_link).chain(directories.rev()) {
            let path = self.path(number);
            if let Err(error) = copier.sink.make(&path, self.entry(number)) {
                outcome.note(&path, error.into())?;
            }
        }
        Ok(outcome)
    }

    fn abandon_begun(&self, left: &[Option<usize>], sink: &mut dyn Sink) {
        for (number, count) in left.iter().enumerate() {
            if count.zip(self.entry(number).file()).is_some_and(|(count, file)| count < file.extents.len()) {
                sink.abandon(&self.path(number), number);
            }
        }
    }
}

struct Copier<'a> {
    tape: &'a mut dyn Tape,
    reader: ExtentReader,
    buffer: Vec<u8>,
    sink: &'a mut dyn Sink,
    bar: indicatif::ProgressBar,
}

impl Copier<'_> {
    fn copy(&mut self, path: &str, number: usize, extent: &Extent, chunks: &[Chunk]) -> Result<(), Fault> {
        let (mut done, mut chunks) = (0, chunks.iter());
        while done < extent.length {
            let chunk = chunks.next();
            let length = chunk.map_or(STEP_BYTES, |chunk| chunk.length.into()).min(extent.length - done) as usize;
            self.buffer.resize(self.buffer.len().max(length), 0);
            let data = &mut self.buffer[..length];
            self.reader.read(self.tape, extent.start, done, data)?;
            if let Some(chunk) = chunk.filter(|chunk| !chunk.matches(data)) {
                return Err(Fault::Local(format!("the chunk at byte {} does not match its checksum", chunk.offset)));
            }
            self.sink.write(path, number, extent.file_offset + done, data)?;
            done += length as u64;
            self.bar.inc(length as u64);
        }
        Ok(())
    }
}

impl Outcome {
    fn note(&mut self, path: &str, fault: Fault) -> Result<(), Stopped> {
        match fault {
            Fault::Local(cause) => {
                self.problems.push(format!("{path:?}: {cause}"));
                Ok(())
            }
            Fault::Fatal(cause) => Err(Stopped { path: path.to_owned(), cause }),
        }
    }
}

impl From<LtfsError> for Fault {
    fn from(error: LtfsError) -> Self {
        match error {
            LtfsError::MissingData { .. } | LtfsError::Drive(DriveError::Medium(_)) => Self::Local(error.to_string()),
            _ => Self::Fatal(error.to_string()),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let is_fatal = matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem);
        if is_fatal { Self::Fatal(error.to_string()) } else { Self::Local(error.to_string()) }
    }
}

impl Sink for Discard {
    fn make(&mut self, _: &str, _: &Entry) -> io::Result<()> {
        Ok(())
    }

    fn begin(&mut self, _: &str, _: usize, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn write(&mut self, _: &str, _: usize, _: u64, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn finish(&mut self, _: &str, _: usize, _: &Entry) -> io::Result<()> {
        Ok(())
    }

    fn abandon(&mut self, _: &str, _: usize) {}
}
