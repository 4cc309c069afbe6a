//! Sending an object's bytes, whole or in parts.
//!
//! Each body is read once before its request begins. That gives the sums that sign it, and brings it back from tape
//! while no connection waits. A large one is then read again from the cache, so memory does not grow with its size.

use std::ops::Range;
use std::time::Duration;

use axum::body::Body;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use quick_xml::escape::escape;
use serde::Deserialize;

use super::client::{Answer, Digests, Failure, Request, encode};
use super::transfer::{Transfer, stamp};
use crate::catalog::replica_queue;
use crate::model::{Object, StorageClass};
use crate::objects::ReadError;

const KEPT_IN_MEMORY_BYTES: u64 = 1 << 20;
const MOST_PARTS: u64 = 10_000;
const PARTS_AT_ONCE: usize = 4;
/// A part is tried again after each of these, so that a hiccup does not cost a whole upload.
const PAUSES_SECONDS: [u64; 4] = [1, 2, 5, 15];

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Initiated {
    upload_id: String,
}

impl From<ReadError> for Failure {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Gone | ReadError::ShuttingDown | ReadError::Catalog(_) => Self::Interrupted(error.to_string()),
            _ => Self::Unreadable(error.to_string()),
        }
    }
}

/// An object that came in parts goes in the same parts, which keeps its ETag. Empty for a single PUT.
fn parts(object: &Object, part_size: u64) -> Vec<Range<u64>> {
    let sizes: Vec<u64> = match &object.attributes.parts[..] {
        [] if object.size <= part_size => Vec::new(),
        [] => {
            let size = part_size.max(object.size.div_ceil(MOST_PARTS));
            (0..object.size.div_ceil(size)).map(|number| size.min(object.size - number * size)).collect()
        }
        own => own.iter().map(|part| part.size).collect(),
    };
    sizes.into_iter().scan(0, |end, size| Some(std::mem::replace(end, *end + size)..*end)).collect()
}

impl Transfer<'_> {
    pub(super) async fn upload(&self, object: &Object) -> Result<Answer, Failure> {
        let (headers, parts) = (self.describe(object), parts(object, self.client.config.part_size));
        if parts.is_empty() {
            return self.send_range(self.request(Method::PUT, "").headers(headers), object, 0..object.size).await;
        }
        let begun = self.send(self.request(Method::POST, "uploads=").headers(headers)).await?;
        let Initiated { upload_id } = quick_xml::de::from_reader(&begun.body[..])
            .map_err(|error| Failure::Unavailable(format!("it began an upload without naming it: {error}")))?;
        let (change, noted) = (self.change.clone(), upload_id.clone());
        self.store
            .catalog
            .write(move |tx| async move { replica_queue::note_upload(&tx, &change, &noted).await })
            .await?;

        let query = format!("uploadId={}", encode(&upload_id));
        let sends: Vec<_> =
            (1..).zip(parts).map(|(number, range)| self.send_part(&query, number, object, range)).collect();
        let completed = async {
            let listed: String = stream::iter(sends).buffered(PARTS_AT_ONCE).try_collect().await?;
            let document = format!("<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>");
            self.send(self.request(Method::POST, &query).xml(document)).await
        };
        let completed = completed.await;
        if completed.is_err() {
            // If this fails too, the next attempt sees to it.
            self.abort_upload(&upload_id).await.ok();
        }
        completed
    }

    pub(super) async fn abort_upload(&self, upload_id: &str) -> Result<(), Failure> {
        match self.send(self.request(Method::DELETE, &format!("uploadId={}", encode(upload_id)))).await {
            Ok(_) | Err(Failure::Refused { .. }) => Ok(()),
            Err(failure) => Err(failure),
        }
    }

    /// Gives its element of the completion.
    async fn send_part(
        &self,
        upload: &str,
        number: u32,
        object: &Object,
        range: Range<u64>,
    ) -> Result<String, Failure> {
        let (query, mut pauses) = (format!("partNumber={number}&{upload}"), PAUSES_SECONDS.into_iter());
        loop {
            match (self.send_range(self.request(Method::PUT, &query), object, range.clone()).await, pauses.next()) {
                (Ok(answer), _) => {
                    let etag = escape(answer.header("etag").unwrap_or_default());
                    return Ok(format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"));
                }
                (Err(Failure::Unavailable(_)), Some(seconds)) => tokio::time::sleep(Duration::from_secs(seconds)).await,
                (Err(failure), _) => return Err(failure),
            }
        }
    }

    async fn send_range(&self, request: Request, object: &Object, range: Range<u64>) -> Result<Answer, Failure> {
        let is_small = range.end - range.start <= KEPT_IN_MEMORY_BYTES;
        let (mut reader, mut digests, mut kept) =
            (self.store.read(object, range.clone()).await?, Digests::default(), Vec::new());
        while let Some(data) = reader.next().await? {
            if is_small {
                kept.extend_from_slice(&data);
            }
            let summing = tokio::task::spawn_blocking(move || {
                digests.update(&data);
                digests
            });
            digests = summing.await.map_err(|error| Failure::Interrupted(error.to_string()))?;
        }
        let body = if is_small {
            Body::from(kept)
        } else {
            let (store, again) = (self.store.clone(), self.store.read(object, range).await?);
            Body::from_stream(
                again.into_stream().map(move |data| store.check_catalog().map_err(ReadError::from).and(data)),
            )
        };
        self.send(request.body(digests, body)).await
    }

    fn describe(&self, object: &Object) -> Vec<(String, String)> {
        let attributes = &object.attributes;
        let mut headers: Vec<_> = attributes.headers.clone().into_iter().chain([stamp(self.change.version)]).collect();
        headers.extend(attributes.metadata.iter().map(|(name, value)| (format!("x-amz-meta-{name}"), value.clone())));
        if !attributes.tags.is_empty() {
            let pairs: Vec<_> = attributes.tags.iter().map(|(key, value)| encode(key) + "=" + &encode(value)).collect();
            headers.push(("x-amz-tagging".to_owned(), pairs.join("&")));
        }
        let own_class =
            Some(object.class).filter(|class| *class != StorageClass::Standard).map(|class| class.to_string());
        let class = self.client.config.storage_class.clone().or(own_class);
        headers.extend(class.map(|class| ("x-amz-storage-class".to_owned(), class)));
        headers
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Attributes, Id, Part};

    fn object(size: u64, own_parts: &[u64]) -> Object {
        let parts = own_parts.iter().map(|&size| Part { number: 1, size, checksum: None }).collect();
        let attributes = Attributes { parts, ..Attributes::default() };
        Object { blob: Id(1), size, etag: String::new(), class: StorageClass::Standard, attributes }
    }

    #[test]
    fn parts_cover_the_object_and_are_never_too_many() {
        assert_eq!(parts(&object(10, &[]), 10), []);
        assert_eq!(parts(&object(25, &[]), 10), [0..10, 10..20, 20..25]);
        assert_eq!(parts(&object(9, &[7, 2]), 10), [0..7, 7..9]);
        let many = parts(&object(1_000_001, &[]), 10);
        assert!(many.len() <= 10_000 && many.last().unwrap().end == 1_000_001);
    }
}
