//! The values of condition keys for one request.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::policy::{Facts, Key};
use crate::model::{Time, Version};
use crate::s3::ops::tagging;
use crate::s3::{Operation, Request, S3Result, uri, xml};

/// What a request asks an object to have, from its headers or its body.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Asked {
    #[serde(skip)]
    tags: BTreeMap<String, String>,
    mode: Option<String>,
    retain_until_date: Option<String>,
    /// Of the legal hold.
    status: Option<String>,
}

impl Asked {
    pub fn is_in_body(operation: Operation) -> bool {
        matches!(operation, Operation::PutObjectTagging | Operation::PutObjectRetention | Operation::PutObjectLegalHold)
    }

    pub fn from_body(operation: Operation, body: &[u8]) -> S3Result<Self> {
        match operation {
            Operation::PutObjectTagging => Ok(Self { tags: tagging::from_xml(body)?, ..Self::default() }),
            Operation::PutObjectRetention => xml::parse("Retention", body),
            _ => xml::parse("LegalHold", body),
        }
    }

    pub fn from_headers(request: &Request) -> S3Result<Self> {
        let header = |name| request.header(name).map(str::to_owned);
        Ok(Self {
            tags: tagging::from_header(request)?,
            mode: header("x-amz-object-lock-mode"),
            retain_until_date: header("x-amz-object-lock-retain-until-date"),
            status: header("x-amz-object-lock-legal-hold"),
        })
    }
}

pub struct RequestFacts<'a> {
    pub request: &'a Request,
    pub asked: &'a Asked,
    pub version: Option<&'a Version>,
    pub version_id: Option<&'a str>,
    pub prefix: Option<&'a str>,
}

impl Facts for RequestFacts<'_> {
    fn user(&self) -> Option<&str> {
        self.request.user()
    }

    fn values(&self, key: &Key) -> Vec<String> {
        let Self { request, asked, .. } = self;
        let text = |text: Option<&str>| text.map(str::to_owned);
        let value = match key {
            // Each of several values has its effect, so each must be seen.
            Key::Header(name) => {
                let values = request.headers.get_all(*name).iter();
                let values: Vec<_> = values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
                (!values.is_empty()).then(|| values.join(","))
            }
            Key::Parameter(name) => text(request.query.get(name)),
            Key::SourceIp => request.peer().map(|peer| peer.address.ip().to_canonical().to_string()),
            Key::SecureTransport => Some(request.peer().is_some_and(|peer| peer.secure).to_string()),
            Key::CurrentTime => Some(Time::now().to_string()),
            Key::EpochTime => Some((Time::now().0 / 1000).to_string()),
            Key::User => text(request.user()),
            Key::UserArn => request.user().map(|user| format!("arn:aws:iam::{user}:root")),
            Key::Prefix => text(self.prefix),
            Key::VersionId => text(self.version_id),
            Key::CopySource => {
                let source = request
                    .header("x-amz-copy-source")
                    .and_then(|it| uri::decode(it.split("?versionId=").next()?).ok());
                source.map(|source| source.trim_start_matches('/').to_owned())
            }
            Key::ExistingTag(name) => {
                let object = self.version.and_then(|version| version.object.as_ref());
                object.and_then(|object| object.attributes.tags.get(name).cloned())
            }
            Key::RequestTag(name) => asked.tags.get(name).cloned(),
            Key::RequestTagKeys => return asked.tags.keys().cloned().collect(),
            Key::LockMode => asked.mode.clone(),
            Key::LockUntil => asked.retain_until_date.clone(),
            Key::LockDays => {
                let until =
                    asked.retain_until_date.as_ref().and_then(|date| date.trim().parse::<jiff::Timestamp>().ok());
                until.map(|until| (Time::from(until) - Time::now()).as_secs().div_ceil(24 * 60 * 60).to_string())
            }
            Key::LegalHold => asked.status.clone(),
        };
        value.into_iter().collect()
    }

    /// The headers of one upload are spread over its requests, and each is judged where it has its effect.
    fn is_judged_elsewhere(&self, key: &Key) -> bool {
        use Operation::{CompleteMultipartUpload, CreateMultipartUpload, UploadPart, UploadPartCopy};
        let operation = self.request.operation;
        match key {
            Key::Header("if-match" | "if-none-match") => {
                matches!(operation, CreateMultipartUpload | UploadPart | UploadPartCopy)
            }
            Key::Header("referer" | "user-agent" | "x-amz-content-sha256") => false,
            _ => {
                (matches!(key, Key::Header(_)) || key.is_asked())
                    && matches!(operation, UploadPart | UploadPartCopy | CompleteMultipartUpload)
            }
        }
    }
}
