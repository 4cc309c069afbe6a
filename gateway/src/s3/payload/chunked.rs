//! The `aws-chunked` framing: `<hex size>[;chunk-signature=<hex>]\r\n<data>\r\n` for each chunk, a last chunk of size
//! zero with no data, then the lines of the trailer.

use bytes::{Buf, Bytes};

use super::hashing::Input;
use crate::s3::{Code, S3Error, S3Result};

/// Bounds a chunk's first line, and the whole trailer. A chunk's data needs no bound, since it is never buffered.
const MAX_TEXT_BYTES: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub struct Framing {
    pub signed: bool,
    pub trailer: bool,
}

#[derive(Debug, Default)]
pub struct Trailer {
    /// Names are in lower case.
    pub fields: Vec<(String, String)>,
    pub signature: Option<String>,
}

enum State {
    Size,
    Data { left: u64 },
    DataEnd,
    Trailer,
}

pub struct Decoder {
    framing: Framing,
    state: State,
    text: Vec<u8>,
    /// Of the chunk being read.
    signature: Option<String>,
}

fn malformed(cause: &str) -> S3Error {
    Code::IncompleteBody.because(format!("The aws-chunked body is malformed: {cause}."))
}

impl Decoder {
    pub fn new(framing: Framing) -> Self {
        Self { framing, state: State::Size, text: Vec::new(), signature: None }
    }

    /// Takes from the front of `input`. Returns `None` once that is empty.
    pub fn decode(&mut self, input: &mut Bytes) -> S3Result<Option<Input>> {
        while !input.is_empty() {
            match &mut self.state {
                State::Data { left } => {
                    let data = input.split_to((input.len() as u64).min(*left) as usize);
                    *left -= data.len() as u64;
                    if *left == 0 {
                        self.state = State::DataEnd;
                    }
                    return Ok(Some(Input::Data(data)));
                }
                State::Trailer => self.gather(input, input.len())?,
                State::Size | State::DataEnd => {
                    let line_end = input.iter().position(|byte| *byte == b'\n');
                    self.gather(input, line_end.map_or(input.len(), |end| end + 1))?;
                    if line_end.is_some()
                        && let Some(signature) = self.end_line()?
                    {
                        return Ok(Some(Input::ChunkEnd { signature }));
                    }
                }
            }
        }
        Ok(None)
    }

    fn gather(&mut self, input: &mut Bytes, count: usize) -> S3Result<()> {
        if self.text.len() + count > MAX_TEXT_BYTES {
            return Err(malformed("a chunk's size line or the trailer is too long"));
        }
        self.text.extend_from_slice(&input[..count]);
        input.advance(count);
        Ok(())
    }

    /// Returns the signature of the chunk that this line completes, if it does.
    fn end_line(&mut self) -> S3Result<Option<String>> {
        let text = std::mem::take(&mut self.text);
        let line = str::from_utf8(&text).ok().and_then(|line| line.strip_suffix("\r\n"));
        if let State::DataEnd = self.state {
            if line != Some("") {
                return Err(malformed("a chunk does not have its declared size"));
            }
            self.state = State::Size;
            return Ok(self.signature.take());
        }
        let line = line.unwrap_or_default();
        let (size, extension) = line.split_once(';').unwrap_or((line, ""));
        let size = u64::from_str_radix(size, 16).map_err(|_| malformed("a chunk's size is not hexadecimal"))?;
        if self.framing.signed {
            let signature = extension.strip_prefix("chunk-signature=");
            self.signature = Some(signature.ok_or_else(|| malformed("a chunk has no signature"))?.to_owned());
        }
        self.state = if size == 0 { State::Trailer } else { State::Data { left: size } };
        Ok(self.signature.take_if(|_| size == 0))
    }

    pub fn finish(self) -> S3Result<Trailer> {
        let State::Trailer = self.state else {
            return Err(malformed("it ends before its last chunk"));
        };
        let mut trailer = Trailer::default();
        let text = str::from_utf8(&self.text).map_err(|_| Code::MalformedTrailerError)?;
        // Clients differ in their line ends here, and in the blank lines around the signature.
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let (name, value) = line.split_once(':').ok_or(Code::MalformedTrailerError)?;
            match (name.to_ascii_lowercase(), value.trim().to_owned()) {
                (name, value) if name == "x-amz-trailer-signature" => trailer.signature = Some(value),
                field => trailer.fields.push(field),
            }
        }
        Ok(trailer)
    }
}
