//! The calls that change a file system.

use std::io;
use std::time::Instant;

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::drive::update_file;
use super::state::{QUEUE_BYTES, State};
use super::{FileSystem, Stat, normal};
use crate::ltfs::name::is_representable;
use crate::ltfs::{Children, Entry, EntryId, File, Kind, Time, is_legal_name};

/// What other LTFS implementations can read back.
const MAX_KEY_BYTES: usize = 250;
const MAX_VALUE_BYTES: usize = 4096;
/// More than any one change adds to the index.
const CHANGE_BYTES: u64 = 64 << 10;

pub enum NewEntry<'a> {
    Directory,
    File,
    Symlink(&'a str),
}

impl FileSystem {
    pub fn create(&self, directory: u64, name: &str, new: NewEntry<'_>) -> io::Result<Stat> {
        let (mut state, directory) = self.change(directory, CHANGE_BYTES)?;
        let name = new_name(&state, directory, name)?;
        if state.index.child(directory, &name).is_some() {
            return Err(Errno::EXIST.into());
        }
        let kind = match new {
            NewEntry::Directory => Kind::Directory(Children::default()),
            NewEntry::File => Kind::File(File::default()),
            NewEntry::Symlink(target) => Kind::Symlink(normal(target).into()),
        };
        let id = state.index.add_child(directory, &name, Entry::new(kind, Time::now())).ok_or(Errno::INVAL)?;
        touch(&mut state, directory);
        Ok(state.stat(id))
    }

    /// The space that a file took is not freed: a tape is only ever appended to.
    pub fn remove(&self, directory: u64, name: &str) -> io::Result<()> {
        let (mut state, directory) = self.change(directory, 0)?;
        let id = state.index.child(directory, &normal(name)).ok_or(Errno::NOENT)?;
        detach_if_empty(&mut state, id)?;
        touch(&mut state, directory);
        Ok(())
    }

    pub fn rename(&self, from: (u64, &str), to: (u64, &str), replaces: bool) -> io::Result<()> {
        let (mut state, source) = self.change(from.0, 0)?;
        let target = state.index.id(to.0.wrapping_sub(1)).ok_or(Errno::NOENT)?;
        let (id, name) =
            (state.index.child(source, &normal(from.1)).ok_or(Errno::NOENT)?, new_name(&state, target, to.1)?);
        let height = state.index.walk(id).map(|(_, depth)| depth + 1).max().unwrap_or(1);
        if state.index.lineage(target).any(|above| above == id) || !state.index.can_nest(target, height) {
            return Err(Errno::INVAL.into());
        }
        match state.index.child(target, &name).filter(|existing| *existing != id) {
            Some(_) if !replaces => return Err(Errno::EXIST.into()),
            Some(existing) => detach_if_empty(&mut state, existing)?,
            None => {}
        }
        state.index.move_to(id, target, &name);
        [source, target].into_iter().for_each(|directory| touch(&mut state, directory));
        Ok(())
    }

    /// An index that is written while a file is open for writing marks it as perhaps incomplete.
    pub fn open_to_write(&self, inode: u64) -> io::Result<()> {
        let (mut state, id) = self.change(inode, 0)?;
        update_file(&mut state, id, |file| file.open_for_write = false);
        *state.writers.entry(id).or_default() += 1;
        Ok(())
    }

    pub fn close_after_writing(&self, inode: u64) -> io::Result<()> {
        let (mut state, id) = self.change(inode, 0)?;
        if let Some(count) = state.writers.remove(&id).filter(|count| *count > 1) {
            state.writers.insert(id, count - 1);
        } else if let Some(queue) = state.queues.get_mut(&id) {
            queue.is_urgent = true;
            self.0.requested.notify_one();
        }
        Ok(())
    }

    /// Returns once the data is in memory. It waits while the queues are full.
    pub fn write(&self, inode: u64, offset: u64, data: &[u8]) -> io::Result<()> {
        let (piece, length) = (data.to_vec(), data.len() as u64);
        let end = offset.checked_add(length).filter(|end| i64::try_from(*end).is_ok()).ok_or(Errno::FBIG)?;
        let (mut state, id) = self.at(inode)?;
        while state.queued_bytes >= QUEUE_BYTES || state.wants_sync() {
            self.wait(&mut state)?;
        }
        admit(&mut state, length + CHANGE_BYTES)?;
        state.index.entry(id).file().ok_or(Errno::ISDIR)?;
        if length > 0 {
            let queue = state.queues.entry(id).or_default();
            queue.pieces.push_back((offset, piece));
            (queue.bytes, queue.end) = (queue.bytes + length, queue.end.max(end));
            state.queued_bytes += length;
            state.reads.forget(id);
            touch(&mut state, id);
            self.0.requested.notify_one();
        }
        Ok(())
    }

    pub fn set_length(&self, inode: u64, length: u64) -> io::Result<()> {
        i64::try_from(length).map_err(|_| Errno::FBIG)?;
        let (mut state, id) = self.at(inode)?;
        if state.stat(id).size > length {
            self.drain(&mut state, id)?;
        }
        admit(&mut state, 0)?;
        update_file(&mut state, id, |file| file.set_length(length));
        state.reads.forget(id);
        touch(&mut state, id);
        Ok(())
    }

    pub fn set_details(
        &self,
        inode: u64,
        read_only: Option<bool>,
        accessed: Option<Time>,
        modified: Option<Time>,
    ) -> io::Result<()> {
        let (mut state, id) = self.change(inode, 0)?;
        state.index.update(id, |Entry { read_only: flag, times, .. }| {
            *flag = read_only.unwrap_or(*flag);
            (times.accessed, times.modified) = (accessed.unwrap_or(times.accessed), modified.unwrap_or(times.modified));
            times.changed = Time::now();
        });
        Ok(())
    }

    /// `None` removes it.
    pub fn set_xattr(&self, inode: u64, key: &str, value: Option<&[u8]>) -> io::Result<()> {
        let (mut state, id) = self.change(inode, value.map_or(0, |_| CHANGE_BYTES))?;
        let key = normal(key);
        if !is_representable(&key) || key.len() > MAX_KEY_BYTES || value.is_some_and(|it| it.len() > MAX_VALUE_BYTES) {
            return Err(Errno::RANGE.into());
        }
        value.or(state.index.entry(id).xattrs.get(&key)).ok_or(Errno::NODATA)?;
        state.index.update(id, |entry| {
            let others = entry.xattrs.iter().filter(|(other, _)| *other != key);
            entry.xattrs = others.chain(value.map(|value| (&*key, value))).collect();
        });
        Ok(())
    }

    /// Returns once all that was changed before the call is in an index on tape.
    pub fn sync(&self) -> io::Result<()> {
        let mut state = self.0.state.lock();
        if state.is_writable {
            state.syncs_wanted += 1;
            let ticket = state.syncs_wanted;
            while state.syncs_done < ticket {
                self.wait(&mut state)?;
            }
        }
        Ok(())
    }

    fn change(&self, inode: u64, bytes: u64) -> io::Result<(MutexGuard<'_, State>, EntryId)> {
        let (mut state, id) = self.at(inode)?;
        admit(&mut state, bytes)?;
        Ok((state, id))
    }
}

fn admit(state: &mut State, bytes: u64) -> Result<(), Errno> {
    match state {
        State { is_writable: false, .. } => return Err(Errno::ROFS),
        State { has_stopped: true, .. } | State { is_finishing: true, .. } => return Err(Errno::IO),
        _ if bytes > state.free_bytes()
            || (bytes > 0 && state.index.xml_bytes() + CHANGE_BYTES > state.index_room_bytes) =>
        {
            return Err(Errno::NOSPC);
        }
        _ => state.changed_at.get_or_insert_with(Instant::now),
    };
    Ok(())
}

fn new_name(state: &State, directory: EntryId, name: &str) -> Result<String, Errno> {
    match normal(name) {
        _ if !state.index.entry(directory).is_directory() => Err(Errno::NOTDIR),
        name if is_legal_name(&name) => Ok(name),
        name if name.len() > 255 => Err(Errno::NAMETOOLONG),
        _ => Err(Errno::INVAL),
    }
}

fn detach_if_empty(state: &mut State, id: EntryId) -> Result<(), Errno> {
    if !state.index.children(id).is_empty() {
        return Err(Errno::NOTEMPTY);
    }
    state.index.detach(id);
    Ok(())
}

fn touch(state: &mut State, id: EntryId) {
    let now = Time::now();
    state.index.update(id, |entry| (entry.times.modified, entry.times.changed) = (now, now));
}
