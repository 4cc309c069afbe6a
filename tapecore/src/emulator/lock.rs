//! File locks, which tell processes that share a library who is using what.

use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Deref;
use std::path::Path;

/// A locked file. A lock that is taken shows as [`io::ErrorKind::WouldBlock`].
#[derive(Debug)]
pub(super) struct Locked(File);

fn lock_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)
}

impl Locked {
    pub fn alone(file: File) -> io::Result<Self> {
        file.try_lock()?;
        Ok(Self(file))
    }

    /// For a reader that must not stand in a server's way.
    pub fn not_at_all(file: File) -> Self {
        Self(file)
    }

    pub fn alone_at(path: &Path) -> io::Result<Self> {
        Self::alone(lock_file(path)?)
    }

    pub fn shared_at(path: &Path) -> io::Result<Self> {
        let file = lock_file(path)?;
        file.try_lock_shared()?;
        Ok(Self(file))
    }

    pub fn wait_at(path: &Path) -> io::Result<Self> {
        let file = lock_file(path)?;
        file.lock()?;
        Ok(Self(file))
    }
}

impl Deref for Locked {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the descriptor.
        let _ = self.0.unlock();
    }
}
