//! GetObject and HeadObject.

use std::collections::BTreeMap;
use std::ops::Range;

use http::{HeaderName, HeaderValue, StatusCode};

use super::call::Call;
use super::conditions::{self, Freshness};
use super::draft::METADATA_PREFIX;
use super::reply::{Reply, http_date};
use super::{body, lifecycle, lock, multipart, range, restore};
use crate::catalog::versions::Entry;
use crate::model::{Checksum, Object, StorageClass};
use crate::objects::TapeState;
use crate::objects::archive_class::check_readable;
use crate::s3::{Code, Operation, Request, Response, S3Result, uri};

/// What a request selects of an object.
struct Selected {
    range: Range<u64>,
    partial: bool,
    /// Of exactly these bytes, since SDKs check it against what they receive.
    checksum: Option<Checksum>,
}

pub(super) async fn object(call: &Call<'_>) -> S3Result<Response> {
    let (request, (entry, object)) = (call.request, call.object()?);
    let stored = shown_headers(request, object)?;
    let reply = Reply::ok()
        .etag(&object.etag)
        .header("last-modified", http_date(entry.version.modified))
        .version(&call.bucket, &entry.version);
    if conditions::check(request, "", &object.etag, entry.version.modified)? == Freshness::NotModified {
        let reply =
            reply.optional("cache-control", stored.get("cache-control")).optional("expires", stored.get("expires"));
        return reply.status(StatusCode::NOT_MODIFIED).empty();
    }
    let restore = call.store.restore_state(entry).await?;
    if request.operation == Operation::GetObject {
        check_readable(object.class, restore)?;
    }

    let Selected { range, partial, checksum } = select(call, entry, object).await?;
    let wants_checksum = request.header("x-amz-checksum-mode").is_some_and(|mode| mode.eq_ignore_ascii_case("ENABLED"));
    let asks_for_part = request.query.has("partNumber");
    let reply = super::replica::show(call, reply, &entry.version).await?;
    let mut reply = describe(reply, object, stored)
        .header("accept-ranges", "bytes")
        .header("content-length", range.end - range.start)
        .checksum(checksum.as_ref().filter(|_| wants_checksum))
        .optional("x-amz-mp-parts-count", Some(entry.part_count).filter(|count| *count > 0 && asks_for_part))
        .optional("x-amz-expiration", lifecycle::expiration(&call.bucket, &entry.version).filter(|_| entry.latest))
        .optional("x-amz-restore", restore.map(restore::header));
    if partial {
        let content_range = format!("bytes {}-{}/{}", range.start, range.end - 1, object.size);
        reply = reply.status(StatusCode::PARTIAL_CONTENT).header("content-range", content_range);
    }
    match request.operation {
        Operation::HeadObject => show_tape_state(call, reply, object).await?.empty(),
        _ if range.is_empty() => reply.empty(),
        _ => body::attach(call, reply.empty()?, object, range).await,
    }
}

async fn show_tape_state(call: &Call<'_>, reply: Reply, object: &Object) -> S3Result<Reply> {
    let (state, barcodes) = call.store.tape_state(object).await?;
    let state = match state {
        TapeState::Pending => "pending",
        TapeState::Partial => "partial",
        TapeState::Safe => "safe",
    };
    let shown = !barcodes.is_empty() && call.request.owner() == call.bucket.owner;
    let barcodes = shown.then(|| barcodes.iter().map(|barcode| uri::encode(barcode)).collect::<Vec<_>>().join(","));
    Ok(reply.header("x-tapewell-tape-state", state).optional("x-tapewell-barcodes", barcodes))
}

async fn select(call: &Call<'_>, entry: &Entry, object: &Object) -> S3Result<Selected> {
    let whole = Selected { range: 0..object.size, partial: false, checksum: object.attributes.checksum.clone() };
    let header = call.request.header("range");
    if call.request.query.has("partNumber") {
        if header.is_some() {
            return Err(Code::InvalidRequest.because("A request cannot have both Range and partNumber."));
        }
        let ordinal = multipart::part_number(call.request)?;
        if entry.part_count == 0 && ordinal == 1 {
            return Ok(Selected { partial: object.size > 0, ..whole });
        }
        let missing =
            || Code::InvalidPartNumber.because(format!("The object's last part is {}.", entry.part_count.max(1)));
        let (start, part) = call.store.part(entry, ordinal).await?.ok_or_else(missing)?;
        let checksum = whole.checksum.zip(part.checksum).map(|(of_object, value)| Checksum { value, ..of_object });
        return Ok(Selected { range: start..start + part.size, partial: part.size > 0, checksum });
    }
    let header = header.filter(|_| conditions::range_applies(call.request, &object.etag, entry.version.modified));
    Ok(match header.map(|header| range::requested(header, object.size)).transpose()?.flatten() {
        Some(range) => Selected { range, partial: true, checksum: None },
        None => whole,
    })
}

/// The stored headers, with those that `response-*` parameters override.
fn shown_headers<'a>(request: &'a Request, object: &'a Object) -> S3Result<BTreeMap<&'a str, &'a str>> {
    let mut headers = BTreeMap::from([("content-type", "binary/octet-stream")]);
    headers.extend(object.attributes.headers.iter().map(|(name, value)| (name.as_str(), value.as_str())));
    for (name, value) in request.query.iter().filter_map(|(name, value)| Some((name.strip_prefix("response-")?, value)))
    {
        if request.identity.is_none() {
            return Err(Code::InvalidRequest.because("Only a signed request may override response headers."));
        }
        if HeaderValue::from_bytes(value.as_bytes()).is_err() {
            return Err(Code::InvalidArgument.because(format!("The value of response-{name} has a control character.")));
        }
        headers.insert(name, value);
    }
    Ok(headers)
}

fn describe(mut reply: Reply, object: &Object, stored: BTreeMap<&str, &str>) -> Reply {
    let stored = stored.into_iter().map(|(name, value)| (name.to_owned(), value));
    let metadata = object.attributes.metadata.iter().map(|(name, value)| ([METADATA_PREFIX, name].concat(), &**value));
    // A record that was imported from tape may hold text that no header can, and its data must still be readable.
    let (fit, unfit): (Vec<_>, Vec<_>) = stored.chain(metadata).partition(|(name, value)| {
        HeaderName::try_from(name).is_ok() && HeaderValue::from_bytes(value.as_bytes()).is_ok()
    });
    for (name, value) in fit {
        reply = reply.header(&name, value);
    }
    lock::show(reply, &object.attributes)
        .optional("x-amz-tagging-count", Some(object.attributes.tags.len()).filter(|count| *count > 0))
        .optional("x-amz-missing-meta", Some(unfit.len()).filter(|count| *count > 0))
        .optional("x-amz-storage-class", Some(object.class).filter(|class| *class != StorageClass::Standard))
}
