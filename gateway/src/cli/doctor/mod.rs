mod clock;
mod devices;
mod disks;

use serde::Serialize;

use super::{Context, Failure, output};
use crate::config::Config;

/// Check this machine: device permissions, the clock, free space, and whether the cache disk can feed the drives
///
/// Run it as the user that runs the server. It leaves nothing behind, and sends no command to a drive.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell doctor
  sudo -u tapewell tapewell doctor --quick")]
pub struct Args {
    /// Skip the speed test, which loads the cache disk for some seconds
    #[arg(long)]
    quick: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    Warning,
    Problem,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    detail: String,
}

impl Verdict {
    fn of(self, check: &'static str, detail: impl Into<String>) -> Finding {
        Finding { check, verdict: self, detail: detail.into() }
    }
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let config = context.config()?;
        let file = context.config_file().map(|file| format!("{} is valid", file.display()));
        let mut findings = vec![Verdict::Ok.of("configuration", file.unwrap_or_else(|| "the defaults".to_owned()))];
        findings.extend(devices::check(&config));
        findings.extend(check_exposure(&config));
        findings.push(clock::check(&config));
        findings.extend(disks::check(&config));
        if !self.quick {
            findings.push(disks::check_speed(&config));
        }
        context.report(&findings, |findings| {
            let row = |Finding { check, verdict, detail }: &Finding| {
                [output::words(verdict), (*check).to_owned(), detail.clone()]
            };
            output::table(["result", "check", "detail"], findings.iter().map(row));
        })?;
        match findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count() {
            0 => Ok(()),
            problems => Err(Failure::new(format_args!("found {}", output::count(problems as u64, "problem")))),
        }
    }
}

fn check_exposure(config: &Config) -> impl Iterator<Item = Finding> {
    let admin_has_tls = config.tls.as_ref().is_some_and(|tls| tls.admin);
    let ports =
        [(config.listen, config.tls.is_some(), "tls.certificate"), (config.admin_listen, admin_has_tls, "tls.admin")];
    ports.into_iter().filter(|(address, has_tls, _)| !has_tls && !address.ip().is_loopback()).map(
        |(address, _, key)| {
            Verdict::Warning
                .of("network", format!("other machines reach {address} without TLS; set {key}, or use a proxy"))
        },
    )
}
