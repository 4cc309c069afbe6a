use tapecore::drive::DriveError;
use tapecore::emulator;
use tapecore::ltfs::{self, CartridgeDirectory, Contents, Format, Label, LtfsError, Volume};
use uuid::Uuid;

use super::source::{Source, Summary, VIRTUAL_EXTENSION};
use crate::cli::{Context, Failure, output};
use crate::config::units::parse_size;

/// Make an empty LTFS volume
///
/// A SOURCE that does not exist is made: a virtual cartridge if its name ends in .tape, and else a cartridge directory.
/// A cartridge that is not blank is erased only once that is confirmed.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// Six capital letters and digits, which the media type may follow [default: a virtual cartridge's file name]
    #[arg(long)]
    barcode: Option<String>,
    /// The volume's name [default: the barcode]
    #[arg(long)]
    name: Option<String>,
    /// Of a new virtual cartridge
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "18 TB")]
    capacity: u64,
    #[command(flatten)]
    confirm: output::Confirm,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (source, path) = (&self.source, &self.source.path);
        if self.barcode.as_deref().is_some_and(|barcode| Label::serial_of(barcode).is_empty()) {
            return Err(Failure::usage("a barcode begins with six capital letters or digits"));
        }
        if self.name.as_deref().is_some_and(|name| !ltfs::is_legal_name(name)) {
            return Err(Failure::usage("a volume's name follows the rules for a file's"));
        }
        let is_virtual = path.extension().is_some_and(|extension| extension == VIRTUAL_EXTENSION);
        match (source.exists(), is_virtual) {
            (true, _) if !path.read_dir().is_ok_and(|mut entries| entries.next().is_none()) => {}
            (false, true) => emulator::create_cartridge(path, self.capacity)?,
            _ => drop(CartridgeDirectory::create(path).map_err(|error| source.failure(error))?),
        }

        let mut tape = source.open(context, true)?;
        let held = match ltfs::probe(&mut *tape) {
            Ok(Contents::Blank | Contents::Unfinished { .. }) => None,
            Ok(Contents::Ltfs(label)) => {
                Some(format!("the LTFS volume {}, formatted {:.10}", label.uuid, label.formatted))
            }
            Ok(Contents::Foreign(_)) => Some("data that is not LTFS".to_owned()),
            Err(LtfsError::Drive(error @ DriveError::Medium(_))) => Some(format!("something unreadable ({error})")),
            Err(error) => return Err(source.failure(error)),
        };
        if let Some(held) = held {
            self.confirm.ask(format_args!("{} holds {held}. Formatting erases all of it.", path.display()))?;
        }
        let own_name = path.file_stem().and_then(|stem| stem.to_str()).filter(|_| is_virtual);
        let mut format = Format::new(Uuid::new_v4(), self.barcode.as_deref().or(own_name).unwrap_or_default());
        format.name = self.name.clone().unwrap_or(format.name);
        format.overwrite = true;
        let volume = Volume::format(&mut *tape, &format).map_err(|error| source.failure(error))?;
        context.report(&Summary::of(&volume), |summary| output::fields(summary.fields()))
    }
}
