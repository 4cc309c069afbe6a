//! The drive's health: what the driver counts, and what the log pages say.

use std::time::Duration;

use super::error::optional;
use super::reaction::Head;
use super::{Capacity, Drive, DriveError};
use crate::scsi::command::{Command, opcode};
use crate::scsi::reply::{LogPage, parse_supported_pages};
use crate::scsi::{Sense, SenseKey};

/// Totals since the drive was opened.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Real time spent in commands, by what they were for.
    pub reading: Duration,
    pub writing: Duration,
    pub flushing: Duration,
    pub positioning: Duration,
    pub loading: Duration,
    /// Commands that succeeded with a recovered error.
    pub recovered_errors: u64,
    /// Records whose checksum broke between this process and the drive.
    pub link_checksum_errors: u64,
    /// From the drive's error logs, as of the last poll.
    pub corrected_read_errors: u64,
    pub uncorrected_read_errors: u64,
    pub corrected_write_errors: u64,
    pub uncorrected_write_errors: u64,
}

/// One poll. Whatever the drive does not report is `None`.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Statistics {
    pub counters: Counters,
    pub read_compression_ratio: Option<f64>,
    pub write_compression_ratio: Option<f64>,
    pub temperature_celsius: Option<u64>,
    pub lifetime_loads: Option<u64>,
    pub lifetime_cleanings: Option<u64>,
    pub power_on_hours: Option<u64>,
    pub needs_cleaning: bool,
    /// Flags raised since the last poll. Reading them clears them in the drive.
    pub alerts: Vec<Alert>,
    /// Of the loaded cartridge's last partition.
    pub capacity: Option<Capacity>,
}

/// A TapeAlert flag, from 1 to 64.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Alert(pub u8);

/// What an [`Alert`] asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Advice {
    RetireCartridge,
    /// Its tape has snapped or its mechanism has failed, so it must not be loaded again.
    BrokenCartridge,
    /// The cartridge or the drive, and only history can tell which.
    Suspect,
    Clean,
    ReplaceCleaningCartridge,
    FailDrive,
    TellOperator,
    /// It only says that a cleaning cartridge was loaded.
    Nothing,
}

impl Alert {
    pub fn advice(self) -> Advice {
        match self.0 {
            4 | 7 | 15 | 19 | 59 => Advice::RetireCartridge,
            13 | 14 => Advice::BrokenCartridge,
            1..=3 | 5 | 6 | 18 | 51..=55 => Advice::Suspect,
            11 => Advice::Nothing,
            20 | 21 => Advice::Clean,
            22 | 23 => Advice::ReplaceCleaningCartridge,
            30 | 31 | 56 | 58 => Advice::FailDrive,
            _ => Advice::TellOperator,
        }
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            1 => "read warning",
            2 => "write warning",
            3 => "hard error",
            4 => "media",
            5 => "read failure",
            6 => "write failure",
            7 => "media life",
            8 => "not data grade",
            9 => "write protect",
            10 => "no removal",
            11 => "cleaning media",
            12 => "unsupported format",
            13 | 14 => "broken tape",
            15 => "cartridge memory failure",
            16 => "forced eject",
            17 => "read-only format",
            18 | 51 => "tape directory invalid",
            19 => "nearing media life",
            20 => "clean now",
            21 => "clean soon",
            22 => "expired cleaning cartridge",
            23 => "invalid cleaning cartridge",
            26 => "cooling fan",
            27 => "power supply",
            30 | 31 => "hardware",
            32 => "interface",
            36 => "temperature",
            37 => "voltage",
            38 => "failure predicted",
            52..=54 => "tape system area",
            55 => "load failure",
            56 => "unload failure",
            58 => "firmware failure",
            59 => "WORM integrity",
            60 => "WORM overwrite",
            _ => "other",
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Health {
    pub counters: Counters,
    /// Corrected and uncorrected errors of writing, then of reading, as last read.
    last_errors: [u64; 4],
    cleaning_asked: bool,
    pages: Option<Vec<u8>>,
}

impl Health {
    pub fn spent(&mut self, code: u8, time: Duration) {
        let counters = &mut self.counters;
        match code {
            opcode::READ => counters.reading += time,
            opcode::WRITE => counters.writing += time,
            opcode::WRITE_FILEMARKS => counters.flushing += time,
            opcode::LOCATE | opcode::SPACE | opcode::REWIND => counters.positioning += time,
            opcode::LOAD_UNLOAD | opcode::TEST_UNIT_READY | opcode::FORMAT_MEDIUM => counters.loading += time,
            _ => {}
        }
    }

    pub fn note(&mut self, sense: Sense) {
        if matches!((sense.asc, sense.ascq), (0x00, 0x17) | (0x82, 0x82)) {
            self.cleaning_asked = true;
        } else if sense.key == SenseKey::RECOVERED && sense.asc != 0x37 {
            self.counters.recovered_errors += 1;
        }
    }

    pub fn cleaned(&mut self) {
        self.cleaning_asked = false;
    }

    /// A drive starts its error logs afresh with each load.
    pub fn cartridge_changed(&mut self) {
        self.last_errors = [0; 4];
    }

    fn accumulate(&mut self, writing: &LogPage, reading: &LogPage) {
        let counters = &mut self.counters;
        let figures = [
            (writing.number(3), &mut counters.corrected_write_errors),
            (writing.number(6), &mut counters.uncorrected_write_errors),
            (reading.number(3), &mut counters.corrected_read_errors),
            (reading.number(6), &mut counters.uncorrected_read_errors),
        ];
        for ((figure, total), last) in figures.into_iter().zip(&mut self.last_errors) {
            let Some(figure) = figure else { continue };
            // A figure that fell was reset in between.
            *total = total.saturating_add(figure.checked_sub(*last).unwrap_or(figure));
            *last = figure;
        }
    }
}

impl Drive {
    /// Sends no command.
    pub fn counters(&self) -> Counters {
        self.health.counters
    }

    /// Reads the drive's logs. If a deferred error or a reset turns up here, the next operation on the tape fails too.
    pub fn poll_statistics(&mut self) -> Result<Statistics, DriveError> {
        self.aside(Self::read_logs)
    }

    fn supported_log(&mut self, page: u8) -> Result<LogPage, DriveError> {
        if self.health.pages.is_none() {
            let reply = optional(self.query(&Command::log_sense(0, 256), 256))?;
            self.health.pages = Some(reply.and_then(|reply| parse_supported_pages(&reply).ok()).unwrap_or_default());
        }
        if !self.health.pages.as_ref().is_some_and(|pages| pages.contains(&page)) {
            return Ok(LogPage::default());
        }
        Ok(self.log_page(page)?.unwrap_or_default())
    }

    fn read_logs(&mut self) -> Result<Statistics, DriveError> {
        let (writing, reading) = (self.supported_log(0x02)?, self.supported_log(0x03)?);
        self.health.accumulate(&writing, &reading);
        let mut compression = self.supported_log(0x1B)?;
        if compression.number(0).is_none() {
            compression = self.supported_log(0x32)?;
        }
        let ratio = |code| compression.number(code).filter(|&ratio| ratio > 0).map(|ratio| ratio as f64 / 100.0);
        let lifetime = self.supported_log(0x14)?;
        let temperature_celsius =
            self.supported_log(0x0D)?.number(0).map(|value| value & 0xFF).filter(|c| (1..0xFF).contains(c));
        let cleaning_logged = self.supported_log(0x0C)?.number(0x100).is_some_and(|wanted| wanted != 0);
        let mut capacity = None;
        if self.head != Head::Unloaded {
            let last = optional(self.partition_page())?.map_or(0, |page| page.bytes[3]);
            capacity = optional(self.partition_capacity(last))?;
        }
        // Last, since no later failure may lose flags that reading has cleared.
        let alerts: Vec<_> = self.supported_log(0x2E)?.raised_flags().map(Alert).collect();
        self.health.cleaning_asked |= alerts.iter().any(|alert| alert.advice() == Advice::Clean);
        Ok(Statistics {
            counters: self.health.counters,
            read_compression_ratio: ratio(0),
            write_compression_ratio: ratio(1),
            temperature_celsius,
            lifetime_loads: lifetime.number(0),
            lifetime_cleanings: lifetime.number(1),
            power_on_hours: lifetime.number(2),
            needs_cleaning: cleaning_logged || self.health.cleaning_asked,
            alerts,
            capacity,
        })
    }
}
