use std::path::PathBuf;

use serde::Serialize;
use serde_json::json;
use tapecore::changer::{Changer, Inventory};
use tapecore::scsi::reply::{DeviceKind, Identity};
use tapecore::scsi::{self, Attached};

use super::{Context, Failure, output};
use crate::config::{DriveFeatures, DriveName, LibraryConfig, LibraryKind, ScsiConfig};

/// List this machine's tape drives and changers, and print a configuration for them
///
/// It needs no server, and changes and moves nothing.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell devices
  tapewell devices --json")]
pub struct Args {}

#[derive(Serialize)]
pub(super) struct Device {
    #[serde(flatten)]
    identity: Identity,
    nodes: Vec<PathBuf>,
    /// What keeps it from being used.
    problem: Option<String>,
    /// Of a changer.
    inventory: Option<Inventory>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let devices = survey();
        let configuration = propose(&devices).iter().map(to_toml).collect::<Vec<_>>().join("\n");
        context.report(&json!({"devices": devices, "configuration": configuration}), |_| show(&devices, &configuration))
    }
}

pub(super) fn survey() -> Vec<Device> {
    let examine = |Attached { identity, nodes }| {
        let looked = look_at(&identity, &nodes[0]);
        let (inventory, problem) = looked.map_or_else(|problem| (None, Some(problem)), |inventory| (inventory, None));
        Device { identity, nodes, problem, inventory }
    };
    scsi::discover().into_iter().map(examine).collect()
}

fn look_at(identity: &Identity, node: &std::path::Path) -> Result<Option<Inventory>, String> {
    let transport = scsi::open_node(node).map_err(|error| error.to_string())?;
    if identity.serial.is_empty() {
        return Err(format!("the kernel knows no serial for {}; `sg_inq {0}` may show it", node.display()));
    }
    let inventory = (identity.kind == DeviceKind::Changer).then(|| Changer::open(transport)?.inventory());
    inventory.transpose().map_err(|error| error.to_string())
}

/// A library for each changer, and one for each drive that is in none. While a changer is silent, any drive could be
/// in it, so none is called a lone one.
pub(super) fn propose(devices: &[Device]) -> Vec<LibraryConfig> {
    let serials =
        |kind| devices.iter().filter(move |device| device.identity.kind == kind && !device.identity.serial.is_empty());
    let mut left: Vec<&str> = serials(DeviceKind::Drive).map(|drive| drive.identity.serial.as_str()).collect();
    let name = |serial: &str, element| DriveName { serial: serial.to_owned(), element };
    let mut found = Vec::new();
    for changer in serials(DeviceKind::Changer) {
        let Some(inventory) = &changer.inventory else { continue };
        let listed = left.extract_if(.., |serial| inventory.drive_with_serial(serial).is_some());
        found.push((Some(changer), listed.map(|serial| name(serial, None)).collect::<Vec<_>>()));
    }
    // Elements and drives that nothing pairs up. One of each is as good as certain; more are a guess to be tested.
    for (changer, drives) in &mut found {
        let elements = changer.iter().flat_map(|changer| &changer.inventory).flat_map(|inventory| &inventory.drives);
        let nameless = elements.filter(|element| element.serial.is_none() && element.exception.is_none());
        for element in nameless.take(left.len()) {
            drives.push(name(left.remove(0), Some(element.address.0)));
        }
    }
    if serials(DeviceKind::Changer).all(|changer| changer.inventory.is_some()) {
        found.extend(left.into_iter().map(|serial| (None, vec![name(serial, None)])));
    }
    let library = |(index, (changer, drives)): (usize, (Option<&Device>, _))| LibraryConfig {
        name: if index == 0 { "lib".to_owned() } else { format!("lib{}", index + 1) },
        kind: LibraryKind::Scsi(ScsiConfig {
            changer: changer.map(|changer| changer.identity.serial.clone()),
            drives,
            barcode_prefix: if index == 0 { "TW".to_owned() } else { format!("T{}", index + 1) },
            features: DriveFeatures::default(),
        }),
    };
    found.into_iter().enumerate().map(library).collect()
}

fn to_toml(library: &LibraryConfig) -> String {
    let Some(ScsiConfig { changer, drives, barcode_prefix, .. }) = library.as_scsi() else { return String::new() };
    let quote = |text: &dyn ToString| toml::Value::from(text.to_string()).to_string();
    let feeding = match changer {
        Some(serial) => format!("changer = {}", quote(serial)),
        None => format!("# Fed by hand. New cartridges are named from this.\nbarcode_prefix = \"{barcode_prefix}\""),
    };
    let caution = if drives.iter().any(|drive| drive.element.is_some()) {
        "# The changer does not name every drive. Each @ADDRESS is a guess: confirm it with `tapewell drive test`.\n"
    } else {
        ""
    };
    let drives = drives.iter().map(|drive| quote(drive)).collect::<Vec<_>>().join(", ");
    format!("[[library]]\nname = \"{}\"\nkind = \"scsi\"\n{feeding}\n{caution}drives = [{drives}]\n", library.name)
}

fn show(devices: &[Device], configuration: &str) {
    if devices.is_empty() {
        return output::text(if scsi::lacks_sg_driver() {
            "There are tape devices, but no /dev/sg* for them. Run `sudo modprobe sg`."
        } else {
            "This machine has no tape drive or changer. If one is attached, check its cable and power, and that\n\
             `lsscsi -g` lists it. Without one, `tapewell serve` uses a virtual library."
        });
    }
    let row = |device: &Device| {
        let Identity { kind, vendor, product, revision, serial } = &device.identity;
        let nodes: Vec<_> = device.nodes.iter().map(|node| node.display().to_string()).collect();
        [output::words(kind), serial.clone(), format!("{vendor} {product}"), revision.clone(), nodes.join(" ")]
    };
    output::table(["kind", "serial", "model", "firmware", "node"], devices.iter().map(row));
    for device in devices {
        let serial = &device.identity.serial;
        if let Some(inventory) = &device.inventory {
            let cartridges = inventory.elements().filter(|element| element.full);
            let barcodes: Vec<_> =
                cartridges.map(|element| element.barcode.as_deref().unwrap_or("(no barcode)")).collect();
            output::text(format_args!(
                "\nChanger {serial} has {}, {}, {} and {}: {}{}",
                output::count(inventory.drives.len() as u64, "drive"),
                output::count(inventory.slots.len() as u64, "slot"),
                output::count(inventory.mail_slots.len() as u64, "mail slot"),
                output::count(barcodes.len() as u64, "cartridge"),
                barcodes[..barcodes.len().min(8)].join(" "),
                if barcodes.len() > 8 { " ..." } else { "" },
            ));
        }
        if let Some(problem) = &device.problem {
            output::note(format_args!("\n{serial} cannot be used now: {problem}"));
        }
    }
    if !configuration.is_empty() {
        output::text(format_args!("\nFor tapewell.toml:\n\n{}", configuration.trim_end()));
    }
}

#[cfg(test)]
mod tests {
    use tapecore::emulator::{self, VirtualLibrary};

    use super::*;
    use crate::config::Config;

    #[test]
    fn the_proposal_pairs_drives_with_elements_and_is_a_valid_configuration() {
        let directory = tempfile::tempdir().unwrap();
        let library = VirtualLibrary::open(emulator::LibraryConfig::instant(directory.path(), 4_000_000)).unwrap();
        let mut changer = Changer::open(library.changer()).unwrap();
        let mut inventory = changer.inventory().unwrap();
        inventory.drives[0].serial = None;
        let device = |kind, serial: &str, inventory| Device {
            identity: Identity { kind, serial: serial.to_owned(), ..changer.identity().clone() },
            nodes: Vec::new(),
            problem: None,
            inventory,
        };
        let drives = ["NAMELESS", "TWDRIVE2", "LONE\"1"].map(|serial| device(DeviceKind::Drive, serial, None));
        let mut devices: Vec<_> =
            drives.into_iter().chain([device(DeviceKind::Changer, "ROBOT", Some(inventory))]).collect();

        let proposed = propose(&devices);
        let summaries: Vec<_> = proposed.iter().map(LibraryConfig::summary).collect();
        assert_eq!(
            summaries,
            ["SCSI, changer ROBOT (drives: TWDRIVE2, NAMELESS@256)", "SCSI, fed by hand (drives: LONE\"1)"]
        );
        let text: String = proposed.iter().map(to_toml).collect();
        assert_eq!(Config::parse(&text, directory.path()).unwrap().libraries, proposed);

        devices[3].inventory = None;
        assert_eq!(propose(&devices), []);
    }
}
