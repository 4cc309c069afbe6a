//! What happens to objects, and who has asked to be told.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Bucket, Id, Time, Version};

/// Stands for the user and the address of what the server does by itself. No user can have this name.
const SERVER: &str = "tapewell:server";

macro_rules! event_kinds {
    ($($kind:ident $name:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum EventKind { $($kind,)* }

        impl EventKind {
            pub const ALL: &[Self] = &[$(Self::$kind,)*];

            /// Without `s3:`.
            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)* }
            }
        }
    };
}

event_kinds! {
    Put "ObjectCreated:Put",
    Post "ObjectCreated:Post",
    Copy "ObjectCreated:Copy",
    CompleteMultipartUpload "ObjectCreated:CompleteMultipartUpload",
    Delete "ObjectRemoved:Delete",
    DeleteMarkerCreated "ObjectRemoved:DeleteMarkerCreated",
    RestoreRequested "ObjectRestore:Post",
    RestoreCompleted "ObjectRestore:Completed",
    RestoreExpired "ObjectRestore:Delete",
    LifecycleDelete "LifecycleExpiration:Delete",
    LifecycleDeleteMarkerCreated "LifecycleExpiration:DeleteMarkerCreated",
    LifecycleTransition "LifecycleTransition",
    OnTape "ObjectArchived:OnTape",
}

impl EventKind {
    /// `pattern` is a name with `s3:`, or a family such as `s3:ObjectCreated:*`.
    pub fn is_in(self, pattern: &str) -> bool {
        let Some(pattern) = pattern.strip_prefix("s3:") else { return false };
        let family = self.name().split_once(':').map(|(family, _)| family);
        pattern == self.name() || family.is_some() && pattern.strip_suffix(":*") == family
    }
}

/// The request behind an event.
#[derive(Debug, Clone)]
pub struct Origin {
    pub user: String,
    pub address: Option<IpAddr>,
    pub request_id: String,
}

pub struct Event<'a> {
    pub kind: EventKind,
    pub version: &'a Version,
    /// Absent for what the server does by itself.
    pub origin: Option<&'a Origin>,
    /// When the copy expires, for a completed restore.
    pub restored_until: Option<Time>,
}

impl Event<'_> {
    /// One of the `Records` of a message in AWS's format. Of two events, the later has the larger `sequence`.
    pub fn record(&self, bucket: &Bucket, rule: &str, sequence: Id, time: Time) -> Value {
        let Self { kind, version, origin, restored_until } = self;
        let form_encoded = |part: &str| form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>();
        let key = version.key.split('/').map(form_encoded).collect::<Vec<_>>().join("/");
        let mut object = json!({ "key": key, "sequencer": format!("{:018X}", sequence.0) });
        if let Some(stored) = &version.object {
            (object["size"], object["eTag"]) = (stored.size.into(), stored.etag.clone().into());
        }
        if bucket.versioning.is_some() {
            object["versionId"] = version.shown_id().into();
        }
        let is_newer = *kind == EventKind::RestoreExpired || kind.name().starts_with("Lifecycle");
        let address = origin.and_then(|origin| origin.address).map(|address| address.to_string());
        let request_id = origin.map_or("", |origin| &origin.request_id);
        let mut record = json!({
            "eventVersion": if is_newer { "2.3" } else { "2.1" },
            "eventSource": "aws:s3",
            "awsRegion": bucket.region.as_deref().unwrap_or("us-east-1"),
            "eventTime": time,
            "eventName": kind.name(),
            "userIdentity": { "principalId": origin.map_or(SERVER, |origin| &origin.user) },
            "requestParameters": { "sourceIPAddress": address.as_deref().unwrap_or(SERVER) },
            "responseElements": { "x-amz-request-id": request_id, "x-amz-id-2": request_id },
            "s3": {
                "s3SchemaVersion": "1.0",
                "configurationId": rule,
                "bucket": {
                    "name": bucket.name,
                    "ownerIdentity": { "principalId": bucket.owner },
                    "arn": format!("arn:aws:s3:::{}", bucket.name),
                },
                "object": object,
            },
        });
        if let Some((until, stored)) = restored_until.zip(version.object.as_ref()) {
            let data = json!({ "lifecycleRestorationExpiryTime": until, "lifecycleRestoreStorageClass": stored.class });
            record["glacierEventData"] = json!({ "restoreEventData": data });
        }
        record
    }
}

/// One rule of a bucket's notification configuration.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    pub id: String,
    /// Kept so that the configuration reads back as it was sent.
    pub style: SubscriptionStyle,
    pub arn: String,
    pub events: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suffix: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SubscriptionStyle {
    Queue,
    Topic,
    Function,
}

impl Subscription {
    /// The name of a webhook in the configuration, which is the last part of the ARN.
    pub fn webhook(&self) -> &str {
        self.arn.rsplit(':').next().unwrap_or_default()
    }

    pub fn wants(&self, kind: EventKind, key: &str) -> bool {
        self.events.iter().any(|pattern| kind.is_in(pattern))
            && key.starts_with(self.prefix.as_deref().unwrap_or_default())
            && key.ends_with(self.suffix.as_deref().unwrap_or_default())
    }
}
