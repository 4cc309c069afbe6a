//! A cartridge as a directory with a file for each block, which is what the reference LTFS's `file` backend mounts.

mod tape;

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use crate::drive::Position;

const SETTINGS_FILE: &str = "filedebug_tc_conf.xml";
/// The reference counts every record as 512 KiB, so a smaller cartridge would seem full to it.
const NEW_CAPACITY_MB: u64 = 100_000_000;
const DEFAULT_CAPACITY_MB: u64 = 3072;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Block {
    Record,
    Filemark,
    End,
}

/// Implements [`Tape`](crate::drive::Tape). It has no buffer and no mechanics.
#[derive(Debug)]
pub struct CartridgeDirectory {
    path: PathBuf,
    /// Holds the lock, and is the handle for syncing.
    handle: File,
    /// Each ends with [`Block::End`], unless that mark is missing.
    partitions: [Vec<Block>; 2],
    head: Position,
    capacity_mb: u64,
    is_writable: bool,
    has_changed: bool,
}

impl CartridgeDirectory {
    pub fn open(path: &Path, is_writable: bool) -> io::Result<Self> {
        let directory = Self::read(path, is_writable)?;
        if directory.partitions.iter().all(Vec::is_empty) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the directory holds no cartridge"));
        }
        Ok(directory)
    }

    /// Makes a blank cartridge in a directory that is empty or absent.
    pub fn create(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        if fs::read_dir(path)?.next().is_some() {
            return Err(io::Error::new(io::ErrorKind::DirectoryNotEmpty, "the directory is not empty"));
        }
        let root = "filedebug_cartridge_config";
        let settings = format!("<{root}>\n<capacity_mb>{NEW_CAPACITY_MB}</capacity_mb>\n</{root}>\n");
        fs::write(path.join(SETTINGS_FILE), format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{settings}"))?;
        let mut directory = Self::read(path, true)?;
        directory.erase()?;
        Ok(directory)
    }

    fn read(path: &Path, is_writable: bool) -> io::Result<Self> {
        let handle = File::open(path)?;
        match if is_writable { handle.try_lock() } else { handle.try_lock_shared() } {
            Err(TryLockError::WouldBlock) => {
                return Err(io::Error::new(io::ErrorKind::ResourceBusy, "another program is using the cartridge"));
            }
            // Some network file systems cannot lock a directory.
            Ok(()) | Err(TryLockError::Error(_)) => {}
        }
        let mut listed = [BTreeMap::new(), BTreeMap::new()];
        for entry in fs::read_dir(path)? {
            if let Some((at, block)) = entry?.file_name().to_str().and_then(parse_name) {
                // An append that was interrupted leaves the old end mark beside the new block, which then never counts.
                let known = listed[usize::from(at.partition)].entry(at.block).or_insert(block);
                *known = if block == Block::End { block } else { *known };
            }
        }
        let partitions = listed.map(|blocks| {
            let mut run: Vec<_> = (0..).map_while(|number| blocks.get(&number).copied()).collect();
            run.truncate(run.iter().position(|block| *block == Block::End).map_or(run.len(), |end| end + 1));
            run
        });
        let settings = read_small(&path.join(SETTINGS_FILE))?.unwrap_or_default();
        let capacity = |text: &str| text.split_once("<capacity_mb>")?.1.split_once('<')?.0.parse::<u32>().ok();
        let capacity_mb = capacity(&String::from_utf8_lossy(&settings)).map_or(DEFAULT_CAPACITY_MB, u64::from);
        let (path, head) = (path.to_owned(), Position { partition: 0, block: 0 });
        Ok(Self { path, handle, partitions, head, capacity_mb, is_writable, has_changed: false })
    }

    fn block_path(&self, at: Position, block: Block) -> PathBuf {
        let letter = match block {
            Block::Record => 'R',
            Block::Filemark => 'F',
            Block::End => 'E',
        };
        self.path.join(format!("{}_{}_{letter}", at.partition, at.block))
    }

    fn attribute_path(&self, partition: u8, id: u16) -> PathBuf {
        self.path.join(format!("attr_{partition}_{id:x}"))
    }

    fn erase(&mut self) -> io::Result<()> {
        for partition in [1, 0] {
            self.head = Position { partition, block: 0 };
            self.cut()?;
            self.put(Block::End, &[])?;
        }
        Ok(())
    }

    /// Removes all from the head on, the last block first so that no gap is ever left.
    fn cut(&mut self) -> io::Result<()> {
        let partition = usize::from(self.head.partition);
        while self.partitions[partition].len() as u64 > self.head.block {
            self.partitions[partition].pop();
            self.remove(Position { block: self.partitions[partition].len() as u64, ..self.head })?;
        }
        Ok(())
    }

    fn remove(&self, at: Position) -> io::Result<()> {
        for block in [Block::Record, Block::Filemark, Block::End] {
            match fs::remove_file(self.block_path(at, block)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Adds a block at the head, which must be at the end. It appears whole or not at all.
    fn put(&mut self, block: Block, content: &[u8]) -> io::Result<()> {
        self.remove(Position { block: self.head.block + 1, ..self.head })?;
        self.replace(&self.block_path(self.head, block), content)?;
        self.partitions[usize::from(self.head.partition)].push(block);
        Ok(())
    }

    /// Never writes through a link that the directory may hold.
    fn replace(&self, path: &Path, content: &[u8]) -> io::Result<()> {
        let unfinished = self.path.join("unfinished");
        let create = || File::create_new(&unfinished);
        let mut file = create().or_else(|_| fs::remove_file(&unfinished).and_then(|()| create()))?;
        io::Write::write_all(&mut file, content)?;
        fs::rename(unfinished, path)
    }
}

fn parse_name(name: &str) -> Option<(Position, Block)> {
    let (partition, rest) = name.split_once('_')?;
    let (number, letter) = rest.split_once('_')?;
    let block = [("R", Block::Record), ("F", Block::Filemark), ("E", Block::End)];
    let block = block.into_iter().find(|(known, _)| *known == letter)?.1;
    Some((
        Position { partition: partition.parse().ok().filter(|number| *number < 2)?, block: number.parse().ok()? },
        block,
    ))
}

/// Refuses a pipe or a device, which could block or never end.
fn open_regular(path: &Path) -> io::Result<(File, u64)> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(io::Error::other(format!("{} is no regular file", path.display())));
    }
    Ok((File::open(path)?, metadata.len()))
}

fn read_small(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut content = Vec::new();
    match open_regular(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => io::Read::read_to_end(&mut io::Read::take(opened?.0, 1 << 17), &mut content)?,
    };
    Ok(Some(content))
}
