//! GetBucketAcl, PutBucketAcl, GetObjectAcl and PutObjectAcl.

use serde::{Deserialize, Serialize};

use crate::model::{Grant, Grantee, Permission};
use crate::objects::Governance;
use crate::s3::access::{acl, owner_of};
use crate::s3::ops::call::Call;
use crate::s3::ops::elements::Owner;
use crate::s3::ops::reply::Reply;
use crate::s3::{Code, Payload, Response, S3Error, S3Result};

const ROOT: &str = "AccessControlPolicy";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Document<O> {
    owner: Option<O>,
    #[serde(default)]
    access_control_list: List,
}

#[derive(Deserialize)]
struct NamedOwner {
    #[serde(rename = "ID")]
    id: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct List {
    grant: Vec<GrantElement>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct GrantElement {
    grantee: GranteeElement,
    permission: Permission,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct GranteeElement {
    #[serde(rename = "@xmlns:xsi", skip_deserializing)]
    namespace: &'static str,
    #[serde(rename = "@xsi:type", skip_deserializing)]
    kind: &'static str,
    #[serde(rename = "ID", skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    display_name: Option<String>,
    #[serde(rename = "URI", skip_serializing_if = "Option::is_none")]
    uri: Option<String>,
    #[serde(skip_serializing)]
    email_address: Option<String>,
}

impl From<Grant> for GrantElement {
    fn from(Grant { to, permission }: Grant) -> Self {
        let base = GranteeElement { namespace: "http://www.w3.org/2001/XMLSchema-instance", ..Default::default() };
        let uri = acl::GROUPS.iter().find(|(_, group)| *group == to).map(|(uri, _)| (*uri).to_owned());
        let grantee = match to {
            Grantee::User(user) => {
                GranteeElement { kind: "CanonicalUser", id: Some(user.clone()), display_name: Some(user), ..base }
            }
            _ => GranteeElement { kind: "Group", uri, ..base },
        };
        Self { grantee, permission }
    }
}

impl TryFrom<GrantElement> for Grant {
    type Error = S3Error;

    fn try_from(GrantElement { grantee, permission }: GrantElement) -> S3Result<Self> {
        let to = match (grantee.id, grantee.uri, grantee.email_address) {
            (Some(id), None, _) => acl::grantee("id", &id),
            (None, Some(uri), None) => acl::grantee("uri", &uri),
            (None, None, Some(address)) => acl::grantee("emailAddress", &address),
            _ => Err(Code::MalformedACLError.because("A Grantee needs either an ID or a URI.")),
        };
        Ok(Self { to: to?, permission })
    }
}

fn show(call: &Call<'_>, reply: Reply, owner: &str, stored: Option<&Vec<Grant>>) -> S3Result<Response> {
    let grants = stored.filter(|_| !acl::are_disabled(&call.bucket)).cloned().unwrap_or_else(|| acl::private(owner));
    let access_control_list = List { grant: grants.into_iter().map(GrantElement::from).collect() };
    reply.xml(ROOT, &Document { owner: Some(Owner::named(owner)), access_control_list })
}

/// The list in the headers or the body, as it is to be stored.
async fn receive(call: &Call<'_>, payload: Payload, owner: &str) -> S3Result<Option<Vec<Grant>>> {
    let document = payload.optional_xml::<Document<NamedOwner>>(ROOT).await.map_err(|error| match error.code {
        Code::MalformedXML => Code::MalformedACLError.because(error.message),
        _ => error,
    })?;
    if acl::are_disabled(&call.bucket) {
        return Err(Code::AccessControlListNotSupported.into());
    }
    let grants = match (acl::from_headers(call.request, owner, &call.bucket.owner)?, document) {
        (Some(grants), None) => grants,
        (None, Some(document)) => {
            if document.owner.and_then(|named| named.id).is_some_and(|named| named != owner) {
                return Err(Code::AccessDenied.because("Access Denied: an ACL cannot change the owner."));
            }
            document.access_control_list.grant.into_iter().map(Grant::try_from).collect::<S3Result<_>>()?
        }
        _ => return Err(Code::InvalidRequest.because("Give the ACL either in headers or in the body.")),
    };
    acl::accepted(call.store, &call.bucket, owner, grants).await
}

pub fn of_bucket(call: &Call<'_>) -> S3Result<Response> {
    show(call, Reply::ok(), &call.bucket.owner, call.bucket.access.acl.as_ref())
}

pub async fn set_bucket(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let list = receive(call, payload, &call.bucket.owner).await?;
    call.set(|bucket| bucket.access.acl = list).await?;
    Reply::ok().empty()
}

pub fn of_object(call: &Call<'_>) -> S3Result<Response> {
    let (entry, object) = call.object()?;
    let reply = Reply::ok().version(&call.bucket, &entry.version);
    show(call, reply, owner_of(&call.bucket, &entry.version), object.attributes.acl.as_ref())
}

pub async fn set_object(call: &Call<'_>, payload: Payload) -> S3Result<Response> {
    let (entry, _) = call.object()?;
    let list = receive(call, payload, owner_of(&call.bucket, &entry.version)).await?;
    call.store.change_version(&call.bucket, entry, Governance::Holds, |it| it.attributes.acl = list).await?;
    Reply::ok().version(&call.bucket, &entry.version).empty()
}
