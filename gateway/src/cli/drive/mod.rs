mod checks;
mod report;
mod trial;

use super::client::Wait;
use super::output::Confirm;
use super::{Context, Failure, devices, output};
use crate::admin::DriveRequest;
use crate::config::LibraryConfig;
use crate::config::units::parse_size;

/// Test a drive, clean it, or put it back in service
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell drive test 10WT012345 SCR001L9
  tapewell drive clean 10WT012345")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Qualify a drive on a scratch cartridge, which it erases; the server must be stopped
    ///
    /// It formats, writes, syncs, reloads, reads back, measures the speed and tries each optional feature. The
    /// cartridge is left blank. Attach the report to any bug about hardware.
    Test(TestArgs),
    /// Have the robot put a cleaning cartridge through a drive
    Clean(ErrandArgs),
    /// Put a drive that failed back in service, once it has been seen to
    Enable(ErrandArgs),
}

#[derive(clap::Args)]
struct TestArgs {
    /// The drive, as `tapewell devices` lists it; it need not be configured yet
    serial: String,
    /// The scratch cartridge; for a drive without a changer, insert it first and give any name
    barcode: String,
    /// How much to write for the speed, at most half the cartridge
    #[arg(long, default_value = "8 GiB", value_parser = |text: &str| parse_size(text).map_err(|error| format!("it cannot be {error}")))]
    size: u64,
    /// Use the cartridge even if it holds data; one of Tapewell's own is refused all the same
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    confirm: Confirm,
}

#[derive(clap::Args)]
struct ErrandArgs {
    /// The drive, as `tapewell status` lists it
    serial: String,
    #[command(flatten)]
    wait: Wait,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::Test(arguments) => arguments.run(context),
            Action::Clean(arguments) => arguments.run(context, "/drive/clean", "has been cleaned"),
            Action::Enable(arguments) => arguments.run(context, "/drive/enable", "is in service"),
        }
    }
}

impl ErrandArgs {
    fn run(self, context: &Context, path: &str, outcome: &str) -> Result<(), Failure> {
        let show = |drive: &DriveRequest| output::line(format_args!("Drive {} {outcome}.", drive.serial));
        self.wait.run(context, path, &DriveRequest { serial: self.serial }, show).map(drop)
    }
}

impl TestArgs {
    fn run(self, context: &Context) -> Result<(), Failure> {
        let config = context.config()?;
        let has_drive = |library: &LibraryConfig| library.drive_names().iter().any(|drive| drive.serial == self.serial);
        let library = (config.libraries.iter().find(|library| has_drive(library)).cloned())
            .or_else(|| devices::propose(&devices::survey()).into_iter().find(has_drive))
            .ok_or_else(|| {
                Failure::new(format_args!("no drive {:?} can be reached; `tapewell devices` says why", self.serial))
            })?;
        let what = if library.has_changer() { "Cartridge" } else { "The cartridge in the drive, here called" };
        self.confirm.ask(format_args!("{what} {} will be erased, several times.", self.barcode))?;

        let report = trial::run(&config, &library, &self)?;
        context.report(&report, report::show)?;
        match report.first_failure() {
            None => Ok(()),
            Some(step) => Err(Failure::new(format_args!("the drive did not pass: {}", step.detail))),
        }
    }
}
