//! What `tapewell drive test` found.

use std::time::Instant;

use serde::Serialize;
use tapecore::scsi::reply::Identity;

use crate::cli::output;
use crate::config::units::format_size;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Outcome {
    Ok,
    /// An optional feature that the drive lacks.
    Absent,
    Failed,
}

#[derive(Serialize)]
pub(super) struct Step {
    name: &'static str,
    outcome: Outcome,
    pub(super) detail: String,
    seconds: f64,
}

#[derive(Serialize)]
pub(super) struct Report {
    tapewell: &'static str,
    kernel: String,
    /// The figures of a virtual drive say nothing about any real one.
    emulated: bool,
    drive: Identity,
    changer: Option<Identity>,
    longest_record_bytes: usize,
    steps: Vec<Step>,
}

/// A step's findings, or `None` for a feature that is absent.
pub(super) type Finding = Result<Option<String>, Box<dyn std::error::Error>>;

impl Report {
    pub(super) fn new(drive: Identity, changer: Option<Identity>, emulated: bool, longest_record_bytes: usize) -> Self {
        let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
        Self {
            tapewell: env!("CARGO_PKG_VERSION"),
            kernel,
            emulated,
            drive,
            changer,
            longest_record_bytes,
            steps: Vec::new(),
        }
    }

    /// Runs and records one step. `None` if it failed.
    pub(super) fn step(&mut self, name: &'static str, work: impl FnOnce() -> Finding) -> Option<()> {
        output::note(format_args!("{name}..."));
        let began = Instant::now();
        let (outcome, detail) = match work() {
            Ok(Some(detail)) => (Outcome::Ok, detail),
            Ok(None) => (Outcome::Absent, String::new()),
            Err(error) => (Outcome::Failed, error.to_string()),
        };
        self.steps.push(Step { name, outcome, detail, seconds: began.elapsed().as_secs_f64() });
        (outcome != Outcome::Failed).then_some(())
    }

    pub(super) fn first_failure(&self) -> Option<&Step> {
        self.steps.iter().find(|step| step.outcome == Outcome::Failed)
    }
}

pub(super) fn show(report: &Report) {
    let describe = |device: &Identity| {
        format!("{} {}, firmware {}, serial {}", device.vendor, device.product, device.revision, device.serial)
    };
    output::fields([
        ("tapewell", format!("{} on Linux {}", report.tapewell, report.kernel)),
        ("drive", describe(&report.drive) + if report.emulated { " (emulated)" } else { "" }),
        ("changer", report.changer.as_ref().map_or("none".to_owned(), describe)),
        ("longest record", format_size(report.longest_record_bytes as u64)),
    ]);
    output::line("");
    let row = |step: &Step| {
        [step.name.to_owned(), output::words(step.outcome), format!("{:.1}", step.seconds), step.detail.clone()]
    };
    output::table(["step", "result", "seconds", "detail"], report.steps.iter().map(row));
}
