//! The actions that policies name, and who may take each without a policy.

use crate::model::Permission::{self, Read, ReadAcp, Write, WriteAcp};
use crate::s3::Operation;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    BucketOwner,
    /// The bucket's owner, and those to whom its ACL gives this.
    BucketAcl(Permission),
    /// The owner of the bucket or of the object.
    EitherOwner,
    /// The object's owner, and those to whom its ACL gives this.
    ObjectAcl(Permission),
}

macro_rules! actions {
    ($($holder:expr => $($name:ident)*;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Action { $($($name,)*)* }

        impl Action {
            const NAMES: &[&str] = &[$($(stringify!($name),)*)*];

            pub fn name(self) -> &'static str {
                Self::NAMES[self as usize]
            }

            pub(super) fn holder(self) -> Holder {
                match self { $($(Self::$name)|* => $holder,)* }
            }
        }
    };
}

actions! {
    Holder::ObjectAcl(Read) => GetObject GetObjectVersion;
    Holder::ObjectAcl(ReadAcp) => GetObjectAcl GetObjectVersionAcl;
    Holder::ObjectAcl(WriteAcp) => PutObjectAcl PutObjectVersionAcl;
    Holder::EitherOwner => RestoreObject GetObjectRetention GetObjectLegalHold
        GetObjectTagging GetObjectVersionTagging PutObjectTagging PutObjectVersionTagging
        DeleteObjectTagging DeleteObjectVersionTagging;
    Holder::BucketAcl(Read) => ListBucket ListBucketVersions ListBucketMultipartUploads;
    Holder::BucketAcl(Write) => PutObject DeleteObject;
    Holder::BucketAcl(ReadAcp) => GetBucketAcl;
    Holder::BucketAcl(WriteAcp) => PutBucketAcl;
    Holder::BucketOwner => DeleteObjectVersion AbortMultipartUpload ListMultipartUploadParts
        PutObjectRetention PutObjectLegalHold BypassGovernanceRetention ReplicateObject
        DeleteBucket GetBucketLocation GetBucketRequestPayment GetBucketVersioning PutBucketVersioning
        GetBucketObjectLockConfiguration PutBucketObjectLockConfiguration
        GetLifecycleConfiguration PutLifecycleConfiguration GetBucketTagging PutBucketTagging
        GetBucketPolicy PutBucketPolicy DeleteBucketPolicy GetBucketPolicyStatus
        GetBucketOwnershipControls PutBucketOwnershipControls GetBucketPublicAccessBlock PutBucketPublicAccessBlock
        GetBucketCORS PutBucketCORS GetBucketNotification PutBucketNotification
        GetEncryptionConfiguration PutEncryptionConfiguration;
}

/// Actions of AWS that govern nothing here. A policy written for AWS may name them; any other name is a mistake.
const UNUSED_NAMES: &str = "CreateBucket ListAllMyBuckets GetObjectAttributes GetObjectVersionAttributes \
    GetObjectTorrent GetObjectVersionTorrent GetObjectVersionForReplication ReplicateDelete \
    ReplicateTags ObjectOwnerOverrideToBucketOwner GetReplicationConfiguration PutReplicationConfiguration \
    GetBucketLogging PutBucketLogging GetBucketWebsite PutBucketWebsite DeleteBucketWebsite PutBucketRequestPayment \
    GetAccelerateConfiguration PutAccelerateConfiguration GetAnalyticsConfiguration PutAnalyticsConfiguration \
    GetInventoryConfiguration PutInventoryConfiguration GetMetricsConfiguration PutMetricsConfiguration \
    GetIntelligentTieringConfiguration PutIntelligentTieringConfiguration";

impl Action {
    pub(super) fn known_names() -> impl Iterator<Item = &'static str> {
        Self::NAMES.iter().copied().chain(UNUSED_NAMES.split(' '))
    }

    /// `None` for the two operations that need no bucket. `versioned` says that the request names a version.
    pub fn of(operation: Operation, versioned: bool) -> Option<Self> {
        use Operation as O;
        let by_version = |latest, version| if versioned { version } else { latest };
        Some(match operation {
            O::ListBuckets | O::CreateBucket => return None,
            O::GetObject | O::HeadObject | O::GetObjectAttributes => {
                by_version(Self::GetObject, Self::GetObjectVersion)
            }
            O::PutObject | O::PostObject | O::CopyObject => Self::PutObject,
            O::CreateMultipartUpload | O::UploadPart | O::UploadPartCopy | O::CompleteMultipartUpload => {
                Self::PutObject
            }
            O::DeleteObject | O::DeleteObjects => by_version(Self::DeleteObject, Self::DeleteObjectVersion),
            O::RestoreObject => Self::RestoreObject,
            O::AbortMultipartUpload => Self::AbortMultipartUpload,
            O::ListParts => Self::ListMultipartUploadParts,
            O::ListMultipartUploads => Self::ListBucketMultipartUploads,
            O::GetObjectTagging => by_version(Self::GetObjectTagging, Self::GetObjectVersionTagging),
            O::PutObjectTagging => by_version(Self::PutObjectTagging, Self::PutObjectVersionTagging),
            O::DeleteObjectTagging => by_version(Self::DeleteObjectTagging, Self::DeleteObjectVersionTagging),
            O::GetObjectAcl => by_version(Self::GetObjectAcl, Self::GetObjectVersionAcl),
            O::PutObjectAcl => by_version(Self::PutObjectAcl, Self::PutObjectVersionAcl),
            O::GetObjectRetention => Self::GetObjectRetention,
            O::PutObjectRetention => Self::PutObjectRetention,
            O::GetObjectLegalHold => Self::GetObjectLegalHold,
            O::PutObjectLegalHold => Self::PutObjectLegalHold,
            O::HeadBucket | O::ListObjects | O::ListObjectsV2 => Self::ListBucket,
            O::ListObjectVersions => Self::ListBucketVersions,
            O::DeleteBucket => Self::DeleteBucket,
            O::GetBucketLocation => Self::GetBucketLocation,
            O::GetBucketRequestPayment => Self::GetBucketRequestPayment,
            O::GetBucketVersioning => Self::GetBucketVersioning,
            O::PutBucketVersioning => Self::PutBucketVersioning,
            O::GetObjectLockConfiguration => Self::GetBucketObjectLockConfiguration,
            O::PutObjectLockConfiguration => Self::PutBucketObjectLockConfiguration,
            O::GetBucketLifecycleConfiguration => Self::GetLifecycleConfiguration,
            O::PutBucketLifecycleConfiguration | O::DeleteBucketLifecycle => Self::PutLifecycleConfiguration,
            O::GetBucketTagging => Self::GetBucketTagging,
            O::PutBucketTagging | O::DeleteBucketTagging => Self::PutBucketTagging,
            O::GetBucketAcl => Self::GetBucketAcl,
            O::PutBucketAcl => Self::PutBucketAcl,
            O::GetBucketPolicy => Self::GetBucketPolicy,
            O::PutBucketPolicy => Self::PutBucketPolicy,
            O::DeleteBucketPolicy => Self::DeleteBucketPolicy,
            O::GetBucketPolicyStatus => Self::GetBucketPolicyStatus,
            O::GetBucketOwnershipControls => Self::GetBucketOwnershipControls,
            O::PutBucketOwnershipControls | O::DeleteBucketOwnershipControls => Self::PutBucketOwnershipControls,
            O::GetPublicAccessBlock => Self::GetBucketPublicAccessBlock,
            O::PutPublicAccessBlock | O::DeletePublicAccessBlock => Self::PutBucketPublicAccessBlock,
            O::GetBucketCors => Self::GetBucketCORS,
            O::PutBucketCors | O::DeleteBucketCors => Self::PutBucketCORS,
            O::GetBucketNotificationConfiguration => Self::GetBucketNotification,
            O::PutBucketNotificationConfiguration => Self::PutBucketNotification,
            O::GetBucketEncryption => Self::GetEncryptionConfiguration,
            O::PutBucketEncryption | O::DeleteBucketEncryption => Self::PutEncryptionConfiguration,
        })
    }
}
