//! All that commands print. Nothing here panics on a closed pipe or lets a user's text steer the terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::time::Duration;

use comfy_table::presets::NOTHING;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::Failure;
use crate::config::units::format_size;
use crate::model::Time;

static FIRST_WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

fn write(text: &str) {
    if let Err(error) = writeln!(io::stdout(), "{text}") {
        FIRST_WRITE_ERROR.get_or_init(|| error);
    }
}

/// A reader that left early, such as `head`, is no failure. A full disk is.
pub(super) fn finish() -> Result<(), Failure> {
    match FIRST_WRITE_ERROR.get().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        Some(error) => Err(Failure::new(format_args!("cannot write the output: {error}"))),
        None => Ok(()),
    }
}

/// Whether there is no point in producing more.
pub(super) fn is_closed() -> bool {
    FIRST_WRITE_ERROR.get().is_some()
}

fn steers_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn printable(text: impl Display) -> String {
    let mut escaped = String::new();
    for character in text.to_string().chars() {
        if steers_terminal(character) { escaped.extend(character.escape_default()) } else { escaped.push(character) }
    }
    escaped
}

fn printable_lines(text: impl Display) -> String {
    text.to_string().split('\n').map(printable).collect::<Vec<_>>().join("\n")
}

/// Exactly one line on standard output, whatever `text` holds.
pub fn line(text: impl Display) {
    write(&printable(text));
}

/// Several lines of our own on standard output.
pub fn text(text: impl Display) {
    write(&printable_lines(text));
}

/// On standard error, so that it does not spoil `--json`.
pub fn note(text: impl Display) {
    // There is nowhere left to report this failing.
    let _ = writeln!(io::stderr(), "{}", printable_lines(text));
}

pub fn json(value: &impl Serialize) -> Result<(), Failure> {
    json_text(&serde_json::to_string_pretty(value)?);
    Ok(())
}

/// JSON itself escapes only the first 32 control characters.
pub(super) fn json_text(json: &str) {
    let mut escaped = String::new();
    for character in json.chars() {
        if character != '\n' && steers_terminal(character) {
            escaped.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            escaped.push(character);
        }
    }
    write(&escaped);
}

pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    columns(std::iter::once(header.map(str::to_uppercase)).chain(rows));
}

/// Names and their values, lined up.
pub fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) {
    columns(fields.into_iter().map(|(name, value)| [name.to_owned(), value]));
}

pub(super) fn columns<const N: usize>(rows: impl Iterator<Item = [String; N]>) {
    let mut table = comfy_table::Table::new();
    table.load_style(NOTHING).add_rows(rows.map(|row| row.map(printable)));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    write(&table.trim_fmt());
}

/// As in `1 object` and `2 objects`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// As in `2 objects, 1.5 GiB`.
pub fn objects_and_size(objects: u64, bytes: u64) -> String {
    format!("{}, {}", count(objects, "object"), format_size(bytes))
}

/// A variant's name in the API, as words: `out of service`.
pub fn words(variant: impl Serialize) -> String {
    serde_json::to_value(variant).unwrap_or_default().as_str().unwrap_or_default().replace('_', " ")
}

/// As in `2030-01-02 03:04:05 UTC`.
pub fn time(time: Time) -> String {
    time.timestamp().strftime("%F %T UTC").to_string()
}

/// Counts bytes, with rate and time left. It is drawn on standard error, and only if that is a terminal.
pub fn progress_bar(message: &str, total_bytes: u64) -> ProgressBar {
    let template = "{msg} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(total_bytes).with_style(style.progress_chars("=> ")).with_message(printable(message));
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(250));
    }
    bar
}

/// Flatten this into the arguments of a command that destroys something.
#[derive(clap::Args)]
pub struct Confirm {
    /// Go ahead without asking
    #[arg(long, short)]
    yes: bool,
}

impl Confirm {
    /// For a step that loses no data, which a script may therefore take without `--yes`.
    pub fn ask_if_attended(&self, loss: impl Display) -> Result<(), Failure> {
        if io::stdin().is_terminal() { self.ask(loss) } else { Ok(()) }
    }

    /// `loss` is a sentence that says what would be lost.
    pub fn ask(&self, loss: impl Display) -> Result<(), Failure> {
        note(loss);
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(Failure::new("nothing was changed; there is no terminal to ask on, so pass --yes to go ahead"));
        }
        write!(io::stderr(), "Go ahead? [y/N] ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Failure::new("nothing was changed")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_and_letters_kept() {
        assert_eq!(printable("é\u{1b}[2J\n\u{9b}\u{202e}"), r"é\u{1b}[2J\n\u{9b}\u{202e}");
    }
}
