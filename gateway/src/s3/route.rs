//! From method, path and query to an operation.

use http::{HeaderMap, Method};

use super::operation::{Level, SHAPES, Shape};
use super::{Code, Operation, Query, S3Result, uri};

pub const MAX_KEY_BYTES: usize = 1024;
const VERSION_2_PARAMETERS: [&str; 5] = ["AWSAccessKeyId", "Expires", "Signature", "content-type", "content-md5"];

/// The bucket and key that a path names. Either may be empty.
#[derive(Debug, PartialEq)]
pub struct Target {
    pub bucket: String,
    pub key: String,
    /// Whether the host named the bucket.
    pub hosted: bool,
}

impl Target {
    /// Reads a percent-encoded `/bucket/key`. Nothing in the key is normalised.
    pub fn parse(path: &str) -> S3Result<Self> {
        let path = path.strip_prefix('/').unwrap_or(path);
        let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
        Self::new(uri::decode(bucket)?, key, false)
    }

    /// A host that is a name below one of `domains` gives the bucket, and the whole path is then the key.
    pub(super) fn of_request(host: &str, path: &str, domains: &[String]) -> S3Result<Self> {
        let host = host.split(':').next().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
        let starts = domains.iter().filter_map(|domain| host.strip_suffix(domain));
        let start = starts.filter(|start| start.is_empty() || start.ends_with('.')).min_by_key(|start| start.len());
        match start.and_then(|start| start.strip_suffix('.')) {
            Some(bucket) => Self::new(bucket.to_owned(), path.strip_prefix('/').unwrap_or(path), true),
            None => Self::parse(path),
        }
    }

    fn new(bucket: String, encoded_key: &str, hosted: bool) -> S3Result<Self> {
        let target = Self { bucket, key: uri::decode(encoded_key)?, hosted };
        if target.bucket.is_empty() && !target.key.is_empty() {
            return Err(Code::InvalidBucketName.because("The path starts with an empty bucket name."));
        }
        if target.key.len() > MAX_KEY_BYTES {
            return Err(Code::KeyTooLongError.into());
        }
        Ok(target)
    }

    fn level(&self) -> Level {
        match (self.bucket.is_empty(), self.key.is_empty()) {
            (true, _) => Level::Service,
            (false, true) => Level::Bucket,
            (false, false) => Level::Object,
        }
    }
}

/// Every parameter must belong to the operation, so that `PUT /bucket/key?new-feature` cannot overwrite the object.
/// A read may also have others that cannot be subresources, such as the `?v=2` that a web page adds.
pub fn route(method: &Method, target: &Target, query: &Query, headers: &HeaderMap) -> S3Result<Operation> {
    if headers.contains_key("x-amz-write-offset-bytes") {
        return Err(Code::NotImplemented.because("Tapewell cannot append to an object."));
    }
    let (level, copies) = (target.level(), headers.contains_key("x-amz-copy-source"));
    let is_label = |name: &str, value: &str| {
        method.is_safe() && !value.is_empty() && SHAPES.iter().all(|shape| !shape.required.contains(&name))
    };
    let selecting = query.iter().filter(|(name, value)| !is_neutral(name) && !is_label(name, value));
    let parameters: Vec<_> = selecting.map(|(name, _)| name).collect();
    let fits = |shape: &&Shape| {
        shape.method == method
            && shape.level == level
            && copies == matches!(shape.operation, Operation::CopyObject | Operation::UploadPartCopy)
            && shape.required.iter().all(|name| query.has(name))
            && parameters.iter().all(|name| shape.required.contains(name) || shape.optional.contains(name))
    };
    if let Some(shape) = SHAPES.iter().find(fits) {
        return Ok(shape.operation);
    }
    let parameters = parameters.into_iter().map(uri::encode).collect::<Vec<_>>().join("&");
    Err(match (parameters.is_empty(), copies) {
        (true, false) => Code::MethodNotAllowed.into(),
        (_, true) => Code::NotImplemented.because("Tapewell does not implement this request with x-amz-copy-source."),
        (false, false) => Code::NotImplemented.because(format!("Tapewell does not implement {method} ?{parameters}.")),
    })
}

/// Signatures, headers moved to the query and labels such as `x-id` select no operation.
fn is_neutral(name: &str) -> bool {
    name.starts_with("x-") || name.starts_with("X-") || VERSION_2_PARAMETERS.contains(&name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routed(line: &str, header: Option<&'static str>) -> Result<Operation, Code> {
        let (method, rest) = line.split_once(' ').unwrap();
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let headers = header.iter().map(|name| (name.parse().unwrap(), "1".parse().unwrap())).collect();
        let (target, query) = (Target::parse(path).unwrap(), Query::parse(query).unwrap());
        route(&method.parse().unwrap(), &target, &query, &headers).map_err(|error| error.code)
    }

    #[test]
    fn keys_are_taken_as_sent() {
        for (path, key) in [("/b/", ""), ("/b//", "/"), ("/b/a//../.", "a//../."), ("/b/+%20%25%2F%C3%A9", "+ %/é")] {
            assert_eq!(Target::parse(path).unwrap(), Target { bucket: "b".into(), key: key.into(), hosted: false });
        }
        let long = format!("/b/{}", "%C3%A9".repeat(513));
        for (path, code) in [("/b/%", Code::InvalidURI), ("/b/%FF", Code::InvalidURI), (&long, Code::KeyTooLongError)] {
            assert_eq!(Target::parse(path).unwrap_err().code, code);
        }
    }

    #[test]
    fn the_longest_domain_decides_what_a_host_names() {
        let domains = ["example.com".to_owned(), "s3.example.com".to_owned()];
        for (host, bucket, key) in [
            ("My.Vault.s3.example.com:9000", "my.vault", "b/k"),
            ("s3.example.com", "b", "k"),
            ("xs3.example.com.", "xs3", "b/k"),
            ("notexample.com", "b", "k"),
            ("[::1]:9000", "b", "k"),
        ] {
            let target = Target::of_request(host, "/b/k", &domains).unwrap();
            assert_eq!((target.bucket.as_str(), target.key.as_str()), (bucket, key), "{host}");
        }
    }

    #[test]
    fn every_operation_can_be_reached() {
        for shape in SHAPES {
            let path = ["/", "/b", "/b/k"][shape.level as usize];
            let query = [shape.required, shape.optional, &["x-id=Any", "X-Amz-Date=1"]].concat().join("&");
            let header = shape.operation.name().contains("Copy").then_some("x-amz-copy-source");
            assert_eq!(routed(&format!("{} {path}?{query}", shape.method), header), Ok(shape.operation));
        }
    }

    #[test]
    fn a_read_may_carry_labels_of_its_own() {
        assert_eq!(routed("GET /b/k?v=2&partNumber=1", None), Ok(Operation::GetObject));
        assert_eq!(routed("GET /b?bucket=b&key=k", None), Ok(Operation::ListObjects));
    }

    #[test]
    fn the_unknown_is_never_taken_for_a_plain_request() {
        for line in [
            "PUT /b/k?renameObject",
            "PUT /b/k?partNumber=1",
            "PUT /b/k?uploadId=1",
            "PUT /b/k?versionId=1",
            "PUT /b/k?acl&tagging",
            "PUT /b/k?v=2",
            "DELETE /b/k?v=2",
            "GET /b?uploadId=1",
            "PUT /b?website",
            "GET /b/k?torrent",
            "GET /b?analytics&id=1",
            "DELETE /b?replication",
            "DELETE /b/k?Tagging",
            "DELETE /b/k?acl",
        ] {
            assert_eq!(routed(line, None), Err(Code::NotImplemented), "{line}");
        }
        assert_eq!(routed("PUT /b/k", Some("x-amz-write-offset-bytes")), Err(Code::NotImplemented));
        assert_eq!(routed("PUT /b", Some("x-amz-copy-source")), Err(Code::NotImplemented));
        assert_eq!(routed("PATCH /b/k", None), Err(Code::MethodNotAllowed));
    }
}
