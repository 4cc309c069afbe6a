//! Where one site's own files lie on a volume.

use tapecore::ltfs::{File, Index};
use uuid::Uuid;

const OWN_DIRECTORY: &str = ".tapewell";
const CLOSING_SUFFIX: &str = ".all.jsonl";

/// The directory of one Tapewell site.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Site(pub Uuid);

pub struct ManifestFile<'a> {
    pub number: u64,
    /// It repeats every manifest before it.
    pub is_closing: bool,
    pub path: String,
    pub file: &'a File,
}

impl Site {
    /// The sites that have written to a volume.
    pub fn all_on(index: &Index) -> Vec<Self> {
        let names = index.children(tapecore::ltfs::EntryId::ROOT).iter().map(|id| &index.entry(*id).name);
        let sites = names.filter_map(|name| name.parse().ok().map(Self));
        sites.filter(|site| index.find(&site.own_path("manifests")).is_some()).collect()
    }

    /// The path from the root of the volume, for a path from the site's directory.
    pub fn path(self, within: &str) -> String {
        format!("{}/{within}", self.0)
    }

    fn own_path(self, within: &str) -> String {
        self.path(&format!("{OWN_DIRECTORY}/{within}"))
    }

    pub(super) fn manifest_path(self, number: u64, is_closing: bool) -> String {
        self.own_path(&format!("manifests/{number}{}", if is_closing { CLOSING_SUFFIX } else { ".jsonl" }))
    }

    pub fn pack_path(self, number: u64) -> String {
        self.own_path(&format!("packs/{number}.tar"))
    }

    /// Oldest first.
    pub fn manifests(self, index: &Index) -> Vec<ManifestFile<'_>> {
        let ids = index.find(&self.own_path("manifests")).map_or(&[][..], |directory| index.children(directory));
        let describe = |id: &_| {
            let entry = index.entry(*id);
            let closing = entry.name.strip_suffix(CLOSING_SUFFIX);
            let number = closing.or(entry.name.strip_suffix(".jsonl"))?.parse().ok()?;
            Some(ManifestFile { number, is_closing: closing.is_some(), path: index.path(*id), file: entry.file()? })
        };
        let mut manifests: Vec<_> = ids.iter().filter_map(describe).collect();
        manifests.sort_by_key(|manifest| manifest.number);
        manifests
    }

    /// The fewest manifests that describe all of the volume: the last closing one, and any after it.
    pub fn current_manifests(self, index: &Index) -> Vec<ManifestFile<'_>> {
        let mut manifests = self.manifests(index);
        manifests.drain(..manifests.iter().rposition(|manifest| manifest.is_closing).unwrap_or(0));
        manifests
    }

    /// The number of the last manifest.
    pub fn newest_batch(self, index: &Index) -> Option<crate::model::Id> {
        self.manifests(index).last().map(|last| crate::model::Id(last.number.try_into().unwrap_or(i64::MAX)))
    }

    /// The batch's own id, unless that would not sort after the manifests that are there.
    pub(super) fn next_number(self, index: &Index, batch: crate::model::Id) -> u64 {
        let least = self.manifests(index).last().map_or(0, |last| last.number.saturating_add(1));
        least.max(batch.0.unsigned_abs())
    }
}
