//! Makes requests of the store, and keeps the model in step with the answers.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::model::{Change, Content, Name, PLAIN};
use super::scenario::Request;
use super::site::Site;
use crate::cache::{Staged, Staging};
use crate::catalog::blobs;
use crate::catalog::versions::Located;
use crate::layout::LEAST_PACKED_OBJECTS;
use crate::model::{Attributes, Bucket, CartridgeState, Origin, Progress, StorageClass, Version};
use crate::objects::{Activity, Deletion, Draft, ObjectError, ReadError, RepackRequest, Scope, Store, VerifyScope};

const SERIAL: &str = "serial";
pub(super) const OWNER: &str = "owner";

pub(super) type Outcome = Result<(), Box<dyn std::error::Error>>;

pub(super) fn serial_of(version: &Version) -> usize {
    version.object.as_ref().unwrap().attributes.metadata[SERIAL].parse().unwrap()
}

pub(super) fn draft(name: &Name, content: Content, class: StorageClass) -> Draft {
    let attributes =
        Attributes { metadata: [(SERIAL.to_owned(), content.serial.to_string())].into(), ..Attributes::default() };
    Draft { key: name.key.clone(), owner: OWNER.to_owned(), class, attributes, ..Draft::default() }
}

async fn stage(store: &Store, data: Bytes) -> Result<Staged, ObjectError> {
    let mut staging = store.stage(data.len() as u64).await?;
    staging.write(data).await?;
    Ok(staging.finish().await?)
}

impl Site {
    /// While there are mishaps any request may fail, but none may give a wrong answer.
    pub(super) async fn request(&self, store: &Store, request: &Request) {
        self.tell(format!("  {request:?}"));
        let outcome = self.try_request(store, request).await;
        self.count(if outcome.is_ok() { "requests answered" } else { "requests refused" }, 1);
        self.tell(format!("  {request:?} gave {:?}", outcome.map_err(|error| error.to_string())));
    }

    async fn try_request(&self, store: &Store, request: &Request) -> Outcome {
        match request {
            Request::Put { name, parts, restorable } => {
                let class = if *restorable { StorageClass::IntelligentTiering } else { StorageClass::Standard };
                self.put(store, name, parts, class).await?;
            }
            Request::PutMany => {
                let first = self.model.borrow().names().len();
                let put = async |number: usize| {
                    let name = Name { bucket: PLAIN, key: format!("many/{}", first + number) };
                    self.put(store, &name, &[number * 7], StorageClass::Standard).await
                };
                join_all((0..LEAST_PACKED_OBJECTS).map(put)).await.into_iter().collect::<Outcome>()?;
            }
            Request::Abandon { name, size } => {
                let data = self.model.borrow_mut().new_content(*size).bytes();
                self.upload(store, &store.bucket(name.bucket).await?, &name.key, data).await?;
            }
            Request::Rewrite(name) => {
                let Located { bucket, entry: Some(entry) } = self.locate(store, name).await? else { return Ok(()) };
                let (source, old) =
                    (store.whole(&entry).await?, self.model.borrow().content(serial_of(&entry.version)));
                let content = self.model.borrow_mut().same_bytes(old);
                let put = store.put_again(&bucket, draft(name, content, source.class), source);
                self.add(store, name, content, put).await?;
            }
            Request::Delete(name) => {
                let Located { bucket, entry: Some(entry) } = self.locate(store, name).await? else { return Ok(()) };
                let deletion = Deletion::new(&name.key, entry.version.version_id.clone(), OWNER);
                self.change(name, Change::Remove(serial_of(&entry.version)), store.delete(&bucket, deletion)).await?;
            }
            Request::Read(name, from, to) => {
                let Some(entry) = self.locate(store, name).await?.entry else { return Ok(()) };
                let place = |share: u8| entry.object().unwrap().size * u64::from(share) / 255;
                self.read(store, &entry.version, place(*from)..place(*to)).await?;
            }
            Request::Restore(name, tier) => {
                let origin = Origin { user: String::new(), address: None, request_id: String::new() };
                store.request_restore(&store.bucket(name.bucket).await?, &name.key, None, *tier, 1, origin).await?;
                self.count("restores", 1);
            }
            Request::Flush => store.flush(&Progress::default()).await?,
            Request::Evict => self.count("evictions", store.evict(&Scope::All, &Progress::default()).await?.objects),
            Request::Repack { which, steps } => {
                let mut used = store.cartridges().await?;
                used.retain(|it| {
                    matches!(it.state, CartridgeState::Open | CartridgeState::Full | CartridgeState::Suspect)
                });
                let barcodes =
                    used.into_iter().map(|cartridge| cartridge.barcode).cycle().skip(*which).take(1).collect();
                let begun = store.begin_repack(&RepackRequest { barcodes, ..RepackRequest::default() }).await?;
                self.count("repacks", begun.len() as u64);
                for _ in 0..*steps {
                    store.mover.next_upkeep_step().await?;
                }
            }
            // It goes on when its caller leaves.
            Request::Verify => {
                drop(timeout(Duration::from_millis(20), store.verify(&VerifyScope::All, &Progress::default())).await)
            }
            Request::Tidy => store.cache.tidy().await?,
        }
        Ok(())
    }

    async fn put(&self, store: &Store, name: &Name, parts: &[usize], class: StorageClass) -> Outcome {
        let content = self.model.borrow_mut().new_content(parts.iter().sum());
        let (bucket, mut data) = (store.bucket(name.bucket).await?, content.bytes());
        let draft = draft(name, content, class);
        if let [_] = parts {
            let staged = self.upload(store, &bucket, &name.key, data).await?.finish().await?;
            let put = store.put(&bucket, draft, staged, "etag".to_owned());
            return self.add(store, name, content, put).await;
        }
        let upload = store.create_upload(&bucket, draft.clone(), None).await?;
        let mut uploaded = Vec::new();
        for (number, size) in (1..).zip(parts) {
            let staged = stage(store, data.split_to(*size)).await?;
            uploaded.push(store.put_part(upload.clone(), number, staged, "00".to_owned(), None, None).await?);
        }
        self.add(store, name, content, store.complete_upload(&bucket, upload, draft, uploaded)).await
    }

    /// Sends all the data, and gives a drive a moment to start on it.
    async fn upload(&self, store: &Store, bucket: &Bucket, key: &str, data: Bytes) -> Result<Staging, ObjectError> {
        let (size, mut staging) = (data.len(), store.stage_object(bucket, key, data.len() as u64).await?);
        staging.write(data).await?;
        if self.config.policy.acknowledge_on_tape && size > 4 << 20 {
            for _ in 0..20 {
                let mut drives = store.mover.libraries().into_iter().flat_map(|library| library.drives);
                if drives.any(|drive| drive.activity == Activity::Writing) {
                    self.count("uploads that met a writing drive", 1);
                    break;
                }
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
        Ok(staging)
    }

    async fn add(
        &self,
        store: &Store,
        name: &Name,
        content: Content,
        write: impl Future<Output = Result<Version, ObjectError>>,
    ) -> Outcome {
        let version = self.change(name, Change::Add(content.serial), write).await?;
        if self.config.policy.acknowledge_on_tape {
            let is_archived = blobs::is_archived(store.catalog.read(), version.object.unwrap().blob).await?;
            assert_eq!(is_archived, Some(true), "{content:?} was acknowledged too early");
            self.count("writes acknowledged on tape", 1);
        }
        Ok(())
    }

    /// Unless it is acknowledged, a write may have happened or not.
    async fn change<T>(
        &self,
        name: &Name,
        change: Change,
        write: impl Future<Output = Result<T, ObjectError>>,
    ) -> Result<T, ObjectError> {
        let acknowledged = self.model.borrow_mut().attempt(name, change);
        let answer = write.await?;
        self.tell(format!("  {change:?} of {name:?} is acknowledged"));
        self.model.borrow_mut().settle(name, acknowledged);
        self.count("writes acknowledged", 1);
        Ok(answer)
    }

    /// The answer must be right for some moment between the question and itself.
    async fn locate(&self, store: &Store, name: &Name) -> Result<Located, ObjectError> {
        let mut allowed = self.model.borrow().allowed(name);
        let located = store.locate(name.bucket, &name.key, None).await?;
        allowed.extend(self.model.borrow().allowed(name));
        let found = located.entry.as_ref().map(|entry| serial_of(&entry.version));
        assert!(
            allowed.iter().any(|history| history.last().copied() == found),
            "{name:?} is version {found:?}, but must be the last of one of {allowed:?}"
        );
        Ok(located)
    }

    /// Every byte that comes must be right, even if the read then fails.
    pub(super) async fn read(&self, store: &Store, version: &Version, range: Range<u64>) -> Result<(), ReadError> {
        let (content, object) = (self.model.borrow().content(serial_of(version)), version.object.as_ref().unwrap());
        assert_eq!(object.size, content.size as u64, "{content:?} has the wrong size");
        let mut expected = content.bytes().slice(range.start as usize..range.end as usize);
        let mut reader = store.read(object, range).await?;
        while let Some(data) = reader.next().await? {
            assert!(expected.starts_with(&data), "wrong bytes were served for {content:?}");
            expected = expected.slice(data.len()..);
        }
        assert!(expected.is_empty(), "the read of {content:?} ended early, without an error");
        Ok(())
    }
}
