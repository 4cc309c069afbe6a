use std::fs;
use std::path::Path;

use rustix::fs::{Access, access};

use tapecore::scsi::{self, Attached};

use super::{Finding, Verdict};
use crate::config::Config;

pub fn check(config: &Config) -> Vec<Finding> {
    let needed = config.libraries.iter().any(|library| library.as_virtual().is_none());
    let mut findings = check_nodes(Path::new("/sys"), Path::new("/dev"), needed);
    findings.extend(check_serials(config, &scsi::discover()));
    for library in config.libraries.iter().filter(|library| library.as_virtual().is_some()) {
        let detail = format!("{} is virtual: files on a disk, not a second medium", library.name);
        findings.push(Verdict::Warning.of("library", detail));
    }
    findings
}

fn check_serials(config: &Config, attached: &[Attached]) -> Vec<Finding> {
    let libraries = config.libraries.iter().filter_map(|library| library.as_scsi());
    let serials =
        libraries.flat_map(|library| library.drives.iter().map(|drive| &drive.serial).chain(&library.changer));
    let missing = serials.filter(|serial| attached.iter().all(|device| device.identity.serial != **serial));
    let finding = |serial| {
        Verdict::Problem.of("devices", format!("nothing attached has the serial {serial}; see `tapewell devices`"))
    };
    missing.map(finding).collect()
}

/// Asks for permission without opening a node, which a running server holds exclusively.
fn check_nodes(sys: &Path, dev: &Path, needed: bool) -> Vec<Finding> {
    let fault = if needed { Verdict::Problem } else { Verdict::Warning };
    let mut findings = Vec::new();
    for entry in fs::read_dir(sys.join("class/scsi_generic")).into_iter().flatten().flatten() {
        let kind = match fs::read_to_string(entry.path().join("device/type")).unwrap_or_default().trim() {
            "1" => "drive",
            "8" => "changer",
            _ => continue,
        };
        let node = dev.join(entry.file_name());
        let shown = node.display();
        findings.push(match access(&node, Access::READ_OK | Access::WRITE_OK) {
            Ok(()) => Verdict::Ok.of("devices", format!("the {kind} {shown} can be read and written")),
            Err(rustix::io::Errno::NOENT) => {
                fault.of("devices", format!("the {kind} {shown} has no node; in a container, pass it with --device"))
            }
            Err(_) => {
                let advice = "install the udev rule and add this user to the tape group";
                fault.of("devices", format!("this user may not use the {kind} {shown}; {advice}"))
            }
        });
    }
    findings.sort_by(|one, two| one.detail.cmp(&two.detail));
    if findings.is_empty() {
        findings.push(match needed {
            true => fault.of("devices", "no drive or changer was found; check the cables and run `modprobe sg`"),
            false => Verdict::Ok.of("devices", "none is attached, and none is configured"),
        });
    }
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_configured_serial_that_is_not_attached_is_a_problem() {
        let config =
            Config::parse("[[library]]\nkind = 'scsi'\nchanger = 'C01'\ndrives = ['D01']", Path::new("/")).unwrap();
        let [drive, changer] = check_serials(&config, &[]).try_into().unwrap();
        assert!(drive.detail.contains("D01") && changer.detail.contains("C01"));
    }

    #[test]
    fn only_tape_devices_are_checked_and_a_missing_one_is_named() {
        let root = tempfile::tempdir().unwrap();
        let check = || check_nodes(root.path(), root.path(), true);
        assert_eq!(check()[0].verdict, Verdict::Problem);
        for (name, kind) in [("sg0", "0\n"), ("sg1", "1\n"), ("sg2", "8\n")] {
            let device = root.path().join("class/scsi_generic").join(name).join("device");
            fs::create_dir_all(&device).unwrap();
            fs::write(device.join("type"), kind).unwrap();
        }
        fs::write(root.path().join("sg1"), "").unwrap();
        let [changer, drive] = check().try_into().unwrap();
        assert_eq!((changer.verdict, drive.verdict), (Verdict::Problem, Verdict::Ok));
        assert!(changer.detail.contains("sg2 has no node"));
    }
}
