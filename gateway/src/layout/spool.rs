//! Copies on disk of an open volume's manifests, which save a seek for each. Any of them may be deleted at any time.

use std::fs;
use std::io::{self, BufReader, Seek};
use std::path::{Path, PathBuf};

use tapecore::drive::Tape;
use tapecore::ltfs::{ExtentReader, Label};

use super::LayoutError;
use super::manifest::{self, ManifestError};
use super::site::ManifestFile;

const BUFFER_BYTES: usize = 1 << 20;

pub(super) struct Spool {
    pub directory: PathBuf,
    block_bytes: u32,
}

impl Spool {
    pub fn new(scratch: &Path, label: &Label) -> Self {
        Self { directory: scratch.join(label.uuid.to_string()), block_bytes: label.block_bytes }
    }

    fn path(&self, number: u64) -> PathBuf {
        self.directory.join(format!("{number}.jsonl"))
    }

    /// Needs no fsync and may fail: a copy is checked before it is used, and the tape has the original.
    pub fn keep(&self, number: u64, manifest: &[u8]) {
        if let Err(error) = fs::create_dir_all(&self.directory).and_then(|()| fs::write(self.path(number), manifest)) {
            tracing::debug!(%error, "a manifest was not copied to disk");
        }
    }

    /// Makes sure of a sound copy, reading the tape if need be.
    pub fn fetch(&self, tape: &mut dyn Tape, original: &ManifestFile<'_>) -> Result<(), LayoutError> {
        let path = self.path(original.number);
        let is_as_long = fs::metadata(&path).is_ok_and(|copy| copy.len() == original.file.length);
        if is_as_long && verify(&fs::File::open(&path)?).is_ok() {
            return Ok(());
        }
        fs::create_dir_all(&self.directory)?;
        let mut copy = fs::File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
        let mut reader = ExtentReader::new(self.block_bytes);
        io::copy(&mut BufReader::with_capacity(BUFFER_BYTES, reader.open(tape, original.file)), &mut copy)?;
        copy.rewind()?;
        verify(&copy).map_err(|cause| LayoutError::Manifest { path: original.path.clone(), cause })
    }

    /// Reads a copy that [`Self::fetch`] has made.
    pub fn open(&self, number: u64) -> Result<manifest::Reader<BufReader<fs::File>>, ManifestError> {
        manifest::Reader::new(BufReader::with_capacity(BUFFER_BYTES, fs::File::open(self.path(number))?))
    }

    pub fn discard(&self) {
        if let Err(error) = fs::remove_dir_all(&self.directory) {
            tracing::debug!(%error, "the copies of manifests were not removed");
        }
    }
}

fn verify(copy: &fs::File) -> Result<(), ManifestError> {
    let mut reader = manifest::Reader::new(BufReader::with_capacity(BUFFER_BYTES, copy))?;
    while reader.next_sealed().transpose()?.is_some() {}
    Ok(())
}
