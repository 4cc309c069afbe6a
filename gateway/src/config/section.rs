//! Reads the keys of one TOML table, each of which an environment variable can override.
//!
//! A getter gives `None` for a key that is absent or wrong, and records what was wrong. When a section is dropped,
//! whatever nobody asked for is reported as unknown.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::{Bound, RangeBounds, RangeInclusive};
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::source::{Place, Source};
use super::units::format_size;
use super::value::{Size, Value};

pub(super) struct Section<'a> {
    source: &'a Source,
    table: Option<&'a DeTable<'a>>,
    /// Where the table starts in the file.
    offset: Option<usize>,
    /// As in `cache.`; empty at the top.
    key_prefix: String,
    /// As in `TAPEWELL_CACHE_`.
    variable_prefix: String,
    known: RefCell<Vec<&'static str>>,
}

impl<'a> Section<'a> {
    pub(super) fn top(source: &'a Source, table: &'a DeTable<'a>) -> Self {
        let (key_prefix, variable_prefix) = (String::new(), "TAPEWELL_".to_owned());
        Self { source, table: Some(table), offset: None, key_prefix, variable_prefix, known: RefCell::default() }
    }

    /// `[key]`, which is empty if the file has none.
    pub(super) fn table(&self, key: &'static str) -> Self {
        self.child(key, self.ask(key), 0)
    }

    /// Every `[[key]]`. The variables of the second are `TAPEWELL_KEY_2_...`.
    pub(super) fn tables(&self, key: &'static str) -> Option<Vec<Self>> {
        let value = self.ask(key)?;
        let tables = value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array.as_ref());
        Some(tables.iter().enumerate().map(|(index, table)| self.child(key, Some(table), index)).collect())
    }

    pub(super) fn get<T: Value>(&self, key: &'static str) -> Option<T> {
        let in_file = self.ask(key);
        let value = match self.source.environment.get(&self.variable(key)) {
            Some(text) => text.to_str().ok_or_else(|| "is not UTF-8".to_owned()).and_then(T::from_text),
            None => T::from_toml(in_file?.get_ref()),
        };
        value.map_err(|reason| self.refuse(key, &reason)).ok()
    }

    pub(super) fn checked<T: Value>(&self, key: &'static str, is_good: impl Fn(&T) -> bool, rule: &str) -> Option<T> {
        let value = self.get(key)?;
        if !is_good(&value) {
            self.refuse(key, rule);
            return None;
        }
        Some(value)
    }

    pub(super) fn number<T>(&self, key: &'static str, range: RangeInclusive<T>) -> Option<T>
    where
        T: Value + PartialOrd + Display,
    {
        self.checked(
            key,
            |number| range.contains(number),
            &format!("must be from {} to {}", range.start(), range.end()),
        )
    }

    /// In bytes.
    pub(super) fn size(&self, key: &'static str, range: impl RangeBounds<u64>) -> Option<u64> {
        let limit = |words, bound: Bound<&u64>| match bound {
            Bound::Included(bytes) | Bound::Excluded(bytes) => Some(format!("{words} {}", format_size(*bytes))),
            Bound::Unbounded => None,
        };
        let limits = [limit("at least", range.start_bound()), limit("at most", range.end_bound())];
        let limits = limits.into_iter().flatten().collect::<Vec<_>>().join(" and ");
        let rule = format!("must be {limits} (a number without a unit counts bytes)");
        self.checked(key, |Size(bytes)| range.contains(bytes), &rule).map(|Size(bytes)| bytes)
    }

    pub(super) fn choice<T: Clone>(&self, key: &'static str, choices: &[(&str, T)]) -> Option<T> {
        let text = self.get::<String>(key)?;
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text));
        if chosen.is_none() {
            let names = choices.iter().map(|(name, _)| format!("{name:?}")).collect::<Vec<_>>().join(" or ");
            self.refuse(key, &format!("must be {names}, not {text:?}"));
        }
        chosen.map(|(_, value)| value.clone())
    }

    /// Text that is safe in a file name, a URL and a metric's label.
    pub(super) fn name(&self, key: &'static str) -> Option<String> {
        let is_name = |name: &String| {
            name.len() <= 64
                && name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        self.checked(key, is_name, "must be 1 to 64 letters, digits, `-`, `_` or `.`, and start with a letter or digit")
    }

    /// Absolute. A relative path starts at the file's directory, or at the current one if a variable gave it.
    pub(super) fn path(&self, key: &'static str) -> Option<PathBuf> {
        let path = self.checked(key, |path: &String| !path.is_empty(), "must not be empty")?;
        let resolved = match (path.strip_prefix("~/"), self.place(key)) {
            (Some(rest), _) => std::env::home_dir().map(|home| home.join(rest)),
            (None, Place::Variable(_)) => std::path::absolute(&path).ok(),
            (None, _) => Some(self.resolve(&path)),
        };
        if resolved.is_none() {
            self.refuse(key, "starts from a directory that cannot be found; give an absolute path");
        }
        resolved
    }

    pub(super) fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.source.directory.join(path).components().collect()
    }

    /// Records a problem, as in `refuse("copies", "must be even")`.
    pub(super) fn refuse(&self, key: &str, reason: &str) {
        self.source.report(self.place(key), format!("`{}{key}` {reason}", self.key_prefix));
    }

    fn place(&self, key: &str) -> Place {
        let variable = self.variable(key);
        if self.source.environment.get(&variable).is_some() {
            return Place::Variable(variable);
        }
        let offset = self.table.and_then(|table| table.get(key)).map(|value| value.span().start);
        offset.or(self.offset).map_or(Place::File, Place::Offset)
    }

    fn variable(&self, key: &str) -> String {
        format!("{}{}", self.variable_prefix, key.to_ascii_uppercase())
    }

    fn ask(&self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        let mut known = self.known.borrow_mut();
        if !known.contains(&key) {
            known.push(key);
        }
        self.table?.get(key)
    }

    fn child(&self, key: &str, value: Option<&'a Spanned<DeValue<'a>>>, index: usize) -> Self {
        let table = value.and_then(|value| value.get_ref().as_table());
        if value.is_some() && table.is_none() {
            self.refuse(key, &format!("must be a section that starts with [{}{key}]", self.key_prefix));
        }
        let number = if index == 0 { String::new() } else { format!("{}_", index + 1) };
        Self {
            source: self.source,
            table,
            offset: value.map(|value| value.span().start),
            key_prefix: format!("{}{key}.", self.key_prefix),
            variable_prefix: format!("{}_{number}", self.variable(key)),
            known: RefCell::default(),
        }
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        let known = self.known.borrow();
        for key in self.table.into_iter().flat_map(DeTable::keys) {
            let name: &str = key.get_ref();
            if known.contains(&name) {
                continue;
            }
            let likeness = |candidate: &str| strsim::jaro_winkler(&name.to_lowercase(), candidate);
            let nearest = known.iter().max_by(|one, two| likeness(one).total_cmp(&likeness(two)));
            let advice = match nearest.filter(|nearest| likeness(nearest) > 0.75) {
                Some(nearest) => format!("did you mean `{nearest}`?"),
                None => format!("the keys here are {}", known.join(", ")),
            };
            let message = format!("unknown key `{}{}`; {advice}", self.key_prefix, name.escape_debug());
            self.source.report(Place::Offset(key.span().start), message);
        }
    }
}
