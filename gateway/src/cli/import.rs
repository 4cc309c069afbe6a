use super::client::Wait;
use super::rebuild::show_listed;
use super::url::S3Url;
use super::{Context, Failure, output};
use crate::admin::{ImportRelease, LtfsImport, SiteImport};
use crate::config::units::format_size;
use crate::model::StorageClass;
use crate::objects::recovery::{Imported, Mapping};

/// Show the contents of cartridges that others wrote as objects
///
/// The cartridges must be in a library. No data is copied, they are never written, and no object of this site is ever
/// replaced, so an import that was interrupted can simply be run again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell import ltfs FILM01L8 s3://footage/2019/
  tapewell import site OS0001L9 OS0002L9                       # lists their buckets
  tapewell import site OS0001L9 OS0002L9 --map photos=oslo-photos --map mail=archive/oslo/")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Import any LTFS volume as a read-only bucket or prefix, from its index alone
    Ltfs {
        barcode: String,
        /// The bucket is made if it does not exist
        #[arg(value_name = "s3://BUCKET[/PREFIX]")]
        target: S3Url,
        /// With GLACIER, an object must be restored before it is read
        #[arg(long, default_value = "STANDARD")]
        storage_class: StorageClass,
        #[command(flatten)]
        wait: Wait,
    },
    /// Import the objects of another Tapewell site, with their metadata
    Site {
        /// Name all of them at once: deletions and the ends of large objects are on later cartridges
        #[arg(required = true, value_name = "BARCODE")]
        barcodes: Vec<String>,
        /// Where one of its buckets goes. Without any, the buckets are only listed
        #[arg(long, value_name = "THEIRS=OURS[/PREFIX]", value_parser = mapping)]
        map: Vec<Mapping>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Make an imported prefix writable, so that its objects can be deleted. The cartridge is still never written
    Release {
        #[arg(value_name = "s3://BUCKET[/PREFIX]")]
        target: S3Url,
    },
}

fn mapping(text: &str) -> Result<Mapping, &'static str> {
    let (from, target) = text.split_once('=').ok_or("it must be THEIRS=OURS, or THEIRS=OURS/PREFIX")?;
    let S3Url { bucket, key } = format!("s3://{}", target.trim_start_matches("s3://")).parse()?;
    Ok(Mapping { from: from.to_owned(), bucket, prefix: key })
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let imported = match self.action {
            Action::Ltfs { barcode, target: S3Url { bucket, key }, storage_class, wait } => wait.run(
                context,
                "/import/ltfs",
                &LtfsImport { barcode, bucket, prefix: key, class: storage_class },
                show,
            )?,
            Action::Site { barcodes, map, wait } => {
                wait.run(context, "/import/site", &SiteImport { barcodes, map }, show)?
            }
            Action::Release { target: S3Url { bucket, key } } => {
                return release(context, ImportRelease { bucket, prefix: key });
            }
        };
        match imported.filter(|it| it.unfit.count + it.incomplete.count > 0 || !it.problems.is_empty()) {
            Some(_) => Err(Failure::new("not everything could be imported")),
            None => Ok(()),
        }
    }
}

fn release(context: &Context, request: ImportRelease) -> Result<(), Failure> {
    let released: Vec<String> = context.client()?.post("/import/release", &request)?;
    if released.is_empty() {
        return Err(Failure::new("no import has made a prefix read-only there; name the prefix that was imported"));
    }
    context.report(&released, |released| {
        released.iter().for_each(|prefix| output::line(format_args!("s3://{}/{prefix} is writable.", request.bucket)));
    })
}

fn show(imported: &Imported) {
    if !imported.buckets.is_empty() {
        let row = |it: &crate::objects::recovery::FoundBucketReport| {
            [
                it.name.clone(),
                it.objects.to_string(),
                format_size(it.bytes),
                if it.mapped { "yes" } else { "no" }.into(),
            ]
        };
        output::table(["their bucket", "objects", "size", "mapped"], imported.buckets.iter().map(row));
    }
    output::line(format_args!("Imported {}.", output::objects_and_size(imported.objects, imported.bytes)));
    if imported.links_skipped > 0 {
        output::line(format_args!("Left out, since S3 has none: {}.", output::count(imported.links_skipped, "link")));
    }
    show_listed(&imported.existing, "that this site has already, and keeps");
    show_listed(&imported.unfit, "left out, since S3 allows no such key or size");
    show_listed(&imported.incomplete, "left out, since not all their bytes are on these cartridges");
    imported.warnings.iter().for_each(|warning| output::line(format_args!("Warning: {warning}.")));
    imported.problems.iter().for_each(|it| output::line(format_args!("Cartridge {}: {}", it.barcode, it.cause)));
}
