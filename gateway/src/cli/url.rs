use std::str::FromStr;

/// `s3://BUCKET/KEY`, where the key may be a prefix, or empty. It is taken as typed, with no percent-decoding.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct S3Url {
    pub bucket: String,
    pub key: String,
}

impl FromStr for S3Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let path = text.strip_prefix("s3://").ok_or("it must start with s3://")?;
        match path.split_once('/').unwrap_or((path, "")) {
            ("", _) => Err("it needs a bucket, as in s3://BUCKET/KEY"),
            (bucket, key) => Ok(Self { bucket: bucket.to_owned(), key: key.to_owned() }),
        }
    }
}
