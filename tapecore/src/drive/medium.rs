//! The loaded cartridge as a whole: its kind, memory, partitions and capacity.

use super::error::optional;
use super::reaction::Head;
use super::{Attribute, AttributeFormat, Capacity, CartridgeKind, Drive, DriveError, Media, Position};
use crate::scsi::Data;
use crate::scsi::command::Command;
use crate::scsi::reply::{
    Fields, LogPage, ModePage, RawAttribute, attribute_list, parse_attribute_ids, parse_attributes, parse_densities,
    text,
};

const NO_PARTITIONS: &str = "it cannot partition a tape, so it cannot hold LTFS; that takes LTO-5 or later";
const MEBIBYTE: u64 = 1 << 20;

/// What the drive knows of the cartridge in it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Medium {
    pub media: Option<Media>,
    pub kind: CartridgeKind,
    /// False if the tab is set, or the drive only reads this generation.
    pub writable: bool,
    /// The maker's serial, from cartridge memory.
    pub serial: Option<String>,
}

impl Drive {
    pub fn medium(&mut self) -> Result<Medium, DriveError> {
        let header = self.mode_page(0x10, 0, 0)?;
        let densities = optional(self.query(&Command::report_density(true, 1024), 1024))?;
        let densities = densities.and_then(|reply| parse_densities(&reply).ok()).unwrap_or_default();
        let density = densities.iter().find(|density| density.code == header.density).or(densities.last());
        let worm_mode = optional(self.mode_page(0x1D, 0, 3))?.is_some_and(|page| page.bytes[2] & 0x01 != 0);
        let kind = match self.fetch_attribute(0, 0x0408)?.and_then(|attribute| attribute.value.first().copied()) {
            Some(0x01) => CartridgeKind::Cleaning,
            Some(0x80) => CartridgeKind::Worm,
            _ if worm_mode => CartridgeKind::Worm,
            _ => CartridgeKind::Data,
        };
        Ok(Medium {
            media: Media::from_density(density.map_or(header.density, |density| density.code)),
            kind,
            writable: !header.write_protected && density.is_none_or(|density| density.writable),
            serial: self.fetch_attribute(0, 0x0401)?.map(|attribute| text(&attribute.value)),
        })
    }

    /// Fails, with the reason, for a drive that can never hold LTFS. It needs no cartridge.
    pub fn require_partitions(&mut self) -> Result<(), DriveError> {
        match self.partition_page() {
            Ok(_) | Err(DriveError::NoCartridge) => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub(super) fn partition_page(&mut self) -> Result<ModePage, DriveError> {
        optional(self.mode_page(0x11, 0, 8))?.ok_or(DriveError::Refused(NO_PARTITIONS.into()))
    }

    pub(super) fn format(&mut self) -> Result<(), DriveError> {
        if self.partition_page()?.bytes[2] == 0 || self.medium()?.kind != CartridgeKind::Data {
            let cause = "it cannot be partitioned for LTFS, being WORM, a cleaning cartridge or older than LTO-5";
            return Err(DriveError::Unusable(cause.into()));
        }
        let beginning = Position { partition: 0, block: 0 };
        self.move_to(beginning)?;
        // An earlier user may have shortened the tape.
        optional(self.run(&Command::allow_format(), Data::None))?;
        if optional(self.run(&Command::set_full_capacity(), Data::None))?.is_some() {
            self.settle_after_erasing()?;
        }

        let mut page = self.partition_page()?;
        if page.bytes.len() < 12 {
            page.bytes.resize(12, 0);
            page.bytes[1] = 10;
        }
        // One more partition, sized by us in gigabytes, on the next format: the least, and the rest.
        page.bytes[3] = 1;
        page.bytes[4] = 0x3C;
        page.bytes[6] = 9;
        page.bytes[8..].fill(0);
        page.bytes[8..12].copy_from_slice(&[0x00, 0x01, 0xFF, 0xFF]);
        self.select(&page)?;
        optional(self.run(&Command::allow_format(), Data::None))?;
        self.run(&Command::format_partitions(), Data::None)?;
        self.settle_after_erasing()?;
        match self.partition_page()?.bytes[3] {
            1 => Ok(()),
            _ => Err(DriveError::Refused("the format did not leave two partitions".into())),
        }
    }

    /// A drive may announce a tape that it has just erased as a changed one, and there is nothing left to lose by that.
    fn settle_after_erasing(&mut self) -> Result<(), DriveError> {
        self.head = Head::Unloaded;
        let ready = self.run(&Command::test_unit_ready(), Data::None);
        (self.head, self.near_end) = (if ready.is_ok() { Head::Unasked } else { Head::Lost }, false);
        ready.map(drop)
    }

    /// The attributes that cartridge memory holds for a partition. Empty if the drive does not tell.
    pub fn attribute_ids(&mut self, partition: u8) -> Result<Vec<u16>, DriveError> {
        let reply = optional(self.query(&Command::list_attributes(partition, 4096), 4096))?;
        Ok(reply.and_then(|reply| parse_attribute_ids(&reply).ok()).unwrap_or_default())
    }

    pub(super) fn fetch_attribute(&mut self, partition: u8, id: u16) -> Result<Option<Attribute>, DriveError> {
        // A drive refuses an id that it does not have, or starts at the next one that it does.
        let Some(reply) = optional(self.query(&Command::read_attributes(partition, id, 4096), 4096))? else {
            return Ok(None);
        };
        let found = parse_attributes(&reply)?.into_iter().find(|attribute| attribute.id == id);
        Ok(found.map(|RawAttribute { id, flags, value }| {
            let format = match flags & 0x03 {
                1 => AttributeFormat::Ascii,
                2 => AttributeFormat::Text,
                _ => AttributeFormat::Binary,
            };
            Attribute { id, format, value }
        }))
    }

    pub(super) fn store_attribute(&mut self, partition: u8, attribute: &Attribute) -> Result<(), DriveError> {
        if attribute.value.len() > 4000 {
            return Err(DriveError::Refused("the attribute is too long for cartridge memory".into()));
        }
        let flags = match attribute.format {
            AttributeFormat::Binary => 0,
            AttributeFormat::Ascii => 1,
            AttributeFormat::Text => 2,
        };
        let list = attribute_list([&RawAttribute { id: attribute.id, flags, value: attribute.value.clone() }]);
        self.run(&Command::write_attributes(partition, list.len()), Data::Out(&list)).map(drop)
    }

    pub(super) fn log_page(&mut self, page: u8) -> Result<Option<LogPage>, DriveError> {
        let reply = optional(self.query(&Command::log_sense(page, 4096), 4096))?;
        Ok(reply.and_then(|reply| LogPage::parse(&reply, page).ok()))
    }

    pub(super) fn partition_capacity(&mut self, partition: u8) -> Result<Capacity, DriveError> {
        let scaled = |total: u64, remaining: u64, unit| Capacity {
            total_bytes: total.saturating_mul(unit),
            remaining_bytes: remaining.min(total).saturating_mul(unit),
        };
        if let Some(page) = self.log_page(0x17)?
            && let Some(total) = page.of_partition(0x202, partition).filter(|&total| total > 0)
            && let Some(remaining) = page.of_partition(0x204, partition)
        {
            return Ok(scaled(total, remaining, 1_000_000));
        }
        // LTO-5 has only this page.
        if partition < 2
            && let Some(page) = self.log_page(0x31)?
            && let Some(total) = page.number(3 + u16::from(partition)).filter(|&total| total > 0)
            && let Some(remaining) = page.number(1 + u16::from(partition))
        {
            return Ok(scaled(total, remaining, MEBIBYTE));
        }
        match (self.attribute_number(partition, 0x0001)?, self.attribute_number(partition, 0x0000)?) {
            (Some(total), Some(remaining)) => Ok(scaled(total, remaining, MEBIBYTE)),
            _ => Err(DriveError::Refused(format!("it reports no capacity for partition {partition}").into())),
        }
    }

    fn attribute_number(&mut self, partition: u8, id: u16) -> Result<Option<u64>, DriveError> {
        let attribute = self.fetch_attribute(partition, id)?;
        Ok(attribute.and_then(|Attribute { value, .. }| Fields::new("attribute", &value).number(0, value.len()).ok()))
    }
}
