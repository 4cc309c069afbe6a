use std::error::Error;
use std::fmt::Display;
use std::process::ExitCode;

use super::output;

/// Why a command ended badly. Any error converts to one with `?`.
#[derive(Debug)]
pub struct Failure {
    message: String,
    exit_code: u8,
}

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), exit_code: 1 }
    }

    /// For a command line that parses but makes no sense.
    pub fn usage(message: impl Display) -> Self {
        Self { message: message.to_string(), exit_code: 2 }
    }

    pub(super) fn report(self) -> ExitCode {
        output::note(format_args!("error: {}", self.message.replace('\n', "\n       ")));
        ExitCode::from(self.exit_code)
    }
}

impl<E: Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(crate::model::with_causes(&error))
    }
}
