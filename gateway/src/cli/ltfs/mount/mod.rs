//! `tapewell ltfs mount`.

mod fuse;

use std::path::PathBuf;

use fuser::{Config, MountOption, Session, SessionACL};
use tapecore::ltfs::{Access, FileSystem};
use tokio::signal::unix::{SignalKind, signal};

use super::source::View;
use crate::cli::{Context, Failure, logging, output};
use crate::config::LogConfig;

/// Enough that callers who wait for the drive do not hold up the others.
const THREADS: usize = 8;

/// Show a volume as a directory, until it is unmounted or Ctrl-C is pressed
///
/// It needs /dev/fuse, and fusermount3 unless run by root. With --write, files go to tape through memory. They are safe
/// once fsync has returned or this command has ended with 0, and an index is written every five minutes in between.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    view: View,
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Allow changes. Deleting frees no space
    #[arg(long, conflicts_with_all = ["older", "generation"])]
    write: bool,
    /// Let other users in, as a file server needs
    #[arg(long)]
    allow_other: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let (source, directory) = (&self.view.source, self.directory.display());
        if !self.directory.is_dir() {
            return Err(Failure::new(format_args!("{directory} is no directory")));
        }
        logging::start(&LogConfig { json: false, level: tracing::Level::WARN });
        let mut tape = source.open_alone(context, self.write)?;
        let volume = if self.write { source.mount(&mut *tape, Access::Write)? } else { self.view.mount(&mut *tape)? };
        volume.repairs().iter().for_each(|repair| source.warn(repair));
        let files = FileSystem::start(tape, volume).map_err(|error| source.failure(error))?;
        let served = self.serve(&files);
        let finished = files.finish();
        finished.map_err(|error| source.failure(format_args!("{error}; what was not synced before may be lost")))?;
        served.map_err(|error| Failure::new(format_args!("cannot mount on {directory}: {error}")))
    }

    fn serve(&self, files: &FileSystem) -> std::io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let _entered = runtime.enter();
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let mut signals = kinds.into_iter().map(signal).collect::<Result<Vec<_>, _>>()?;

        let mut config = Config::default();
        let access = if self.write { MountOption::RW } else { MountOption::RO };
        let names = [MountOption::FSName("ltfs".into()), MountOption::Subtype("tapewell".into())];
        let rules = [access, MountOption::DefaultPermissions, MountOption::NoDev, MountOption::NoSuid];
        config.mount_options = names.into_iter().chain(rules).collect();
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(THREADS);
        let mut session = Session::new(fuse::Adapter::new(files.clone()), &self.directory, &config)?;
        let mut unmounter = session.unmount_callable();
        output::note(format_args!("Mounted on {}. Unmount it, or press Ctrl-C, to end.", self.directory.display()));

        let (ended, end) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || ended.send(session.run()));
        let any_signal = futures_util::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv())));
        runtime.block_on(async {
            tokio::select! {
                outcome = end => outcome.map_err(std::io::Error::other)?,
                // Programs that still have files open get errors from here on, and all that they wrote is kept.
                _ = any_signal => unmounter.unmount(),
            }
        })
    }
}
