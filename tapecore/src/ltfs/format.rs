use uuid::Uuid;

use super::label::{MAX_BLOCK_BYTES, MIN_BLOCK_BYTES};
use super::memory::{self, Coherency};
use super::{
    CONTENT_START, CREATOR, Contents, FORMAT_VERSION, Index, Label, LtfsError, ReadOnly, Time, Volume, is_legal_name,
    probe, records,
};
use crate::drive::{Position, Tape};

pub const DEFAULT_BLOCK_BYTES: u32 = 512 << 10;

/// How to format a cartridge.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Format {
    /// Record it before formatting: it tells a format of yours that was cut short from anyone else's data.
    pub uuid: Uuid,
    pub barcode: String,
    pub name: String,
    pub block_bytes: u32,
    /// Erase whatever the cartridge holds.
    pub overwrite: bool,
}

impl Format {
    pub fn new(uuid: Uuid, barcode: &str) -> Self {
        let name = if is_legal_name(barcode) { barcode } else { "" }.to_owned();
        Self { uuid, barcode: barcode.to_owned(), name, block_bytes: DEFAULT_BLOCK_BYTES, overwrite: false }
    }
}

impl Volume {
    /// Makes an empty volume, mounted for writing. Without `overwrite` it refuses any cartridge that is neither blank
    /// nor an unfinished format with the same UUID.
    pub fn format(tape: &mut dyn Tape, format: &Format) -> Result<Self, LtfsError> {
        let most = tape.max_record_bytes().min(MAX_BLOCK_BYTES);
        if !(MIN_BLOCK_BYTES..=most as u64).contains(&format.block_bytes.into()) {
            return Err(LtfsError::BlockSize { bytes: format.block_bytes.into(), most });
        }
        if !format.name.is_empty() && !is_legal_name(&format.name) {
            return Err(LtfsError::bad_path(&format.name, "is no legal volume name"));
        }
        if tape.is_write_protected()? {
            return Err(LtfsError::ReadOnly(ReadOnly::Protected));
        }
        if !format.overwrite {
            refuse_if_used(probe(tape)?, format.uuid)?;
        }
        let label = Label {
            barcode: Label::serial_of(&format.barcode).to_owned(),
            uuid: format.uuid,
            block_bytes: format.block_bytes,
            version: FORMAT_VERSION.into(),
            creator: CREATOR.into(),
            formatted: Time::now(),
            compression: true,
            index_partition: 0,
            letters: ['a', 'b'],
        };
        tape.format_two_partitions()?;
        Coherency { uuid: label.uuid, generation: 0, block: 0 }.write(tape, label.data_partition())?;
        memory::describe(tape, &format.barcode, &format.name)?;

        let index = Index::new(label.uuid, &format.name, label.formatted);
        let mut volume = Self::unwritten(label, index);
        write_label(tape, volume.label(), 1)?;
        volume.append_index(tape)?;
        write_label(tape, volume.label(), 0)?;
        volume.write_index_partition_here(tape)?;
        volume.measure(tape)?;
        Ok(volume)
    }
}

fn refuse_if_used(contents: Contents, own: Uuid) -> Result<(), LtfsError> {
    Err(LtfsError::NotBlank(match contents {
        Contents::Blank => return Ok(()),
        Contents::Unfinished { uuid } if uuid == own => return Ok(()),
        Contents::Unfinished { uuid } => format!("the unfinished LTFS volume {uuid}"),
        Contents::Ltfs(label) => format!("the LTFS volume {}", label.uuid),
        Contents::Foreign(cause) => format!("unknown data ({cause})"),
    }))
}

fn write_label(tape: &mut dyn Tape, label: &Label, partition: u8) -> Result<(), LtfsError> {
    records::go_to(tape, Position { partition, block: 0 })?;
    tape.allow_overwrite()?;
    label.write(tape, partition)?;
    records::confirm(tape, Position { partition, block: CONTENT_START })
}
