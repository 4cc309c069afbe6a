//! Drive statistics for Prometheus. A drive's thread publishes what it polls, so a scrape sends no command.

use std::sync::LazyLock;

use parking_lot::Mutex;
use prometheus::{CounterVec, GaugeVec, Opts};
use tapecore::drive::{Counters, Statistics};

use super::Emulated;
use crate::mover::metrics::registered;

static FAMILIES: LazyLock<Families> = LazyLock::new(Families::new);

struct Families {
    seconds: CounterVec,
    tape_bytes: CounterVec,
    corrected: CounterVec,
    uncorrected: CounterVec,
    recovered: CounterVec,
    link_errors: CounterVec,
    alerts: CounterVec,
    cleanings: CounterVec,
    compression: GaugeVec,
    temperature: GaugeVec,
    cleaning_needed: GaugeVec,
    remaining: GaugeVec,
    power_on: GaugeVec,
    modelled_seconds: CounterVec,
    stops: CounterVec,
}

impl Families {
    fn new() -> Self {
        let labels = |more: &[&'static str]| [&["library", "drive"], more].concat();
        let counter = |name, help, more| registered(CounterVec::new(Opts::new(name, help), &labels(more)));
        let gauge = |name, help, more| registered(GaugeVec::new(Opts::new(name, help), &labels(more)));
        Self {
            seconds: counter("tapewell_drive_seconds_total", "Time that the drive spent in commands.", &["activity"]),
            tape_bytes: counter(
                "tapewell_drive_tape_bytes_total",
                "Bytes of all records, indexes too.",
                &["direction"],
            ),
            corrected: counter(
                "tapewell_drive_corrected_errors_total",
                "Errors that the drive corrected.",
                &["direction"],
            ),
            uncorrected: counter(
                "tapewell_drive_uncorrected_errors_total",
                "Errors that it could not.",
                &["direction"],
            ),
            recovered: counter(
                "tapewell_drive_recovered_commands_total",
                "Commands that ended in a recovered error.",
                &[],
            ),
            link_errors: counter("tapewell_drive_link_errors_total", "Records garbled between host and drive.", &[]),
            alerts: counter("tapewell_drive_tapealerts_total", "TapeAlert flags raised.", &["flag", "name"]),
            cleanings: counter("tapewell_drive_cleanings_total", "Cleanings that this server had done.", &[]),
            compression: gauge("tapewell_drive_compression_ratio", "Since the last load.", &["direction"]),
            temperature: gauge("tapewell_drive_temperature_celsius", "The drive's temperature.", &[]),
            cleaning_needed: gauge("tapewell_drive_cleaning_needed", "1 while the drive asks to be cleaned.", &[]),
            remaining: gauge("tapewell_drive_remaining_bytes", "Room on the loaded cartridge.", &[]),
            power_on: gauge("tapewell_drive_power_on_seconds", "How long the drive has been on, in all its life.", &[]),
            modelled_seconds: counter(
                "tapewell_virtual_drive_seconds_total",
                "Modelled time of a virtual drive, whatever the time scale.",
                &["activity"],
            ),
            stops: counter(
                "tapewell_virtual_drive_stops_total",
                "Times that a virtual drive ran out of data or room.",
                &[],
            ),
        }
    }
}

/// One drive's series.
pub(in crate::mover) struct DriveGauges {
    library: String,
    drive: String,
}

impl DriveGauges {
    pub(in crate::mover) fn new(library: &str, drive: &str) -> Self {
        Self { library: library.to_owned(), drive: drive.to_owned() }
    }

    fn labels<'a>(&'a self, more: &[&'a str]) -> Vec<&'a str> {
        [&[self.library.as_str(), self.drive.as_str()], more].concat()
    }

    fn raise_to(&self, family: &CounterVec, more: &[&str], total: f64) {
        let counter = family.with_label_values(&self.labels(more));
        counter.inc_by((total - counter.get()).max(0.0));
    }

    /// A figure that the drive does not give has no series.
    fn set(&self, family: &GaugeVec, more: &[&str], value: Option<f64>) {
        match value {
            Some(value) => family.with_label_values(&self.labels(more)).set(value),
            None => drop(family.remove_label_values(&self.labels(more))),
        }
    }

    pub(in crate::mover) fn publish_counters(&self, counters: &Counters) {
        let families = &*FAMILIES;
        let times = [
            ("reading", counters.reading),
            ("writing", counters.writing),
            ("flushing", counters.flushing),
            ("positioning", counters.positioning),
            ("loading", counters.loading),
        ];
        for (activity, time) in times {
            self.raise_to(&families.seconds, &[activity], time.as_secs_f64());
        }
        let by_direction = [
            (&families.tape_bytes, counters.read_bytes, counters.written_bytes),
            (&families.corrected, counters.corrected_read_errors, counters.corrected_write_errors),
            (&families.uncorrected, counters.uncorrected_read_errors, counters.uncorrected_write_errors),
        ];
        for (family, read, written) in by_direction {
            self.raise_to(family, &["read"], read as f64);
            self.raise_to(family, &["write"], written as f64);
        }
        self.raise_to(&families.recovered, &[], counters.recovered_errors as f64);
        self.raise_to(&families.link_errors, &[], counters.link_checksum_errors as f64);
        self.raise_to(&families.cleanings, &[], 0.0);
    }

    pub(in crate::mover) fn publish(&self, statistics: &Statistics) {
        let families = &*FAMILIES;
        self.publish_counters(&statistics.counters);
        self.set(&families.compression, &["read"], statistics.read_compression_ratio);
        self.set(&families.compression, &["write"], statistics.write_compression_ratio);
        self.set(&families.temperature, &[], statistics.temperature_celsius.map(|degrees| degrees as f64));
        self.set(&families.cleaning_needed, &[], Some(u8::from(statistics.needs_cleaning).into()));
        self.set(&families.remaining, &[], statistics.capacity.map(|capacity| capacity.remaining_bytes as f64));
        self.set(&families.power_on, &[], statistics.power_on_hours.map(|hours| hours as f64 * 3600.0));
        for alert in &statistics.alerts {
            families.alerts.with_label_values(&self.labels(&[&alert.0.to_string(), alert.name()])).inc();
        }
    }

    pub(in crate::mover) fn note_unloaded(&self) {
        self.set(&FAMILIES.remaining, &[], None);
    }

    pub(in crate::mover) fn count_cleaning(&self) {
        FAMILIES.cleanings.with_label_values(&self.labels(&[])).inc();
    }
}

/// Reads the emulator's own accounts, which takes no command either.
pub(in crate::mover) fn publish_modelled_time(library: &str, drive: &str, emulated: &Emulated) {
    // Two scrapes at once would each add the same difference.
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = ALONE.lock();
    let (gauges, activity) = (DriveGauges::new(library, drive), emulated.activity(drive));
    let seconds = [
        ("loading", activity.loading),
        ("unloading", activity.unloading),
        ("positioning", activity.positioning),
        ("reading", activity.reading),
        ("writing", activity.writing),
        ("backhitching", activity.backhitching),
    ];
    for (name, total) in seconds {
        gauges.raise_to(&FAMILIES.modelled_seconds, &[name], total);
    }
    gauges.raise_to(&FAMILIES.stops, &[], activity.stops as f64);
}
