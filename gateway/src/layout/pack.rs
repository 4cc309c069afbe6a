//! Packs: POSIX pax archives of small objects.

use tapecore::ltfs::{Appender, File, Location, LtfsError};
use tar::{EntryType, Header};

use crate::model::Time;

const BLOCK_BYTES: usize = 512;
pub(super) const TRAILER_BYTES: u64 = 2 * BLOCK_BYTES as u64;
/// A member is gathered in memory first, so that a source that fails cannot leave half of one in the archive.
pub(super) const MAX_MEMBER_BYTES: u64 = 64 << 20;

/// The archive of one batch. Other files may be written between its members, never within one.
#[derive(Default)]
pub(super) struct Pack {
    runs: Vec<(Location, u64)>,
    length: u64,
}

impl Pack {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn extent_count(&self) -> u64 {
        self.runs.len() as u64
    }

    /// Returns where the member's bytes begin, on tape and in the archive.
    pub fn add(
        &mut self,
        out: &mut Appender<'_>,
        header: &[u8],
        chunks: &[impl AsRef<[u8]>],
    ) -> Result<(Location, u64), LtfsError> {
        let start = self.write(out, header)?.advanced(header.len() as u64, out.label().block_bytes);
        let offset = self.length;
        for chunk in chunks {
            self.write(out, chunk.as_ref())?;
        }
        let padding = self.length.next_multiple_of(BLOCK_BYTES as u64) - self.length;
        self.write(out, &[0; BLOCK_BYTES][..padding as usize])?;
        Ok((start, offset))
    }

    pub fn finish(mut self, out: &mut Appender<'_>) -> Result<File, LtfsError> {
        self.write(out, &[0; TRAILER_BYTES as usize])?;
        Ok(File::of_runs(self.runs))
    }

    fn write(&mut self, out: &mut Appender<'_>, data: &[u8]) -> Result<Location, LtfsError> {
        let at = out.write(data)?;
        match self.runs.last_mut() {
            Some((start, length)) if start.advanced(*length, out.label().block_bytes) == at => {
                *length += data.len() as u64;
            }
            _ => self.runs.push((at, data.len() as u64)),
        }
        self.length += data.len() as u64;
        Ok(at)
    }
}

/// All that precedes a member's bytes. Only a path that a ustar header cannot hold costs an extended header.
pub(super) fn member_header(path: &str, size: u64, modified: Time) -> Vec<u8> {
    let seconds = (modified.0 / 1000).clamp(0, (1 << 33) - 1) as u64;
    let header = |kind, (prefix, name): (&str, &str), size| {
        let mut header = Header::new_ustar();
        if let Some(fields) = header.as_ustar_mut() {
            fields.prefix[..prefix.len()].copy_from_slice(prefix.as_bytes());
            fields.name[..name.len()].copy_from_slice(name.as_bytes());
        }
        header.set_entry_type(kind);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(seconds);
        header.set_size(size);
        header.set_cksum();
        header.as_bytes().to_vec()
    };
    if let Some(fields) = split_for_ustar(path) {
        return header(EntryType::Regular, fields, size);
    }
    // A record's length counts its own digits.
    let rest = format!(" path={path}\n");
    let length =
        (1..).map(|digits| rest.len() + digits).find(|length| length.to_string().len() + rest.len() == *length);
    let record = format!("{}{rest}", length.unwrap_or_default());
    let mut bytes = header(EntryType::XHeader, ("", "PaxHeader"), record.len() as u64);
    bytes.extend(record.bytes());
    bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
    // Some readers take a name that ends in a slash for a directory.
    let fallback = path[..path.floor_char_boundary(100)].trim_end_matches('/');
    bytes.extend(header(EntryType::Regular, ("", fallback), size));
    bytes
}

fn split_for_ustar(path: &str) -> Option<(&str, &str)> {
    let mut splits = path.match_indices('/').map(|(slash, _)| (&path[..slash], &path[slash + 1..]));
    splits.find(|(prefix, name)| prefix.len() <= 155 && name.len() <= 100).filter(|_| path.is_ascii())
}
