//! What a new user needs on the screen to store a first file.

use std::io::IsTerminal;

use crate::cli::client::reachable;
use crate::cli::output;
use crate::config::{Config, KeyOrigin, RootKey};

pub fn print(config: &Config, key: &RootKey, origin: KeyOrigin) {
    let scheme = if config.tls.is_some() { "https" } else { "http" };
    let endpoint = format!("{scheme}://{}", reachable(config.listen));
    let key_file = RootKey::file(&config.data_dir).display().to_string();
    let (secret_note, secret) = match origin {
        KeyOrigin::Environment => ("from TAPEWELL_SECRET_KEY".to_owned(), "\"$TAPEWELL_SECRET_KEY\"".to_owned()),
        KeyOrigin::Generated if !output_is_a_log() => {
            (format!("{} (shown only now; kept in {key_file})", key.secret_key), key.secret_key.clone())
        }
        KeyOrigin::Generated | KeyOrigin::File => {
            (format!("in {key_file}"), format!("$(grep secret_key {} | cut -d'\"' -f4)", quote(&key_file)))
        }
    };

    output::text(format_args!("Tapewell {} is running.\n", env!("CARGO_PKG_VERSION")));
    output::fields([
        ("S3 endpoint", endpoint.clone()),
        ("Console", format!("http://{}", reachable(config.admin_listen))),
        ("Access key", key.access_key.clone()),
        ("Secret key", secret_note),
        ("Data", config.data_dir.display().to_string()),
    ]);
    for library in &config.libraries {
        if let Some(settings) = library.as_virtual() {
            output::text(format_args!(
                "\nThe library \"{}\" is virtual. Its cartridges are files on this disk, not a second medium:\n\
                 if {} is lost, so are they.",
                library.name,
                settings.path.display()
            ));
        }
    }
    output::text(format_args!(
        "
Paste this into another terminal:
  export AWS_ACCESS_KEY_ID={access_key} AWS_SECRET_ACCESS_KEY={secret}
  export AWS_ENDPOINT_URL={endpoint} AWS_DEFAULT_REGION=us-east-1
Then, for aws cli:
  aws --endpoint-url {endpoint} s3 mb s3://vault
Or, for rclone:
  export RCLONE_CONFIG_TAPE_TYPE=s3 RCLONE_CONFIG_TAPE_PROVIDER=Other RCLONE_CONFIG_TAPE_ENV_AUTH=true
  export RCLONE_CONFIG_TAPE_ENDPOINT={endpoint}
  rclone mkdir tape:vault
",
        access_key = quote(&key.access_key),
        endpoint = quote(&endpoint),
    ));
}

/// Under systemd, or as a container's first process, what is printed is kept and often shipped elsewhere.
fn output_is_a_log() -> bool {
    let is_service = std::env::var_os("JOURNAL_STREAM").is_some() || std::process::id() == 1;
    is_service && !std::io::stdout().is_terminal()
}

fn quote(word: &str) -> String {
    if word.chars().all(|c| c.is_ascii_alphanumeric() || "/:._-".contains(c)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
