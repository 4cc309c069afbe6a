//! Percent-encoding, and the query string.

use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Code, S3Result};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

/// Encodes all but letters, digits and `-_.~`.
pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Like [`encode`], but leaves `/`.
pub fn encode_path(text: &str) -> String {
    utf8_percent_encode(text, RESERVED_IN_PATH).to_string()
}

/// Undoes percent-encoding and nothing else: `+` stays, and so do `//` and `..`.
pub fn decode(text: &str) -> S3Result<String> {
    let is_escape = |rest: &str| rest.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    if !text.split('%').skip(1).all(is_escape) {
        return Err(Code::InvalidURI.into());
    }
    Ok(percent_decode_str(text).decode_utf8().map_err(|_| Code::InvalidURI)?.into_owned())
}

/// Decoded parameters in the order sent. One without a value has the empty string.
#[derive(Debug, Clone, Default)]
pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn parse(text: &str) -> S3Result<Self> {
        let pairs = text.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let pair = pair.replace('+', " ");
            let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
            Ok((decode(name)?, decode(value)?))
        });
        pairs.collect::<S3Result<_>>().map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(candidate, _)| *candidate == name).map(|(_, value)| value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// A value that does not parse is an `InvalidArgument`.
    pub fn parsed<T: FromStr>(&self, name: &str) -> S3Result<Option<T>> {
        self.get(name).map(|value| parse_argument(name, value)).transpose()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

pub(super) fn parse_argument<T: FromStr>(name: &str, value: &str) -> S3Result<T> {
    value.parse().map_err(|_| {
        let error = Code::InvalidArgument.because(format!("The value of {name} is not valid."));
        error.with_detail("ArgumentName", name).with_detail("ArgumentValue", value)
    })
}
