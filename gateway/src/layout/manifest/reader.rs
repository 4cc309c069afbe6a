//! Reading a manifest line by line. A bad line is reported and the rest is still read.

use std::io::{self, BufRead, Read};

use serde::Deserialize;

use super::line::is_sealed;
use super::{End, FORMAT, Header, Line, MAX_LINE_BYTES, Placed, VERSION, check};

const MAX_HEADER_BYTES: usize = 1 << 20;
/// A file that is no manifest at all is given up after this many bad lines in a row.
const MAX_BAD_RUN: u32 = 1000;

#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error(transparent)]
    Read(#[from] io::Error),
    #[error("it does not begin with a manifest header")]
    NoHeader,
    #[error("it has format version {0}, which only a newer Tapewell can read")]
    Newer(u64),
    #[error("it was written on another volume, or by another site")]
    Copied,
    #[error("line {number} is bad: {cause}")]
    BadLine { number: u64, cause: String },
    #[error("it is cut short after line {0}")]
    CutShort(u64),
}

/// Yields the lines between the header and the end. Only after [`ManifestError::BadLine`] may more follow.
pub struct Reader<R> {
    source: R,
    header: Header,
    line: Vec<u8>,
    number: u64,
    bad_run: u32,
    has_ended: bool,
}

impl<R: BufRead> Reader<R> {
    pub fn new(mut source: R) -> Result<Self, ManifestError> {
        /// The members that every version's header has.
        #[derive(Deserialize)]
        struct Marker {
            format: String,
            version: u64,
        }
        let mut line = Vec::new();
        (&mut source).take(MAX_HEADER_BYTES as u64).read_until(b'\n', &mut line)?;
        let marker = serde_json::from_slice::<Marker>(&line).ok().filter(|marker| marker.format == FORMAT);
        match marker.ok_or(ManifestError::NoHeader)?.version {
            newer if newer > VERSION.into() => return Err(ManifestError::Newer(newer)),
            _ if !is_sealed(line.trim_ascii_end()) => return Err(bad(1, "its checksum is wrong")),
            _ => {}
        }
        let header = serde_json::from_slice(&line).map_err(|error| bad(1, error))?;
        check::header(&header).map_err(|cause| bad(1, cause))?;
        Ok(Self { source, header, line, number: 1, bad_run: 0, has_ended: false })
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The next line as it is stored, with its newline, once its checksum is found right.
    pub fn next_sealed(&mut self) -> Option<Result<&[u8], ManifestError>> {
        // Any return but those of a line ends the manifest.
        if std::mem::replace(&mut self.has_ended, true) {
            return None;
        }
        self.line.clear();
        if let Err(error) = (&mut self.source).take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut self.line) {
            return Some(Err(error.into()));
        }
        if self.line.len() == MAX_LINE_BYTES && !self.line.ends_with(b"\n") {
            return Some(Err(bad(self.number + 1, "it has no end")));
        }
        let Some(content) = self.line.strip_suffix(b"\n").filter(|_| self.bad_run < MAX_BAD_RUN) else {
            return Some(Err(ManifestError::CutShort(self.number)));
        };
        self.number += 1;
        if !is_sealed(content) {
            (self.has_ended, self.bad_run) = (false, self.bad_run + 1);
            return Some(Err(bad(self.number, "its checksum is wrong")));
        }
        if content.starts_with(br#"{"type":"end""#) {
            let is_right = serde_json::from_slice::<End>(content).is_ok_and(|end| end.lines == self.number - 2);
            return (!is_right).then(|| Err(bad(self.number, "the count of lines is wrong")));
        }
        (self.has_ended, self.bad_run) = (false, 0);
        Some(Ok(&self.line))
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Line, ManifestError>;

    fn next(&mut self) -> Option<Self::Item> {
        let parsed = self.next_sealed()?.map(parse);
        Some(parsed.and_then(|line| line.map_err(|cause| bad(self.number, cause))))
    }
}

fn parse(line: &[u8]) -> Result<Line, String> {
    if line.starts_with(br#"{"type":"object""#) {
        let placed: Box<Placed> = serde_json::from_slice(line).map_err(|error| error.to_string())?;
        placed.check()?;
        return Ok(Line::Object(placed));
    }
    let change = serde_json::from_slice(line).map_err(|error| error.to_string())?;
    check::change(&change)?;
    Ok(Line::Change(change))
}

/// A cause may quote the line, so it is shortened and made safe to show.
fn bad(number: u64, cause: impl ToString) -> ManifestError {
    let shown = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    ManifestError::BadLine { number, cause: cause.to_string().chars().take(200).map(shown).collect() }
}
