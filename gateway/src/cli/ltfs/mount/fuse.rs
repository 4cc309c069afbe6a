//! FUSE requests, as calls of a [`FileSystem`].

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use fuser::*;
use parking_lot::Mutex;
use tapecore::ltfs::{FileSystem, Kind, NewEntry, NodeKind, Stat, Time};

/// Nothing changes the volume but these requests, so the kernel may remember answers.
const TTL: Duration = Duration::from_secs(60);
const TRANSFER_BYTES: u32 = 1 << 20;
const XATTR_PREFIX: &str = "user.";
const FOR_WRITING: FileHandle = FileHandle(1);

type Listing = Arc<Vec<(u64, NodeKind, Box<str>)>>;

pub struct Adapter {
    files: FileSystem,
    owner: (u32, u32),
    listings: Mutex<HashMap<u64, Listing>>,
    last_listing: AtomicU64,
}

/// Replies with the error, or else as `$then` says.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $then:expr) => {
        match attempt(|| $result) {
            Ok($value) => $then,
            Err(error) => $reply.error(error.into()),
        }
    };
}

/// Gives `?` somewhere to return to.
fn attempt<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    work()
}

fn text(name: &OsStr) -> io::Result<&str> {
    name.to_str().ok_or(rustix::io::Errno::ILSEQ.into())
}

fn xattr_key(name: &OsStr) -> io::Result<&str> {
    text(name)?.strip_prefix(XATTR_PREFIX).ok_or(rustix::io::Errno::NOTSUP.into())
}

fn file_type(kind: NodeKind) -> FileType {
    match kind {
        NodeKind::Directory => FileType::Directory,
        NodeKind::File => FileType::RegularFile,
        NodeKind::Symlink => FileType::Symlink,
    }
}

fn system_time(time: Time) -> SystemTime {
    let since_epoch = time.timestamp().as_duration();
    let distance = since_epoch.unsigned_abs();
    if since_epoch.is_negative() { SystemTime::UNIX_EPOCH - distance } else { SystemTime::UNIX_EPOCH + distance }
}

fn tape_time(time: TimeOrNow) -> Time {
    let TimeOrNow::SpecificTime(time) = time else { return Time::now() };
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    let (least, most) = (jiff::Timestamp::MIN.as_nanosecond(), jiff::Timestamp::MAX.as_nanosecond());
    jiff::Timestamp::from_nanosecond(nanos.clamp(least, most)).map_or(Time::EPOCH, Time::from)
}

fn send_sized(reply: ReplyXattr, size: u32, data: &[u8]) {
    match size as usize {
        0 => reply.size(data.len() as u32),
        room if room < data.len() => reply.error(Errno::ERANGE),
        _ => reply.data(data),
    }
}

impl Adapter {
    pub fn new(files: FileSystem) -> Self {
        let owner = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        Self { files, owner, listings: Mutex::default(), last_listing: AtomicU64::new(0) }
    }

    /// LTFS has no owners and no modes, only a read-only flag.
    fn attributes(&self, Stat { inode, kind, size, read_only, times }: Stat) -> FileAttr {
        let readable = if kind == NodeKind::File { 0o444 } else { 0o555 };
        FileAttr {
            ino: INodeNo(inode),
            size,
            blocks: size.div_ceil(512),
            atime: system_time(times.accessed),
            mtime: system_time(times.modified),
            ctime: system_time(times.changed),
            crtime: system_time(times.created),
            kind: file_type(kind),
            perm: if read_only { readable } else { readable | 0o200 },
            nlink: 1,
            uid: self.owner.0,
            gid: self.owner.1,
            rdev: 0,
            blksize: TRANSFER_BYTES,
            flags: 0,
        }
    }

    fn open_file(&self, inode: u64, flags: OpenFlags) -> io::Result<(FileHandle, FopenFlags)> {
        let caching = match flags.acc_mode() {
            OpenAccMode::O_RDONLY => return Ok((FileHandle(0), FopenFlags::empty())),
            // Spares a copy into the page cache. A file that can be read too may be mapped, which needs that cache.
            OpenAccMode::O_WRONLY => FopenFlags::FOPEN_DIRECT_IO,
            OpenAccMode::O_RDWR => FopenFlags::empty(),
        };
        self.files.open_to_write(inode).map(|()| (FOR_WRITING, caching))
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: io::Result<NewEntry<'_>>, reply: ReplyEntry) {
        answer!(reply, self.files.create(parent.0, text(name)?, new?), |stat| {
            reply.entry(&TTL, &self.attributes(stat), Generation(0))
        })
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config.set_max_write(TRANSFER_BYTES).map(drop).map_err(|_| io::Error::other("the kernel refuses large writes"))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        answer!(reply, self.files.lookup(parent.0, text(name)?), |stat| {
            reply.entry(&TTL, &self.attributes(stat), Generation(0))
        })
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.files.stat(inode.0), |stat| reply.attr(&TTL, &self.attributes(stat)))
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let change = || {
            size.map(|size| self.files.set_length(inode.0, size)).transpose()?;
            let read_only = mode.map(|mode| mode & 0o222 == 0);
            self.files.set_details(inode.0, read_only, accessed.map(tape_time), modified.map(tape_time))
        };
        answer!(
            reply,
            {
                change()?;
                self.files.stat(inode.0)
            },
            |stat| reply.attr(&TTL, &self.attributes(stat))
        )
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.files.inspect(inode.0, |entry| matches!(entry.kind, Kind::Symlink(_)).then(|| entry.kind.clone())) {
            Ok(Some(Kind::Symlink(target))) => reply.data(target.as_bytes()),
            _ => reply.error(Errno::EINVAL),
        }
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: Owner, reply: ReplyEntry) {
        self.make(parent, name, Ok(NewEntry::Directory), reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        self.make(parent, name, text(target.as_os_str()).map(NewEntry::Symlink), reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let created = text(name).and_then(|name| self.files.create(parent.0, name, NewEntry::File));
        match created.and_then(|stat| Ok((self.attributes(stat), self.open_file(stat.inode, OpenFlags(flags))?))) {
            Ok((attributes, (handle, flags))) => reply.created(&TTL, &attributes, Generation(0), handle, flags),
            Err(error) => reply.error(error.into()),
        }
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.files.remove(parent.0, text(name)?), |()| reply.ok())
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return reply.error(Errno::EINVAL);
        }
        let replaces = flags.is_empty();
        answer!(reply, self.files.rename((parent.0, text(name)?), (new_parent.0, text(new_name)?), replaces), |()| {
            reply.ok()
        })
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(reply, self.open_file(inode.0, flags), |(handle, flags)| reply.opened(handle, flags))
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, self.files.read(inode.0, offset, size as usize), |data| reply.data(&data))
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        answer!(reply, self.files.write(inode.0, offset, data), |()| reply.written(data.len() as u32))
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let closed = if handle == FOR_WRITING { self.files.close_after_writing(inode.0) } else { Ok(()) };
        answer!(reply, closed, |()| reply.ok())
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.files.sync(), |()| reply.ok())
    }

    fn fsyncdir(&self, request: &Request, inode: INodeNo, handle: FileHandle, is_data_only: bool, reply: ReplyEmpty) {
        self.fsync(request, inode, handle, is_data_only, reply);
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        answer!(reply, self.files.list(inode.0), |listing| {
            let handle = self.last_listing.fetch_add(1, Ordering::Relaxed);
            self.listings.lock().insert(handle, Arc::new(listing));
            reply.opened(FileHandle(handle), FopenFlags::empty())
        })
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let listing = self.listings.lock().get(&handle.0).cloned().unwrap_or_default();
        for (number, (inode, kind, name)) in listing.iter().enumerate().skip(offset as usize) {
            if reply.add(INodeNo(*inode), number as u64 + 1, file_type(*kind), &**name) {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.lock().remove(&handle.0);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        const UNIT: u32 = 4096;
        let (total, free) = self.files.space();
        let [total, free] = [total, free].map(|bytes| bytes / u64::from(UNIT));
        reply.statfs(total, free, free, total, free, UNIT, 255, UNIT);
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let value =
            xattr_key(name).and_then(|key| self.files.inspect(inode.0, |entry| entry.xattrs.get(key).map(Vec::from)));
        match value {
            Ok(Some(value)) => send_sized(reply, size, &value),
            _ => reply.error(Errno::ENODATA),
        }
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let name = |(key, _): (&str, &[u8])| format!("{XATTR_PREFIX}{key}\0");
        let names = self.files.inspect(inode.0, |entry| entry.xattrs.iter().map(name).collect::<String>());
        answer!(reply, names, |names| send_sized(reply, size, names.as_bytes()))
    }

    fn setxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, value: &[u8], _: i32, _: u32, reply: ReplyEmpty) {
        answer!(reply, self.files.set_xattr(inode.0, xattr_key(name)?, Some(value)), |()| reply.ok())
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.files.set_xattr(inode.0, xattr_key(name)?, None), |()| reply.ok())
    }
}
