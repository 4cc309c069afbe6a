//! Turning a Tapewell volume's files, packs and escaped names back into buckets and keys.

use std::collections::{BTreeMap, HashMap, HashSet};

use tapecore::drive::{Position, Tape};
use tapecore::ltfs::{Entry, File, Kind, Location, LtfsError, Volume};

use super::plan::{Item, Plan};
use crate::layout::manifest::{Line, Placed};
use crate::layout::{LocalNames, Site};
use crate::model::{Change, Id, Version};

#[derive(Default)]
struct Records {
    /// By bucket, key and id.
    versions: BTreeMap<(String, String, Id), Version>,
    removed: HashSet<Id>,
    /// By blob, and then by offset.
    places: HashMap<Id, BTreeMap<u64, Placed>>,
}

pub struct Unfolding<'a> {
    /// Each is a bucket, or a bucket and the beginning of a key. None means all.
    pub prefixes: &'a [String],
    /// Older and deleted versions too.
    pub all_versions: bool,
}

impl Unfolding<'_> {
    /// Also returns what is wrong with the manifests.
    pub fn plan<'a>(&self, tape: &mut dyn Tape, volume: &'a Volume) -> Result<(Plan<'a>, Vec<String>), LtfsError> {
        let (sites, mut items, mut problems) = (Site::all_on(volume.index()), Vec::new(), Vec::new());
        for site in &sites {
            let mut records = Records::default();
            let contents = site.read_manifests(tape, volume, |_, line| {
                records.note(line);
                Ok::<_, LtfsError>(())
            })?;
            problems.extend(contents.problems);
            let top = if sites.len() > 1 { site.path("") } else { String::new() };
            items.extend(self.items(&records, &top));
        }
        Ok((Plan::of_items(volume.index(), items), problems))
    }

    fn items(&self, records: &Records, top: &str) -> Vec<Item> {
        let is_wanted = |version: &Version| {
            let matches = |prefix: &String| match prefix.strip_prefix("s3://").unwrap_or(prefix).split_once('/') {
                Some((bucket, key)) => bucket == version.bucket && version.key.starts_with(key),
                None => prefix.strip_prefix("s3://").unwrap_or(prefix) == version.bucket,
            };
            self.prefixes.is_empty() || self.prefixes.iter().any(matches)
        };
        let (mut names, mut items, mut settled_key) = (LocalNames::default(), Vec::new(), None);
        // Backwards, the latest version comes first, and `a/b` gets its directory before `a` can take the name.
        for version in records.versions.values().rev().filter(|version| is_wanted(version)) {
            let key = Some((&version.bucket, &version.key));
            let is_latest = !records.removed.contains(&version.id) && std::mem::replace(&mut settled_key, key) != key;
            let Some(object) = version.object.as_ref().filter(|_| is_latest || self.all_versions) else { continue };
            if object.size == 0 && version.key.ends_with('/') {
                continue;
            }
            for placed in records.places.get(&object.blob).into_iter().flat_map(BTreeMap::values) {
                let segment = (placed.length < object.size).then_some(placed.segment);
                let (partition, block, byte_offset) = placed.at;
                let start = Location { position: Position { partition, block }, byte_offset };
                let mut entry = Entry::new(
                    Kind::File(File::of_runs([(start, placed.length)])),
                    version.modified.timestamp().into(),
                );
                entry.xattrs = [("s3.key", &version.key), ("s3.etag", &object.etag)].into_iter().collect();
                let range = placed.offset..placed.offset + placed.length;
                let summed = placed.pieces.iter().all(|piece| piece.length == 0 || !piece.sums.is_empty());
                let chunks =
                    placed.pieces.iter().filter(|_| summed).flat_map(|piece| piece.chunks(range.clone())).collect();
                let path = format!("{top}{}", names.claim(version, segment, is_latest));
                items.push(Item::Object { path, entry: Box::new(entry), chunks, is_segment: segment.is_some() });
            }
        }
        items
    }
}

impl Records {
    fn note(&mut self, line: Line) {
        let version = match line {
            Line::Object(placed) => {
                let version = placed.version.clone();
                let places =
                    self.places.entry(version.object.as_ref().map(|it| it.blob).unwrap_or_default()).or_default();
                // What was written again after a crash takes the place of the first try.
                places.insert(placed.offset, *placed);
                version
            }
            Line::Change(Change::Version(version)) => *version,
            Line::Change(Change::VersionRemoved { id, .. }) => return self.removed.extend([id]),
            Line::Change(_) => return,
        };
        self.versions.insert((version.bucket.clone(), version.key.clone(), version.id), version);
    }
}
