//! What every API call passes through.

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use super::audit::AuditEntry;
use super::{ApiError, Site};
use crate::s3::server::Peer;

const LARGEST_BODY: usize = 1 << 20;
const BROWSER_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// Admits a request that an admin key has signed, and audits it unless it only reads.
pub async fn admit(site: Site, request: Request, next: Next) -> Result<Response, ApiError> {
    let (mut parts, body) = request.into_parts();
    let forbidden = |message| ApiError::new(StatusCode::FORBIDDEN, message);
    // A browser adds no such header by itself, so another site cannot forge a call. A presigned link could be one.
    let access_key = signing_key(&parts)
        .ok_or_else(|| forbidden("sign the request with SigV4, in its Authorization header".to_owned()))?;
    let too_large = |_| ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is over 1 MiB, or was cut short");
    let mut body = axum::body::to_bytes(body, LARGEST_BODY).await.map_err(too_large)?;
    let address = parts.extensions.get::<Peer>().map(|peer| peer.address.ip().to_canonical().to_string());

    let identity = site.auth.verify_whole(&parts, &body).await.map_err(|error| {
        tracing::warn!(address, error = error.code.name(), "admin request refused");
        let status = error.code.status();
        ApiError::new(if status.is_server_error() { status } else { StatusCode::FORBIDDEN }, error.message)
    })?;
    if !identity.admin {
        tracing::warn!(address, ?access_key, "admin request refused to a key without admin rights");
        return Err(forbidden("the key has no admin rights".to_owned()));
    }
    if parts.method.is_safe() {
        return Ok(next.run(Request::from_parts(parts, Body::empty())).await);
    }

    let entry = AuditEntry::new(identity.user, access_key, address, format!("{} {}", parts.method, parts.uri), &body);
    if body.is_empty() {
        body = Bytes::from_static(b"{}");
    }
    parts.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    let response = next.run(Request::from_parts(parts, body.into())).await;
    site.audit.record_answer(entry, response.status(), response.extensions()).await;
    Ok(response)
}

fn signing_key(parts: &Parts) -> Option<String> {
    let (_, credential) = parts.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once("Credential=")?;
    Some(credential.split_once('/')?.0.to_owned())
}

pub async fn restrict_browsers(mut response: Response) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, BROWSER_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
