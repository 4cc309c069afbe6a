use super::client::Wait;
use super::{Context, Failure, output};
use crate::config::units::format_size;
use crate::model::{CartridgeState, RepackPhase};
use crate::objects::{RepackReport, RepackRequest};

/// Move what is still needed off cartridges
///
/// An emptied cartridge is erased after upkeep.erase_after, and then counts as blank. One that is suspect or of an old
/// generation is retired instead. With no arguments, this takes the suspect cartridges and the full ones that are less
/// than half live, or what [upkeep] says.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell repack --dry-run
  tapewell repack TW0001L9
  tapewell repack --below 30
  tapewell repack --before-generation 8
  tapewell repack --lost TW0002L9
  tapewell repack --cancel TW0001L9")]
pub struct Args {
    #[arg(value_name = "BARCODE")]
    barcodes: Vec<String>,

    /// Full cartridges of which less than this is live
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    below: Option<u8>,

    /// Suspect cartridges
    #[arg(long)]
    suspect: bool,

    /// Cartridges older than this generation of LTO
    #[arg(long, value_name = "N")]
    before_generation: Option<u8>,

    /// Never erase them or use them again
    #[arg(long)]
    retire: bool,

    /// The named cartridges are gone for good: write their objects again from other copies
    #[arg(long, requires = "barcodes", conflicts_with_all = ["below", "suspect", "before_generation"])]
    lost: bool,

    /// Only say which cartridges would be repacked
    #[arg(long)]
    dry_run: bool,
    /// Stop the repacks of the named cartridges, or all, and do not erase them
    #[arg(long, conflicts_with_all = ["below", "suspect", "before_generation", "retire", "lost", "dry_run"])]
    cancel: bool,

    #[command(flatten)]
    confirm: output::Confirm,

    #[command(flatten)]
    wait: Wait,
}

fn percent(text: &str) -> Result<u8, &'static str> {
    text.trim_end_matches('%').parse().ok().filter(|percent| *percent <= 100).ok_or("give a whole number from 0 to 100")
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let Self { barcodes, below, suspect, before_generation, retire, lost, dry_run, cancel, confirm, wait } = self;
        if !dry_run && !cancel {
            let which = if barcodes.is_empty() {
                "the cartridges that --dry-run lists".to_owned()
            } else {
                barcodes.join(", ")
            };
            let fate = match (lost, retire) {
                (true, _) => "will be written again from other copies, and any that has none counts as damaged",
                (_, true) => "will be moved, and the cartridges never used again",
                _ => "will be moved. After a grace period the cartridges are erased, with the deleted objects on them",
            };
            confirm.ask_if_attended(format_args!("The objects on {which} {fate}."))?;
        }
        let request = RepackRequest { barcodes, below, suspect, before_generation, retire, lost, dry_run, cancel };
        let show = |reports: &Vec<RepackReport>| {
            if cancel {
                let line = |it: &RepackReport| format!("{}: no longer being repacked, and {}.", it.barcode, it.state);
                let lines = reports.iter().map(line).reduce(|all, line| all + " " + &line);
                return output::line(lines.unwrap_or_else(|| "No cartridge is being repacked.".to_owned()));
            }
            if reports.is_empty() {
                output::line(
                    "No cartridge is due for a repack. One that is still open is repacked only by its barcode.",
                );
            }
            for report in reports {
                output::line(format_args!("{}: {}.", report.barcode, describe(report)));
            }
        };
        match wait.run(context, "/repack", &request, show)? {
            Some(reports) if reports.iter().any(|report| report.phase == Some(RepackPhase::Stalled)) => {
                Err(Failure::new("some objects could not be moved; `tapewell damaged` lists them"))
            }
            Some(reports) if reports.iter().any(|report| report.hold.is_some()) => {
                Err(Failure::new("not every cartridge can be erased yet; nothing on them is lost"))
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn describe(report: &RepackReport) -> String {
    let live = format_size(report.live_bytes);
    match (report.phase, report.state, report.erase_at) {
        (Some(RepackPhase::Stalled), ..) => {
            format!("{live} is left on it{}", report.hold.as_ref().map(|why| format!(": {why}")).unwrap_or_default())
        }
        (_, CartridgeState::Emptied, _) if let Some(why) = &report.hold => format!("emptied, but {why}"),
        (None, CartridgeState::Foreign, _) if report.live_bytes == 0 => "emptied, and left as it is".to_owned(),
        (_, CartridgeState::Emptied, Some(due)) => format!("emptied, and to be erased after {}", output::time(due)),
        (_, CartridgeState::Blank | CartridgeState::Formatting, _) => "emptied and erased".to_owned(),
        (_, CartridgeState::Retired, _) => {
            format!("emptied and retired{}", report.note.as_ref().map(|note| format!(" ({note})")).unwrap_or_default())
        }
        _ => format!("{live} to move"),
    }
}
