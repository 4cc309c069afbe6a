//! Makes clients' requests, and enters in the ledger what each may do before it is made.

use std::time::Duration;

use super::Operator;
use super::ledger::{EDITION, Lock, Number, days};
use super::story::{LOCKED, PERIOD_DAYS, RULED_PREFIX, Request, Revision};
use crate::catalog::listing;
use crate::catalog::versions::Entry;
use crate::model::lifecycle::{Due, Filter, Lifecycle, NoncurrentDue, Rule};
use crate::model::{
    Bucket, DefaultRetention, LockMode, Object, ObjectLock, Period, Retention, StorageClass, Time, Version, Versioning,
};
use crate::objects::simulation::client::{OWNER, Outcome, draft, serial_of};
use crate::objects::simulation::model::{Content, Name, PLAIN};
use crate::objects::{Deleted, Deletion, Governance, ObjectError, Store};

fn is_null_in(bucket: &Bucket) -> bool {
    bucket.versioning != Some(Versioning::Enabled)
}

fn lock_of(entry: &Entry) -> Lock {
    let Some(Object { attributes, .. }) = entry.object() else { return Lock::default() };
    Lock {
        until: attributes.retention.map(|retention| retention.until).unwrap_or_default(),
        is_held: attributes.legal_hold == Some(true),
    }
}

fn lifecycle() -> Lifecycle {
    let rule = Rule {
        enabled: true,
        filter: Filter { prefix: RULED_PREFIX.to_owned(), ..Filter::default() },
        expiration: Some(Due::Days(PERIOD_DAYS)),
        noncurrent_expiration: Some(NoncurrentDue { days: PERIOD_DAYS, spared: 0 }),
        ..Rule::default()
    };
    Lifecycle { rules: vec![rule], ..Lifecycle::default() }
}

impl Operator<'_> {
    pub(super) async fn request(&self, store: &Store, request: &Request) -> Outcome {
        match request {
            Request::Put(name, size) => {
                let content = self.site.model.borrow_mut().new_content(*size);
                self.put(store, name, content).await?;
            }
            Request::Delete(name) => self.delete(store, name, None).await?,
            Request::DeleteVersion(name, place) => {
                let bucket = store.bucket(name.bucket).await?;
                let mut all = listing::walk(store.catalog.read(), bucket.id, &name.key, None, 1000).await?;
                all.retain(|entry| entry.version.key == name.key);
                self.delete_version(store, &bucket, all.iter().cycle().nth(*place).ok_or("no such key")?).await?;
            }
            Request::Rewrite(name) => {
                let (bucket, entry) = self.latest_object(store, name).await?;
                let (source, content) = (store.whole(&entry).await?, self.copy_of(&entry));
                let number = self.expect_object(&bucket, name, content);
                let version = store.put_again(&bucket, draft(name, content, source.class), source).await?;
                self.acknowledge(number, &version);
            }
            Request::Copy(from, to) | Request::Move(from, to) => {
                let (_, source) = self.latest_object(store, from).await?;
                self.read(store, &source).await?;
                let copy = self.put(store, to, self.copy_of(&source)).await?;
                self.site.count("copies", 1);
                if matches!(request, Request::Move(..)) && from != to {
                    self.delete(store, from, Some((self.number_of(&source), copy))).await?;
                    self.site.count("moves", 1);
                }
            }
            Request::Revise(name, revision) => self.revise(store, name, *revision).await?,
            Request::Read(name) => self.read(store, &self.latest_object(store, name).await?.1).await?,
            Request::SwitchVersioning(bucket) => {
                let switch = |bucket: &mut Bucket| {
                    bucket.versioning =
                        Some(if is_null_in(bucket) { Versioning::Enabled } else { Versioning::Suspended });
                    Ok::<_, ObjectError>(())
                };
                store.change_bucket(&self.bucket(store, bucket).await?, switch).await?;
                self.site.count("switches of versioning", 1);
            }
            Request::SetLifecycle(bucket) => {
                self.ledger.borrow_mut().ruled.insert(bucket);
                let set = |bucket: &mut Bucket| {
                    bucket.lifecycle = Some(lifecycle());
                    Ok::<_, ObjectError>(())
                };
                store.change_bucket(&self.bucket(store, bucket).await?, set).await?;
                self.site.count("lifecycle rules", 1);
            }
            Request::RemoveBucket(bucket) => {
                self.ledger.borrow_mut().emptied.insert(bucket);
                let bucket = store.bucket(bucket).await?;
                for entry in listing::walk(store.catalog.read(), bucket.id, "", None, 1000).await? {
                    self.delete_version(store, &bucket, &entry).await?;
                }
                store.delete_bucket(&bucket).await?;
                self.site.count("buckets removed", 1);
            }
            Request::MakeBareBucket(bucket) => drop(self.make_bucket(store, bucket, |_| {}).await?),
        }
        Ok(())
    }

    pub(super) async fn bucket(&self, store: &Store, name: &str) -> Result<Bucket, ObjectError> {
        let configure = |bucket: &mut Bucket| {
            let default = DefaultRetention { mode: LockMode::Compliance, period: Period::Days(PERIOD_DAYS) };
            bucket.versioning = (name != PLAIN).then_some(Versioning::Enabled);
            bucket.object_lock = (name == LOCKED).then_some(ObjectLock { default: Some(default) });
        };
        match store.bucket(name).await {
            Err(ObjectError::NoSuchBucket) => self.make_bucket(store, name, configure).await,
            found => found,
        }
    }

    async fn make_bucket(
        &self,
        store: &Store,
        name: &str,
        configure: impl FnOnce(&mut Bucket),
    ) -> Result<Bucket, ObjectError> {
        let bucket = store.create_bucket(name, OWNER, configure).await?;
        self.site.tell(format!("    made the bucket {name}, with the id {}", bucket.id));
        let is_owed = |it: &super::ledger::Fact| it.name.bucket == name && it.on_tape.is_some() && !it.may_go;
        self.site.count("buckets made again", self.ledger.borrow().facts.iter().any(is_owed).into());
        Ok(bucket)
    }

    async fn latest_object(&self, store: &Store, name: &Name) -> Result<(Bucket, Entry), ObjectError> {
        let located = store.locate(name.bucket, &name.key, None).await?;
        Ok((located.bucket, located.entry.filter(|entry| entry.object().is_some()).ok_or(ObjectError::NoSuchKey)?))
    }

    fn acknowledge(&self, number: Number, version: &Version) {
        self.site.tell(format!("    has the id {}", version.id));
        self.ledger.borrow_mut().acknowledge(number, version);
    }

    fn number_of(&self, entry: &Entry) -> Number {
        self.ledger.borrow_mut().identify(&entry.version, self.true_time())
    }

    fn copy_of(&self, entry: &Entry) -> Content {
        let mut model = self.site.model.borrow_mut();
        let original = model.content(serial_of(&entry.version));
        model.same_bytes(original)
    }

    async fn read(&self, store: &Store, entry: &Entry) -> Outcome {
        Ok(self.site.read(store, &entry.version, 0..entry.object().unwrap().size).await?)
    }

    fn expect_object(&self, bucket: &Bucket, name: &Name, content: Content) -> Number {
        let (mut ledger, now) = (self.ledger.borrow_mut(), self.knowable_time());
        let number = ledger.expect(name, Some(content.serial), is_null_in(bucket), now);
        if bucket.object_lock.is_some() {
            let fact = &mut ledger.facts[number];
            fact.retained_from_birth = now + (days(PERIOD_DAYS) - Duration::from_mins(1));
            fact.lock.until = fact.retained_from_birth;
        }
        self.site.tell(format!("    is fact {number}, with the serial {}", content.serial));
        number
    }

    async fn put(&self, store: &Store, name: &Name, content: Content) -> Result<Number, ObjectError> {
        let bucket = self.bucket(store, name.bucket).await?;
        let mut staging = store.stage(content.size as u64).await?;
        staging.write(content.bytes()).await?;
        let staged = staging.finish().await?;
        let number = self.expect_object(&bucket, name, content);
        let version =
            store.put(&bucket, draft(name, content, StorageClass::Standard), staged, "etag".to_owned()).await?;
        self.acknowledge(number, &version);
        Ok(number)
    }

    /// `moved` is the version that was copied, and its copy.
    async fn delete(&self, store: &Store, name: &Name, moved: Option<(Number, Number)>) -> Outcome {
        let located = store.locate(name.bucket, &name.key, None).await?;
        let (bucket, latest) = (located.bucket, located.entry.map(|entry| self.number_of(&entry)));
        let marker = {
            let mut ledger = self.ledger.borrow_mut();
            if let Some(latest) = latest.filter(|it| ledger.facts[*it].is_null && is_null_in(&bucket)) {
                match moved {
                    Some((_, copy)) => ledger.facts[latest].moved_to.push(copy),
                    None => ledger.facts[latest].may_go = true,
                }
            }
            if latest.is_none() && bucket.versioning.is_none() {
                // It also deletes a version that a rebuild found, and could not list.
                ledger.facts.iter_mut().filter(|it| it.is_null && it.name == *name).for_each(|it| it.may_go = true);
            }
            let marker =
                bucket.versioning.map(|_| ledger.expect(name, None, is_null_in(&bucket), self.knowable_time()));
            marker.inspect(|marker| ledger.facts[*marker].ends_move = moved)
        };
        let deleted = store.delete(&bucket, Deletion::new(&name.key, None, OWNER)).await?;
        if let (Deleted::Marked(version), Some(marker)) = (deleted, marker) {
            self.acknowledge(marker, &version);
            self.site.count("delete markers", 1);
        }
        Ok(())
    }

    async fn delete_version(&self, store: &Store, bucket: &Bucket, entry: &Entry) -> Outcome {
        let number = self.number_of(entry);
        let locks = [lock_of(entry), self.ledger.borrow().facts[number].lock];
        let is_locked = locks.iter().any(|lock| lock.binds(self.true_time()));
        self.ledger.borrow_mut().facts[number].may_go |= !is_locked;
        self.site.tell(format!("    deletes fact {number}"));
        let deletion = Deletion::new(&entry.version.key, Some(entry.version.shown_id().to_owned()), OWNER);
        let outcome = store.delete(bucket, deletion).await;
        if matches!(outcome, Err(ObjectError::LegalHold | ObjectError::Retained(_))) {
            self.site.count("deletions refused by a lock", 1);
        }
        outcome?;
        assert!(!is_locked, "deleted while it was locked: {:?}", self.ledger.borrow().facts[number]);
        self.site.count("versions deleted", 1);
        Ok(())
    }

    async fn revise(&self, store: &Store, name: &Name, revision: Revision) -> Outcome {
        let (bucket, entry) = self.latest_object(store, name).await?;
        let (number, mut lock) = (self.number_of(&entry), lock_of(&entry));
        match revision {
            _ if bucket.object_lock.is_none() || entry.version.version_id.is_none() => {}
            Revision::Tag => {}
            Revision::Retain { days: count } => lock.until = lock.until.max(self.true_time() + days(count)),
            Revision::Hold(is_held) => lock.is_held = is_held,
        }
        self.ledger.borrow_mut().facts[number].lock.is_held &= lock.is_held;
        let edition = self.site.story.borrow().len();
        self.site.tell(format!("    is edition {edition} of fact {number}"));
        let change = move |Object { attributes, .. }: &mut Object| {
            attributes.tags.insert(EDITION.to_owned(), edition.to_string());
            attributes.legal_hold = lock.is_held.then_some(true);
            attributes.retention =
                (lock.until != Time::default()).then_some(Retention { mode: LockMode::Compliance, until: lock.until });
        };
        store.change_version(&bucket, &entry, Governance::Holds, change).await?;
        self.ledger.borrow_mut().facts[number].lock = lock;
        self.site.count("revisions", 1);
        Ok(())
    }
}
