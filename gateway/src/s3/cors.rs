//! Cross-origin requests from browsers. The rules only tell a browser what it may show a page; they give no access.

use axum::body::Body;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::request::header;
use super::{Code, Response, S3Result};
use crate::model::CorsRule;

const MAX_RULES: usize = 100;
const METHODS: [&str; 5] = ["GET", "PUT", "HEAD", "POST", "DELETE"];

/// What a page wants to do.
pub struct Wish {
    origin: String,
    method: String,
    /// In lower case.
    headers: Vec<String>,
}

impl Wish {
    /// `None` unless the request comes from a page.
    pub fn of(method: &Method, headers: &HeaderMap) -> Option<Self> {
        let origin = header(headers, "origin")?.to_owned();
        let own_method = Some(method.as_str()).filter(|_| method != Method::OPTIONS);
        let method = header(headers, "access-control-request-method").or(own_method)?.to_owned();
        let names = header(headers, "access-control-request-headers").unwrap_or_default().split(',');
        let headers = names.map(|name| name.trim().to_ascii_lowercase()).filter(|name| !name.is_empty()).collect();
        Some(Self { origin, method, headers })
    }

    /// The headers of the first rule that allows it.
    pub fn granted_by(&self, rules: &[CorsRule]) -> Option<HeaderMap> {
        let rule = rules.iter().find(|rule| {
            rule.allowed_origin.iter().any(|pattern| fits(pattern, &self.origin))
                && rule.allowed_method.contains(&self.method)
                && self.headers.iter().all(|name| rule.allowed_header.iter().any(|it| fits(&it.to_lowercase(), name)))
        })?;
        let any_origin = rule.allowed_origin.iter().any(|pattern| pattern == "*");
        let headers = [
            ("access-control-allow-origin", if any_origin { "*".to_owned() } else { self.origin.clone() }),
            ("access-control-allow-credentials", if any_origin { "" } else { "true" }.to_owned()),
            ("access-control-allow-methods", rule.allowed_method.join(", ")),
            ("access-control-allow-headers", self.headers.join(", ")),
            ("access-control-expose-headers", rule.expose_header.join(", ")),
            ("access-control-max-age", rule.max_age_seconds.map(|seconds| seconds.to_string()).unwrap_or_default()),
            ("vary", "Origin, Access-Control-Request-Headers, Access-Control-Request-Method".to_owned()),
        ];
        let headers = headers.into_iter().filter(|(_, value)| !value.is_empty());
        Some(
            headers.filter_map(|(name, value)| Some((HeaderName::from_static(name), value.try_into().ok()?))).collect(),
        )
    }
}

/// The answer to an OPTIONS request, before the rule's headers are added.
pub fn preflight(wish: Option<&Wish>, is_granted: bool) -> S3Result<Response> {
    match wish {
        None => Err(Code::BadRequest.because("OPTIONS needs the headers Origin and Access-Control-Request-Method.")),
        Some(_) if is_granted => Ok(Response::new(Body::empty())),
        Some(_) => Err(Code::AccessForbidden.into()),
    }
}

fn fits(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

pub fn check(rules: &[CorsRule]) -> S3Result<()> {
    let is_whole = |rule: &CorsRule| !rule.allowed_origin.is_empty() && !rule.allowed_method.is_empty();
    if !(1..=MAX_RULES).contains(&rules.len()) || !rules.iter().all(is_whole) {
        let message = format!("CORS needs 1 to {MAX_RULES} rules, each with an AllowedOrigin and an AllowedMethod.");
        return Err(Code::MalformedXML.because(message));
    }
    for rule in rules {
        let methods = rule.allowed_method.iter().filter(|method| !METHODS.contains(&method.as_str()));
        let patterns = rule.allowed_origin.iter().chain(&rule.allowed_header);
        let patterns = patterns.filter(|it| it.matches('*').count() > 1 || HeaderValue::try_from(*it).is_err());
        let exposed = rule.expose_header.iter().filter(|it| *it == "*" || HeaderName::try_from(*it).is_err());
        let fault = methods.map(|it| (it, "is not GET, PUT, HEAD, POST or DELETE"));
        let fault = fault.chain(patterns.map(|it| (it, "is not printable ASCII with at most one wildcard")));
        if let Some((value, cause)) = fault.chain(exposed.map(|it| (it, "is not the name of a header"))).next() {
            return Err(Code::InvalidRequest.because(format!("In a CORS rule, {value:?} {cause}.")));
        }
    }
    Ok(())
}
