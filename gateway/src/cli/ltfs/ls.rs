use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Serialize, Serializer};
use tapecore::ltfs::{EntryId, Index, Kind};

use super::source::{Summary, View};
use crate::cli::{Context, Failure, output};

/// List the files on a volume
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    view: View,
    /// Only these files and directories
    #[arg(value_name = "PATH")]
    paths: Vec<String>,
}

#[derive(Serialize)]
struct Listing<'a> {
    volume: Summary,
    generation: u64,
    entries: Entries<'a>,
}

struct Entries<'a> {
    index: &'a Index,
    tops: Vec<EntryId>,
}

#[derive(Serialize)]
struct Row<'a> {
    path: String,
    #[serde(rename = "type")]
    kind: &'static str,
    mtime: String,
    uid: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<&'a str>,
    /// The values are base64.
    xattrs: BTreeMap<&'a str, String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (_, volume) = self.view.open(context)?;
        let index = volume.index();
        let entries = Entries { index, tops: self.view.source.select(index, &self.paths)? };
        let listing = Listing { volume: Summary::of(&volume), generation: index.header().generation, entries };
        context.report(&listing, |listing| listing.entries.rows().filter(|row| !row.path.is_empty()).for_each(show))
    }
}

impl Entries<'_> {
    fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.tops.iter().flat_map(|top| self.index.walk(*top)).map(|(id, _)| {
            let entry = self.index.entry(id);
            let (kind, size, target) = match &entry.kind {
                Kind::Directory(_) => ("dir", None, None),
                Kind::File(file) => ("file", Some(file.length), None),
                Kind::Symlink(target) => ("symlink", None, Some(&**target)),
            };
            let xattrs = entry.xattrs.iter().map(|(key, value)| (key, BASE64_STANDARD.encode(value))).collect();
            let (path, mtime) = (self.index.path(id), entry.times.modified.to_string());
            Row { path, kind, mtime, uid: entry.uid, size, target, xattrs }
        })
    }
}

impl Serialize for Entries<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.rows())
    }
}

fn show(row: Row<'_>) {
    let (size, suffix) = match (row.size, row.target) {
        (Some(size), _) => (size.to_string(), String::new()),
        (None, Some(target)) => ("-".into(), format!(" -> {target}")),
        (None, None) => ("-".into(), "/".into()),
    };
    output::line(format_args!("{:.19}Z {size:>14}  {}{suffix}", row.mtime, row.path));
}
