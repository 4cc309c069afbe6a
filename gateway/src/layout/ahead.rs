//! Writing an object's bytes before it exists. Unless a later batch adopts them, no index ever names them.

use bytes::Bytes;
use tapecore::drive::Tape;
use tapecore::ltfs::{Location, Volume};

use super::LayoutError;

/// For the object's entries in the index and the manifest.
const RECORD_BYTES: u64 = 128 << 10;

/// All of an object, as one extent.
#[derive(Debug)]
pub struct WrittenAhead {
    pub(super) start: Location,
    pub(super) length: u64,
}

/// `None` if the cartridge lacks room for all `size` bytes, or if `chunks` ends before them.
pub fn write_ahead(
    volume: &mut Volume,
    tape: &mut dyn Tape,
    size: u64,
    mut chunks: impl Iterator<Item = Bytes>,
) -> Result<Option<WrittenAhead>, LayoutError> {
    let mut out = volume.appender(tape)?;
    let (mut start, mut length) = (None, 0);
    while length < size && out.room(RECORD_BYTES) >= size - length {
        let Some(data) = chunks.next() else { break };
        start.get_or_insert(out.write(&data)?);
        length += data.len() as u64;
    }
    out.end_run()?;
    Ok(start.filter(|_| length == size).map(|start| WrittenAhead { start, length }))
}
