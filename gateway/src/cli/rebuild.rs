use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use uuid::Uuid;

use super::lock::DataLock;
use super::{Context, Failure, logging, output};
use crate::catalog::Location;
use crate::config::units::format_size;
use crate::config::{Config, LibraryKind};
use crate::model::Progress;
use crate::objects::recovery::{Listed, MissingCartridge, Observer, Rebuild, Rebuilt};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Refill the catalogue from the cartridges, with the server stopped
///
/// It reads the index and the manifests of every cartridge in the library, with all drives at once, and writes to
/// none. If it is interrupted, run it again, without --backup, and it goes on. It exits with 1 if anything could not be
/// read, every cartridge is away, or an object is incomplete; the rest is rebuilt all the same.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell rebuild
  tapewell rebuild --backup catalog-monday.sqlite
  tapewell rebuild --roll-forward      # after fetching the cartridges that were missing")]
pub struct Args {
    /// Start from this file of `tapewell catalog backup`, and roll it forward
    #[arg(long, value_name = "FILE")]
    backup: Option<PathBuf>,
    /// Add what the cartridges hold to the catalogue that is there
    #[arg(long)]
    roll_forward: bool,
    /// Which site to rebuild, if the cartridges come from several
    #[arg(long, value_name = "UUID")]
    site: Option<Uuid>,
}

#[derive(Default)]
struct Narrator {
    total: AtomicU64,
    done: AtomicU64,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let config = context.config()?;
        let _lock = DataLock::take(&config.data_dir)?;
        logging::start(&config.log);
        refuse_absent_libraries(&config)?;
        self.backup.as_deref().map(|backup| put_in_place(backup, &config)).transpose()?;
        let is_from_backup = self.backup.is_some();
        let rebuild = Rebuild { site: self.site, roll_forward: self.roll_forward || is_from_backup, is_from_backup };
        let tell = |report: Rebuilt| context.report(&report, show).map(|()| report.is_whole());
        let told =
            tokio::runtime::Runtime::new()?.block_on(rebuild.run(&config, Arc::new(Narrator::default()), tell))?;
        match told? {
            true => Ok(()),
            false => {
                Err(Failure::new("not everything could be read; the rest is rebuilt, and the server can be started"))
            }
        }
    }
}

/// Opening one would fill it with blank cartridges, in the way of those that the operator has yet to put there.
fn refuse_absent_libraries(config: &Config) -> Result<(), Failure> {
    for library in &config.libraries {
        if let LibraryKind::Virtual(settings) = &library.kind
            && !settings.path.exists()
        {
            let path = settings.path.display();
            return Err(Failure::new(format_args!("there is no virtual library at {path}; put its .tape files there")));
        }
    }
    Ok(())
}

fn put_in_place(backup: &Path, config: &Config) -> Result<(), Failure> {
    let Location::Sqlite(catalog) = Location::of(config) else {
        return Err(Failure::usage("restore the PostgreSQL database with its own tools, then pass --roll-forward"));
    };
    let files = ["", "-wal"].map(|suffix| PathBuf::from(format!("{}{suffix}", catalog.display())));
    if let Some(file) = files.iter().find(|file| file.exists()) {
        let advice = "move it away, or pass --roll-forward in place of --backup to go on with it";
        return Err(Failure::new(format_args!("{} exists already; {advice}", file.display())));
    }
    let unreadable = |error| Failure::new(format_args!("cannot copy {}: {error}", backup.display()));
    let mut magic = [0; 16];
    std::io::Read::read(&mut File::open(backup).map_err(unreadable)?, &mut magic).map_err(unreadable)?;
    if magic != *b"SQLite format 3\0" {
        return Err(Failure::new(format_args!("{} is no backup of a catalogue", backup.display())));
    }
    let unfinished = catalog.with_extension("unfinished");
    let copy = || {
        let mut copy = File::create(&unfinished)?;
        std::io::copy(&mut File::open(backup)?, &mut copy)?;
        copy.sync_all()?;
        fs::rename(&unfinished, &catalog)
    };
    copy().map_err(unreadable)
}

impl Observer for Narrator {
    fn reading(&self, cartridges: u64, read_before: u64) {
        self.total.store(cartridges, Ordering::Relaxed);
        self.done.store(read_before, Ordering::Relaxed);
        let resumed =
            if read_before > 0 { format!(", of which {read_before} were read before") } else { String::new() };
        output::note(format_args!("Reading {}{resumed}.", output::count(cartridges, "cartridge")));
    }

    fn has_read(&self, barcode: &str, summary: &str) {
        let (done, total) = (self.done.fetch_add(1, Ordering::Relaxed) + 1, self.total.load(Ordering::Relaxed));
        output::note(output::printable(format_args!("[{done}/{total}] {barcode}: {summary}")));
    }

    fn entering(&self, progress: &Progress) {
        output::note(format_args!("Entering {} into the catalogue.", output::count(progress.total(), "record")));
        let progress = progress.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(PROGRESS_INTERVAL).await;
                output::note(format_args!("[{}/{}]", progress.done(), progress.total()));
            }
        });
    }
}

fn show(report: &Rebuilt) {
    let (buckets, objects) =
        (output::count(report.buckets, "bucket"), output::objects_and_size(report.objects, report.bytes));
    let (markers, cartridges) =
        (output::count(report.delete_markers, "delete marker"), output::count(report.cartridges, "cartridge"));
    output::line(match report.cartridges {
        0 => format!("No cartridge of the site {} was at hand, so it has only what its catalogue knew.", report.site),
        _ => format!("Rebuilt the site {} from {cartridges}: {buckets}, {objects}, {markers}.", report.site),
    });
    let barcodes = |cartridges: &[MissingCartridge]| cartridges.iter().map(|it| it.barcode.clone()).collect::<Vec<_>>();
    let lists = [
        (
            barcodes(&report.missing_cartridges),
            "Missing cartridges, whose objects and deletions may be lacking; fetch them and run `tapewell rebuild --roll-forward`",
        ),
        (
            barcodes(&report.done.erased_cartridges),
            "Cartridges that were erased since the site wrote them, as a repack does",
        ),
        (report.absent_barcodes.clone(), "Cartridges that were not read, but whose contents the catalogue has"),
        (
            report.mail_slot_cartridges.clone(),
            "Cartridges in mail slots, which were not read; move them to storage slots and run `tapewell rebuild --roll-forward`",
        ),
        (report.retired_cartridges.clone(), "Retired cartridges"),
        (
            report.needed_cartridges.clone(),
            "Cartridges that were retired, but hold copies that are needed; keep them until they are repacked again",
        ),
        (
            report.done.relabelled_cartridges.iter().map(|(now, before)| format!("{now} (was {before})")).collect(),
            "Cartridges with a new barcode",
        ),
        (
            report.done.merged_buckets.clone(),
            "Buckets that were made again or removed while they still had objects, and now have them all; check \
             their access rules, and set their lifecycle rules again",
        ),
        (report.foreign_cartridges.clone(), "Cartridges that hold something else, and are left alone"),
        (report.buckets_without_settings.clone(), "Buckets whose settings were not found"),
    ];
    for (items, meaning) in lists.into_iter().filter(|(items, _)| !items.is_empty()) {
        output::line(format_args!("{meaning}: {}", items.join(", ")));
    }
    report.problems.iter().for_each(|it| output::line(format_args!("Cartridge {}: {}", it.barcode, it.cause)));
    if !report.problems.is_empty() {
        output::line(
            "What could not be read may hold objects and deletions. Once it can be, run `tapewell rebuild --roll-forward`.",
        );
    }
    show_listed(&report.incomplete, "incomplete, since not all their bytes were found");
    show_listed(&report.reverted, "back at an older version, since the one that overwrote them was not found");
    show_listed(&report.done.added, "added to the catalogue");
    show_listed(
        &report.done.undeleted,
        "no longer deleted, since an earlier write, which may have been their move, is lost",
    );
    show_listed(&report.done.relocked, "locked again, since an old catalogue changed them without knowing of the lock");
    show_listed(&report.vanished, "no longer listed, since neither a cartridge nor the cache has their bytes");
    if report.absent_cartridges > 0 && report.done.undeleted.count + report.vanished.count > 0 {
        output::line(
            "Earlier objects of such keys that are on the cartridges which were not read are listed only after \
             `tapewell rebuild --roll-forward` with those in the library.",
        );
    }
    show_listed(&report.done.overwritten, "taken to be overwritten, since their key has a newer object");
    show_listed(
        &report.kept_beside,
        "kept as older versions, though they may be the later writes. Their keys were written twice, and a wrong clock \
         leaves the order in doubt",
    );
    show_listed(
        &report.presumed_deleted,
        "taken to be deleted until the cartridges that were not read are, since the catalogue no longer had them",
    );
    show_listed(
        &report.withheld,
        "kept but not listed, since their bucket was removed or made again. A roll-forward lists them once no \
         cartridge is missing, and no other user's bucket has the name",
    );
    if let Some(folder) = &report.done.cache.set_aside_in {
        let (files, size) =
            (output::count(report.done.cache.set_aside_files, "file"), format_size(report.done.cache.set_aside_bytes));
        output::line(format_args!("Set aside in {}, since no record names them: {files} of {size}.", folder.display()));
    }
    if report.done.cache.dropped_parts > 0 {
        output::line(format_args!(
            "Parts of unfinished uploads that must be sent again: {}.",
            report.done.cache.dropped_parts
        ));
    }
    if report.unarchived_objects > 0 {
        output::line(format_args!(
            "Still to be written from the cache: {}.",
            output::count(report.unarchived_objects, "object")
        ));
    }
}

pub(super) fn show_listed(listed: &Listed, state: &str) {
    if listed.count > 0 {
        output::line(format_args!("Objects {state}: {}", listed.count));
    }
    for object in &listed.first {
        let version = object.version_id.as_ref().map(|id| format!(" (version {id})")).unwrap_or_default();
        output::line(format_args!("  s3://{}/{}{version}", object.bucket, object.key));
    }
    if listed.count > listed.first.len() as u64 {
        output::line(format_args!("  and {} more", listed.count - listed.first.len() as u64));
    }
}
