//! The files that an operator moves by hand: cartridges, snapshots, backups, the catalogue and the cache.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use tapecore::emulator::{self, Access, VirtualLibrary};
use tapecore::ltfs::{self, Contents, Volume};

use crate::catalog::backup::back_up;
use crate::objects::simulation::site::Site;
use crate::objects::simulation::volumes::Told;
use crate::objects::simulation::workshop::{CATALOGUE, cache_files, children, clear_cache, make_empty};

/// Each file's place and bytes.
type Files = Vec<(PathBuf, Vec<u8>)>;

pub(super) struct Premises<'a> {
    site: &'a Site,
    vault: PathBuf,
    /// The catalogue and the cache.
    snapshot: RefCell<Option<(Files, Files)>>,
    backup: RefCell<Option<Vec<u8>>>,
    labels_used: Cell<u32>,
    pub(super) has_offsite_pool: Cell<bool>,
    /// The cartridges that were bought for that pool.
    pub(super) offsite: RefCell<BTreeSet<String>>,
}

fn barcodes_in(directory: &Path) -> BTreeSet<String> {
    let barcode = |file: PathBuf| Some(file.file_name()?.to_str()?.strip_suffix(".tape")?.to_owned());
    children(directory).filter_map(barcode).collect()
}

fn file_in(directory: &Path, barcode: &str) -> PathBuf {
    directory.join(format!("{barcode}.tape"))
}

fn read_all(paths: impl Iterator<Item = PathBuf>) -> Files {
    paths.filter_map(|path| fs::read(&path).ok().map(|bytes| (path, bytes))).collect()
}

impl<'a> Premises<'a> {
    pub(super) fn new(site: &'a Site) -> Self {
        let vault = site.library_path().with_file_name("vault");
        make_empty(&vault);
        Self {
            site,
            vault,
            snapshot: RefCell::default(),
            backup: RefCell::default(),
            labels_used: Cell::new(0),
            has_offsite_pool: Cell::new(false),
            offsite: RefCell::default(),
        }
    }

    pub(super) fn in_library(&self) -> BTreeSet<String> {
        barcodes_in(self.site.library_path())
    }

    pub(super) fn in_vault(&self) -> BTreeSet<String> {
        barcodes_in(&self.vault)
    }

    /// Those in the library that are not blank. No server may be running.
    pub(super) fn used(&self) -> Vec<String> {
        let is_blank = |barcode: &String| {
            let mut drive = emulator::open_cartridge(&self.file(barcode), Access::ReadOnly).unwrap();
            matches!(ltfs::probe(&mut drive), Ok(Contents::Blank))
        };
        self.in_library().into_iter().filter(|barcode| !is_blank(barcode)).collect()
    }

    /// What all cartridges together say. No server may be running.
    pub(super) fn records(&self) -> Told {
        let mut told = Told::default();
        for directory in [self.site.library_path(), &self.vault] {
            for barcode in barcodes_in(directory) {
                let mut drive = emulator::open_cartridge(&file_in(directory, &barcode), Access::ReadOnly).unwrap();
                if let Ok(volume) = Volume::mount(&mut drive, ltfs::Access::Read) {
                    self.site.read_manifests(&mut drive, &volume, &mut told);
                }
            }
        }
        told
    }

    pub(super) fn file(&self, barcode: &str) -> PathBuf {
        file_in(self.site.library_path(), barcode)
    }

    /// It sorts before or after the others in turn, since a server takes the first blank.
    fn new_label(&self) -> String {
        let number = self.labels_used.replace(self.labels_used.get() + 1);
        format!("{}{number:04}L9", if number.is_multiple_of(2) { "XB" } else { "AB" })
    }

    pub(super) fn add_blank(&self) -> String {
        let (barcode, library) = (self.new_label(), self.site.config.libraries[0].as_virtual().unwrap());
        // The library must not see it half made.
        emulator::create_cartridge(&file_in(&self.vault, &barcode), library.capacity).unwrap();
        fs::rename(file_in(&self.vault, &barcode), self.file(&barcode)).unwrap();
        barcode
    }

    pub(super) fn vault(&self, barcode: &str) {
        self.site.tell(format!("    {barcode} goes to the vault"));
        self.site.count("cartridges vaulted", 1);
        fs::rename(self.file(barcode), file_in(&self.vault, barcode)).unwrap();
    }

    pub(super) fn fetch(&self, barcode: &str) {
        self.site.tell(format!("    {barcode} comes back"));
        self.site.count("cartridges returned", 1);
        // Unless the library has seen it gone, it would be back in the mail slot that it was taken from.
        VirtualLibrary::open(self.site.config.libraries[0].as_virtual().unwrap().for_emulator()).unwrap();
        fs::rename(file_in(&self.vault, barcode), self.file(barcode)).unwrap();
    }

    pub(super) fn return_all(&self) {
        self.in_vault().iter().for_each(|barcode| self.fetch(barcode));
    }

    pub(super) fn destroy(&self, barcode: &str) {
        self.site.tell(format!("    {barcode} is destroyed"));
        self.site.count("cartridges destroyed", 1);
        fs::remove_file(self.file(barcode)).unwrap();
    }

    /// Gives it a new label, or that of `other`, which gets its own. Says which.
    pub(super) fn relabel(&self, barcode: &str, other: Option<&str>) -> String {
        let spare = self.new_label();
        let rename = |from: &str, to: &str| fs::rename(self.file(from), self.file(to)).unwrap();
        rename(barcode, &spare);
        if let Some(other) = other {
            rename(other, barcode);
            rename(&spare, other);
        }
        let label = other.map_or(spare, str::to_owned);
        self.site.tell(format!("    {barcode} is now {label}"));
        self.site.count("cartridges relabelled", 1);
        label
    }

    pub(super) fn take_snapshot(&self) {
        let config = &self.site.config;
        let copy = || {
            let catalogue = read_all(CATALOGUE.iter().map(|name| config.data_dir.join(name)));
            (catalogue, read_all(cache_files(&config.cache.path)))
        };
        self.snapshot.replace(Some(self.site.machine.frozen(copy)));
    }

    /// False if there is none.
    pub(super) fn restore_snapshot(&self, with_cache: bool) -> bool {
        let Some((catalogue, cache)) = &*self.snapshot.borrow() else { return false };
        make_empty(&self.site.config.data_dir);
        if with_cache {
            clear_cache(&self.site.config.cache.path);
        }
        for (path, bytes) in catalogue.iter().chain(cache.iter().filter(|_| with_cache)) {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        true
    }

    /// An empty marker tells a cache that is gone from one that is not mounted.
    pub(super) fn declare_cache_lost(&self) {
        fs::File::options().append(true).create(true).open(self.site.config.cache.path.join("format")).unwrap();
    }

    pub(super) fn back_up(&self) {
        let file = self.vault.join("backup");
        back_up(&self.site.config.data_dir.join(CATALOGUE[0]), &file).unwrap();
        self.backup.replace(Some(fs::read(&file).unwrap()));
        fs::remove_file(file).unwrap();
    }

    /// False if there is none.
    pub(super) fn restore_backup(&self) -> bool {
        let Some(backup) = &*self.backup.borrow() else { return false };
        make_empty(&self.site.config.data_dir);
        fs::write(self.site.config.data_dir.join(CATALOGUE[0]), backup).unwrap();
        true
    }
}
