//! Reads `multipart/form-data` as a stream.

use bytes::{Buf, Bytes, BytesMut};
use memchr::memmem::Finder;

use crate::s3::{Code, Payload, S3Result};

const MAX_BOUNDARY_BYTES: usize = 200;
/// For all of the form but its file.
const MAX_FIELD_BYTES: usize = 64 << 10;

pub struct PartHead {
    /// In lower case.
    pub name: String,
    pub file_name: Option<String>,
}

pub struct Parts {
    payload: Payload,
    buffer: BytesMut,
    /// A line end, two hyphens and the boundary.
    delimiter: Finder<'static>,
    field_bytes: usize,
}

impl Parts {
    pub fn new(content_type: &str, payload: Payload) -> S3Result<Self> {
        let is_form = content_type.to_ascii_lowercase().starts_with("multipart/form-data");
        let boundary = parameter(content_type, "boundary").filter(|it| is_form && it.len() <= MAX_BOUNDARY_BYTES);
        let not_a_form = || Code::PreconditionFailed.because("A POST to a bucket must be multipart/form-data.");
        let delimiter = Finder::new(&format!("\r\n--{}", boundary.ok_or_else(not_a_form)?)).into_owned();
        // The first boundary need not follow a line end, so it is given one.
        Ok(Self { payload, buffer: BytesMut::from("\r\n"), delimiter, field_bytes: 0 })
    }

    /// Skips what is left of this part, and begins the next. `None` at the end of the form.
    pub async fn next_part(&mut self) -> S3Result<Option<PartHead>> {
        self.field().await?;
        self.buffer.advance(self.delimiter.needle().len());
        loop {
            if self.buffer.starts_with(b"--") {
                return Ok(None);
            }
            let end = memchr::memmem::find(&self.buffer, b"\r\n\r\n");
            self.check_room(end.unwrap_or(self.buffer.len()))?;
            if let Some(end) = end {
                self.field_bytes += end + self.delimiter.needle().len();
                return head(&self.buffer.split_to(end + 4)).map(Some).ok_or(Code::MalformedPOSTRequest.into());
            }
            self.fill().await?;
        }
    }

    /// The rest of this part.
    pub async fn field(&mut self) -> S3Result<Vec<u8>> {
        let mut value = Vec::new();
        while let Some(data) = self.data().await? {
            self.check_room(data.len())?;
            self.field_bytes += data.len();
            value.extend_from_slice(&data);
        }
        Ok(value)
    }

    /// More of this part. `None` once its delimiter has come.
    pub async fn data(&mut self) -> S3Result<Option<Bytes>> {
        loop {
            let count = match self.delimiter.find(&self.buffer) {
                Some(0) => return Ok(None),
                Some(count) => count,
                // The end of the buffer may be the start of a delimiter.
                None => self.buffer.len().saturating_sub(self.delimiter.needle().len()),
            };
            if count > 0 {
                return Ok(Some(self.buffer.split_to(count).freeze()));
            }
            self.fill().await?;
        }
    }

    /// Skips the parts that follow the file, as AWS does, and checks that the whole form came.
    pub async fn finish(mut self) -> S3Result<()> {
        while let Some(PartHead { name, .. }) = self.next_part().await? {
            if name == "file" {
                return Err(Code::InvalidArgument.because("A form may have only one file."));
            }
        }
        self.payload.finish().await.map(drop)
    }

    async fn fill(&mut self) -> S3Result<()> {
        let data = self.payload.next().await?.ok_or(Code::MalformedPOSTRequest)?;
        self.buffer.extend_from_slice(&data);
        Ok(())
    }

    fn check_room(&self, more: usize) -> S3Result<()> {
        if self.field_bytes + more > MAX_FIELD_BYTES {
            return Err(Code::MaxPostPreDataLengthExceededError.into());
        }
        Ok(())
    }
}

fn head(text: &[u8]) -> Option<PartHead> {
    let mut headers = str::from_utf8(text).ok()?.lines().filter_map(|line| line.split_once(':'));
    let (_, disposition) = headers.find(|(name, _)| name.eq_ignore_ascii_case("content-disposition"))?;
    let name = parameter(disposition, "name")?.to_ascii_lowercase();
    Some(PartHead { name, file_name: parameter(disposition, "filename").map(str::to_owned) })
}

/// A parameter of a header such as `form-data; name="a;b"`. Browsers percent-encode a quote inside a value.
fn parameter<'a>(header: &'a str, wanted: &str) -> Option<&'a str> {
    let mut rest = header;
    loop {
        let (name, after) = rest.split_once(';')?.1.split_once('=')?;
        let (value, after) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_at(after.find(';').unwrap_or(after.len())),
        };
        if name.trim().eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use axum::body::Body;

    use super::*;
    use crate::s3::Operation;

    const FORM: &str = "--b\r\nContent-Disposition: form-data; name=Key\r\n\r\n\r\n\
        --b\r\ncontent-disposition: form-data; filename=\"x; name=y\"; name=\"file\"\r\nContent-Type: a/b\r\n\r\n\
        \r\n--a\r\n-\r\n--b--\r\n";

    async fn read(form: &str, frame_bytes: usize) -> S3Result<Vec<(String, Option<String>, Vec<u8>)>> {
        let frames: Vec<_> = form.as_bytes().chunks(frame_bytes).map(|it| Ok::<_, Infallible>(it.to_vec())).collect();
        let body = Body::from_stream(futures_util::stream::iter(frames));
        let payload = Payload::new(Operation::PostObject, &mut http::HeaderMap::new(), None, body)?;
        let (mut parts, mut found) = (Parts::new("multipart/form-data; boundary=\"b\"", payload)?, Vec::new());
        while let Some(head) = parts.next_part().await? {
            found.push((head.name, head.file_name, parts.field().await?));
        }
        Ok(found)
    }

    #[tokio::test]
    async fn frames_may_end_anywhere() {
        let file = ("file".to_owned(), Some("x; name=y".to_owned()), b"\r\n--a\r\n-".to_vec());
        for frame_bytes in 1..=FORM.len() {
            assert_eq!(read(FORM, frame_bytes).await.unwrap(), [("key".to_owned(), None, Vec::new()), file.clone()]);
        }
    }

    #[tokio::test]
    async fn a_form_that_is_cut_or_endless_is_refused() {
        for length in 0..FORM.len() - "\r\n".len() {
            assert_eq!(read(&FORM[..length], 5).await.unwrap_err().code, Code::MalformedPOSTRequest);
        }
        let field = "--b\r\nContent-Disposition: form-data; name=a\r\n\r\n\r\n";
        for form in ["x".repeat(1 << 17), format!("--b{}", "x".repeat(1 << 17)), field.repeat(2000)] {
            assert_eq!(read(&form, 4096).await.unwrap_err().code, Code::MaxPostPreDataLengthExceededError);
        }
    }
}
