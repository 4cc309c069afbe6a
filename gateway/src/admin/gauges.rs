//! The metrics that restate `status` and the cartridge list. They are made anew for each scrape, so a drive or state
//! that has gone leaves no series behind.

use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, Opts, Registry};
use serde::Serialize;

use crate::model::{CartridgeState, Time};
use crate::objects::{CartridgeReport, Place, Severity, Status};

fn label(variant: impl Serialize) -> String {
    serde_json::to_value(variant).unwrap_or_default().as_str().unwrap_or_default().to_owned()
}

pub fn of(status: &Status, cartridges: &[CartridgeReport]) -> prometheus::Result<Vec<MetricFamily>> {
    let registry = Registry::new();
    let family = |name: &str, help: &str, labels: &[&str]| {
        let gauges = GaugeVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(gauges.clone())).map(|()| gauges)
    };

    let oldest = status.unarchived.oldest.map_or(0, |oldest| (Time::now() - oldest).as_secs());
    let total = |bytes: fn(&CartridgeReport) -> u64| cartridges.iter().map(bytes).sum();
    for (name, help, value) in [
        ("tapewell_unarchived_oldest_age_seconds", "How long the oldest object that tape lacks has waited.", oldest),
        ("tapewell_cache_capacity_bytes", "The cache's configured size.", status.cache.capacity_bytes),
        (
            "tapewell_cache_staged_bytes",
            "Cached data that cannot be evicted, since tape lacks it.",
            status.cache.staged_bytes,
        ),
        ("tapewell_clock_held", "1 while a doubt about the clock holds expiry and erasure.", status.clock.held.into()),
        ("tapewell_recalls_waiting", "Objects that GETs are waiting for.", status.recalls as u64),
        ("tapewell_tape_capacity_bytes", "The size of all formatted cartridges.", total(|it| it.capacity_bytes)),
        ("tapewell_tape_used_bytes", "All that was written to cartridges.", total(|it| it.used_bytes)),
        ("tapewell_tape_live_bytes", "Bytes on cartridges of objects that still exist.", total(|it| it.live_bytes)),
    ] {
        family(name, help, &[])?.with_label_values::<&str>(&[]).set(value as f64);
    }

    let build = family("tapewell_build_info", "Always 1, with the version as a label.", &["version"])?;
    build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1.0);

    let attention =
        family("tapewell_attention_items", "What `tapewell status` asks the operator to see to.", &["severity"])?;
    for severity in [Severity::Critical, Severity::Warning] {
        let items = status.attention.iter().filter(|item| item.severity == severity);
        attention.with_label_values(&[label(severity)]).set(items.count() as f64);
    }

    let census = family("tapewell_cartridges", "Cartridges in a library, by state.", &["library", "state"])?;
    let activity =
        family("tapewell_drive_activity", "1 for what a drive is doing now.", &["library", "drive", "activity"])?;
    for library in &status.libraries {
        // An alert on running out needs the series to exist at zero.
        for state in [CartridgeState::Blank, CartridgeState::Suspect] {
            census.with_label_values(&[&library.name, &label(state)]).set(0.0);
        }
        for drive in &library.drives {
            activity.with_label_values(&[&library.name, &drive.name, &label(drive.activity)]).set(1.0);
        }
    }
    for cartridge in cartridges.iter().filter(|it| !matches!(it.place, None | Some(Place::MailSlot(_)))) {
        census.with_label_values(&[&cartridge.library, &label(cartridge.state)]).inc();
    }
    Ok(registry.gather())
}
