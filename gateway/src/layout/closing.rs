//! The closing manifest: all of a volume's manifests in one file, so that a rebuild needs one seek.

use std::path::Path;

use tapecore::drive::Tape;
use tapecore::ltfs::{self, Entry, File, Kind, Volume};

use super::manifest::{End, Header, seal};
use super::spool::Spool;
use super::{LayoutError, Site, Stamp};

/// Writes the closing manifest and one index. Returns false if none was needed or none fits, which loses nothing: the
/// manifests of the batches say the same.
pub fn close(volume: &mut Volume, tape: &mut dyn Tape, stamp: &Stamp, scratch: &Path) -> Result<bool, LayoutError> {
    let spool = Spool::new(scratch, volume.label());
    let written = write(volume, tape, stamp, &spool);
    spool.discard();
    written
}

fn write(volume: &mut Volume, tape: &mut dyn Tape, stamp: &Stamp, spool: &Spool) -> Result<bool, LayoutError> {
    let site = Site(stamp.site);
    let manifests = site.current_manifests(volume.index());
    // A lone manifest is one seek already.
    if manifests.len() < 2 {
        return Ok(false);
    }
    manifests.iter().try_for_each(|manifest| spool.fetch(tape, manifest))?;
    let most_bytes: u64 = manifests.iter().map(|manifest| manifest.file.length).sum();
    let sources: Vec<_> = manifests.into_iter().map(|manifest| (manifest.number, manifest.path)).collect();
    let path = site.manifest_path(site.next_number(volume.index(), stamp.batch), true);

    let mut text = Vec::new();
    seal(&mut text, &Header::new(stamp, volume.label().uuid, true));
    let mut out = volume.appender(tape)?;
    if out.final_room() < most_bytes + text.len() as u64 {
        return Ok(false);
    }
    let start = out.write(&text)?;
    let (mut length, mut lines) = (text.len() as u64, 0);
    for (number, path) in sources {
        let unreadable = |cause| LayoutError::Manifest { path: path.clone(), cause };
        let mut reader = spool.open(number).map_err(unreadable)?;
        while let Some(line) = reader.next_sealed().transpose().map_err(unreadable)? {
            out.write(line)?;
            (length, lines) = (length + line.len() as u64, lines + 1);
        }
    }
    text.clear();
    seal(&mut text, &End { lines });
    out.write(&text)?;
    let file = File::of_runs([(start, length + text.len() as u64)]);
    out.add(&path, Entry::new(Kind::File(file), ltfs::Time::now()))?;
    out.sync()?;
    Ok(true)
}
