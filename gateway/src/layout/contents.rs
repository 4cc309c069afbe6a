//! Reading all that a site's manifests say of one volume.

use std::io::BufReader;

use tapecore::drive::{DriveError, Tape};
use tapecore::ltfs::{ExtentReader, LtfsError, Volume};

use super::Site;
use super::manifest::{Header, Line, ManifestError, Reader};
use super::site::ManifestFile;

const BUFFER_BYTES: usize = 1 << 20;
const MOST_PROBLEMS: usize = 20;

#[derive(Debug, Default)]
pub struct Contents {
    /// That of the last manifest that could be read.
    pub header: Option<Header>,
    /// What could not be read. Only the first few are named.
    pub problems: Vec<String>,
    /// Whether lines are lost, and not only one of two copies of them.
    pub has_loss: bool,
}

impl Site {
    /// Hands `visit` every line that can be read, some perhaps twice. Only a failure of the drive, or of `visit`, ends it.
    pub fn read_manifests<E: From<LtfsError>>(
        self,
        tape: &mut dyn Tape,
        volume: &Volume,
        mut visit: impl FnMut(&Header, Line) -> Result<(), E>,
    ) -> Result<Contents, E> {
        let mut contents = Contents::default();
        let mut pending = self.manifests(volume.index());
        // From the newest back, since a sound closing manifest makes all before it needless.
        let mut batches = Vec::new();
        while let Some(manifest) = pending.pop() {
            if !manifest.is_closing {
                batches.push(manifest);
            } else if contents.read(tape, volume, self, &manifest, &mut visit)? {
                break;
            }
        }
        for manifest in batches.iter().rev() {
            contents.has_loss |= !contents.read(tape, volume, self, manifest, &mut visit)?;
        }
        Ok(contents)
    }
}

impl Contents {
    /// True if the manifest is sound.
    fn read<E: From<LtfsError>>(
        &mut self,
        tape: &mut dyn Tape,
        volume: &Volume,
        site: Site,
        manifest: &ManifestFile<'_>,
        visit: &mut impl FnMut(&Header, Line) -> Result<(), E>,
    ) -> Result<bool, E> {
        let mut blocks = ExtentReader::new(volume.label().block_bytes);
        let source = BufReader::with_capacity(BUFFER_BYTES, blocks.open(tape, manifest.file));
        let reader = match Reader::new(source) {
            Ok(reader) => reader,
            Err(error) => return Ok(self.note(manifest, error)?),
        };
        let header = reader.header().clone();
        // Its positions are those of the volume that it was written on.
        if (header.volume, header.stamp.site) != (volume.label().uuid, site.0) {
            return Ok(self.note(manifest, ManifestError::Copied)?);
        }
        let mut is_sound = true;
        for line in reader {
            match line {
                Ok(line) => visit(&header, line)?,
                Err(error) => is_sound = self.note(manifest, error)?,
            }
        }
        let rank = |header: &Header| (header.stamp.batch, header.closing);
        if self.header.as_ref().is_none_or(|last| rank(last) <= rank(&header)) {
            self.header = Some(header);
        }
        Ok(is_sound)
    }

    /// Always false, unless the drive is at fault.
    fn note(&mut self, manifest: &ManifestFile<'_>, error: ManifestError) -> Result<bool, LtfsError> {
        if let ManifestError::Read(error) = &error
            && let Some(LtfsError::Drive(failure)) = error.get_ref().and_then(|inner| inner.downcast_ref())
            && !matches!(failure, DriveError::Medium(_))
        {
            return Err(failure.clone().into());
        }
        if self.problems.len() < MOST_PROBLEMS {
            self.problems.push(format!("manifest {}: {error}", manifest.path.rsplit('/').next().unwrap_or_default()));
        }
        Ok(false)
    }
}
