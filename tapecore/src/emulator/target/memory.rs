//! Cartridge memory.

use super::mounted::Mounted;
use crate::drive::CartridgeKind;
use crate::emulator::request::{Answer, BAD_FIELD, BAD_PARAMETER, Request, with_length};
use crate::scsi::Sense;
use crate::scsi::reply::{RawAttribute, attribute_list, parse_attributes};

const ROOM_PER_PARTITION: usize = 8 * 1024;

/// The ids that belong to hosts, standard and vendor-specific.
fn is_writable(id: u16) -> bool {
    matches!(id, 0x0800..=0x0BFF | 0x1400..=0x17FF)
}

impl Mounted {
    fn partition_in(&self, request: &Request<'_>) -> Result<u8, Sense> {
        Some(request.cdb[7]).filter(|&partition| partition < self.cartridge.partition_count()).ok_or(BAD_FIELD)
    }

    fn attributes(&self, partition: u8) -> Vec<RawAttribute> {
        let (cartridge, root) = (&self.cartridge, self.cartridge.root());
        let binary = |id, value: &[u8]| RawAttribute { id, flags: 0x80, value: value.to_vec() };
        let changes = (root.changes + u64::from(cartridge.has_unflushed())) as u32;
        let serial: String = cartridge.header.serial.iter().map(|byte| format!("{byte:02X}")).collect();
        let mut attributes = vec![
            binary(0x0000, &(cartridge.remaining_bytes(partition) >> 20).to_be_bytes()),
            binary(0x0001, &(cartridge.lane(partition).bytes >> 20).to_be_bytes()),
            binary(0x0003, &root.loads.to_be_bytes()),
            binary(0x0009, &changes.to_be_bytes()),
            RawAttribute { id: 0x0401, flags: 0x81, value: serial.into_bytes() },
            binary(0x0408, &[if cartridge.header.kind == CartridgeKind::Worm { 0x80 } else { 0 }]),
        ];
        attributes.extend(root.attributes[usize::from(partition)].iter().cloned());
        attributes
    }

    pub(super) fn read_attributes(&mut self, request: &mut Request<'_>) -> Answer {
        let attributes = self.attributes(self.partition_in(request)?);
        if request.cdb[1] == 1 {
            let ids = attributes.iter().flat_map(|attribute| attribute.id.to_be_bytes());
            return request.reply(&with_length([0; 4].into_iter().chain(ids).collect(), 0, 4), request.number(10, 4));
        }
        let first = request.number(8, 2) as u16;
        let start = attributes.iter().position(|attribute| attribute.id == first && request.cdb[1] == 0);
        request.reply(&attribute_list(&attributes[start.ok_or(BAD_FIELD)?..]), request.number(10, 4))
    }

    pub(super) fn write_attributes(&mut self, request: &Request<'_>) -> Answer {
        let partition = self.partition_in(request)?;
        if self.cartridge.write_protected {
            return Err(Sense::new(7, 0x27, 0x00).into());
        }
        let list = request.parameters(request.number(10, 4))?.all();
        let mut stored = self.cartridge.root().attributes[usize::from(partition)].clone();
        for attribute in parse_attributes(list)? {
            if !is_writable(attribute.id) {
                return Err(BAD_PARAMETER.into());
            }
            stored.retain(|old| old.id != attribute.id);
            // An empty value deletes.
            stored.extend(Some(attribute).filter(|attribute| !attribute.value.is_empty()));
        }
        stored.sort_by_key(|attribute| attribute.id);
        if attribute_list(&stored).len() > ROOM_PER_PARTITION {
            return Err(Sense::new(5, 0x55, 0x06).into());
        }
        let saved = self.cartridge.store_attributes(partition, stored);
        self.check(saved)?;
        Ok(list.len())
    }
}
