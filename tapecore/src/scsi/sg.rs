//! The transport to real devices: Linux's SCSI generic driver. All of the project's `unsafe` is here.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::{File, OpenOptions};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::ptr;
use std::time::Duration;

use super::command::Command;
use super::{Completion, Data, Transport, TransportError, status};

const SG_MAJOR: u32 = 21;
const SG_IO: u32 = 0x2285;
/// The largest block that LTFS volumes commonly have, and room for its checksum.
const RESERVED_BYTES: c_int = (1 << 20) + 4096;
/// The longest record that LTO has, and its checksum.
const LONGEST_TRANSFER_BYTES: usize = (8 << 20) + 4;
/// One entry of an adapter's scatter list carries at least a page.
const PAGE_BYTES: usize = 4096;

/// The requests whose argument is a pointer to one `int`.
#[derive(Clone, Copy)]
enum Setting {
    SetReservedSize = 0x2275,
    GetReservedSize = 0x2272,
    GetScatterEntries = 0x227F,
    /// BLKSECTGET, which this driver answers in bytes.
    GetLongestTransfer = 0x1267,
}

/// `struct sg_io_hdr`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    direction: c_int,
    cdb_length: u8,
    sense_room: u8,
    iovec_count: u16,
    data_length: u32,
    data: *mut c_void,
    cdb: *const u8,
    sense: *mut u8,
    timeout_ms: u32,
    flags: u32,
    pack_id: c_int,
    user: *mut c_void,
    status: u8,
    masked_status: u8,
    message_status: u8,
    sense_length: u8,
    host_status: u16,
    driver_status: u16,
    residual: c_int,
    duration_ms: u32,
    info: u32,
}

#[cfg(target_pointer_width = "64")]
const _: () = assert!(size_of::<Header>() == 88);

/// An open `/dev/sgN`, which no other program can open meanwhile.
#[derive(Debug)]
pub(super) struct SgNode {
    file: File,
    max_transfer_bytes: usize,
}

impl SgNode {
    pub fn open(path: &Path) -> io::Result<Self> {
        // Checked first, since opening and closing another kind of node, such as /dev/st0, would rewind the tape.
        let metadata = path.metadata()?;
        if !metadata.file_type().is_char_device() || rustix::fs::major(metadata.rdev()) != SG_MAJOR {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a SCSI generic device (/dev/sgN)"));
        }
        let file =
            OpenOptions::new().read(true).write(true).custom_flags(libc::O_EXCL | libc::O_NONBLOCK).open(path)?;
        let mut node = Self { file, max_transfer_bytes: 0 };
        // Transfers that fit the reserved buffer cannot fail for want of memory.
        node.control(Setting::SetReservedSize, RESERVED_BYTES)?;
        let reserved = node.control(Setting::GetReservedSize, 0)?;
        let certain = node.control(Setting::GetScatterEntries, 0)?.saturating_mul(PAGE_BYTES);
        let stated = node.control(Setting::GetLongestTransfer, 0)?.min(LONGEST_TRANSFER_BYTES);
        node.max_transfer_bytes = stated;
        node.max_transfer_bytes = longest_transfer(stated, certain, |bytes| node.carries(bytes));
        tracing::debug!(?path, reserved, longest_transfer = node.max_transfer_bytes, "opened a SCSI device");
        Ok(node)
    }

    /// The kernel refuses a transfer that is too long before it sends anything, and a short reply to a long one is legal.
    fn carries(&mut self, bytes: usize) -> bool {
        let inquiry = Command::inquiry(None, 36);
        let answer = self.execute(inquiry.bytes(), Data::In(&mut vec![0; bytes]), Duration::from_secs(60));
        !matches!(answer, Err(TransportError::NotSent(_) | TransportError::OutOfMemory))
    }

    fn control(&self, setting: Setting, mut value: c_int) -> io::Result<usize> {
        // SAFETY: the file is an sg node, for which each of these requests reads or writes one int.
        match unsafe { libc::ioctl(self.file.as_raw_fd(), setting as _, &raw mut value) } {
            0.. => Ok(usize::try_from(value).unwrap_or(0)),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Whether an adapter joins neighbouring pages into one entry of its scatter list is stated nowhere, so lengths that
/// depend on it are tried: each usual block size, with and without a checksum.
fn longest_transfer(stated: usize, certain: usize, mut carries: impl FnMut(usize) -> bool) -> usize {
    let usual = [1 << 20, 512 << 10, 256 << 10].into_iter().flat_map(|block| [block + 4, block]);
    let mut doubtful = std::iter::once(stated).chain(usual).filter(|&bytes| bytes > certain && bytes <= stated);
    doubtful.find(|&bytes| carries(bytes)).unwrap_or(certain.min(stated))
}

impl Transport for SgNode {
    fn execute(&mut self, cdb: &[u8], mut data: Data<'_>, timeout: Duration) -> Result<Completion, TransportError> {
        let length = data.size();
        if length > self.max_transfer_bytes || !(6..=16).contains(&cdb.len()) {
            let most = self.max_transfer_bytes;
            return Err(TransportError::NotSent(format!("it moves {length} bytes, and the adapter carries {most}")));
        }
        let (direction, pointer) = match &mut data {
            Data::None => (-1, ptr::null_mut()),
            Data::Out(bytes) => (-2, bytes.as_ptr().cast_mut()),
            Data::In(buffer) => (-3, buffer.as_mut_ptr()),
        };
        let mut sense = [0; 252];
        let mut header = Header {
            interface_id: c_int::from(b'S'),
            direction,
            cdb_length: cdb.len() as u8,
            sense_room: sense.len() as u8,
            iovec_count: 0,
            data_length: length as u32,
            data: pointer.cast(),
            cdb: cdb.as_ptr(),
            sense: sense.as_mut_ptr(),
            timeout_ms: timeout.as_millis().min(i32::MAX as u128) as u32,
            flags: 0,
            pack_id: 0,
            user: ptr::null_mut(),
            status: 0,
            masked_status: 0,
            message_status: 0,
            sense_length: 0,
            host_status: 0,
            driver_status: 0,
            residual: 0,
            duration_ms: 0,
            info: 0,
        };
        let blocked = BlockedSignals::new();
        // SAFETY: the header's three pointers name buffers of the stated lengths, which stay borrowed until the call
        // returns. Without direct I/O the kernel copies, and keeps none of them. It only reads data that goes out.
        let result = unsafe { libc::ioctl(self.file.as_raw_fd(), SG_IO as _, &raw mut header) };
        let error = (result < 0).then(io::Error::last_os_error);
        drop(blocked);
        if let Some(error) = error {
            return Err(failure_of_call(&error));
        }
        Ok(Completion {
            status: device_status(header.host_status, header.driver_status, header.status)?,
            sense: sense[..usize::from(header.sense_length).min(sense.len())].to_vec(),
            transferred: length.saturating_sub(usize::try_from(header.residual).unwrap_or(0)),
        })
    }

    fn max_transfer_bytes(&self) -> usize {
        self.max_transfer_bytes
    }
}

/// A handler that runs during SG_IO makes the kernel send the command again, and a record would be written twice.
struct BlockedSignals(libc::sigset_t);

impl BlockedSignals {
    fn new() -> Self {
        let (mut all, mut before) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
        // SAFETY: both sets are valid when zeroed, and both calls only read and write them.
        unsafe {
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
            Self(before.assume_init())
        }
    }
}

impl Drop for BlockedSignals {
    fn drop(&mut self) {
        // SAFETY: the set is the one that this thread had before.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &raw const self.0, ptr::null_mut()) };
    }
}

fn failure_of_call(error: &io::Error) -> TransportError {
    match error.raw_os_error() {
        Some(libc::ENOMEM) => TransportError::OutOfMemory,
        Some(libc::ENODEV | libc::ENXIO) => TransportError::Gone(error.to_string()),
        Some(libc::EINVAL | libc::EPERM | libc::EACCES | libc::EMSGSIZE) => TransportError::NotSent(error.to_string()),
        _ => TransportError::Link(error.to_string()),
    }
}

/// The status byte, unless the adapter or the kernel says that it means nothing.
fn device_status(host: u16, driver: u16, reported: u8) -> Result<u8, TransportError> {
    let trouble = match (host, driver & 0x0F) {
        // Driver status 8 only says that there is sense data.
        (0x00, 0x0 | 0x8) => return Ok(reported & 0xFE),
        // Some kernels restate what the device said as a host status.
        (0x11, _) if reported == status::RESERVATION_CONFLICT => return Ok(reported),
        (0x10..=0x13, _) if reported == status::CHECK_CONDITION => return Ok(reported),
        (0x01 | 0x04, _) => return Err(TransportError::Gone("the adapter cannot reach it".to_owned())),
        (0x03, _) | (_, 0x6) => "the command timed out",
        (0x02, _) => "the bus stayed busy",
        (0x05, _) => "the command was aborted",
        (0x08, _) => "the bus was reset",
        (0x0B..=0x0D, _) => "the adapter asks for another try",
        (0x0E | 0x0F, _) => "the connection was lost",
        _ => "the adapter failed",
    };
    Err(TransportError::Link(format!("{trouble} (host status {host:02X}, driver status {driver:02X})")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn good_status_counts_only_when_adapter_and_kernel_agree() {
        assert_eq!(device_status(0, 0, 0), Ok(status::GOOD));
        assert_eq!(device_status(0, 8, 2), Ok(status::CHECK_CONDITION));
        assert_eq!(device_status(0x11, 0, 0x18), Ok(status::RESERVATION_CONFLICT));
        assert!((1..=0xFF).all(|host| device_status(host, 0, 0).is_err()));
        assert!((1..8).all(|driver| matches!(device_status(0, driver, 0), Err(TransportError::Link(_)))));
        assert!(matches!(device_status(1, 0, 0), Err(TransportError::Gone(_))));
    }

    #[test]
    fn the_transfer_limit_is_what_the_adapter_really_carries() {
        let (stated, of_128_pages) = (1280 << 10, 512 << 10);
        assert_eq!(longest_transfer(stated, of_128_pages, |bytes| bytes <= of_128_pages), of_128_pages);
        assert_eq!(longest_transfer(stated, of_128_pages, |bytes| bytes <= 1 << 20), 1 << 20);
        assert_eq!(longest_transfer(stated, of_128_pages, |_| true), stated);
        assert_eq!(longest_transfer(stated, 8 << 20, |_| panic!("there is nothing to find out")), stated);
    }

    #[test]
    fn an_interrupted_call_may_have_run() {
        let failure = |code| failure_of_call(&io::Error::from_raw_os_error(code));
        assert!(matches!(failure(libc::EINTR), TransportError::Link(_)));
        assert!(matches!(failure(libc::ENODEV), TransportError::Gone(_)));
        assert_eq!(failure(libc::ENOMEM), TransportError::OutOfMemory);
    }

    #[test]
    fn signals_are_blocked_during_a_command_and_only_then() {
        let blocks_sigterm = || {
            let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
            let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:"))?;
            Some(u64::from_str_radix(mask.trim(), 16).unwrap() >> (libc::SIGTERM - 1) & 1 == 1)
        };
        let Some(before) = blocks_sigterm() else { return println!("skipped: this kernel does not show signal masks") };
        let blocked = BlockedSignals::new();
        assert_eq!(blocks_sigterm(), Some(true));
        drop(blocked);
        assert_eq!(blocks_sigterm(), Some(before));
    }

    #[test]
    fn nothing_but_an_sg_node_is_opened() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert_eq!(SgNode::open(file.path()).unwrap_err().kind(), io::ErrorKind::InvalidInput);
    }
}
