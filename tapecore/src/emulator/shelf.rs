//! Where each cartridge is. It is kept in a file under a lock, so that it outlives a crash and several processes
//! can share one library.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::lock::Locked;
use super::{EmulatorError, LibraryConfig, cartridge};

pub(super) const PICKER: u16 = 1;
pub(super) const FIRST_MAIL_SLOT: u16 = 16;
pub(super) const MAIL_SLOTS: u16 = 4;
pub(super) const FIRST_DRIVE: u16 = 256;
pub(super) const FIRST_SLOT: u16 = 4096;
/// Room for cartridges that come in through a mail slot.
const SPARE_SLOTS: usize = 4;
const MOST_SLOTS: usize = (u16::MAX - FIRST_SLOT) as usize;
const VERSION: u32 = 1;
/// Held shared by every process that has the library open.
pub(super) const USERS_LOCK: &str = ".users.lock";
const STATE_FILE: &str = "library.json";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Place {
    pub address: u16,
    pub source: Option<u16>,
    /// The move that brought it here, so that a drive can tell a return from a stay.
    pub arrival: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct State {
    version: u32,
    pub drives: u16,
    pub slots: u16,
    pub moves: u64,
    /// The highest number given out for each barcode prefix. A cartridge that is taken away is not made again.
    created: BTreeMap<String, usize>,
    /// By file name without `.tape`.
    pub places: BTreeMap<String, Place>,
}

impl State {
    pub fn at(&self, address: u16) -> Option<(&String, &Place)> {
        self.places.iter().find(|(_, place)| place.address == address)
    }

    pub fn is_drive(&self, address: u16) -> bool {
        address.checked_sub(FIRST_DRIVE).is_some_and(|index| index < self.drives)
    }

    pub fn can_hold(&self, address: u16) -> bool {
        self.is_drive(address)
            || address.checked_sub(FIRST_SLOT).is_some_and(|index| index < self.slots)
            || (FIRST_MAIL_SLOT..FIRST_MAIL_SLOT + MAIL_SLOTS).contains(&address)
    }

    /// Makes the places agree with the files that are there.
    fn match_up(&mut self, files: &BTreeSet<String>) {
        self.slots = usize::from(self.slots).max(files.len() + SPARE_SLOTS).min(MOST_SLOTS) as u16;
        let mut places = std::mem::take(&mut self.places);
        let mut taken = BTreeSet::new();
        places
            .retain(|name, place| files.contains(name) && self.can_hold(place.address) && taken.insert(place.address));
        // The slot that a mounted cartridge came from is kept for it.
        taken.extend(places.values().filter(|place| self.is_drive(place.address)).filter_map(|place| place.source));
        let mut free = (FIRST_SLOT..FIRST_SLOT + self.slots).filter(|slot| !taken.contains(slot));
        for name in files {
            if !places.contains_key(name)
                && let Some(address) = free.next()
            {
                places.insert(name.clone(), Place { address, source: None, arrival: 0 });
            }
        }
        self.places = places;
    }
}

#[derive(Debug)]
pub(super) struct Shelf {
    pub directory: PathBuf,
    durable: bool,
    _users: Locked,
}

impl Shelf {
    pub fn open(config: &LibraryConfig) -> Result<Self, EmulatorError> {
        let directory = config.path.clone();
        let users = fs::create_dir_all(&directory)
            .and_then(|()| Locked::shared_at(&directory.join(USERS_LOCK)))
            .map_err(EmulatorError::at(&directory))?;
        let shelf = Self { directory, durable: config.durable, _users: users };
        shelf.change(|state| shelf.stock(state, config)).flatten().map_err(EmulatorError::at(&shelf.directory))?;
        Ok(shelf)
    }

    fn stock(&self, state: &mut State, config: &LibraryConfig) -> io::Result<()> {
        let prefix = &config.barcode_prefix;
        // Where cartridges were copied in without the state file, the gaps between them are not ours to fill.
        let numbers = state.places.keys().filter_map(|name| name.get(..6)?.strip_prefix(prefix)?.parse().ok());
        let created = state.created.get(prefix).copied().unwrap_or_else(|| numbers.max().unwrap_or(0));
        for number in created.saturating_add(1)..=config.cartridges {
            match cartridge::create(&self.path_of(&config.barcode(number)), config.capacity_bytes, self.durable) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                result => result?,
            }
        }
        state.created.insert(prefix.clone(), created.max(config.cartridges));
        state.drives = config.drives as u16;
        state.match_up(&self.files()?);
        Ok(())
    }

    pub fn path_of(&self, name: &str) -> PathBuf {
        self.directory.join(format!("{name}.tape"))
    }

    fn files(&self) -> io::Result<BTreeSet<String>> {
        let mut names = BTreeSet::new();
        for entry in fs::read_dir(&self.directory)? {
            let file_name = entry?.file_name();
            let name = file_name.to_str().and_then(|name| name.strip_suffix(".tape"));
            names.extend(name.filter(|name| !name.is_empty() && !name.starts_with('.')).map(str::to_owned));
        }
        Ok(names)
    }

    /// Runs `edit` on the present state, alone, and saves what it changed.
    pub fn change<T>(&self, edit: impl FnOnce(&mut State) -> T) -> io::Result<T> {
        let _alone = Locked::wait_at(&self.directory.join(".shelf.lock"))?;
        let saved = self.load()?;
        let mut state = saved.clone();
        state.match_up(&self.files()?);
        let result = edit(&mut state);
        if state != saved {
            self.save(&state)?;
        }
        Ok(result)
    }

    fn load(&self) -> io::Result<State> {
        let invalid = |why| {
            io::Error::new(io::ErrorKind::InvalidData, format!("{STATE_FILE} {why}; deleting it loses no cartridge"))
        };
        match fs::read(self.directory.join(STATE_FILE)) {
            Ok(bytes) => match serde_json::from_slice::<State>(&bytes) {
                Ok(state) if state.version == VERSION && state.drives <= 256 => Ok(state),
                Ok(_) => Err(invalid("is from another release")),
                Err(_) => Err(invalid("is damaged")),
            },
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(State { version: VERSION, ..State::default() }),
            Err(error) => Err(error),
        }
    }

    fn save(&self, state: &State) -> io::Result<()> {
        let draft = self.directory.join(".library.new");
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(state)?)?;
        if self.durable {
            file.sync_all()?;
        }
        fs::rename(draft, self.directory.join(STATE_FILE))?;
        if self.durable { File::open(&self.directory)?.sync_all() } else { Ok(()) }
    }
}
