//! The error codes of S3, with the status and the usual message of each.

use http::StatusCode;

macro_rules! codes {
    ($($name:ident $status:ident $message:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Code { $($name,)* }

        impl Code {
            pub fn name(self) -> &'static str {
                match self { $(Self::$name => stringify!($name),)* }
            }

            pub fn status(self) -> StatusCode {
                match self { $(Self::$name => StatusCode::$status,)* }
            }

            pub(super) fn usual_message(self) -> &'static str {
                match self { $(Self::$name => $message,)* }
            }
        }
    };
}

codes! {
    AccessControlListNotSupported BAD_REQUEST "The bucket does not allow ACLs.",
    AccessDenied FORBIDDEN "Access Denied",
    AccessForbidden FORBIDDEN "The bucket's CORS rules do not allow this request.",
    AuthorizationHeaderMalformed BAD_REQUEST "The Authorization header is malformed.",
    AuthorizationQueryParametersError BAD_REQUEST "The signature's query parameters are malformed.",
    BadDigest BAD_REQUEST "The Content-MD5 or checksum that you sent does not match the body.",
    BadRequest BAD_REQUEST "The request is malformed.",
    BucketAlreadyExists CONFLICT "Another user has a bucket of that name.",
    BucketAlreadyOwnedByYou CONFLICT "You already have a bucket of that name.",
    BucketNotEmpty CONFLICT "The bucket is not empty.",
    ConditionalRequestConflict CONFLICT "The object changed during this conditional request. Try again.",
    EntityTooLarge BAD_REQUEST "The upload is larger than is allowed.",
    EntityTooSmall BAD_REQUEST "The upload is smaller than is allowed.",
    IllegalLocationConstraintException BAD_REQUEST "The location constraint is not valid.",
    IllegalVersioningConfigurationException BAD_REQUEST "The versioning configuration is not valid.",
    IncompleteBody BAD_REQUEST "The body does not have the declared length.",
    InternalError INTERNAL_SERVER_ERROR "The server failed. Its log has the cause under this request id.",
    InvalidAccessKeyId FORBIDDEN "The access key does not exist.",
    InvalidArgument BAD_REQUEST "An argument is not valid.",
    InvalidBucketAclWithObjectOwnership BAD_REQUEST "A bucket with BucketOwnerEnforced cannot have an ACL.",
    InvalidBucketName BAD_REQUEST "The bucket name is not valid.",
    InvalidBucketState CONFLICT "The bucket's state does not allow this request.",
    InvalidDigest BAD_REQUEST "The Content-MD5 is not the base64 of 16 bytes.",
    InvalidObjectState FORBIDDEN "The operation is not valid for the object's storage class.",
    InvalidPart BAD_REQUEST "A part was not uploaded, or its ETag or checksum does not match.",
    InvalidPartNumber RANGE_NOT_SATISFIABLE "The object has no such part.",
    InvalidPartOrder BAD_REQUEST "The parts are not in ascending order.",
    InvalidPolicyDocument BAD_REQUEST "The form's policy is not valid.",
    InvalidRange RANGE_NOT_SATISFIABLE "The requested range is not satisfiable.",
    InvalidRequest BAD_REQUEST "The request is not valid.",
    InvalidRetentionPeriod BAD_REQUEST "The retention period is not valid.",
    InvalidStorageClass BAD_REQUEST "The storage class is not valid.",
    InvalidTag BAD_REQUEST "A tag is not valid.",
    InvalidToken BAD_REQUEST "Session tokens are not accepted. Unset AWS_SESSION_TOKEN.",
    InvalidURI BAD_REQUEST "The URI is not percent-encoded UTF-8.",
    KeyTooLongError BAD_REQUEST "The key is longer than 1024 bytes.",
    MalformedACLError BAD_REQUEST "The ACL is not valid.",
    MalformedPOSTRequest BAD_REQUEST "The body is not well-formed multipart/form-data.",
    MalformedPolicy BAD_REQUEST "The policy is not valid.",
    MalformedTrailerError BAD_REQUEST "The body's trailer is malformed, or is not the one declared.",
    MalformedXML BAD_REQUEST "The XML is not well-formed or does not follow the schema.",
    MaxMessageLengthExceeded BAD_REQUEST "The request's body is too large.",
    MaxPostPreDataLengthExceededError BAD_REQUEST "The form's fields before the file are too large.",
    MetadataTooLarge BAD_REQUEST "The metadata is larger than is allowed.",
    MethodNotAllowed METHOD_NOT_ALLOWED "The method is not allowed on this resource.",
    MissingContentLength LENGTH_REQUIRED "The request needs a Content-Length header.",
    NoSuchBucket NOT_FOUND "The bucket does not exist.",
    NoSuchBucketPolicy NOT_FOUND "The bucket has no policy.",
    NoSuchCORSConfiguration NOT_FOUND "The bucket has no CORS configuration.",
    NoSuchKey NOT_FOUND "The key does not exist.",
    NoSuchLifecycleConfiguration NOT_FOUND "The bucket has no lifecycle configuration.",
    NoSuchObjectLockConfiguration NOT_FOUND "The object has no Object Lock configuration.",
    NoSuchPublicAccessBlockConfiguration NOT_FOUND "The bucket has no public access block.",
    NoSuchTagSet NOT_FOUND "The bucket has no tags.",
    NoSuchUpload NOT_FOUND "The upload does not exist. It may have been aborted or completed.",
    NoSuchVersion NOT_FOUND "The version does not exist.",
    NotImplemented NOT_IMPLEMENTED "Tapewell does not implement this operation.",
    ObjectLockConfigurationNotFoundError NOT_FOUND "The bucket has no Object Lock configuration.",
    OwnershipControlsNotFoundError NOT_FOUND "The bucket has no ownership controls.",
    PreconditionFailed PRECONDITION_FAILED "At least one of the preconditions did not hold.",
    RequestTimeTooSkewed FORBIDDEN "The request's time is more than 15 minutes from the server's.",
    RequestTimeout BAD_REQUEST "The body arrived too slowly.",
    RestoreAlreadyInProgress CONFLICT "The object is already being restored.",
    ServerSideEncryptionConfigurationNotFoundError NOT_FOUND "The bucket has no encryption configuration.",
    ServiceUnavailable SERVICE_UNAVAILABLE "The server cannot handle the request now.",
    SignatureDoesNotMatch FORBIDDEN "The signature does not match. Check the secret key and the signing method.",
    SlowDown SERVICE_UNAVAILABLE "Reduce the request rate.",
    UnresolvableGrantByEmailAddress BAD_REQUEST "Users have no e-mail addresses. Grant by id.",
    XAmzContentSHA256Mismatch BAD_REQUEST "The x-amz-content-sha256 header does not match the body.",
}
