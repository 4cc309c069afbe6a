use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::context::LOCAL_CONFIG;
use super::{Context, Failure, output};
use crate::config::units::{format_duration, format_size};
use crate::config::{Config, TEMPLATE};

/// Write or check a configuration file
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell config init
  tapewell config check /etc/tapewell/tapewell.toml")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write a commented file that holds the defaults; an existing file is never replaced
    Init {
        /// Where to write it, or - for standard output [default: the --config file, or ./tapewell.toml]
        file: Option<PathBuf>,
    },
    /// Validate a file, with the environment's overrides, and show the main settings that result
    Check {
        /// The file [default: the one that the other commands would read]
        file: Option<PathBuf>,
    },
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::Init { file } => init(file.as_deref().or(context.named_config()).unwrap_or(LOCAL_CONFIG.as_ref())),
            Action::Check { file } => check(context, file.as_deref().or(context.config_file())),
        }
    }
}

fn init(file: &Path) -> Result<(), Failure> {
    if file == "-" {
        output::text(TEMPLATE.trim_end());
        return Ok(());
    }
    // Not for all to read, since it may come to hold the database's password.
    let created = OpenOptions::new().write(true).create_new(true).mode(0o640).open(file);
    created.and_then(|mut created| created.write_all(TEMPLATE.as_bytes())).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Failure::new(format_args!("{} exists already, and is unchanged", file.display())),
        _ => Failure::new(format_args!("cannot write {}: {error}", file.display())),
    })?;
    output::note(format_args!("Wrote {}. Edit it, then run `tapewell config check`.", file.display()));
    Ok(())
}

fn check(context: &Context, file: Option<&Path>) -> Result<(), Failure> {
    let Config { data_dir, listen, admin_listen, database, node, cache, policy, libraries, .. } = Config::load(file)?;
    let database = if database.is_some() { "PostgreSQL" } else { "SQLite" };
    if context.json {
        let libraries = libraries.iter().map(|library| json!({"name": library.name, "summary": library.summary()}));
        return output::json(&json!({
            "data_dir": data_dir.to_string_lossy(),
            "listen": listen,
            "admin_listen": admin_listen,
            "database": database,
            "node": node,
            "cache": {"path": cache.path.to_string_lossy(), "capacity_bytes": cache.capacity},
            "policy": {
                "copies": policy.copies,
                "migrate_after_seconds": policy.migrate_after.as_secs_f64(),
                "pack_below_bytes": policy.pack_below,
                "stub_size_bytes": policy.stub_size,
            },
            "libraries": libraries.collect::<Vec<_>>(),
        }));
    }
    match file {
        Some(file) => output::line(format_args!("{} is valid.", file.display())),
        None => output::line("There is no configuration file, so the defaults apply."),
    }
    let settings = [
        ("data_dir", data_dir.display().to_string()),
        ("listen", listen.to_string()),
        ("admin_listen", admin_listen.to_string()),
        ("database", database.to_owned()),
        ("node", node),
        ("cache", format!("{} in {}", format_size(cache.capacity), cache.path.display())),
        ("policy.copies", policy.copies.to_string()),
        ("policy.migrate_after", format_duration(policy.migrate_after)),
        ("policy.pack_below", format_size(policy.pack_below)),
        ("policy.stub_size", format_size(policy.stub_size)),
    ];
    let libraries = libraries.iter().map(|library| ("library", format!("{}: {}", library.name, library.summary())));
    output::fields(settings.into_iter().chain(libraries));
    Ok(())
}
