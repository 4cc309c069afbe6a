use std::io;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::config::LogConfig;

/// Logs to standard error. Other crates are held to warnings, since their detail includes headers and SQL parameters.
pub fn start(config: &LogConfig) {
    let ours = ["tapewell", "tapecore"].map(|name| (name, config.level));
    let filter = Targets::new().with_default(config.level.min(Level::WARN)).with_targets(ours);
    let layer = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let layer = if config.json {
        layer.json().flatten_event(true).with_span_list(false).boxed()
    } else {
        layer.with_target(false).with_ansi(io::IsTerminal::is_terminal(&io::stderr())).boxed()
    };
    tracing_subscriber::registry().with(layer).with(filter).init();
}
