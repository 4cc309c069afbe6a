//! Users other than root.

use aws_sdk_s3::Client;

use super::{RawRequest, Site};

pub struct User {
    pub access_key: String,
    pub secret_key: String,
    pub s3: Client,
}

impl Site {
    pub async fn user(&self, name: &str) -> User {
        let key = self.admin("POST", "/api/v1/keys").json(&serde_json::json!({ "user": name })).send().await.json();
        let [access_key, secret_key] =
            ["access_key", "secret_key"].map(|field| key[field].as_str().unwrap().to_owned());
        User { s3: Client::from_conf(self.s3_config(&access_key, &secret_key).build()), access_key, secret_key }
    }
}

impl RawRequest {
    pub fn by(self, user: &User) -> Self {
        self.key(&user.access_key, &user.secret_key)
    }

    /// Sends the request, for its status alone.
    pub async fn status(&self) -> u16 {
        self.send().await.status
    }
}
