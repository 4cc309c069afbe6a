//! The file's text and the environment, and the problems found in them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::{env, fmt};

use toml::de::DeTable;

use super::MIB;
use super::section::Section;

const LARGEST_FILE: u64 = MIB;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the configuration file {}: {cause}", file.display())]
    Unreadable { file: PathBuf, cause: io::Error },
    #[error("cannot find the current directory: {0}")]
    NoDirectory(io::Error),
    #[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))]
    Invalid(Vec<Problem>),
}

#[derive(Debug)]
pub struct Problem {
    /// The file or the environment variable.
    origin: String,
    line: Option<usize>,
    message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(formatter, "{}, line {line}: {}", self.origin, self.message),
            None => write!(formatter, "{}: {}", self.origin, self.message),
        }
    }
}

/// Only ever asked for the variable of a known key, so unrelated variables do no harm.
#[derive(Default)]
pub(super) struct Environment(pub(super) HashMap<OsString, OsString>);

impl Environment {
    pub(super) fn of_process() -> Self {
        Self(env::vars_os().collect())
    }

    /// An empty variable counts as unset, as compose files and unit files often leave them.
    pub(super) fn get(&self, variable: &str) -> Option<&OsString> {
        self.0.get(&OsString::from(variable)).filter(|value| !value.is_empty())
    }
}

pub(super) enum Place {
    Offset(usize),
    Variable(String),
    File,
}

pub(super) struct Source {
    name: String,
    text: String,
    pub(super) directory: PathBuf,
    pub(super) environment: Environment,
    problems: RefCell<Vec<Problem>>,
}

impl Source {
    pub(super) fn new(text: &str, directory: &Path, environment: Environment) -> Self {
        Self {
            name: "configuration".to_owned(),
            text: text.replace("\r\n", "\n").replace('\r', "\n"),
            directory: directory.to_owned(),
            environment,
            problems: RefCell::default(),
        }
    }

    pub(super) fn open(file: Option<&Path>, environment: Environment) -> Result<Self, ConfigError> {
        let Some(file) = file else {
            return Ok(Self::new("", &env::current_dir().map_err(ConfigError::NoDirectory)?, environment));
        };
        let unreadable = |cause| ConfigError::Unreadable { file: file.to_owned(), cause };
        let mut bytes = Vec::new();
        File::open(file).and_then(|open| open.take(LARGEST_FILE + 1).read_to_end(&mut bytes)).map_err(unreadable)?;
        if bytes.len() as u64 > LARGEST_FILE {
            return Err(unreadable(io::Error::other("it is larger than 1 MiB")));
        }
        let text = decode(&bytes).map_err(|reason| unreadable(io::Error::other(reason)))?;
        // A pipe or /dev/null has no directory that paths could sensibly start from.
        let directory = file.parent().filter(|_| file.is_file()).unwrap_or(Path::new(""));
        let directory = std::path::absolute(Path::new(".").join(directory)).map_err(ConfigError::NoDirectory)?;
        Ok(Self { name: file.display().to_string(), ..Self::new(&text, &directory, environment) })
    }

    /// Reports every problem at once, in the order of the file.
    pub(super) fn read<T>(self, read: impl FnOnce(&Section) -> T) -> Result<T, ConfigError> {
        let value = match DeTable::parse(&self.text) {
            Ok(table) => Some(read(&Section::top(&self, table.get_ref()))),
            Err(error) => {
                self.report_syntax(&error);
                None
            }
        };
        let mut problems = self.problems.into_inner();
        problems.sort_by_key(|problem| problem.line);
        value.filter(|_| problems.is_empty()).ok_or(ConfigError::Invalid(problems))
    }

    pub(super) fn report(&self, place: Place, message: String) {
        let (origin, line) = match place {
            Place::Offset(offset) => (self.name.clone(), Some(line_at(self.text.as_bytes(), offset))),
            Place::Variable(variable) => (variable, None),
            Place::File => (self.name.clone(), None),
        };
        self.problems.borrow_mut().push(Problem { origin, line, message });
    }

    /// Names the key but never quotes the line, which may hold a password.
    fn report_syntax(&self, error: &toml::de::Error) {
        let offset = error.span().map_or(0, |span| span.start);
        let line = self.text.lines().nth(line_at(self.text.as_bytes(), offset) - 1).unwrap_or_default();
        let code = line.split('#').next().unwrap_or_default();
        let is_key =
            |key: &&str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
        let (key, value) = code.split_once('=').map_or(("", ""), |(key, value)| (key.trim(), value.trim()));
        let subject = Some(key).filter(is_key).map(|key| format!("`{key}`: ")).unwrap_or_default();
        let advice = if code.contains(['“', '”', '„', '‘', '’']) {
            "; replace the curly quotes with straight ones"
        } else if code.chars().any(|c| !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))) {
            "; the line has a no-break or invisible space, so type its spaces again"
        } else if value.starts_with('"') && value.contains('\\') {
            "; put text that has backslashes in single quotes"
        } else if !value.is_empty() && !value.starts_with(['"', '\'', '[', '{']) && value.parse::<f64>().is_err() {
            "; sizes, durations, addresses and other text go in quotes, as in capacity = \"500 GB\""
        } else {
            ""
        };
        self.report(Place::Offset(offset), format!("{subject}{}{advice}", error.message()));
    }
}

fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1
}

/// UTF-16 is known by its byte-order mark, or by the zero byte of its first character, which TOML makes ASCII.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => return Err("it is UTF-32 or not text; save it as UTF-8".to_owned()),
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => decode_utf8(bytes)?,
    };
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| rest.is_empty()).ok_or_else(|| "it is damaged UTF-16; save it as UTF-8".to_owned())
}

/// A legacy code page does no harm on a comment line. Anywhere else its letters would be a guess.
fn decode_utf8(bytes: &[u8]) -> Result<String, String> {
    let lines =
        bytes.split_inclusive(|&byte| byte == b'\n').enumerate().map(|(index, line)| match str::from_utf8(line) {
            Ok(line) => Ok(line),
            Err(_) if line.trim_ascii_start().starts_with(b"#") && !line.trim_ascii_end().contains(&b'\r') => Ok("\n"),
            Err(_) => Err(format!("line {} is not UTF-8; save the file as UTF-8", index + 1)),
        });
    lines.collect()
}
