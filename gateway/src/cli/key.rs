use std::io::{BufRead, Read};

use clap::Subcommand;
use http::Method;

use super::{Context, Failure, output};
use crate::admin::keys::{CreatedKey, NewKey};
use crate::catalog::keys::KeyRecord;
use crate::s3::uri::encode;

/// Create, list and revoke the access keys of users
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell key create alice
  tapewell key create operator --admin
  tapewell key revoke ACCESS_KEY")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create a key, and its user if that is new. The secret is shown only now
    Create {
        /// Owns the buckets that this key creates. Policies and ACLs name it
        user: String,
        /// Let the key use these commands, the admin API and the console
        #[arg(long)]
        admin: bool,
        /// Keep a key that clients already have, and read its secret from standard input
        #[arg(long, value_name = "ACCESS_KEY")]
        import: Option<String>,
    },
    /// List every key but the root key, without secrets
    List,
    /// Refuse a key from now on, with the URLs that it presigned. The user's buckets stay
    Revoke {
        access_key: String,
        #[command(flatten)]
        confirm: output::Confirm,
    },
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let client = context.client()?;
        match self.command {
            Command::Create { user, admin, import } => {
                let secret_key = import.as_ref().map(|_| read_secret()).transpose()?;
                let created = client.post("/keys", &NewKey { user, admin, access_key: import, secret_key })?;
                context.report(&created, show_created)
            }
            Command::List => context.report(&client.get::<Vec<KeyRecord>>("/keys")?, |keys| show_list(keys)),
            Command::Revoke { access_key, confirm } => {
                confirm.ask_if_attended(format_args!(
                    "Clients that use {access_key}, and the URLs that it presigned, will stop working for good."
                ))?;
                let key: KeyRecord =
                    client.call(Method::DELETE, &format!("/keys/{}", encode(&access_key)), Vec::new())?;
                context.report(&key, |key| output::line(format_args!("Revoked {} of {}.", key.access_key, key.user)))
            }
        }
    }
}

fn read_secret() -> Result<String, Failure> {
    let mut line = String::new();
    std::io::stdin().lock().take(1024).read_line(&mut line)?;
    Ok(line.trim().to_owned())
}

fn rights(key: &KeyRecord) -> String {
    if key.admin { "S3 and admin" } else { "S3" }.to_owned()
}

fn show_created(CreatedKey { key, secret_key }: &CreatedKey) {
    output::fields([
        ("User", key.user.clone()),
        ("Rights", rights(key)),
        ("Access key", key.access_key.clone()),
        ("Secret key", secret_key.clone()),
    ]);
    output::note("Keep the secret key now: it is not shown again.");
}

fn show_list(keys: &[KeyRecord]) {
    if keys.is_empty() {
        return output::line("There is only the root key. Add one with `tapewell key create USER`.");
    }
    let row = |key: &KeyRecord| {
        let revoked = key.revoked.map(output::time).unwrap_or_default();
        [key.user.clone(), key.access_key.clone(), rights(key), output::time(key.created), revoked]
    };
    output::table(["User", "Access key", "Rights", "Created", "Revoked"], keys.iter().map(row));
}
