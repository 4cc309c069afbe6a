//! Finding this machine's drives and changers. They are named by serial, since sg numbers change.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use super::command::Command;
use super::reply::{DeviceKind, Identity, ParseError, identify, parse_serial, text};
use super::sg::SgNode;
use super::{BoxedTransport, Completion, Data, Transport, TransportError, status};

/// How long a device that has vanished is looked for, before its command fails.
const SEARCHES: u32 = 10;
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("no drive or changer has the serial {0:?}; `tapewell devices` lists those that this machine sees")]
    NotFound(String),
    #[error(
        "no permission to read and write {}; add this user to the group that owns it (usually `sudo usermod -aG tape \
         $USER`, then log in again), or install the udev rule from docs/hardware.md",
        .0.display()
    )]
    Forbidden(PathBuf),
    #[error("{} is in use by another program, such as a running server or a mounted LTFS", .0.display())]
    Busy(PathBuf),
    #[error("{} does not exist; a container must be given the device", .0.display())]
    NoNode(PathBuf),
    #[error("{} cannot be opened: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
}

/// A drive or a changer, as the kernel lists it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attached {
    /// Its serial is empty if the kernel has not read one.
    pub identity: Identity,
    /// More than one where several cables lead to it.
    pub nodes: Vec<PathBuf>,
}

/// Reads sysfs, which needs no permissions and disturbs no device.
pub fn discover() -> Vec<Attached> {
    discover_in(Path::new("/sys/class/scsi_generic"))
}

/// Whether the kernel knows drives or changers, but offers no sg nodes because that module is not loaded.
pub fn lacks_sg_driver() -> bool {
    let devices = fs::read_dir("/sys/class/scsi_device").into_iter().flatten().flatten();
    devices
        .map(|entry| entry.path().join("device"))
        .any(|device| describe(&device).is_some() && !device.join("scsi_generic").exists())
}

fn discover_in(class: &Path) -> Vec<Attached> {
    let entries = fs::read_dir(class).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
    let mut found: Vec<Attached> = Vec::new();
    for name in names {
        let Some(identity) = describe(&class.join(&name).join("device")) else { continue };
        let node = Path::new("/dev").join(name);
        match found.iter_mut().find(|known| known.identity == identity && !identity.serial.is_empty()) {
            Some(known) => known.nodes.push(node),
            None => found.push(Attached { identity, nodes: vec![node] }),
        }
    }
    found
}

fn describe(device: &Path) -> Option<Identity> {
    let read = |name| fs::read(device.join(name)).unwrap_or_default();
    let field = |name| text(read(name).trim_ascii());
    let kind = Some(DeviceKind::from_code(field("type").parse().ok()?)).filter(|&kind| kind != DeviceKind::Other)?;
    let (vendor, product, revision) = (field("vendor"), field("model"), field("rev"));
    let mut identity = Identity { kind, vendor, product, revision, serial: String::new() };
    match parse_serial(&read("vpd_pg80")) {
        Ok(serial) => identity.serial = serial,
        Err(_) => identity.set_serial_from_designator(&read("vpd_pg83")),
    }
    Some(identity)
}

/// Opens one `/dev/sgN`.
pub fn open_node(path: &Path) -> Result<BoxedTransport, OpenError> {
    Ok(Box::new(open_sg(path)?))
}

fn open_sg(path: &Path) -> Result<SgNode, OpenError> {
    SgNode::open(path).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => OpenError::Forbidden(path.to_owned()),
        io::ErrorKind::ResourceBusy => OpenError::Busy(path.to_owned()),
        io::ErrorKind::NotFound => OpenError::NoNode(path.to_owned()),
        _ => OpenError::Io { path: path.to_owned(), error },
    })
}

/// Opens a device by its serial, and finds it again if it comes back under another number or on another path.
pub fn open_serial(kind: DeviceKind, serial: &str) -> Result<BoxedTransport, OpenError> {
    let node = find(kind, serial)?;
    let max_transfer_bytes = node.max_transfer_bytes();
    Ok(Box::new(BySerial { kind, serial: serial.to_owned(), node: Some(node), max_transfer_bytes }))
}

fn find(kind: DeviceKind, serial: &str) -> Result<SgNode, OpenError> {
    let mut failure = OpenError::NotFound(serial.to_owned());
    // Some changers share the serial of the drive that they are reached through.
    let candidates = discover().into_iter().filter(|found| found.identity.kind == kind);
    for Attached { identity, nodes } in candidates {
        for path in nodes.iter().filter(|_| identity.serial == serial || identity.serial.is_empty()) {
            match open_sg(path) {
                // The number may have passed to another device since sysfs was read.
                Ok(mut node) => {
                    if ask_serial(&mut node).as_deref() == Some(serial) {
                        return Ok(node);
                    }
                }
                // Whoever has it on one path has it on all.
                Err(error @ OpenError::Busy(_)) if identity.serial == serial => return Err(error),
                Err(error) => failure = error,
            }
        }
    }
    Err(failure)
}

fn ask_serial(node: &mut SgNode) -> Option<String> {
    let inquire = |page| {
        let mut reply = vec![0; 252];
        let answer = node.execute(Command::inquiry(page, 252).bytes(), Data::In(&mut reply), Duration::from_secs(60));
        let good = answer.ok().filter(|completion| completion.status == status::GOOD);
        Ok::<_, ParseError>(good.map(|completion| reply[..completion.transferred].to_vec()))
    };
    identify(inquire).ok().map(|identity| identity.serial)
}

struct BySerial {
    kind: DeviceKind,
    serial: String,
    /// `None` while the device is away.
    node: Option<SgNode>,
    max_transfer_bytes: usize,
}

impl Transport for BySerial {
    fn execute(&mut self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> Result<Completion, TransportError> {
        let node = match &mut self.node {
            Some(node) => node,
            away => {
                away.insert(find(self.kind, &self.serial).map_err(|error| TransportError::Gone(error.to_string()))?)
            }
        };
        let cause = match node.execute(cdb, data, timeout) {
            Err(TransportError::Gone(cause)) => cause,
            answer => return answer,
        };
        self.node = None;
        for _ in 0..SEARCHES {
            self.pause(SEARCH_INTERVAL);
            self.node = find(self.kind, &self.serial).ok();
            if self.node.is_some() {
                return Err(TransportError::Link(format!("the device went away and came back: {cause}")));
            }
        }
        Err(TransportError::Gone(cause))
    }

    fn max_transfer_bytes(&self) -> usize {
        self.max_transfer_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_paths_to_one_serial_are_one_drive_and_disks_are_left_out() {
        let class = tempfile::tempdir().unwrap();
        let devices =
            [("sg0", 0, "DISK"), ("sg10", 1, "  A1\0"), ("sg2", 1, "A1"), ("sg3", 8, "A1"), ("sg4", 1, "\x1b[2J")];
        for (name, kind, serial) in devices {
            let device = class.path().join(name).join("device");
            fs::create_dir_all(&device).unwrap();
            fs::write(device.join("type"), format!("{kind}\n")).unwrap();
            fs::write(device.join("model"), "ULT3580-TD8     \n").unwrap();
            fs::write(device.join("vpd_pg80"), [&[1, 0x80, 0, serial.len() as u8], serial.as_bytes()].concat())
                .unwrap();
        }
        let found = discover_in(class.path());
        let summary: Vec<_> = found.iter().map(|found| (found.identity.kind, &*found.identity.serial)).collect();
        assert_eq!(summary, [(DeviceKind::Drive, "A1"), (DeviceKind::Changer, "A1"), (DeviceKind::Drive, "?[2J")]);
        assert_eq!(found[0].nodes, ["/dev/sg2", "/dev/sg10"].map(PathBuf::from));
        assert_eq!(found[0].identity.product, "ULT3580-TD8");
    }
}
