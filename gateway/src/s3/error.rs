//! An S3 error and the response that carries it.

use std::borrow::Cow;
use std::fmt;

use http::{HeaderName, HeaderValue};

use super::{Code, RequestId, Response, xml};

pub type S3Result<T> = Result<T, S3Error>;

#[derive(Debug, Clone, thiserror::Error)]
#[error("{}: {message}", code.name())]
pub struct S3Error {
    pub code: Code,
    pub message: Cow<'static, str>,
    details: Vec<(&'static str, String)>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Code {
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> S3Error {
        S3Error { code: self, message: message.into(), details: Vec::new(), headers: Vec::new() }
    }
}

impl From<Code> for S3Error {
    fn from(code: Code) -> Self {
        code.because(code.usual_message())
    }
}

/// Lets a handler end a response builder with `?`.
impl From<http::Error> for S3Error {
    fn from(error: http::Error) -> Self {
        Self::internal(error)
    }
}

impl S3Error {
    /// Logs the cause, which may name files or SQL, and keeps it from the client.
    pub fn internal(cause: impl fmt::Debug) -> Self {
        tracing::error!(?cause, "request failed");
        Code::InternalError.into()
    }

    /// Adds an element to the XML body, such as `Key` or `StorageClass`.
    pub fn with_detail(mut self, element: &'static str, text: impl ToString) -> Self {
        self.details.push((element, text.to_string()));
        self
    }

    /// Adds a response header, such as `x-amz-delete-marker`. `name` is in lower case.
    pub fn with_header(mut self, name: &'static str, value: impl ToString) -> Self {
        let value = HeaderValue::from_bytes(value.to_string().as_bytes());
        self.headers.extend(value.ok().map(|value| (HeaderName::from_static(name), value)));
        self
    }

    /// The `Error` element alone, for a response whose status and XML declaration have already gone out.
    pub fn element(&self, request_id: RequestId) -> String {
        let request_id = request_id.to_string();
        let details = self.details.iter().map(|(element, text)| (*element, text.as_str()));
        let fields = [("Code", self.code.name()), ("Message", &self.message)].into_iter().chain(details);
        let fields = fields.chain([("RequestId", request_id.as_str())]);
        let fields: String = fields.map(|(name, text)| format!("<{name}>{}</{name}>", xml::escape(text))).collect();
        format!("<Error>{fields}</Error>")
    }

    pub fn into_response(self, request_id: RequestId) -> Response {
        let mut response = xml::document(&self.element(request_id));
        *response.status_mut() = self.code.status();
        response.headers_mut().extend(self.headers);
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn user_text_in_an_error_stays_text() {
        let id = RequestId::next();
        let element = Code::NoSuchKey.because("no <b>").with_detail("Key", "a&\u{1}\r").element(id);
        let expected = "<Code>NoSuchKey</Code><Message>no &lt;b&gt;</Message><Key>a&amp;&#x1;&#xD;</Key>";
        assert_eq!(element, format!("<Error>{expected}<RequestId>{id}</RequestId></Error>"));
    }
}
