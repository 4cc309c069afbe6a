use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;

use super::DEADLINE;

/// The binary, to be run in `directory` with none of the developer's own Tapewell settings.
pub fn tapewell(directory: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tapewell-under-test"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("TAPEWELL_")) {
        command.env_remove(name);
    }
    // Without this, a machine that has Tapewell installed would lend the test its configuration.
    command.env("TAPEWELL_CONFIG", "/dev/null").env_remove("JOURNAL_STREAM");
    command.current_dir(directory).stdin(Stdio::null()).kill_on_drop(true);
    command
}

#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub async fn run(command: &mut Command) -> Outcome {
    let output = tokio::time::timeout(DEADLINE, command.output()).await.expect("the command did not end").unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Outcome { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

impl Outcome {
    /// Standard output, of a command that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Standard error, of a command that must have exited with 1.
    #[track_caller]
    pub fn failure(self) -> String {
        assert_eq!(self.code, Some(1), "{}{}", self.stdout, self.stderr);
        self.stderr
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.success()).unwrap()
    }
}
