use std::path::PathBuf;

use serde_json::json;
use tapecore::ltfs::{self, Access, CartridgeDirectory, Contents, ExportError, LtfsError, Volume};

use super::source::Source;
use crate::cli::{Context, Failure, output};
use crate::config::units::format_size;

/// Copy a cartridge into a directory that the reference LTFS can mount with its `file` backend
///
/// The copy has a file for each block. If SOURCE was not unmounted cleanly, the copy is then recovered to its last whole
/// index. SOURCE itself is never changed.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// A directory that is empty or absent
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Leave the copy exactly as SOURCE is, even if that is inconsistent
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
        let used = [0, 1].map(|number| tape.capacity(number).map(|c| c.total_bytes.saturating_sub(c.remaining_bytes)));
        let bar = output::progress_bar("Exporting", used.into_iter().flatten().sum());
        let copied = CartridgeDirectory::export(&mut *tape, &self.destination, |bytes| bar.inc(bytes as u64));
        let bytes = bar.position();
        bar.finish_and_clear();
        let destination = self.destination.display();
        let mut copy = copied.map_err(|error| match error {
            ExportError::Write(cause) => Failure::new(format_args!("{destination}: {cause}")),
            _ => self.source.failure(format_args!("{error}; the copy in {destination} ends there")),
        })?;
        let repairs = if self.raw { Vec::new() } else { self.recover(&mut copy)? };
        context.report(&json!({"bytes": bytes, "repairs": repairs}), |_| {
            output::line(format_args!("Exported {} to {destination}.", format_size(bytes)));
            repairs.iter().for_each(|repair| output::line(format_args!("In the copy: {repair}.")));
        })
    }

    fn recover(&self, copy: &mut CartridgeDirectory) -> Result<Vec<String>, Failure> {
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
