//! Learning what cartridges hold, from their indexes and manifests alone. Nothing here writes to a tape.

mod every_drive;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tapecore::drive::{DriveError, Tape};
use tapecore::ltfs::{self, Access, Contents, LtfsError, ReadOnly, Volume};
use tokio::runtime::Handle;
use uuid::Uuid;

pub use self::every_drive::SurveyError;
pub(crate) use self::every_drive::{Libraries, Surveyor};
use crate::catalog::cartridges::Usage;
use crate::catalog::found::{Findings, Place};
use crate::catalog::records::Records;
use crate::catalog::{Catalog, CatalogError};
use crate::layout::manifest::{Header, Line, Placed};
use crate::layout::{Peer, Site};
use crate::model::{Change, Id, Run};

const PAGE_BYTES: usize = 2 << 20;

/// What one cartridge turned out to be. The lines of its manifests are in the catalogue's `found` tables.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Reading {
    pub(crate) barcode: String,
    pub(crate) holds: Holds,
    pub(crate) generation: u64,
    pub(crate) capacity_bytes: u64,
    pub(crate) used_bytes: u64,
    /// The site that wrote it, and the header of its last manifest.
    pub(crate) site: Option<Uuid>,
    pub(crate) header: Option<Header>,
    /// The number of its last manifest.
    pub(crate) last_batch: Option<Id>,
    pub(crate) is_locked: bool,
    pub(crate) objects: u64,
    pub(crate) last_id: Id,
    /// Other writers' cartridges that its site had imported.
    pub(crate) adopted: BTreeSet<Peer>,
    pub(crate) problems: Vec<String>,
    /// Whether a problem has cost any record.
    pub(crate) has_loss: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Holds {
    #[default]
    Unknown,
    Nothing,
    /// Or the beginning of one.
    Volume(Uuid),
    Other(String),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadingError {
    #[error(transparent)]
    Tape(#[from] LtfsError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl Reading {
    pub(crate) fn unreadable(barcode: &str, cause: impl ToString) -> Self {
        Self { barcode: barcode.to_owned(), problems: vec![cause.to_string()], has_loss: true, ..Self::default() }
    }

    pub(crate) fn volume(&self) -> Option<Uuid> {
        if let Holds::Volume(uuid) = self.holds { Some(uuid) } else { None }
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage { generation: self.generation, capacity_bytes: self.capacity_bytes, used_bytes: self.used_bytes }
    }

    pub(crate) fn summary(&self) -> String {
        match (&self.holds, self.site, self.problems.first()) {
            (.., Some(problem)) => problem.clone(),
            (Holds::Nothing, ..) => "blank".into(),
            (_, Some(_), _) if self.header.is_some() => format!("objects and segments: {}", self.objects),
            (_, Some(site), _) => format!("of the site {site}"),
            _ => "not written by Tapewell".into(),
        }
    }

    /// Takes the facts of a mounted volume.
    pub(crate) fn measure(&mut self, tape: &mut dyn Tape, volume: &Volume) -> Result<(), DriveError> {
        let capacity = tape.capacity(volume.label().data_partition())?;
        (self.holds, self.generation) = (Holds::Volume(volume.label().uuid), volume.index().header().generation);
        self.capacity_bytes = capacity.total_bytes;
        self.used_bytes = super::hardware::used_bytes(capacity);
        self.is_locked = volume.read_only() != Some(ReadOnly::Mounted);
        Ok(())
    }
}

/// Blocks. What is wrong with the cartridge goes into the reading; an error is the drive's or the catalogue's.
///
/// `known_until` gives, for a volume and its site, the id up to which the catalogue once had all that is on it; or
/// `None` if its manifests are not wanted.
pub(crate) fn read_cartridge(
    tape: &mut dyn Tape,
    barcode: &str,
    (catalog, runtime): (&Catalog, &Handle),
    known_until: impl FnOnce(Uuid, Uuid) -> Option<Id>,
    may_be_ours: bool,
) -> Result<Reading, ReadingError> {
    let mut reading = Reading { barcode: barcode.to_owned(), ..Reading::default() };
    let volume = match mount(tape, &mut reading) {
        Ok(Some(volume)) => volume,
        Ok(None) => return Ok(reading),
        Err(LtfsError::Drive(error)) if !error.blames_cartridge() => return Err(LtfsError::Drive(error).into()),
        Err(error) => return Ok(Reading { holds: reading.holds, ..Reading::unreadable(barcode, error) }),
    };
    reading.measure(tape, &volume).map_err(LtfsError::from)?;
    let Some(site) = Site::all_on(volume.index()).into_iter().next() else { return Ok(reading) };
    (reading.site, reading.last_batch) = (Some(site.0), site.newest_batch(volume.index()));
    let Some(known_until) = known_until(volume.label().uuid, site.0) else { return Ok(reading) };

    let mut findings = Findings::new(site.0, known_until);
    let (uuid, mut records) = (volume.label().uuid, Records::default());
    let store = |page: Findings, records: Records| {
        runtime.block_on(catalog.write(move |tx| async move {
            records.store_known(&tx, uuid).await?;
            page.store(&tx).await
        }))
    };
    let contents = site.read_manifests(tape, &volume, |header, line| {
        reading.objects += u64::from(!matches!(&line, Line::Change(change) if !matches!(change, Change::Adopted(_))));
        match line {
            Line::Object(placed) => findings.add_object(&placed.version.clone(), &place(*placed, header, barcode))?,
            Line::Change(change) => {
                if let Change::Adopted(adopted) = &change {
                    let peer = |run: &Run| Peer { barcode: run.barcode.clone(), volume: run.volume };
                    reading.adopted.extend(adopted.runs.iter().map(peer));
                }
                if may_be_ours {
                    records.add(&change);
                }
                findings.add_change(change)?;
            }
        }
        if findings.bytes >= PAGE_BYTES {
            store(findings.take(), std::mem::take(&mut records))?;
        }
        Ok::<_, ReadingError>(())
    })?;
    reading.last_id = findings.last_id;
    store(findings, records)?;
    reading.problems.extend(contents.problems);
    (reading.header, reading.has_loss) = (contents.header, reading.has_loss || contents.has_loss);
    Ok(reading)
}

fn mount(tape: &mut dyn Tape, reading: &mut Reading) -> Result<Option<Volume>, LtfsError> {
    // A flaw in the first label leaves the second.
    reading.holds = match ltfs::probe(tape) {
        Ok(Contents::Ltfs(label)) => Holds::Volume(label.uuid),
        Err(LtfsError::Drive(DriveError::Medium(_))) => Holds::Unknown,
        Ok(Contents::Foreign(what)) => Holds::Other(what),
        Ok(Contents::Blank) => Holds::Nothing,
        Ok(Contents::Unfinished { uuid }) => {
            reading.holds = Holds::Volume(uuid);
            return Ok(None);
        }
        Err(error) => return Err(error),
    };
    if reading.holds == Holds::Nothing {
        return Ok(None);
    }
    let volume = match Volume::mount(tape, Access::Read) {
        Err(LtfsError::NotLtfs(_)) if matches!(reading.holds, Holds::Other(_)) => return Ok(None),
        Err(error @ LtfsError::DamagedIndex { .. }) => {
            let older = Volume::mount(tape, Access::ReadOlder).map_err(|_| error.clone())?;
            reading.problems.push(format!("{error}; generation {} was read", older.index().header().generation));
            reading.has_loss = true;
            older
        }
        mounted => mounted?,
    };
    // A crash leaves the other findings, and costs nothing that was synced.
    use ltfs::Finding::{DamagedIndex, ExtentsPastEnd, IndexLost, LabelUnreadable};
    for finding in volume.findings().iter().filter(|_| !reading.has_loss) {
        if matches!(finding, LabelUnreadable { .. } | DamagedIndex { .. } | IndexLost { .. } | ExtentsPastEnd { .. }) {
            reading.problems.push(finding.to_string());
        }
    }
    reading.has_loss |= volume.findings().iter().any(|finding| matches!(finding, IndexLost { .. }));
    Ok(Some(volume))
}

fn place(placed: Placed, header: &Header, barcode: &str) -> Place {
    let site = Site(header.stamp.site);
    let Placed { version, pieces, copy, offset, length, path, pack, at, .. } = placed;
    let path = pack.map_or_else(|| site.path(&path), |pack| site.pack_path(pack.number));
    let (barcode, volume) = (barcode.to_owned(), header.volume);
    let run = Run { copy: copy as u8, offset, length, barcode, volume, path, at: Some(at) };
    Place::new(&version, pieces, vec![run], header.written)
}
