use std::fs;
use std::process::Command;
use std::time::{Duration, SystemTime};

use super::disks::scratch_file;
use super::{Finding, Verdict};
use crate::config::Config;
use crate::config::units::format_duration;
use crate::model::Time;

/// 1 January 2026, before any release of this program.
const EARLIEST: Duration = Duration::from_secs(1_767_225_600);
const TOLERANCE: Duration = Duration::from_secs(60);

struct Readings {
    now: SystemTime,
    /// The newest file at the top of `data_dir`.
    last_written: Option<SystemTime>,
    /// What the cache's file system, which may be another machine's, stamps on a new file.
    cache_now: Option<SystemTime>,
    synchronised: Option<bool>,
}

pub fn check(config: &Config) -> Finding {
    let files = fs::read_dir(&config.data_dir).into_iter().flatten().flatten();
    judge(&Readings {
        last_written: files.filter_map(|file| file.metadata().ok()?.modified().ok()).max(),
        cache_now: scratch_file(&config.cache.path).and_then(|file| file.metadata()?.modified()).ok(),
        now: SystemTime::now(),
        synchronised: synchronised(),
    })
}

fn synchronised() -> Option<bool> {
    let answer = Command::new("timedatectl").args(["show", "--property=NTPSynchronized", "--value"]).output().ok()?;
    answer.status.success().then(|| answer.stdout.trim_ascii() == b"yes")
}

fn judge(&Readings { now, last_written, cache_now, synchronised }: &Readings) -> Finding {
    let shown = jiff::Timestamp::try_from(now).map(Time::from).unwrap_or_default();
    let gap = |other: SystemTime| other.duration_since(now).unwrap_or_else(|behind| behind.duration());
    let far = |other: &SystemTime| gap(*other) > TOLERANCE;
    let (verdict, detail) = if now < SystemTime::UNIX_EPOCH + EARLIEST {
        (Verdict::Problem, format!("it says {shown}; set it, or signed requests will be refused"))
    } else if let Some(written) = last_written.filter(|written| *written > now).filter(far) {
        (
            Verdict::Problem,
            format!("it is {} behind files in data_dir, so it has gone back", format_duration(gap(written))),
        )
    } else if let Some(cache_now) = cache_now.filter(far) {
        (Verdict::Warning, format!("it differs from the cache's file server by {}", format_duration(gap(cache_now))))
    } else {
        match synchronised {
            Some(true) => (Verdict::Ok, format!("{shown}, synchronised")),
            Some(false) => (Verdict::Warning, format!("{shown}, not synchronised; run `timedatectl set-ntp true`")),
            None => (Verdict::Warning, format!("{shown}; cannot tell whether it is synchronised, so check NTP")),
        }
    };
    verdict.of("clock", detail)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_is_unset_or_has_gone_back_is_a_problem() {
        let (now, hour) = (SystemTime::UNIX_EPOCH + EARLIEST * 2, Duration::from_secs(3600));
        let good = Readings { now, last_written: Some(now - hour), cache_now: Some(now), synchronised: Some(true) };
        assert_eq!(judge(&good).verdict, Verdict::Ok);
        assert_eq!(
            judge(&Readings { now: SystemTime::UNIX_EPOCH, last_written: None, ..good }).verdict,
            Verdict::Problem
        );
        assert_eq!(judge(&Readings { last_written: Some(now + hour), ..good }).verdict, Verdict::Problem);
        assert_eq!(judge(&Readings { cache_now: Some(now - hour), ..good }).verdict, Verdict::Warning);
        assert_eq!(judge(&Readings { synchronised: Some(false), ..good }).verdict, Verdict::Warning);
    }
}
