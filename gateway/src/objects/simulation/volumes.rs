//! The cartridges, read without the server.

use std::collections::{BTreeSet, HashMap};
use std::io::BufReader;

use tapecore::drive::Drive;
use tapecore::emulator;
use tapecore::ltfs::{Access, ExtentReader, Volume};

use super::audit::Audited;
use super::client::serial_of;
use super::site::Site;
use crate::layout::{self, manifest};
use crate::model::{CartridgeState, Change, Id};
use crate::objects::CartridgeReport;

/// What the manifests of one copy number say.
#[derive(Default)]
pub(super) struct Told {
    pub(super) versions: BTreeSet<Id>,
    pub(super) removed: BTreeSet<Id>,
}

impl Site {
    /// Every volume is consistent, every copy is whole and apart from the others, and the manifests of each copy
    /// number list the versions that exist and no others.
    pub(super) fn check_volumes(&self, audited: &Audited) {
        // With the emptied cartridges, and as it will be once they are erased.
        let mut told: HashMap<(u8, bool), Told> = HashMap::new();
        let mut holders = BTreeSet::new();
        for cartridge in audited.cartridges.iter().filter(|cartridge| {
            cartridge.written_at.is_some() && cartridge.copy.is_some() && cartridge.state != CartridgeState::Formatting
        }) {
            let (mut drive, volume) = self.mount(cartridge);
            let mut said = Told::default();
            let mut reader = ExtentReader::new(volume.label().block_bytes);
            self.read_manifests(&mut drive, &volume, &mut said);
            for with_emptied in [true, cartridge.state == CartridgeState::Emptied] {
                let told = told.entry((cartridge.copy.unwrap(), with_emptied)).or_default();
                told.versions.extend(&said.versions);
                told.removed.extend(&said.removed);
            }

            for (version, sources) in &audited.versions {
                let bytes = self.model.borrow().content(serial_of(version)).bytes();
                for extent in sources.iter().map(|it| &it.extent).filter(|it| it.barcode == cartridge.barcode) {
                    let named = volume.index().find(&extent.path).and_then(|id| volume.index().entry(id).file());
                    let file = named.unwrap_or_else(|| panic!("no index names {extent:?}"));
                    let expected = &bytes[extent.range.start as usize..extent.range.end as usize];
                    let mut found = vec![0; expected.len()];
                    if extent.path.ends_with(".tar") {
                        let start =
                            tapecore::ltfs::Location { position: extent.start, byte_offset: extent.byte_offset };
                        reader.read(&mut drive, start, 0, &mut found).unwrap();
                        self.count("packed objects", 1);
                    } else {
                        assert_eq!(file.length, expected.len() as u64, "{extent:?} has the wrong length");
                        std::io::Read::read_exact(&mut reader.open(&mut drive, file), &mut found).unwrap();
                    }
                    assert!(found == expected, "{extent:?} holds wrong bytes");
                    assert_eq!(Some(extent.copy), cartridge.copy, "{extent:?} is among another copy's");
                    self.count("objects across cartridges", (extent.range.start > 0).into());
                    holders.insert(&cartridge.barcode);
                }
            }
        }

        let existing: BTreeSet<Id> = audited.versions.iter().map(|(version, _)| version.id).collect();
        for copy in 1..=self.config.policy.copies {
            for (version, sources) in &audited.versions {
                let mut extents = sources.iter().map(|it| &it.extent).filter(|it| it.copy == copy);
                let end = extents.try_fold(None, |end, extent| {
                    let follows = extent.range.start == end.unwrap_or(0) && holders.contains(&extent.barcode);
                    follows.then_some(Some(extent.range.end))
                });
                assert_eq!(end.flatten(), version.object.as_ref().map(|it| it.size), "copy {copy} of {version:?}");
            }
            for with_emptied in [true, false] {
                let Told { versions, removed } = told.remove(&(copy, with_emptied)).unwrap_or_default();
                assert_eq!(&versions - &removed, existing, "the manifests of copy {copy} differ from the catalogue");
            }
        }
    }

    fn mount(&self, cartridge: &CartridgeReport) -> (Drive, Volume) {
        let barcode = &cartridge.barcode;
        let path = self.library_path().join(format!("{barcode}.tape"));
        let mut drive = emulator::open_cartridge(&path, emulator::Access::ReadOnly).unwrap();
        let volume = Volume::mount(&mut drive, Access::Check).unwrap_or_else(|error| panic!("{barcode}: {error}"));
        match cartridge.state {
            // It is never written again, not even to tidy it, and is read as of its last whole index.
            CartridgeState::Suspect => self.count("suspect cartridges", 1),
            CartridgeState::Emptied | CartridgeState::Retired => self.count("repacked cartridges kept", 1),
            state => {
                assert_eq!(volume.findings(), [], "{barcode}, which is {state}, does not check clean");
                self.count("clean volumes", 1);
                self.count("full cartridges", (state == CartridgeState::Full).into());
            }
        }
        (drive, volume)
    }

    pub(super) fn read_manifests(&self, drive: &mut Drive, volume: &Volume, told: &mut Told) {
        let (index, mut reader) = (volume.index(), ExtentReader::new(volume.label().block_bytes));
        for file in layout::Site::all_on(index).into_iter().flat_map(|site| site.current_manifests(index)) {
            for line in manifest::Reader::new(BufReader::new(reader.open(drive, file.file))).unwrap() {
                match line.unwrap() {
                    manifest::Line::Object(placed) => told.versions.insert(placed.version.id),
                    manifest::Line::Change(Change::Version(version)) => told.versions.insert(version.id),
                    manifest::Line::Change(Change::VersionRemoved { id, .. }) => told.removed.insert(id),
                    manifest::Line::Change(_) => false,
                };
            }
        }
    }
}
