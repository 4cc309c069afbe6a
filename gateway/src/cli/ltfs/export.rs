use std::fmt::Display;
use std::path::PathBuf;

use serde_json::json;
use tapecore::drive::Tape;
use tapecore::emulator;
use tapecore::ltfs::{self, Access, CartridgeDirectory, Contents, CopyError, LtfsError, Volume};

use super::source::{Source, VIRTUAL_EXTENSION};
use crate::cli::{Context, Failure, output};
use crate::config::units::format_size;

/// More than any real cartridge holds. The file takes only what is written.
const VIRTUAL_CAPACITY_BYTES: u64 = 100_000_000_000_000;

/// Copy a cartridge into a directory that the reference LTFS can mount with its `file` backend
///
/// The copy has a file for each block. If SOURCE was not unmounted cleanly, the copy is then recovered to its last whole
/// index. SOURCE itself is never changed.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// A directory that is empty or absent, or a new file whose name ends in .tape, for a virtual cartridge
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Leave the copy as SOURCE is, even if that is inconsistent
    #[arg(long)]
    raw: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let mut tape = self.source.open(context, false)?;
        match ltfs::probe(&mut *tape).map_err(|error| self.source.failure(error))? {
            Contents::Ltfs(_) => {}
            Contents::Blank | Contents::Unfinished { .. } => return Err(self.source.failure("the cartridge is blank")),
            Contents::Foreign(cause) => return Err(self.source.failure(LtfsError::NotLtfs(cause))),
        }
        let mut copy = self.create()?;
        let used = [0, 1].map(|number| tape.capacity(number).map(|c| c.total_bytes.saturating_sub(c.remaining_bytes)));
        let bar = output::progress_bar("Exporting", used.into_iter().flatten().sum());
        let copied = ltfs::copy(&mut *tape, &mut *copy, |bytes| bar.inc(bytes as u64));
        let bytes = bar.position();
        bar.finish_and_clear();
        let destination = self.destination.display();
        copied.map_err(|error| match error {
            CopyError::Write(cause) => Failure::new(format_args!("{destination}: {cause}")),
            _ => self.source.failure(format_args!("{error}; the copy in {destination} ends there")),
        })?;
        let repairs = if self.raw { Vec::new() } else { self.recover(&mut *copy)? };
        context.report(&json!({"bytes": bytes, "repairs": repairs}), |_| {
            output::line(format_args!("Exported {} to {destination}.", format_size(bytes)));
            repairs.iter().for_each(|repair| output::line(format_args!("In the copy: {repair}.")));
        })
    }

    fn create(&self) -> Result<Box<dyn Tape>, Failure> {
        let path = &self.destination;
        let unusable = |cause: &dyn Display| Failure::new(format_args!("{}: {cause}", path.display()));
        if path.extension().is_none_or(|extension| extension != VIRTUAL_EXTENSION) {
            return Ok(Box::new(CartridgeDirectory::create(path).map_err(|error| unusable(&error))?));
        } else if path.exists() {
            return Err(unusable(&"it exists already"));
        }
        emulator::create_cartridge(path, VIRTUAL_CAPACITY_BYTES)?;
        Ok(Box::new(emulator::open_cartridge(path, emulator::Access::ReadWrite)?))
    }

    fn recover(&self, copy: &mut dyn Tape) -> Result<Vec<String>, Failure> {
        let recovered = Volume::mount(copy, Access::Read).and_then(|volume| {
            volume.findings().iter().for_each(|finding| self.source.warn(finding));
            if volume.findings().is_empty() { Ok(volume) } else { Volume::mount(copy, Access::Write) }
        });
        match recovered {
            Ok(volume) => Ok(volume.repairs().iter().map(ToString::to_string).collect()),
            Err(LtfsError::Drive(error)) => Err(Failure::new(format_args!("{}: {error}", self.destination.display()))),
            Err(error) => {
                self.source.warn(format_args!("the copy is left as the cartridge is, since {error}"));
                Ok(Vec::new())
            }
        }
    }
}
