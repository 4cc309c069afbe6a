//! The operations that requests are routed to, and the shape of request that selects each.

use http::Method;

/// What the path names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Level {
    Service,
    Bucket,
    Object,
}

pub(super) struct Shape {
    pub operation: Operation,
    pub method: Method,
    pub level: Level,
    /// Query parameters that must all be there.
    pub required: &'static [&'static str],
    /// The only others that may be.
    pub optional: &'static [&'static str],
}

const LISTING: &[&str] = &["prefix", "delimiter", "encoding-type", "max-keys", "marker"];
const LISTING_V2: &[&str] =
    &["prefix", "delimiter", "encoding-type", "max-keys", "continuation-token", "start-after", "fetch-owner"];
const VERSION_LISTING: &[&str] =
    &["prefix", "delimiter", "encoding-type", "max-keys", "key-marker", "version-id-marker"];
const UPLOAD_LISTING: &[&str] =
    &["prefix", "delimiter", "encoding-type", "max-uploads", "key-marker", "upload-id-marker"];
const VERSION: &[&str] = &["versionId"];
const READ: &[&str] = &[
    "versionId",
    "partNumber",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
];

macro_rules! operations {
    ($($name:ident: $method:ident $level:ident $required:tt $optional:expr,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Operation { $($name,)* }

        impl Operation {
            pub fn name(self) -> &'static str {
                match self { $(Self::$name => stringify!($name),)* }
            }
        }

        pub(super) static SHAPES: &[Shape] = &[$(Shape {
            operation: Operation::$name,
            method: Method::$method,
            level: Level::$level,
            required: &$required,
            optional: $optional,
        },)*];
    };
}

operations! {
    GetObject: GET Object [] READ,
    HeadObject: HEAD Object [] READ,
    PutObject: PUT Object [] &[],
    CopyObject: PUT Object [] &[],
    DeleteObject: DELETE Object [] VERSION,
    RestoreObject: POST Object ["restore"] VERSION,
    GetObjectAttributes: GET Object ["attributes"] VERSION,

    CreateMultipartUpload: POST Object ["uploads"] &[],
    UploadPart: PUT Object ["uploadId", "partNumber"] &[],
    UploadPartCopy: PUT Object ["uploadId", "partNumber"] &[],
    CompleteMultipartUpload: POST Object ["uploadId"] &[],
    AbortMultipartUpload: DELETE Object ["uploadId"] &[],
    ListParts: GET Object ["uploadId"] &["max-parts", "part-number-marker", "encoding-type"],
    ListMultipartUploads: GET Bucket ["uploads"] UPLOAD_LISTING,

    GetObjectTagging: GET Object ["tagging"] VERSION,
    PutObjectTagging: PUT Object ["tagging"] VERSION,
    DeleteObjectTagging: DELETE Object ["tagging"] VERSION,
    GetObjectAcl: GET Object ["acl"] VERSION,
    PutObjectAcl: PUT Object ["acl"] VERSION,
    GetObjectRetention: GET Object ["retention"] VERSION,
    PutObjectRetention: PUT Object ["retention"] VERSION,
    GetObjectLegalHold: GET Object ["legal-hold"] VERSION,
    PutObjectLegalHold: PUT Object ["legal-hold"] VERSION,

    ListBuckets: GET Service [] &["prefix", "max-buckets", "continuation-token", "bucket-region"],
    CreateBucket: PUT Bucket [] &[],
    HeadBucket: HEAD Bucket [] &[],
    DeleteBucket: DELETE Bucket [] &[],
    GetBucketLocation: GET Bucket ["location"] &[],
    ListObjects: GET Bucket [] LISTING,
    ListObjectsV2: GET Bucket ["list-type"] LISTING_V2,
    ListObjectVersions: GET Bucket ["versions"] VERSION_LISTING,
    DeleteObjects: POST Bucket ["delete"] &[],
    PostObject: POST Bucket [] &[],

    GetBucketVersioning: GET Bucket ["versioning"] &[],
    PutBucketVersioning: PUT Bucket ["versioning"] &[],
    GetObjectLockConfiguration: GET Bucket ["object-lock"] &[],
    PutObjectLockConfiguration: PUT Bucket ["object-lock"] &[],
    GetBucketLifecycleConfiguration: GET Bucket ["lifecycle"] &[],
    PutBucketLifecycleConfiguration: PUT Bucket ["lifecycle"] &[],
    DeleteBucketLifecycle: DELETE Bucket ["lifecycle"] &[],
    GetBucketTagging: GET Bucket ["tagging"] &[],
    PutBucketTagging: PUT Bucket ["tagging"] &[],
    DeleteBucketTagging: DELETE Bucket ["tagging"] &[],
    GetBucketAcl: GET Bucket ["acl"] &[],
    PutBucketAcl: PUT Bucket ["acl"] &[],
    GetBucketPolicy: GET Bucket ["policy"] &[],
    PutBucketPolicy: PUT Bucket ["policy"] &[],
    DeleteBucketPolicy: DELETE Bucket ["policy"] &[],
    GetBucketPolicyStatus: GET Bucket ["policyStatus"] &[],
    GetBucketOwnershipControls: GET Bucket ["ownershipControls"] &[],
    PutBucketOwnershipControls: PUT Bucket ["ownershipControls"] &[],
    DeleteBucketOwnershipControls: DELETE Bucket ["ownershipControls"] &[],
    GetPublicAccessBlock: GET Bucket ["publicAccessBlock"] &[],
    PutPublicAccessBlock: PUT Bucket ["publicAccessBlock"] &[],
    DeletePublicAccessBlock: DELETE Bucket ["publicAccessBlock"] &[],
    GetBucketCors: GET Bucket ["cors"] &[],
    PutBucketCors: PUT Bucket ["cors"] &[],
    DeleteBucketCors: DELETE Bucket ["cors"] &[],
    GetBucketNotificationConfiguration: GET Bucket ["notification"] &[],
    PutBucketNotificationConfiguration: PUT Bucket ["notification"] &[],
    GetBucketEncryption: GET Bucket ["encryption"] &[],
    PutBucketEncryption: PUT Bucket ["encryption"] &[],
    DeleteBucketEncryption: DELETE Bucket ["encryption"] &[],
    GetBucketRequestPayment: GET Bucket ["requestPayment"] &[],
}
