//! The SOURCE argument.

use std::fmt::Display;
use std::path::PathBuf;

use serde::Serialize;
use tapecore::drive::{Drive, DriveError, DriveStatus, Tape};
use tapecore::emulator;
use tapecore::ltfs::{Access, CartridgeDirectory, EntryId, Index, LtfsError, Volume};
use tapecore::scsi::reply::DeviceKind;
use tapecore::scsi::{self, BoxedTransport};
use unicode_normalization::UnicodeNormalization;
use uuid::Uuid;

use crate::cli::{Context, Failure, output};
use crate::config::{LibraryConfig, LibraryKind, TapeKeys};
use crate::model::with_causes;

pub const VIRTUAL_EXTENSION: &str = "tape";

#[derive(clap::Args)]
pub struct Source {
    /// A loaded drive's serial or /dev/sg node, a virtual cartridge's file, or a cartridge directory as `export` writes it
    #[arg(value_name = "SOURCE")]
    pub path: PathBuf,
}

/// A source to read, and which of its indexes to believe.
#[derive(clap::Args)]
pub struct View {
    #[command(flatten)]
    pub source: Source,
    /// If the newest index is damaged, use the newest one that is not
    #[arg(long)]
    older: bool,
    /// Show the volume as it was then; `history` lists the generations
    #[arg(long, value_name = "N")]
    generation: Option<u64>,
}

impl Source {
    pub fn open(&self, context: &Context, writes: bool) -> Result<Box<dyn Tape + Send>, Failure> {
        self.open_at(context, writes, None)
    }

    /// For long use: nothing else may have the cartridge, and a virtual one streams at its library's `rate`.
    pub fn open_alone(&self, context: &Context, writes: bool) -> Result<Box<dyn Tape + Send>, Failure> {
        let home = self.path.canonicalize().ok().and_then(|path| Some(path.parent()?.to_owned()));
        let rate = |library: LibraryConfig| match library.kind {
            LibraryKind::Virtual(settings) if settings.path.canonicalize().ok() == home => settings.rate,
            _ => None,
        };
        let rate = context.config().ok().and_then(|config| config.libraries.into_iter().find_map(rate));
        self.open_at(context, writes || self.path.is_file(), rate)
    }

    fn open_at(&self, context: &Context, writes: bool, rate: Option<u64>) -> Result<Box<dyn Tape + Send>, Failure> {
        let unusable = |error: &dyn std::error::Error| self.failure(with_causes(error));
        let mut drive = match self.path.metadata() {
            Ok(metadata) if metadata.is_dir() => {
                return Ok(Box::new(CartridgeDirectory::open(&self.path, writes).map_err(|error| unusable(&error))?));
            }
            Ok(metadata) if metadata.is_file() => {
                let access = if writes { emulator::Access::ReadWrite } else { emulator::Access::ReadOnly };
                emulator::open_paced_cartridge(&self.path, access, rate).map_err(|error| unusable(&error))?
            }
            Ok(_) => self.take_drive(scsi::open_node(&self.path)?)?,
            Err(error) => match self.path.to_str().filter(|serial| is_attached(serial)) {
                Some(serial) => self.take_drive(scsi::open_serial(DeviceKind::Drive, serial)?)?,
                None => return Err(unusable(&error)),
            },
        };
        // A cartridge that is not encrypted can be read whatever the state of the configuration.
        match context.config().and_then(|config| Ok(TapeKeys::load(&config.tape_key_file)?)) {
            Ok(keys) => drive.set_keys(keys.for_drive()),
            Err(_) => self.warn("no tape keys are at hand; `tapewell tape-key list` says why"),
        }
        drive.adopt_cartridge_key().map_err(|error| unusable(&error))?;
        Ok(Box::new(drive))
    }

    fn take_drive(&self, transport: BoxedTransport) -> Result<Drive, Failure> {
        let take = || {
            let mut drive = Drive::open(transport)?;
            drive.require_partitions()?;
            if drive.status()? == DriveStatus::Empty {
                return Err(DriveError::NoCartridge);
            }
            drive.load().map(|()| drive)
        };
        take().map_err(|error| self.failure(error))
    }

    pub fn exists(&self) -> bool {
        self.path.exists() || self.path.to_str().is_some_and(is_attached)
    }

    pub fn mount(&self, tape: &mut dyn Tape, access: Access) -> Result<Volume, Failure> {
        Volume::mount(tape, access).map_err(|error| match error {
            LtfsError::DamagedIndex { .. } => self.failure(format_args!(
                "{error}\nAn older index may be whole: pass --older to `ls` or `extract`. It lacks the newest files."
            )),
            _ => self.failure(error),
        })
    }

    pub fn failure(&self, cause: impl Display) -> Failure {
        Failure::new(format_args!("{}: {cause}", self.path.display()))
    }

    pub fn warn(&self, cause: impl Display) {
        output::note(output::printable(format_args!("warning: {}: {cause}", self.path.display())));
    }

    /// The entries that the user's paths name; the root if there are none.
    pub fn select(&self, index: &Index, paths: &[String]) -> Result<Vec<EntryId>, Failure> {
        let find = |path: &String| {
            let found = index.find(&path.trim_start_matches("./").nfc().collect::<String>());
            found.ok_or_else(|| self.failure(format_args!("{path:?} is not on the volume")))
        };
        let mut tops = paths.iter().map(find).collect::<Result<Vec<_>, _>>()?;
        tops.extend(paths.is_empty().then_some(EntryId::ROOT));
        tops.sort_unstable();
        tops.dedup();
        let parent = |id: &EntryId| (*id != EntryId::ROOT).then(|| index.parent(*id));
        let is_inside = |id| std::iter::successors(parent(id), parent).any(|above| tops.binary_search(&above).is_ok());
        Ok(tops.iter().filter(|id| !is_inside(id)).copied().collect())
    }
}

fn is_attached(serial: &str) -> bool {
    scsi::discover().iter().any(|found| found.identity.kind == DeviceKind::Drive && found.identity.serial == serial)
}

impl View {
    pub fn open(&self, context: &Context) -> Result<(Box<dyn Tape + Send>, Volume), Failure> {
        let mut tape = self.source.open(context, false)?;
        let volume = self.mount(&mut *tape)?;
        Ok((tape, volume))
    }

    /// Never writes. Says on standard error what is wrong with the volume.
    pub fn mount(&self, tape: &mut dyn Tape) -> Result<Volume, Failure> {
        let access = if self.older || self.generation.is_some() { Access::ReadOlder } else { Access::Read };
        let mut volume = self.source.mount(tape, access)?;
        if let Some(generation) = self.generation.filter(|wanted| *wanted != volume.index().header().generation) {
            volume = volume.at_generation(tape, generation).map_err(|error| self.source.failure(error))?;
        }
        volume.findings().iter().for_each(|finding| self.source.warn(finding));
        if !volume.findings().is_empty() {
            let generation = volume.index().header().generation;
            self.source.warn(format_args!("reading the volume as of generation {generation}"));
        }
        Ok(volume)
    }
}

/// What reports say of the volume itself.
#[derive(Serialize)]
pub struct Summary {
    uuid: Uuid,
    barcode: String,
    name: String,
    blocksize: u32,
    label_version: String,
    compression: bool,
}

impl Summary {
    pub fn of(volume: &Volume) -> Self {
        let label = volume.label();
        Self {
            uuid: label.uuid,
            barcode: label.barcode.clone(),
            name: volume.index().entry(EntryId::ROOT).name.to_string(),
            blocksize: label.block_bytes,
            label_version: label.version.clone(),
            compression: label.compression,
        }
    }

    pub fn fields(&self) -> [(&'static str, String); 3] {
        [("volume", self.uuid.to_string()), ("barcode", self.barcode.clone()), ("name", self.name.clone())]
    }
}
