//! One attempt to carry out one queued change on its remote.

use http::Method;
use quick_xml::escape::escape;

use super::client::{Answer, Client, Failure, Request, encode};
use crate::catalog::replica_queue::{self, Action, Queued};
use crate::catalog::replicas::{self, Replica};
use crate::catalog::versions::{self, Entry};
use crate::catalog::{CatalogError, Db, Tx};
use crate::model::{Id, REPLICA_HEADER};
use crate::objects::Store;

pub(super) struct Transfer<'a> {
    pub(super) store: &'a Store,
    pub(super) client: &'a Client,
    pub(super) change: &'a Queued,
}

#[derive(Clone)]
pub(super) enum Done {
    Nothing,
    /// With the remote's id for the version.
    Stored(Option<String>),
    /// The remote has a newer object under the key.
    Superseded,
    /// The remote keeps no versions and has lost the key, so it needs whichever version is now the latest.
    Uncovered,
}

impl From<CatalogError> for Failure {
    fn from(error: CatalogError) -> Self {
        Self::Interrupted(error.to_string())
    }
}

impl Transfer<'_> {
    pub(super) async fn run(&self) -> Result<Done, Failure> {
        if let Some(upload_id) = &self.change.upload_id {
            self.abort_upload(upload_id).await?;
        }
        match self.change.action {
            Action::Put => self.put().await,
            Action::Tag => self.tag().await,
            Action::Delete => {
                Ok(self.delete("").await?.map_or(Done::Nothing, |answer| Done::Stored(answer.version_id())))
            }
            Action::Remove | Action::RemoveLatest => self.remove().await,
        }
    }

    async fn put(&self) -> Result<Done, Failure> {
        let db = self.store.catalog.read();
        let whole = versions::whole(db, find(db, self.change).await?.into_iter().collect()).await?;
        let Some(object) = whole.into_iter().next().and_then(|version| version.object) else {
            return Ok(Done::Nothing);
        };
        match self.upload(&object).await {
            Ok(answer) => Ok(Done::Stored(answer.version_id())),
            // It may be this very version, from an attempt whose answer was lost.
            Err(Failure::Refused { code, .. }) if code == "PreconditionFailed" => {
                let head = self.send(self.request(Method::HEAD, "")).await?;
                let is_ours = head.header(REPLICA_HEADER) == Some(&self.change.version.to_string())
                    || head.header("etag").is_some_and(|etag| etag.trim_matches('"') == object.etag);
                Ok(if is_ours { Done::Stored(head.version_id()) } else { Done::Superseded })
            }
            Err(failure) => Err(failure),
        }
    }

    async fn tag(&self) -> Result<Done, Failure> {
        let found = find(self.store.catalog.read(), self.change).await?;
        let Some((entry, replica)) = found.zip(self.replica().await?) else { return Ok(Done::Nothing) };
        let query = match replica.far_version_id {
            Some(id) => format!("tagging=&versionId={}", encode(&id)),
            None if entry.latest => "tagging=".to_owned(),
            None => return Ok(Done::Nothing),
        };
        if !self.keeps_tags(&query, entry.object().map_or(0, |object| object.size)).await? {
            return Ok(Done::Nothing);
        }
        let tags = entry.object().into_iter().flat_map(|object| &object.attributes.tags);
        let tags: String = tags
            .map(|(key, value)| format!("<Tag><Key>{}</Key><Value>{}</Value></Tag>", escape(key), escape(value)))
            .collect();
        let request = match tags.is_empty() {
            true => self.request(Method::DELETE, &query),
            false => self.request(Method::PUT, &query).xml(format!("<Tagging><TagSet>{tags}</TagSet></Tagging>")),
        };
        unless_gone(self.send(request).await).map(|_| Done::Nothing)
    }

    /// A server without tags may ignore `?tagging`, and would then replace or delete the object itself. Such a one gives
    /// the object for this request too.
    async fn keeps_tags(&self, query: &str, size: u64) -> Result<bool, Failure> {
        let answer = match unless_gone(self.send(self.request(Method::GET, query)).await) {
            Err(Failure::Refused { status: 501, .. }) => None,
            answer => answer?,
        };
        Ok(answer.is_some_and(|answer| {
            let is_object =
                answer.header("content-length") == Some(&size.to_string()) && answer.header("etag").is_some();
            !is_object && String::from_utf8_lossy(&answer.body).contains("<Tagging")
        }))
    }

    async fn remove(&self) -> Result<Done, Failure> {
        match self.replica().await?.map(|replica| replica.far_version_id) {
            Some(Some(id)) => self.delete(&format!("versionId={}", encode(&id))).await.map(|_| Done::Nothing),
            Some(None) if self.change.action == Action::RemoveLatest => self.delete("").await.map(|_| Done::Uncovered),
            _ => Ok(Done::Nothing),
        }
    }

    /// `None` if the remote has no such object, or a newer one.
    async fn delete(&self, query: &str) -> Result<Option<Answer>, Failure> {
        match self.send(self.request(Method::DELETE, query).headers([stamp(self.change.id)])).await {
            Err(Failure::Refused { status: 412, .. }) => Ok(None),
            answer => unless_gone(answer),
        }
    }

    async fn replica(&self) -> Result<Option<Replica>, CatalogError> {
        let Queued { version, remote, far_bucket, .. } = self.change;
        let mut all = replicas::of_version(self.store.catalog.read(), *version).await?.into_iter();
        Ok(all.find(|replica| replica.stored && replica.remote == *remote && replica.far_bucket == *far_bucket))
    }

    pub(super) fn request(&self, method: Method, query: &str) -> Request {
        Request::new(method, &self.change.far_bucket, &self.change.key(), query)
    }

    /// A node that was paused must not send a change that another has since sent, and followed with later ones.
    pub(super) async fn send(&self, request: Request) -> Result<Answer, Failure> {
        self.store.check_catalog()?;
        self.client.send(request).await
    }
}

pub(super) fn stamp(id: Id) -> (String, String) {
    (REPLICA_HEADER.to_owned(), id.to_string())
}

fn unless_gone(answer: Result<Answer, Failure>) -> Result<Option<Answer>, Failure> {
    match answer {
        Err(Failure::Refused { code, .. }) if code == "NoSuchKey" || code == "NoSuchVersion" => Ok(None),
        answer => answer.map(Some),
    }
}

async fn find(db: &Db, change: &Queued) -> Result<Option<Entry>, CatalogError> {
    let located = versions::locate(db, &change.bucket, &change.key(), Some(&change.version_id)).await?;
    Ok(located.and_then(|located| located.entry).filter(|entry| entry.version.id == change.version))
}

/// Records what a change came to, and takes it off the queue.
pub(super) async fn settle(tx: &Tx, change: &Queued, done: Done) -> Result<(), CatalogError> {
    if !replica_queue::finish(tx, change).await? {
        return Ok(());
    }
    let (remote, far_bucket) = (change.remote.clone(), change.far_bucket.clone());
    let replica = |stored, far_version_id| Replica { remote, far_bucket, stored, far_version_id };
    match done {
        Done::Nothing => {}
        Done::Stored(id) => replicas::record(tx, change.version, &replica(true, id)).await?,
        Done::Superseded => replicas::record(tx, change.version, &replica(false, None)).await?,
        Done::Uncovered => {
            let latest = versions::locate(tx, &change.bucket, &change.key(), None).await?.and_then(|found| found.entry);
            // A later version is in the queue already.
            if let Some(entry) = latest.filter(|entry| entry.object().is_some() && entry.version.id < change.version) {
                replica_queue::enqueue(tx, &change.target(), Action::Put, &entry.version).await?;
            }
        }
    }
    if find(tx, change).await?.is_none() {
        replicas::prune(tx, change.version).await?;
    }
    Ok(())
}
