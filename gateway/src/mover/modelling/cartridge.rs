//! What indexes cost as a cartridge fills.
//!
//! No disk here holds 18 TB, so the files are one byte long, and only every ten-thousandth ends a batch. Each index is
//! then as large as in earnest, and the emulator times its sync. The syncs in between are interpolated, and the data
//! takes its length at the drive's rate.

use std::path::Path;
use std::time::Instant;

use bytes::Bytes;
use serde_json::{Value, json};
use tapecore::emulator::{self, Activity, LibraryConfig, LoneDrive};
use tapecore::ltfs::{Access, Format, Volume};
use uuid::Uuid;

use super::{BYTES_PER_SECOND, CARTRIDGE_BYTES, Outcome};
use crate::layout::{Batch, Source, Stamp};
use crate::model::{CHUNK_BYTES, Id, Object, Piece, StorageClass, Time, Version, chunk_sum};
use crate::mover::worker::migrate::batch_bytes;

const OBJECT_BYTES: u64 = 100_000_000;
/// A little more than a cartridge holds.
const FILES: u64 = 200_000;
const FILES_PER_SAMPLE: u64 = 10_000;
const CACHES_GIB: [u64; 3] = [100, 256, 1024];

/// A sync, and the index that it wrote.
#[derive(Clone, Copy)]
struct Sample {
    seconds: f64,
    index_bytes: f64,
}

/// Leaves a volume of 200,000 files at `path`.
pub fn fill(path: &Path) -> Outcome<Value> {
    let samples = sample_syncs(path)?;
    let at = |files: u64| {
        let place = files as f64 / FILES_PER_SAMPLE as f64;
        let (below, above) = (samples[place as usize], samples[(place as usize + 1).min(samples.len() - 1)]);
        let between = |below: f64, above: f64| below + (above - below) * place.fract();
        Sample {
            seconds: between(below.seconds, above.seconds),
            index_bytes: between(below.index_bytes, above.index_bytes),
        }
    };
    let by_cache = CACHES_GIB.map(|cache_gib| {
        let (mut files, mut syncs, mut syncing) = (0, 0, 0.0);
        while files * OBJECT_BYTES < CARTRIDGE_BYTES {
            files += batch_bytes(CARTRIDGE_BYTES, cache_gib << 30, at(files).index_bytes as u64).div_ceil(OBJECT_BYTES);
            (syncs, syncing) = (syncs + 1, syncing + at(files).seconds);
        }
        let streaming = (files * OBJECT_BYTES) as f64 / BYTES_PER_SECOND;
        json!({ "cache_gib": cache_gib, "syncs": syncs, "share": syncing / (syncing + streaming) })
    });
    Ok(json!({ "by_cache": by_cache }))
}

fn sample_syncs(path: &Path) -> Outcome<Vec<Sample>> {
    emulator::create_cartridge(path, CARTRIDGE_BYTES)?;
    let lone = LoneDrive::new(&LibraryConfig::instant("", CARTRIDGE_BYTES))?;
    lone.insert(path, emulator::Access::ReadWrite)?;
    let mut drive = lone.open_loaded()?;
    let mut volume = Volume::format(&mut drive, &Format::new(Uuid::new_v4(), "FILLED"))?;
    let busy = |activity: Activity| activity.writing + activity.positioning + activity.backhitching;
    let (site, data) = (Uuid::new_v4(), Bytes::from_static(b"x"));
    let pieces = [Piece { offset: 0, length: 1, chunk_bytes: CHUNK_BYTES, sums: vec![chunk_sum(&data)] }];

    let (mut samples, mut files) = (Vec::new(), 0);
    for sample in 0..=FILES / FILES_PER_SAMPLE {
        let batch = Id(sample.cast_signed() + 1);
        let stamp = Stamp { site, batch, copy: 1, ..Stamp::default() };
        let mut batch = Batch::begin(&mut volume, &mut drive, &stamp, &path.with_extension("scratch"))?;
        while files < (sample * FILES_PER_SAMPLE).max(1) {
            let source =
                Source { version: &version(files), pieces: &pieces, offset: 0, end: 1, segment: 0, pack: false };
            batch.add(&source, std::iter::once(Ok::<_, ()>(data.clone())))?;
            files += 1;
        }
        let before = busy(lone.activity());
        batch.commit()?;
        samples
            .push(Sample { seconds: busy(lone.activity()) - before, index_bytes: volume.index().xml_bytes() as f64 });
    }
    volume.unmount(&mut drive)?;
    Ok(samples)
}

fn version(number: u64) -> Version {
    let id = Id(number.cast_signed() + 1);
    let (etag, class) = (format!("{number:032x}"), StorageClass::Standard);
    Version {
        id,
        revision: id,
        bucket: "vault".to_owned(),
        bucket_id: Id(1),
        key: format!("shoot-{:03}/clip-{number:06}.mov", number / 1000),
        version_id: None,
        modified: Time::now(),
        follows: None,
        witnessed: None,
        backdated: false,
        owner: "root".to_owned(),
        object: Some(Object { blob: id, size: 1, etag, class, attributes: Default::default() }),
    }
}

/// Real time and memory, so it needs a process of its own.
pub fn mount(path: &Path) -> Outcome<Value> {
    let mut drive = emulator::open_cartridge(path, emulator::Access::ReadOnly)?;
    let began = Instant::now();
    let volume = Volume::mount(&mut drive, Access::Read)?;
    let seconds = began.elapsed().as_secs_f64();

    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    let peak_kib: f64 = peak.ok_or("the kernel does not tell the peak memory")?.parse()?;
    let index = volume.index();
    let files =
        index.walk(index.find("").ok_or("the volume has no root")?).filter(|(id, _)| !index.entry(*id).is_directory());
    Ok(
        json!({ "seconds": seconds, "peak_mib": peak_kib / 1024.0, "files": files.count(), "index_mb": index.xml_bytes() / 1_000_000 }),
    )
}
