//! Importing any LTFS volume as a read-only prefix, from its index alone.

use std::collections::{BTreeMap, HashMap};

use tapecore::ltfs::{Access, Entry, EntryId, Extent, File, Kind, LtfsError, Volume};

use super::{Arrival, ImportError, Imported};
use crate::catalog::listing;
use crate::layout::manifest::{MAX_KEY_BYTES, MAX_OBJECT_BYTES};
use crate::model::{
    Attributes, Bucket, CHUNK_BYTES, Id, Object, Piece, Progress, Run, StorageClass, Time, Version, chunk_sum,
};
use crate::mover::survey::Reading;
use crate::objects::recovery::location::Located;
use crate::objects::recovery::{Named, PAGE};
use crate::objects::{ObjectError, Store};

/// S3's limit on user metadata.
const MOST_METADATA_BYTES: usize = 2048;
/// Keeps a record within what a manifest's line may hold.
const MOST_EXTENTS: usize = 100_000;
/// No tape is larger, so only a hostile index claims more, and the site's totals could not hold much more.
const MOST_VOLUME_BYTES: u64 = 1 << 54;

impl Store {
    /// Its files become objects under `prefix`, which becomes read-only. The bucket is made if need be.
    pub async fn import_ltfs(
        &self,
        barcode: &str,
        (bucket, prefix): (&str, &str),
        class: StorageClass,
        progress: &Progress,
    ) -> Result<Imported, ImportError> {
        self.check_importable(barcode).await?;
        let prefix = if prefix.is_empty() || prefix.ends_with('/') { prefix.to_owned() } else { format!("{prefix}/") };
        let mut reading = Reading { barcode: barcode.to_owned(), ..Reading::default() };
        let mount = move |tape: &mut dyn tapecore::drive::Tape| {
            let volume = Volume::mount(tape, Access::Read)?;
            reading.measure(tape, &volume)?;
            Ok::<_, LtfsError>((reading, volume))
        };
        let (reading, volume) = self.mover.inspect(barcode, mount).await?;
        let bucket = self.bucket_or_new(bucket, |_| {}).await?;
        self.register_imported(&reading).await?;
        self.make_read_only(&bucket, &prefix).await?;

        let (index, mut report) = (volume.index(), Imported::default());
        report.warnings.extend(volume.findings().iter().map(ToString::to_string));
        let files = || index.walk(EntryId::ROOT).filter_map(|(id, _)| Some((id, index.entry(id).file()?)));
        let is_link = |(id, _): &(EntryId, usize)| matches!(index.entry(*id).kind, Kind::Symlink(_));
        report.links_skipped = index.walk(EntryId::ROOT).filter(is_link).count() as u64;
        progress.add_total(files().fold(0, |sum: u64, (_, file)| sum.saturating_add(file.length)));

        let (mut arrivals, mut weight) = (Vec::new(), 0);
        for (id, file) in files() {
            let path = index.path(id);
            let key = format!("{prefix}{path}");
            let named = || Named {
                bucket: bucket.name.clone(),
                key: key[..key.floor_char_boundary(MAX_KEY_BYTES)].to_owned(),
                version_id: None,
            };
            let is_huge = file.length > MAX_OBJECT_BYTES || progress.done() > MOST_VOLUME_BYTES;
            if is_huge || key.len() > MAX_KEY_BYTES || file.extents.len() > MOST_EXTENTS {
                report.unfit.add_named(named());
            } else if file.open_for_write || !volume.holds_all_of(file) {
                report.incomplete.add_named(named());
            } else {
                let located = locate(file, &reading, &path);
                let version = version(index.entry(id), &reading, class, file.length);
                arrivals.push(Arrival { key, versions: vec![version], blobs: HashMap::from([(Id(0), located)]) });
                progress.advance(file.length);
                weight += file.extents.len().max(1);
            }
            if weight >= PAGE {
                self.admit(&bucket, std::mem::take(&mut arrivals), &mut report).await?;
                weight = 0;
            }
        }
        self.admit(&bucket, arrivals, &mut report).await?;
        Ok(report)
    }

    async fn make_read_only(&self, bucket: &Bucket, prefix: &str) -> Result<(), ImportError> {
        if !bucket.is_read_only(prefix)
            && !listing::walk(self.catalog.read(), bucket.id, prefix, None, 1).await?.is_empty()
        {
            let place = format!("s3://{}/{prefix}", bucket.name);
            return Err(ImportError::Refused(format!(
                "{place} holds objects, which would become read-only; choose an empty prefix"
            )));
        }
        let prefix = prefix.to_owned();
        let protect = move |bucket: &mut Bucket| {
            bucket.read_only.extend((!bucket.is_read_only(&prefix)).then_some(prefix));
            Ok::<_, ImportError>(())
        };
        self.change_bucket(bucket, protect).await
    }

    /// Lets imported objects at and below a prefix be deleted and replaced. Returns the prefixes that were read-only.
    pub async fn release_import(&self, bucket: &str, prefix: &str) -> Result<Vec<String>, ObjectError> {
        let (bucket, prefix) = (self.bucket(bucket).await?, prefix.to_owned());
        let released = bucket.read_only.iter().filter(|it| it.starts_with(&prefix)).cloned().collect();
        let release = move |bucket: &mut Bucket| {
            bucket.read_only.retain(|it| !it.starts_with(&prefix));
            Ok::<_, ObjectError>(())
        };
        self.change_bucket(&bucket, release).await.map(|()| released)
    }
}

/// A piece for each extent and each hole, since a chunk is read from one place.
fn locate(file: &File, reading: &Reading, path: &str) -> Located {
    let (mut spans, mut end) = (Vec::new(), 0);
    for Extent { file_offset, start, length } in &file.extents {
        spans.push((end, file_offset - end, None));
        spans.push((*file_offset, *length, Some((start.position.partition, start.position.block, start.byte_offset))));
        end = file_offset + length;
    }
    spans.push((end, file.length - end, None));
    spans.retain(|(_, length, _)| *length > 0 || file.length == 0);
    let (barcode, volume) = (&reading.barcode, reading.volume().unwrap_or_default());
    let run = |&(offset, length, at)| Run {
        copy: 1,
        offset,
        length,
        barcode: barcode.clone(),
        volume,
        path: path.to_owned(),
        at,
    };
    let piece =
        |&(offset, length, _): &(u64, u64, _)| Piece { offset, length, chunk_bytes: CHUNK_BYTES, sums: Vec::new() };
    let runs = spans.iter().map(|span| (run(span), Time::now())).collect();
    Located { pieces: spans.iter().map(piece).collect(), runs, has_whole_copies: true }
}

/// The names and ids are filled in when it is entered.
fn version(entry: &Entry, reading: &Reading, class: StorageClass, size: u64) -> Version {
    let modified = entry.times.modified.timestamp();
    // No MD5 is known. Clients take an ETag with a hyphen for that of a multipart upload, and do not check it.
    let identity = format!("{:?} {} {size} {modified}", reading.volume(), entry.uid);
    let etag = format!("{:016x}{:016x}-1", chunk_sum(identity.as_bytes()), entry.uid);
    let attributes = Attributes { metadata: metadata(entry), ..Attributes::default() };
    let object = Some(Object { blob: Id(0), size, etag, class, attributes });
    let (id, name) = (Id(0), String::new);
    let modified = Time::from(modified).max(Time(0));
    Version {
        id,
        revision: id,
        bucket: name(),
        bucket_id: id,
        key: name(),
        version_id: None,
        modified,
        follows: None,
        witnessed: None,
        backdated: false,
        owner: name(),
        object,
    }
}

/// The extended attributes that an HTTP header can carry, as far as they fit.
fn metadata(entry: &Entry) -> BTreeMap<String, String> {
    let is_name = |key: &str| key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let is_value = |value: &[u8]| value.trim_ascii() == value && value.iter().all(|byte| matches!(byte, b' '..=b'~'));
    let mut room = MOST_METADATA_BYTES;
    let mut fits = |bytes| room.checked_sub(bytes).map(|left| room = left).is_some();
    let kept =
        entry.xattrs.iter().filter(|(key, value)| is_name(key) && is_value(value) && fits(key.len() + value.len()));
    kept.map(|(key, value)| (key.to_ascii_lowercase(), String::from_utf8_lossy(value).into_owned())).collect()
}
