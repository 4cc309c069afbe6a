//! Whether a request may do what it asks. A policy's `Deny` comes first, then its `Allow`, then owners and ACLs.

pub mod acl;
mod action;
mod facts;
pub mod policy;

pub use self::action::Action;
use self::action::Holder;
use self::facts::{Asked, RequestFacts};
use self::policy::{Effect, Key, Policy};
use super::{Code, Payload, Request, S3Error, S3Result};
use crate::model::{Bucket, Grant, Grantee, Permission, Version};

/// More than any tag set or retention needs.
const MAX_INSPECTED_BYTES: usize = 256 << 10;

/// What an action is taken on. The default is the bucket itself.
#[derive(Clone, Copy, Default)]
pub struct Subject<'a> {
    pub key: &'a str,
    /// As the request names it.
    pub version_id: Option<&'a str>,
    pub version: Option<&'a Version>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Allowed,
    NotGranted,
    Denied,
}

/// One request's rights in one bucket.
pub struct Access<'a> {
    request: &'a Request,
    bucket: &'a Bucket,
    policy: Policy,
    asked: Asked,
}

impl<'a> Access<'a> {
    pub fn new(request: &'a Request, bucket: &'a Bucket) -> S3Result<Self> {
        let policy = Policy::of(bucket)?;
        let asked = if policy.mentions(Key::is_asked) { Asked::from_headers(request)? } else { Asked::default() };
        Ok(Self { request, bucket, policy, asked })
    }

    /// Reads the body early if a condition is about what it holds. The handler can still read it afterwards.
    pub async fn inspect(&mut self, payload: &mut Payload) -> S3Result<()> {
        if Asked::is_in_body(self.request.operation) && self.policy.mentions(Key::is_asked) {
            self.asked = Asked::from_body(self.request.operation, &payload.peek(MAX_INSPECTED_BYTES).await?)?;
        }
        Ok(())
    }

    /// Whether a verdict on deleting or overwriting can depend on the version that is there.
    pub fn needs_version(&self) -> bool {
        self.policy.mentions(|key| matches!(key, Key::ExistingTag(_)))
    }

    pub fn require(&self, action: Action, subject: Subject<'_>) -> S3Result<()> {
        match self.verdict(action, subject) {
            Verdict::Allowed => Ok(()),
            verdict => Err(self.refusal(action, verdict)),
        }
    }

    pub fn refusal(&self, action: Action, verdict: Verdict) -> S3Error {
        let who = self.request.user().map_or("an unsigned request".to_owned(), |user| format!("the user {user}"));
        Code::AccessDenied.because(match verdict {
            Verdict::Denied => format!("Access Denied: the bucket's policy denies s3:{} to {who}.", action.name()),
            _ => format!("Access Denied: {who} has not been granted s3:{}.", action.name()),
        })
    }

    /// `header` is one such as `x-amz-expected-bucket-owner`.
    pub fn expect_owner(&self, header: &str) -> S3Result<()> {
        if self.request.header(header).is_some_and(|expected| expected != self.bucket.owner) {
            return Err(Code::AccessDenied.because(format!("Access Denied: {header} is not the bucket's owner.")));
        }
        Ok(())
    }

    pub fn verdict(&self, action: Action, subject: Subject<'_>) -> Verdict {
        let owns_bucket = self.request.user() == Some(&self.bucket.owner);
        // No policy can lock its owner out for good.
        if owns_bucket
            && matches!(action, Action::GetBucketPolicy | Action::PutBucketPolicy | Action::DeleteBucketPolicy)
        {
            return Verdict::Allowed;
        }
        let effect = self.effect(action, subject, self.request.query.get("prefix"));
        if effect == Some(Effect::Deny) {
            return Verdict::Denied;
        }
        let exists = subject.version.is_some_and(|version| version.object.is_some());
        if !exists && action.holder() == Holder::ObjectAcl(Permission::Read) {
            // That a key is absent is news only for those who may list it.
            let bucket = Subject::default();
            let effect = self.effect(Action::ListBucket, bucket, Some(subject.key));
            return if owns_bucket { Verdict::Allowed } else { self.granted(Action::ListBucket, bucket, effect) };
        }
        self.granted(action, subject, effect)
    }

    fn effect(&self, action: Action, subject: Subject<'_>, prefix: Option<&str>) -> Option<Effect> {
        self.bucket.access.policy.as_ref()?;
        let Subject { key, version_id, version } = subject;
        let facts = RequestFacts { request: self.request, asked: &self.asked, version, version_id, prefix };
        let name = &self.bucket.name;
        let resource = if key.is_empty() { name.clone() } else { format!("{name}/{key}") };
        let restricted = self.bucket.access.public_block.is_some_and(|block| block.restrict_public_buckets);
        let effect = self.policy.effect(action, &resource, &facts);
        effect.filter(|effect| *effect == Effect::Deny || !(restricted && self.policy.is_public()))
    }

    fn granted(&self, action: Action, subject: Subject<'_>, effect: Option<Effect>) -> Verdict {
        let (user, bucket) = (self.request.user(), self.bucket);
        let by_bucket = user == Some(&bucket.owner) || effect == Some(Effect::Allow);
        let object_owner = subject.version.map_or(bucket.owner.as_str(), |version| owner_of(bucket, version));
        let allowed = match action.holder() {
            Holder::BucketOwner => by_bucket,
            Holder::BucketAcl(permission) => by_bucket || self.is_listed(bucket.access.acl.as_deref(), permission),
            Holder::EitherOwner => by_bucket || user == Some(object_owner),
            Holder::ObjectAcl(permission) => {
                // Without ownership controls, a guest's object can be read as the bucket's, but keeps its ACL its own.
                let is_the_buckets =
                    object_owner == bucket.owner || bucket.access.ownership.is_none() && permission == Permission::Read;
                let list = subject.version.and_then(|version| version.object.as_ref()?.attributes.acl.as_deref());
                by_bucket && is_the_buckets || user == Some(object_owner) || self.is_listed(list, permission)
            }
        };
        match effect {
            Some(Effect::Deny) => Verdict::Denied,
            _ if allowed => Verdict::Allowed,
            _ => Verdict::NotGranted,
        }
    }

    fn is_listed(&self, list: Option<&[Grant]>, wanted: Permission) -> bool {
        let ignores_public = self.bucket.access.public_block.is_some_and(|block| block.ignore_public_acls);
        let is_caller = |grantee: &Grantee| match grantee {
            Grantee::User(name) => self.request.user() == Some(name),
            Grantee::Everyone => !ignores_public,
            Grantee::Authenticated => !ignores_public && self.request.user().is_some(),
            Grantee::LogDelivery => false,
        };
        let gives =
            |grant: &Grant| [wanted, Permission::FullControl].contains(&grant.permission) && is_caller(&grant.to);
        !acl::are_disabled(self.bucket) && list.unwrap_or_default().iter().any(gives)
    }
}

/// What was written without a signature has nobody else to look after it.
pub fn owner_of<'a>(bucket: &'a Bucket, version: &'a Version) -> &'a str {
    if acl::are_disabled(bucket) || version.owner == crate::model::ANONYMOUS { &bucket.owner } else { &version.owner }
}
