//! The directory that files are extracted into.
//!
//! Every path is opened one name at a time from the directory's own descriptor, with no link followed and no `..`
//! taken, so nothing that a volume or the directory holds can lead outside it.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{self as at, AtFlags, Mode, OFlags, XattrFlags};
use rustix::io::Errno;
use tapecore::ltfs::{Entry, Kind, Time};

use super::plan::Sink;
use crate::cli::output;
use crate::model::chunk_sum;

/// LTFS allows 255 characters, local file systems 255 bytes.
const MAX_NAME_BYTES: usize = 255;

pub struct Destination {
    root: File,
    overwrites: bool,
    /// Makes the names of unfinished files unguessable.
    nonce: u64,
    last_directory: Option<(String, File)>,
    last_file: Option<(usize, File)>,
    warnings: Vec<String>,
    lost_attributes: u64,
}

impl Destination {
    pub fn open(path: &Path, overwrites: bool) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let (root, nonce, warnings) = (File::open(path)?, rand::random(), Vec::new());
        Ok(Self { root, overwrites, nonce, last_directory: None, last_file: None, warnings, lost_attributes: 0 })
    }

    /// Returns warnings, once all is on the disk.
    pub fn finish(mut self) -> io::Result<Vec<String>> {
        at::syncfs(&self.root)?;
        if self.lost_attributes > 0 {
            let count = output::count(self.lost_attributes, "extended attribute");
            self.warnings.push(format!("the destination's file system refused {count}"));
        }
        Ok(self.warnings)
    }

    fn directory(&mut self, path: &str) -> io::Result<&File> {
        let directory = match self.last_directory.take() {
            Some(last) if last.0 == path => last,
            _ => {
                let mut names = path.split('/').filter(|name| !name.is_empty());
                (path.to_owned(), names.try_fold(self.root.try_clone()?, |above, name| enter(&above, name))?)
            }
        };
        Ok(&self.last_directory.insert(directory).1)
    }

    /// The directory that holds a path, and the name in it.
    fn place<'p>(&mut self, path: &'p str) -> io::Result<(&File, Cow<'p, str>)> {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        let name = local_name(name)?;
        Ok((self.directory(directory)?, name))
    }

    fn unfinished_name(&self, number: usize) -> String {
        format!(".tapewell-unfinished-{:x}-{number}", self.nonce)
    }

    fn unfinished(&mut self, path: &str, number: usize, flags: OFlags) -> io::Result<&File> {
        let file = match self.last_file.take() {
            Some(last) if last.0 == number => last,
            _ => {
                let (name, flags) = (self.unfinished_name(number), flags | OFlags::WRONLY | OFlags::NOFOLLOW);
                (number, at::openat(self.place(path)?.0, name, flags, Mode::from(0o666))?.into())
            }
        };
        Ok(&self.last_file.insert(file).1)
    }

    fn refuse_if_taken(&mut self, path: &str) -> io::Result<()> {
        let overwrites = self.overwrites;
        let (directory, name) = self.place(path)?;
        if !overwrites && at::statat(directory, &*name, AtFlags::SYMLINK_NOFOLLOW).is_ok() {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, "it exists already; --overwrite replaces it"));
        }
        Ok(())
    }

    fn warn_if_shortened(&mut self, path: &str) {
        if let Ok(Cow::Owned(name)) = local_name(path.rsplit('/').next().unwrap_or(path)) {
            self.warnings.push(format!("{path:?} has too long a name for this file system, and is now {name:?}"));
        }
    }
}

fn local_name(name: &str) -> io::Result<Cow<'_, str>> {
    match name {
        "" | "." | ".." => Err(io::Error::new(io::ErrorKind::InvalidFilename, "no file can have this path")),
        _ if name.len() <= MAX_NAME_BYTES => Ok(name.into()),
        _ => Ok(format!("{}@@{:016x}", &name[..name.floor_char_boundary(200)], chunk_sum(name.as_bytes())).into()),
    }
}

fn enter(above: &File, name: &str) -> io::Result<File> {
    let name = local_name(name)?;
    let open = || at::openat(above, &*name, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW, Mode::empty());
    let opened = match open() {
        Err(Errno::NOENT) => at::mkdirat(above, &*name, Mode::from(0o777)).and_then(|()| open()),
        other => other,
    };
    opened.map(File::from).map_err(|error| match error {
        Errno::NOTDIR | Errno::LOOP => io::Error::other(format!("{name:?} is a file or a link, not a directory")),
        _ => error.into(),
    })
}

fn times(entry: &Entry) -> at::Timestamps {
    let convert = |time: Time| {
        let nanos = time.timestamp().as_nanosecond();
        at::Timespec { tv_sec: nanos.div_euclid(1_000_000_000) as _, tv_nsec: nanos.rem_euclid(1_000_000_000) as _ }
    };
    at::Timestamps { last_access: convert(entry.times.accessed), last_modification: convert(entry.times.modified) }
}

/// Returns how many extended attributes could not be set.
fn describe(file: &File, entry: &Entry) -> io::Result<u64> {
    let set = |(key, value): &(&str, &[u8])| at::fsetxattr(file, format!("user.{key}"), value, XattrFlags::empty());
    let lost = entry.xattrs.iter().filter(|xattr| set(xattr).is_err()).count();
    at::futimens(file, &times(entry))?;
    Ok(lost as u64)
}

impl Sink for Destination {
    fn make(&mut self, path: &str, entry: &Entry) -> io::Result<()> {
        if let Kind::Symlink(target) = &entry.kind {
            self.refuse_if_taken(path)?;
            let (directory, name) = self.place(path)?;
            match at::unlinkat(directory, &*name, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => at::symlinkat(&**target, directory, &*name)?,
                Err(error) => return Err(error.into()),
            }
            at::utimensat(directory, &*name, &times(entry), AtFlags::SYMLINK_NOFOLLOW)?;
        } else if !path.is_empty() {
            self.lost_attributes += describe(self.directory(path)?, entry)?;
        }
        self.warn_if_shortened(path);
        Ok(())
    }

    fn begin(&mut self, path: &str, number: usize, length: u64) -> io::Result<()> {
        self.refuse_if_taken(path)?;
        self.unfinished(path, number, OFlags::CREATE | OFlags::EXCL)?.set_len(length)
    }

    fn write(&mut self, path: &str, number: usize, offset: u64, data: &[u8]) -> io::Result<()> {
        self.unfinished(path, number, OFlags::empty())?.write_all_at(data, offset)
    }

    fn finish(&mut self, path: &str, number: usize, entry: &Entry) -> io::Result<()> {
        self.lost_attributes += describe(self.unfinished(path, number, OFlags::empty())?, entry)?;
        // A volume may hold two files of one name.
        self.refuse_if_taken(path)?;
        let unfinished = self.unfinished_name(number);
        let (directory, name) = self.place(path)?;
        at::renameat(directory, unfinished, directory, &*name)?;
        self.warn_if_shortened(path);
        Ok(())
    }

    fn abandon(&mut self, path: &str, number: usize) {
        let unfinished = self.unfinished_name(number);
        if let Ok((directory, _)) = self.place(path) {
            // It may never have been made.
            let _ = at::unlinkat(directory, unfinished, AtFlags::empty());
        }
    }
}
