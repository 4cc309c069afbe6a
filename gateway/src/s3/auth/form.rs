//! The signature of a browser's form, which covers the text of its policy.

use super::claim::{Scope, parse_time};
use super::{Authenticator, Identity, v2, v4};
use crate::s3::{Code, S3Result};

impl Authenticator {
    /// `field` takes a name in lower case. `None` if the form has neither a policy nor a signature.
    pub(in crate::s3) async fn verify_form<'a>(
        &self,
        field: impl Fn(&str) -> Option<&'a str>,
    ) -> S3Result<Option<Identity>> {
        let needed =
            |name| field(name).ok_or_else(|| Code::InvalidArgument.because(format!("The form has no {name}.")));
        let has_any = |names: &[&str]| names.iter().any(|name| field(name).is_some());
        let (key, is_signed) = if has_any(&["awsaccesskeyid", "signature"]) {
            self.allow_version_2(true)?;
            let key = self.keys.find(needed("awsaccesskeyid")?).await?;
            (key.clone(), v2::signed(&key, needed("policy")?, needed("signature")?))
        } else if has_any(&["policy", "x-amz-algorithm", "x-amz-credential", "x-amz-signature"]) {
            let invalid = |cause| Code::InvalidArgument.because(cause);
            if needed("x-amz-algorithm")? != v4::ALGORITHM {
                return Err(invalid("x-amz-algorithm must be AWS4-HMAC-SHA256."));
            }
            let time = parse_time(needed("x-amz-date")?);
            let time = time.ok_or_else(|| invalid("x-amz-date must look like 20300102T030405Z."))?;
            let scope = Scope::parse(needed("x-amz-credential")?, time).map_err(invalid)?;
            let key = self.keys.find(scope.access_key).await?;
            (key.clone(), v4::Signer::new(&key, &scope, time).signed(needed("policy")?, needed("x-amz-signature")?))
        } else {
            return Ok(None);
        };
        if is_signed { Ok(Some(key.identity.clone())) } else { Err(Code::SignatureDoesNotMatch.into()) }
    }
}
