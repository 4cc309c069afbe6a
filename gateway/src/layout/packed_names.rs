//! The paths that earlier packs on a volume hold. The LTFS index does not list them, and there may be too many for
//! memory, so they are kept on disk as sorted hashes. A hash that matches by chance only causes a needless escape.

use std::fs;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;

use tapecore::drive::Tape;
use tapecore::ltfs::Index;

use super::manifest::Line;
use super::names::{Taken, claims};
use super::spool::Spool;
use super::{LayoutError, Site};
use crate::model::chunk_sum;

const PAGE_HASHES: usize = 512;
const EXTENSION: &str = "names";

pub(super) enum PackedNames {
    None,
    Table { file: fs::File, hashes: usize, first_of_page: Vec<Option<u64>> },
    Unknown,
}

/// The lowest bit tells a directory from a file.
fn hash(path: &str, kind: Taken) -> u64 {
    chunk_sum(path.as_bytes()) & !1 | u64::from(kind == Taken::ByDirectory)
}

impl PackedNames {
    /// Only a failure of the drive is an error: a full disk must not stop the writing that would empty it.
    pub fn load(tape: &mut dyn Tape, index: &Index, site: Site, spool: &Spool) -> Result<Self, LayoutError> {
        match Self::bring_up_to_date(tape, index, site, spool) {
            Err(error @ (LayoutError::Spool(_) | LayoutError::Manifest { .. })) => {
                tracing::warn!(%error, "the names in earlier packs are unknown, so this batch's names are all escaped");
                Ok(Self::Unknown)
            }
            other => other,
        }
    }

    /// The table is named after the last pack that it covers.
    fn bring_up_to_date(tape: &mut dyn Tape, index: &Index, site: Site, spool: &Spool) -> Result<Self, LayoutError> {
        let mut manifests = site.manifests(index);
        manifests.retain(|manifest| index.find(&site.pack_path(manifest.number)).is_some());
        let table = |number: u64| spool.directory.join(format!("{number}.{EXTENSION}"));
        let covered = manifests.iter().rposition(|manifest| table(manifest.number).exists());
        let mut newest = covered.map(|position| table(manifests[position].number));
        for manifest in &manifests[covered.map_or(0, |position| position + 1)..] {
            spool.fetch(tape, manifest)?;
            let unreadable = |cause| LayoutError::Manifest { path: manifest.path.clone(), cause };
            let mut hashes = Vec::new();
            for line in spool.open(manifest.number).map_err(unreadable)? {
                if let Line::Object(placed) = line.map_err(unreadable)?
                    && placed.pack.is_some()
                {
                    hashes.extend(claims(&placed.path).map(|(path, kind)| hash(path, kind)));
                }
            }
            hashes.sort_unstable();
            hashes.dedup();
            let unfinished = spool.directory.join(EXTENSION);
            merge(newest.as_ref().map(fs::File::open).transpose()?, hashes, &fs::File::create(&unfinished)?)?;
            fs::rename(&unfinished, table(manifest.number))?;
            newest.replace(table(manifest.number)).map(fs::remove_file).transpose()?;
        }
        let Some(file) = newest.map(fs::File::open).transpose()? else { return Ok(Self::None) };
        let hashes = file.metadata()?.len() as usize / 8;
        Ok(Self::Table { file, hashes, first_of_page: vec![None; hashes.div_ceil(PAGE_HASHES)] })
    }

    pub fn taken(&mut self, path: &str) -> Taken {
        match self {
            Self::None => Taken::No,
            Self::Table { file, hashes, first_of_page } => {
                search(file, *hashes, first_of_page, hash(path, Taken::ByFile)).unwrap_or(Taken::Perhaps)
            }
            Self::Unknown => Taken::Perhaps,
        }
    }
}

fn search(file: &fs::File, hashes: usize, first_of_page: &mut [Option<u64>], wanted: u64) -> io::Result<Taken> {
    let mut page = [0; PAGE_HASHES * 8];
    let (mut low, mut high) = (0, first_of_page.len());
    while high - low > 1 {
        let middle = low.midpoint(high);
        if first_of_page[middle].is_none() {
            let mut first = [0; 8];
            file.read_exact_at(&mut first, (middle * page.len()) as u64)?;
            first_of_page[middle] = Some(u64::from_be_bytes(first));
        }
        *(if first_of_page[middle] <= Some(wanted | 1) { &mut low } else { &mut high }) = middle;
    }
    let page = &mut page[..8 * PAGE_HASHES.min(hashes - low * PAGE_HASHES)];
    file.read_exact_at(page, (low * PAGE_HASHES * 8) as u64)?;
    let has = |hash: u64| page.as_chunks::<8>().0.binary_search(&hash.to_be_bytes()).is_ok();
    Ok(match (has(wanted), has(wanted | 1)) {
        (true, _) => Taken::ByFile,
        (false, true) => Taken::ByDirectory,
        (false, false) => Taken::No,
    })
}

fn merge(old: Option<fs::File>, new: Vec<u64>, merged: &fs::File) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, merged);
    let mut new = new.into_iter().peekable();
    if let Some(old) = old {
        let count = old.metadata()?.len() / 8;
        let (mut old, mut bytes) = (BufReader::with_capacity(1 << 16, old), [0; 8]);
        for _ in 0..count {
            old.read_exact(&mut bytes)?;
            while let Some(hash) = new.next_if(|hash| hash.to_be_bytes() < bytes) {
                out.write_all(&hash.to_be_bytes())?;
            }
            new.next_if(|hash| hash.to_be_bytes() == bytes);
            out.write_all(&bytes)?;
        }
    }
    new.try_for_each(|hash| out.write_all(&hash.to_be_bytes()))?;
    out.flush()?;
    merged.sync_data()
}
