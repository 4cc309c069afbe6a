use std::env;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::client::Client;
use super::{Failure, output};
use crate::config::Config;

pub(super) const LOCAL_CONFIG: &str = "tapewell.toml";
const SYSTEM_CONFIG: &str = "/etc/tapewell/tapewell.toml";

/// The options that every command takes.
pub struct Context {
    named_config: Option<PathBuf>,
    server: Option<String>,
    pub json: bool,
}

impl Context {
    pub(super) fn new(config: Option<PathBuf>, server: Option<String>, json: bool) -> Self {
        let from_variable = || env::var_os("TAPEWELL_CONFIG").filter(|name| !name.is_empty()).map(PathBuf::from);
        Self { named_config: config.or_else(from_variable), server: server.filter(|url| !url.is_empty()), json }
    }

    pub(super) fn named_config(&self) -> Option<&Path> {
        self.named_config.as_deref()
    }

    pub fn config_file(&self) -> Option<&Path> {
        // A file that may be there but cannot be seen must give an error, not a second site with the defaults.
        let may_exist = |file: &&Path| file.try_exists().unwrap_or(true);
        self.named_config().or_else(|| [LOCAL_CONFIG, SYSTEM_CONFIG].map(Path::new).into_iter().find(may_exist))
    }

    pub fn config(&self) -> Result<Config, Failure> {
        Ok(Config::load(self.config_file())?)
    }

    /// Reaches the running server.
    pub fn client(&self) -> Result<Client, Failure> {
        Client::connect(&self.config()?, self.server.as_deref())
    }

    /// Prints `report` as JSON if that was asked for, and otherwise through `show`.
    pub fn report<T: Serialize>(&self, report: &T, show: impl FnOnce(&T)) -> Result<(), Failure> {
        if self.json {
            output::json(report)
        } else {
            show(report);
            Ok(())
        }
    }
}
