//! The listings of a bucket, and the parameters that they share.

mod objects;
mod uploads;
mod versions;

use serde::Serialize;

pub(super) use self::objects::objects;
pub(super) use self::uploads::uploads;
pub(super) use self::versions::versions;
use crate::catalog::listing::Selection;
use crate::s3::{Code, Query, S3Result, uri};

const MAX_PAGE: usize = 1000;

/// The length of a page. A larger one is cut down, as on AWS.
pub(super) fn page_length(asked: Option<u64>) -> usize {
    asked.map_or(MAX_PAGE, |asked| asked.min(MAX_PAGE as u64) as usize)
}

struct Parameters<'a> {
    /// Without a marker.
    selection: Selection<'a>,
    url_encoded: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct CommonPrefix {
    prefix: String,
}

impl<'a> Parameters<'a> {
    fn read(query: &'a Query, limit_name: &str) -> S3Result<Self> {
        let url_encoded = match query.get("encoding-type") {
            None | Some("") => false,
            Some(encoding) if encoding.eq_ignore_ascii_case("url") => true,
            Some(_) => return Err(Code::InvalidArgument.because("The only encoding-type is url.")),
        };
        let text = |name| query.get(name).unwrap_or_default();
        let limit = page_length(query.parsed(limit_name)?);
        let selection =
            Selection { prefix: text("prefix"), delimiter: text("delimiter"), limit, ..Selection::default() };
        Ok(Self { selection, url_encoded })
    }

    /// A key or prefix as the client asked to have it.
    fn encode(&self, text: &str) -> String {
        if self.url_encoded { uri::encode_path(text) } else { text.to_owned() }
    }

    fn prefix(&self) -> String {
        self.encode(self.selection.prefix)
    }

    fn delimiter(&self) -> Option<String> {
        Some(self.encode(self.selection.delimiter)).filter(|delimiter| !delimiter.is_empty())
    }

    fn encoding_type(&self) -> Option<&'static str> {
        self.url_encoded.then_some("url")
    }

    fn common_prefixes(&self, prefixes: &[String]) -> Vec<CommonPrefix> {
        prefixes.iter().map(|prefix| CommonPrefix { prefix: self.encode(prefix) }).collect()
    }
}
