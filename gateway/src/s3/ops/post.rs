//! PostObject, once `form` has turned the form into a request.

use http::StatusCode;
use reqwest::Url;
use serde::Serialize;

use super::call::Call;
use super::put;
use super::reply::quoted;
use crate::s3::form::Form;
use crate::s3::{Code, Payload, Response, S3Result, xml};

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Posted<'a> {
    location: &'a str,
    bucket: &'a str,
    key: &'a str,
    #[serde(rename = "ETag")]
    etag: &'a str,
}

pub(super) async fn object(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let form = call.request.extensions.get::<Form>().ok_or(Code::MalformedPOSTRequest)?;
    let (etag, reply) = put::store(call, payload).await?;
    let (bucket, key, location) = (call.bucket.name.as_str(), call.request.key.as_str(), call.request.object_url());
    let etag = quoted(&etag);
    let redirect = form.redirect.as_deref().and_then(|url| Url::parse(url).ok());
    if let Some(mut url) = redirect.filter(|url| matches!(url.scheme(), "http" | "https")) {
        url.query_pairs_mut().extend_pairs([("bucket", bucket), ("key", key), ("etag", &etag)]);
        return reply.status(StatusCode::SEE_OTHER).header("location", url).empty();
    }
    let reply = reply.header("location", &location);
    match form.status.as_deref() {
        Some("200") => reply.empty(),
        Some("201") => {
            let posted = Posted { location: &location, bucket, key, etag: &etag };
            // AWS gives this one no namespace, and the pages that read it expect none.
            let document = xml::document(&xml::plain_element("PostResponse", &posted)?);
            reply.status(StatusCode::CREATED).header("content-type", "application/xml").body(document.into_body())
        }
        _ => reply.status(StatusCode::NO_CONTENT).empty(),
    }
}
