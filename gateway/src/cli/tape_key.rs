use std::path::PathBuf;

use serde::Serialize;
use serde_json::json;

use super::{Context, Failure, output};
use crate::config::TapeKeys;
use crate::model::Time;

/// Make, list, export and import the keys with which drives encrypt
///
/// A cartridge keeps the key that it was formatted with, and cannot be read without it. These commands need no
/// server, and a running one sees their changes at its next load.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell tape-key new && tapewell tape-key export /media/usb/tape-keys.json
  tapewell tape-key import /media/usb/tape-keys.json")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a key, which new cartridges get from now on; older keys are kept for their cartridges
    New,
    /// Show the keys' ids, never the keys
    List,
    /// Copy every key to a new file, for the safe
    Export {
        /// Where to write it, or - for standard output
        file: PathBuf,
    },
    /// Add the keys of an export; none is ever replaced or removed
    Import { file: PathBuf },
}

#[derive(Serialize)]
struct Listed {
    id: String,
    created: Time,
    current: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let config = context.config()?;
        let key_file = &config.tape_key_file;
        if matches!(self.action, Action::New | Action::Import { .. }) && key_file.starts_with(&config.data_dir) {
            super::lock::make_data_dir(&config.data_dir)?;
        }
        match self.action {
            Action::New => {
                let id = TapeKeys::change(key_file, TapeKeys::rotate)?.to_string();
                context
                    .report(&json!({"id": id}), |_| output::line(format_args!("New cartridges get the key {id}.")))?;
                output::note(format_args!(
                    "Its only copy is in {}. Run `tapewell tape-key export FILE` now, and keep that file away from \
                     this machine: without the key, nobody can read those cartridges.",
                    key_file.display()
                ));
                Ok(())
            }
            Action::List => list(context, &TapeKeys::load(key_file)?),
            Action::Export { file } => {
                let keys = TapeKeys::load(key_file)?;
                if keys.all().is_empty() {
                    return Err(Failure::new(format_args!("{} holds no keys", key_file.display())));
                }
                if file.as_os_str() == "-" {
                    output::text(keys.to_text().trim_end());
                    return Ok(());
                }
                keys.export(&file)?;
                let count = keys.all().len() as u64;
                context.report(&json!({"exported": count}), |_| {
                    output::line(format_args!(
                        "Wrote {} to {}, in the clear.",
                        output::count(count, "key"),
                        file.display()
                    ));
                })
            }
            Action::Import { file } => {
                let imported = TapeKeys::load_existing(&file)?;
                let added = TapeKeys::change(key_file, |keys| keys.merge(imported))? as u64;
                context.report(&json!({"imported": added}), |_| {
                    output::line(format_args!("Added {}.", output::count(added, "key")));
                })
            }
        }
    }
}

fn list(context: &Context, keys: &TapeKeys) -> Result<(), Failure> {
    let listed = keys.all().iter().map(|dated| Listed {
        id: dated.key.id.to_string(),
        created: dated.created,
        current: keys.current() == Some(dated.key.id),
    });
    context.report(&listed.collect::<Vec<_>>(), |listed| {
        if listed.is_empty() {
            return output::line("There are no keys. `tapewell tape-key new` makes one.");
        }
        let use_of = |key: &Listed| if key.current { "new cartridges" } else { "its own cartridges" }.to_owned();
        output::table(
            ["id", "made", "for"],
            listed.iter().map(|key| [key.id.clone(), output::time(key.created), use_of(key)]),
        );
    })
}
