use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise, statfs, statvfs};

use super::{Finding, Verdict};
use crate::config::Config;
use crate::config::units::format_size;

const CATALOGUE_ROOM: u64 = 1 << 30;
const TMPFS_MAGIC: u64 = 0x0102_1994;
/// LTO-9 and LTO-10 at full speed, and the slowest at which they still stream, in bytes a second.
const FULL_SPEED: f64 = 400e6;
const SLOWEST_STREAMING: f64 = 177e6;
const TEST_BLOCK: usize = 16 << 20;
const TEST_BYTES: u64 = 512 << 20;
const TEST_TIME: Duration = Duration::from_secs(4);

/// The server makes its directories itself. Making them here could leave them owned by the wrong user.
fn nearest_existing(path: &Path) -> &Path {
    path.ancestors().find(|directory| directory.exists()).unwrap_or(path)
}

/// A file without a name, on the disk that `directory` is or would be on.
pub fn scratch_file(directory: &Path) -> io::Result<File> {
    tempfile::tempfile_in(nearest_existing(directory))
}

pub fn check(config: &Config) -> [Finding; 2] {
    let cache = &config.cache;
    [
        check_room("data_dir", &config.data_dir, |free| {
            (free < CATALOGUE_ROOM).then(|| (Verdict::Problem, "too little for the catalogue".to_owned()))
        }),
        check_room("cache space", &cache.path, |free| {
            let lacking = cache.capacity.saturating_sub(free);
            let lacking = lacking.saturating_sub(bytes_held(&cache.path, lacking));
            let advice = format!("{} short of cache.capacity; lower that or make room", format_size(lacking));
            (lacking > 0).then_some((Verdict::Warning, advice))
        }),
    ]
}

fn check_room(check: &'static str, path: &Path, fault: impl Fn(u64) -> Option<(Verdict, String)>) -> Finding {
    let shown = path.display();
    let free = match scratch_file(path).and_then(|_| free_bytes(path)) {
        Ok(free) => free,
        Err(error) => return Verdict::Problem.of(check, format!("cannot write in {shown}: {}", error.kind())),
    };
    if statfs(nearest_existing(path)).is_ok_and(|system| u64::try_from(i128::from(system.f_type)) == Ok(TMPFS_MAGIC)) {
        return Verdict::Problem.of(check, format!("{shown} is in memory (tmpfs), so a reboot loses it"));
    }
    let detail = format!("{shown} has {} free", format_size(free));
    match fault(free) {
        Some((verdict, advice)) => verdict.of(check, format!("{detail}, {advice}")),
        None => Verdict::Ok.of(check, detail),
    }
}

fn free_bytes(path: &Path) -> io::Result<u64> {
    let system = statvfs(nearest_existing(path))?;
    Ok(system.f_bavail.saturating_mul(system.f_frsize))
}

/// Stops counting at `enough`, since a cache may have millions of files.
fn bytes_held(directory: &Path, enough: u64) -> u64 {
    let mut held = 0;
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if held >= enough {
            break;
        }
        held += match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => bytes_held(&entry.path(), enough - held),
            metadata => metadata.map_or(0, |metadata| metadata.blocks() * 512),
        };
    }
    held
}

pub fn check_speed(config: &Config) -> Finding {
    let real_drives =
        config.libraries.iter().filter(|library| library.as_virtual().is_none()).map(|library| library.drives());
    match measure(&config.cache.path) {
        Ok((write, read)) => judge_speed(write, read, real_drives.sum()),
        Err(error) => Verdict::Problem.of("cache speed", format!("cannot test the disk: {error}")),
    }
}

fn judge_speed(write: f64, read: f64, real_drives: usize) -> Finding {
    let (slower, drives) = (write.min(read), real_drives as f64);
    let measured = format!("writes {:.0} MB/s, reads {:.0} MB/s", write / 1e6, read / 1e6);
    let need = |rate: f64| format!("{:.0} MB/s", drives * rate / 1e6);
    let (verdict, meaning) = if real_drives == 0 {
        (Verdict::Ok, format!("a real LTO-9 drive would take {:.0} MB/s", FULL_SPEED / 1e6))
    } else if slower >= drives * FULL_SPEED {
        (Verdict::Ok, format!("the drives take at most {}", need(FULL_SPEED)))
    } else if slower >= drives * SLOWEST_STREAMING {
        (Verdict::Warning, format!("as LTO-9, the drives would stream, but below their {}", need(FULL_SPEED)))
    } else {
        (
            Verdict::Warning,
            format!("as LTO-9, the drives would stop and start, since they need {}", need(SLOWEST_STREAMING)),
        )
    };
    verdict.of("cache speed", format!("{measured}; {meaning}"))
}

/// Sequential bytes a second, written and read, with the page cache taken out of both.
fn measure(cache: &Path) -> io::Result<(f64, f64)> {
    let mut file = scratch_file(cache)?;
    let most = TEST_BYTES.min(free_bytes(cache)? / 4);
    if most < TEST_BLOCK as u64 {
        return Err(io::ErrorKind::StorageFull.into());
    }
    // Random, so that a file system that compresses gains nothing.
    let mut block = vec![0; TEST_BLOCK];
    File::open("/dev/urandom")?.read_exact(&mut block)?;

    let (start, mut blocks) = (Instant::now(), 0);
    while blocks < most / TEST_BLOCK as u64 && start.elapsed() < TEST_TIME {
        file.write_all(&block)?;
        blocks += 1;
        if blocks % 4 == 0 {
            file.sync_data()?;
        }
    }
    file.sync_data()?;
    let bytes = blocks as f64 * TEST_BLOCK as f64;
    let write = bytes / start.elapsed().as_secs_f64();

    fadvise(&file, 0, None, Advice::DontNeed)?;
    file.rewind()?;
    let start = Instant::now();
    for _ in 0..blocks {
        file.read_exact(&mut block)?;
    }
    Ok((write, bytes / start.elapsed().as_secs_f64()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slower_direction_must_feed_every_drive() {
        assert_eq!(judge_speed(900e6, 900e6, 2).verdict, Verdict::Ok);
        assert!(judge_speed(500e6, 900e6, 2).detail.contains("below their 800 MB/s"));
        assert!(judge_speed(900e6, 300e6, 2).detail.contains("stop and start"));
    }
}
