//! Multipart uploads. Each part is a blob of its own until completion joins them, which copies nothing.

use std::collections::HashSet;

use md5::{Digest, Md5};

use super::buckets::BucketRef;
use super::key_write::KeyWrite;
use super::{Draft, ObjectError, Store, token};
use crate::cache::{CacheError, Staged};
use crate::catalog::uploads::{self, UploadedPart};
use crate::catalog::{Tx, blobs, damage, versions};
use crate::model::{Attributes, Bucket, Checksum, ChecksumAlgorithm, ChecksumKind, Id, Part, Time, Upload, Version};

pub(crate) const MAX_PARTS: u32 = 10_000;
const MIN_PART_BYTES: u64 = 5 << 20;
const PAGE: usize = 1000;

/// A part as the client names it to complete an upload.
#[derive(Debug, Clone)]
pub(crate) struct NamedPart {
    pub(crate) number: u32,
    /// Without quotes.
    pub(crate) etag: String,
    pub(crate) checksum: Option<(ChecksumAlgorithm, String)>,
}

impl Store {
    pub(crate) async fn create_upload(
        &self,
        bucket: &Bucket,
        draft: Draft,
        checksum: Option<(ChecksumAlgorithm, ChecksumKind)>,
    ) -> Result<Upload, ObjectError> {
        let (bucket, Draft { key, owner, class, attributes, .. }) = (BucketRef::from(bucket), draft);
        let create = async move |tx: Tx| {
            let (bucket_id, id, initiated) = (bucket.load(&tx).await?.id, tx.next_id(), tx.clock().stamp());
            let upload =
                Upload { id, upload_id: token::of(id), bucket_id, key, owner, initiated, class, attributes, checksum };
            uploads::insert(&tx, &upload).await?;
            Ok(upload)
        };
        self.catalog.write(create).await
    }

    pub(crate) async fn upload(&self, bucket: &Bucket, key: &str, upload_id: &str) -> Result<Upload, ObjectError> {
        let id = token::id_in(upload_id).ok_or(ObjectError::NoSuchUpload)?;
        let upload = uploads::get(self.catalog.read(), bucket.id, key, id).await?;
        upload.filter(|upload| upload.upload_id == upload_id).ok_or(ObjectError::NoSuchUpload)
    }

    /// Adds a part, in place of any that has its number. If it was copied from a version of the same key, `source` is
    /// that version's blob and the part's offset in it.
    pub(crate) async fn put_part(
        &self,
        upload: Upload,
        number: u32,
        staged: Staged,
        etag: String,
        checksum: Option<Checksum>,
        source: Option<(Id, u64)>,
    ) -> Result<UploadedPart, ObjectError> {
        let (source_blob, source_offset) = source.unzip();
        let (checksum_algorithm, checksum) = checksum.map(|checksum| (checksum.algorithm, checksum.value)).unzip();
        let put = async move |tx: Tx| {
            uploads::get(&tx, upload.bucket_id, &upload.key, upload.id).await?.ok_or(ObjectError::NoSuchUpload)?;
            let size = staged.size();
            let blob = staged.record(&tx).await?;
            let part = UploadedPart {
                number,
                blob,
                size,
                etag,
                checksum_algorithm,
                checksum,
                modified: Time::now(),
                source_blob,
                source_offset,
            };
            if let Some(replaced) = uploads::put_part(&tx, upload.id, &part).await? {
                blobs::release(&tx, replaced).await?;
            }
            Ok(part)
        };
        self.catalog.write(put).await
    }

    /// The cause of a full cache, if it is this upload. Waiting will not help then, since parts never go to tape.
    pub(crate) async fn blame_for_full_cache(&self, upload: &Upload) -> Result<Option<ObjectError>, ObjectError> {
        let parts = uploads::parts(self.catalog.read(), upload.id, 0, MAX_PARTS as usize).await?;
        let size = parts.iter().map(|part| part.size).sum();
        let capacity = self.cache.shares().capacity;
        Ok((size >= capacity / 2).then_some(ObjectError::UploadFillsCache { size, capacity }))
    }

    /// The parts whose numbers are above `after`, in order. Those whose bytes are gone are left out, so that a client
    /// sends them again and no object is made of them.
    pub(crate) async fn uploaded_parts(
        &self,
        upload: &Upload,
        mut after: u32,
        limit: usize,
    ) -> Result<Vec<UploadedPart>, ObjectError> {
        let mut parts = Vec::new();
        while parts.len() < limit {
            let page = uploads::parts(self.catalog.read(), upload.id, after, PAGE.min(limit - parts.len())).await?;
            let Some(last) = page.last() else { break };
            after = last.number;
            let blobs: Vec<Id> = page.iter().map(|part| part.blob).collect();
            let mut gone = HashSet::new();
            for fault in self.cache.find_faults(&blobs, false).await?.0 {
                match fault.error {
                    CacheError::Gone(_) => gone.insert(fault.blob),
                    error => return Err(error.into()),
                };
            }
            parts.extend(page.into_iter().filter(|part| !gone.contains(&part.blob)));
        }
        Ok(parts)
    }

    /// The parts that the client names, if they can make an object.
    pub(crate) async fn choose_parts(
        &self,
        upload: &Upload,
        named: &[NamedPart],
    ) -> Result<Vec<UploadedPart>, ObjectError> {
        if !named.is_sorted_by(|earlier, later| earlier.number < later.number) {
            return Err(ObjectError::InvalidPartOrder);
        }
        let acknowledged = uploads::part_numbers(self.catalog.read(), upload.id).await?;
        let uploaded = self.uploaded_parts(upload, 0, MAX_PARTS as usize).await?;
        // A client that goes by the listing would otherwise make an object of what is left.
        let is_gone = |number: &u32| uploaded.binary_search_by_key(number, |part| part.number).is_err();
        if let Some(gone) = acknowledged.into_iter().filter(is_gone).min() {
            return Err(ObjectError::PartLost(gone));
        }
        let mut uploaded = uploaded.into_iter();
        let mut chosen = Vec::new();
        for named in named {
            let part = uploaded.find(|part| part.number == named.number).filter(|part| named.describes(part));
            chosen.push(part.ok_or(ObjectError::InvalidPart(named.number))?);
        }
        match chosen.iter().take(chosen.len().saturating_sub(1)).find(|part| part.size < MIN_PART_BYTES) {
            Some(small) => Err(ObjectError::PartTooSmall { number: small.number, size: small.size }),
            None => Ok(chosen),
        }
    }

    /// Makes the `chosen` parts the latest version of the upload's key, and drops the others. `draft` comes from
    /// [`Draft::of_upload`].
    pub(crate) async fn complete_upload(
        &self,
        bucket: &Bucket,
        upload: Upload,
        mut draft: Draft,
        chosen: Vec<UploadedPart>,
    ) -> Result<Version, ObjectError> {
        draft.attributes.parts = object_parts(&chosen, draft.attributes.checksum.as_ref().map(|it| it.algorithm));
        let (key, etag) = (upload.key.clone(), multipart_etag(chosen.iter().map(|part| part.etag.as_str())));
        let size = chosen.iter().map(|part| part.size).sum();

        let complete = async move |write: KeyWrite| {
            let uploaded = uploads::take(&write.tx, &upload).await?.ok_or(ObjectError::NoSuchUpload)?;
            let mut unused: HashSet<Id> = uploaded.into_iter().collect();
            if let Some(sent_again) = chosen.iter().find(|part| !unused.remove(&part.blob)) {
                return Err(ObjectError::InvalidPart(sent_again.number));
            }
            let parts: Vec<Id> = chosen.iter().map(|part| part.blob).collect();
            let version = match retain_source(&write.tx, &chosen).await? {
                Some(source) => {
                    unused.extend(parts);
                    write.add_sharing(draft, source, size, etag).await?
                }
                None => write.add_data(draft, blobs::concatenate(&write.tx, &parts).await?, size, etag).await?,
            };
            for blob in unused {
                blobs::release(&write.tx, blob).await?;
            }
            Ok(version)
        };
        self.acknowledge(bucket, self.write_key(bucket, &key, None, complete).await?, None).await
    }

    pub(crate) async fn abort_upload(&self, upload: Upload) -> Result<(), ObjectError> {
        self.catalog.write(async move |tx| abort(&tx, &upload).await).await
    }
}

pub(super) async fn abort(tx: &Tx, upload: &Upload) -> Result<(), ObjectError> {
    for blob in uploads::take(tx, upload).await?.ok_or(ObjectError::NoSuchUpload)? {
        blobs::release(tx, blob).await?;
    }
    Ok(())
}

/// Clients copy a large object onto itself part by part, to change its class or metadata. If the parts add up to a
/// version that the key still has, this takes a reference to its blob, so that tape need not get the same bytes again.
async fn retain_source(tx: &Tx, parts: &[UploadedPart]) -> Result<Option<Id>, ObjectError> {
    let Some(source) = parts.first().and_then(|first| first.source_blob) else { return Ok(None) };
    let end = parts.iter().try_fold(0, |offset, part| {
        (part.source_blob == Some(source) && part.source_offset == Some(offset)).then_some(offset + part.size)
    });
    let size = versions::blob_size(tx, source).await?;
    // The parts may be the last good bytes.
    let is_alike = end.is_some() && end == size && !damage::has_losses(tx, source).await?;
    Ok((is_alike && blobs::retain(tx, source).await?).then_some(source))
}

impl Draft {
    pub(crate) fn of_upload(upload: &Upload) -> Self {
        let attributes = Attributes { upload_id: Some(upload.upload_id.clone()), ..upload.attributes.clone() };
        Self {
            key: upload.key.clone(),
            owner: upload.owner.clone(),
            class: upload.class,
            attributes,
            ..Self::default()
        }
    }
}

impl NamedPart {
    fn describes(&self, part: &UploadedPart) -> bool {
        let has = |(algorithm, value): &(_, String)| {
            part.checksum_algorithm == Some(*algorithm) && part.checksum.as_ref() == Some(value)
        };
        self.etag == part.etag && self.checksum.as_ref().is_none_or(has)
    }
}

/// The parts as an object keeps them, with their checksums if those are in `algorithm`.
pub(crate) fn object_parts(parts: &[UploadedPart], algorithm: Option<ChecksumAlgorithm>) -> Vec<Part> {
    let keep = |part: &UploadedPart| {
        let checksum = part.checksum.clone().filter(|_| part.checksum_algorithm == algorithm);
        Part { number: part.number, size: part.size, checksum }
    };
    parts.iter().map(keep).collect()
}

/// The MD5 of the parts' MD5s, and their number.
pub(crate) fn multipart_etag<'a>(etags: impl ExactSizeIterator<Item = &'a str>) -> String {
    let count = etags.len();
    let digests: Vec<u8> = etags.flat_map(|etag| hex::decode(etag).unwrap_or_default()).collect();
    format!("{}-{count}", hex::encode(Md5::digest(digests)))
}
