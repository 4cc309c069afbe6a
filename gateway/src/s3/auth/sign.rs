//! Signs our own requests.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use http::{HeaderMap, HeaderName, HeaderValue};

#[derive(Debug, thiserror::Error)]
#[error("cannot sign the request")]
pub struct SignError(#[from] Box<dyn std::error::Error + Send + Sync>);

/// The headers that sign a request for `url`, which is absolute and percent-encoded.
pub fn sign(method: &str, url: &str, body: &[u8], access_key: &str, secret_key: &str) -> Result<HeaderMap, SignError> {
    let mut settings = SigningSettings::default();
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
    let identity = Credentials::new(access_key, secret_key, None, None, "tapewell").into();
    let parameters = SigningParams::builder().identity(&identity).region("us-east-1").name("s3");
    let parameters = parameters.time(SystemTime::now()).settings(settings).build().map_err(Box::from)?.into();
    let request = SignableRequest::new(method, url, std::iter::empty(), SignableBody::Bytes(body));
    let signed = aws_sigv4::http_request::sign(request.map_err(Box::from)?, &parameters).map_err(Box::from)?;
    let (headers, _) = signed.into_parts().0.into_parts();
    let mut map = HeaderMap::new();
    for header in headers {
        map.insert(HeaderName::from_static(header.name()), HeaderValue::try_from(header.value()).map_err(Box::from)?);
    }
    Ok(map)
}
