//! Checked access to the big-endian fields of bytes that someone else made.

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    #[error("the {what} is cut short: {needed} bytes are needed and {got} came")]
    Short { what: &'static str, needed: usize, got: usize },
    #[error("the {what} is invalid: {why}")]
    Invalid { what: &'static str, why: &'static str },
}

#[derive(Clone, Copy)]
pub(crate) struct Fields<'a> {
    what: &'static str,
    bytes: &'a [u8],
}

impl<'a> Fields<'a> {
    pub fn new(what: &'static str, bytes: &'a [u8]) -> Self {
        Self { what, bytes }
    }

    pub fn all(self) -> &'a [u8] {
        self.bytes
    }

    pub fn invalid(self, why: &'static str) -> ParseError {
        ParseError::Invalid { what: self.what, why }
    }

    pub fn slice(self, offset: usize, length: usize) -> Result<&'a [u8], ParseError> {
        let needed = offset.saturating_add(length);
        self.bytes.get(offset..needed).ok_or(ParseError::Short { what: self.what, needed, got: self.bytes.len() })
    }

    pub fn byte(self, offset: usize) -> Result<u8, ParseError> {
        Ok(self.slice(offset, 1)?[0])
    }

    pub fn flag(self, offset: usize, mask: u8) -> Result<bool, ParseError> {
        Ok(self.byte(offset)? & mask != 0)
    }

    /// A number too wide for 64 bits saturates.
    pub fn number(self, offset: usize, width: usize) -> Result<u64, ParseError> {
        Ok(self.slice(offset, width)?.iter().fold(0u64, |sum, &byte| sum.saturating_mul(256) | u64::from(byte)))
    }

    pub fn word(self, offset: usize) -> Result<u16, ParseError> {
        Ok(self.number(offset, 2)? as u16)
    }

    pub fn size(self, offset: usize, width: usize) -> Result<usize, ParseError> {
        Ok(usize::try_from(self.number(offset, width)?).unwrap_or(usize::MAX))
    }

    /// At most the first `length` bytes.
    pub fn limit(self, length: usize) -> Self {
        Self { bytes: &self.bytes[..length.min(self.bytes.len())], ..self }
    }

    /// Whatever there is from `offset` on.
    pub fn from(self, offset: usize) -> Self {
        Self { bytes: self.bytes.get(offset..).unwrap_or_default(), ..self }
    }

    /// Cut to what the length field at `offset` says follows it.
    pub fn bounded_by(self, offset: usize, width: usize) -> Result<Self, ParseError> {
        Ok(self.limit(self.size(offset, width)?.saturating_add(offset + width)))
    }

    /// Whole entries of one size.
    pub fn chunks(self, size: usize) -> impl Iterator<Item = Fields<'a>> {
        self.bytes.chunks_exact(size).map(move |bytes| Self { bytes, ..self })
    }

    /// Whole entries, each a header of `header` bytes and as many more as `rest` reads from it.
    pub fn entries(
        mut self,
        header: usize,
        rest: impl Fn(Fields<'a>) -> Result<usize, ParseError>,
    ) -> impl Iterator<Item = Fields<'a>> {
        std::iter::from_fn(move || {
            let length = rest(self).ok()?.saturating_add(header);
            let entry = Self { bytes: self.slice(0, length).ok()?, ..self };
            self = self.from(length);
            Some(entry)
        })
    }
}

/// A padded ASCII field, with anything unprintable replaced, so that it is safe in a log or a terminal.
pub(crate) fn text(bytes: &[u8]) -> String {
    let printable = |&byte: &u8| match byte {
        0 => ' ',
        b' '..=b'~' => char::from(byte),
        _ => '?',
    };
    bytes.iter().map(printable).collect::<String>().trim().to_owned()
}
