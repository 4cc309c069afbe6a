//! Command descriptor blocks.

use std::fmt;

/// Operation codes.
pub mod opcode {
    pub const TEST_UNIT_READY: u8 = 0x00;
    pub const REWIND: u8 = 0x01;
    pub const REQUEST_SENSE: u8 = 0x03;
    pub const FORMAT_MEDIUM: u8 = 0x04;
    pub const READ_BLOCK_LIMITS: u8 = 0x05;
    pub const INITIALIZE_ELEMENT_STATUS: u8 = 0x07;
    pub const READ: u8 = 0x08;
    pub const WRITE: u8 = 0x0A;
    pub const SET_CAPACITY: u8 = 0x0B;
    pub const WRITE_FILEMARKS: u8 = 0x10;
    pub const INQUIRY: u8 = 0x12;
    pub const MODE_SENSE_6: u8 = 0x1A;
    pub const LOAD_UNLOAD: u8 = 0x1B;
    pub const PREVENT_ALLOW: u8 = 0x1E;
    pub const READ_POSITION: u8 = 0x34;
    pub const REPORT_DENSITY: u8 = 0x44;
    pub const LOG_SENSE: u8 = 0x4D;
    pub const MODE_SELECT: u8 = 0x55;
    pub const MODE_SENSE: u8 = 0x5A;
    pub const RESERVE_IN: u8 = 0x5E;
    pub const RESERVE_OUT: u8 = 0x5F;
    pub const ALLOW_OVERWRITE: u8 = 0x82;
    pub const READ_ATTRIBUTE: u8 = 0x8C;
    pub const WRITE_ATTRIBUTE: u8 = 0x8D;
    pub const SPACE: u8 = 0x91;
    pub const LOCATE: u8 = 0x92;
    pub const SECURITY_IN: u8 = 0xA2;
    pub const MAINTENANCE_IN: u8 = 0xA3;
    pub const MAINTENANCE_OUT: u8 = 0xA4;
    pub const MOVE_MEDIUM: u8 = 0xA5;
    pub const SECURITY_OUT: u8 = 0xB5;
    pub const READ_ELEMENT_STATUS: u8 = 0xB8;
}

/// Service actions of PERSISTENT RESERVE OUT.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReserveAction {
    Reserve = 1,
    Release = 2,
    PreemptAndAbort = 5,
    RegisterRegardless = 6,
}

/// Stores `value` big-endian in `width` bytes at `offset`.
pub(crate) fn put(bytes: &mut [u8], offset: usize, width: usize, value: u64) {
    bytes[offset..offset + width].copy_from_slice(&value.to_be_bytes()[8 - width..]);
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Command {
    name: &'static str,
    bytes: [u8; 16],
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl Command {
    fn new(name: &'static str, opcode: u8) -> Self {
        Self { name, bytes: [0; 16] }.byte(0, opcode)
    }

    fn byte(mut self, offset: usize, value: u8) -> Self {
        self.bytes[offset] = value;
        self
    }

    fn field(mut self, offset: usize, width: usize, value: u64) -> Self {
        put(&mut self.bytes, offset, width, value);
        self
    }

    fn size(self, offset: usize, width: usize, bytes: usize) -> Self {
        assert!((bytes as u64) >> (8 * width) == 0, "{} cannot carry {bytes} bytes", self.name);
        self.field(offset, width, bytes as u64)
    }

    pub fn opcode(&self) -> u8 {
        self.bytes[0]
    }

    pub fn bytes(&self) -> &[u8] {
        // The top three bits of an opcode give the length of its command.
        let length = match self.opcode() >> 5 {
            0 => 6,
            1 | 2 => 10,
            5 => 12,
            _ => 16,
        };
        &self.bytes[..length]
    }

    pub fn test_unit_ready() -> Self {
        Self::new("TEST UNIT READY", opcode::TEST_UNIT_READY)
    }

    pub fn inquiry(vital_page: Option<u8>, allocation: usize) -> Self {
        Self::new("INQUIRY", opcode::INQUIRY)
            .byte(1, vital_page.is_some().into())
            .byte(2, vital_page.unwrap_or(0))
            .size(3, 2, allocation)
    }

    pub fn rewind() -> Self {
        Self::new("REWIND", opcode::REWIND)
    }

    /// Formats as the partition mode page says.
    pub fn format_partitions() -> Self {
        Self::new("FORMAT MEDIUM", opcode::FORMAT_MEDIUM).byte(2, 1)
    }

    pub fn set_full_capacity() -> Self {
        Self::new("SET CAPACITY", opcode::SET_CAPACITY).field(3, 2, 0xFFFF)
    }

    pub fn read_block_limits() -> Self {
        Self::new("READ BLOCK LIMITS", opcode::READ_BLOCK_LIMITS)
    }

    pub fn read(bytes: usize) -> Self {
        Self::new("READ", opcode::READ).size(2, 3, bytes)
    }

    pub fn write(bytes: usize) -> Self {
        Self::new("WRITE", opcode::WRITE).size(2, 3, bytes)
    }

    pub fn write_filemarks(count: u32, flush: bool) -> Self {
        Self::new("WRITE FILEMARKS", opcode::WRITE_FILEMARKS).byte(1, (!flush).into()).size(2, 3, count as usize)
    }

    pub fn space_filemarks(count: i32) -> Self {
        Self::new("SPACE", opcode::SPACE).byte(1, 1).field(4, 8, i64::from(count) as u64)
    }

    pub fn locate(partition: u8, block: u64) -> Self {
        Self::new("LOCATE", opcode::LOCATE).byte(1, 0x02).byte(3, partition).field(4, 8, block)
    }

    pub fn load() -> Self {
        Self::new("LOAD", opcode::LOAD_UNLOAD).byte(4, 1)
    }

    pub fn unload() -> Self {
        Self::new("UNLOAD", opcode::LOAD_UNLOAD)
    }

    pub fn prevent_removal(prevent: bool) -> Self {
        Self::new("PREVENT ALLOW MEDIUM REMOVAL", opcode::PREVENT_ALLOW).byte(4, prevent.into())
    }

    /// The long form, of 32 bytes.
    pub fn read_position() -> Self {
        Self::new("READ POSITION", opcode::READ_POSITION).byte(1, 0x06)
    }

    pub fn report_density(of_loaded_medium: bool, allocation: usize) -> Self {
        Self::new("REPORT DENSITY SUPPORT", opcode::REPORT_DENSITY)
            .byte(1, of_loaded_medium.into())
            .size(7, 2, allocation)
    }

    pub fn log_sense(page: u8, allocation: usize) -> Self {
        Self::new("LOG SENSE", opcode::LOG_SENSE).byte(2, 0x40 | page).size(7, 2, allocation)
    }

    pub fn mode_sense(page: u8, subpage: u8, allocation: usize) -> Self {
        Self::new("MODE SENSE", opcode::MODE_SENSE).byte(2, page).byte(3, subpage).size(7, 2, allocation)
    }

    /// Without block descriptors. Changers take this form more widely than the long one.
    pub fn mode_sense_short(page: u8, allocation: usize) -> Self {
        Self::new("MODE SENSE", opcode::MODE_SENSE_6).byte(1, 0x08).byte(2, page).size(4, 1, allocation)
    }

    pub fn mode_select(length: usize) -> Self {
        Self::new("MODE SELECT", opcode::MODE_SELECT).byte(1, 0x10).size(7, 2, length)
    }

    pub fn read_reservation(allocation: usize) -> Self {
        Self::new("PERSISTENT RESERVE IN", opcode::RESERVE_IN).byte(1, 1).size(7, 2, allocation)
    }

    /// Takes 24 bytes of parameters. The reservation is always for exclusive access.
    pub fn reserve(action: ReserveAction) -> Self {
        let kind = if action == ReserveAction::RegisterRegardless { 0 } else { 3 };
        Self::new("PERSISTENT RESERVE OUT", opcode::RESERVE_OUT).byte(1, action as u8).byte(2, kind).field(5, 4, 24)
    }

    pub fn allow_overwrite(partition: u8, block: u64) -> Self {
        Self::new("ALLOW OVERWRITE", opcode::ALLOW_OVERWRITE).byte(2, 1).byte(3, partition).field(4, 8, block)
    }

    pub fn allow_format() -> Self {
        Self::new("ALLOW OVERWRITE", opcode::ALLOW_OVERWRITE).byte(2, 2)
    }

    pub fn read_attributes(partition: u8, first: u16, allocation: usize) -> Self {
        Self::new("READ ATTRIBUTE", opcode::READ_ATTRIBUTE)
            .byte(7, partition)
            .field(8, 2, first.into())
            .size(10, 4, allocation)
    }

    pub fn list_attributes(partition: u8, allocation: usize) -> Self {
        Self::read_attributes(partition, 0, allocation).byte(1, 1)
    }

    /// Writes through to the cartridge's memory.
    pub fn write_attributes(partition: u8, length: usize) -> Self {
        Self::new("WRITE ATTRIBUTE", opcode::WRITE_ATTRIBUTE).byte(1, 1).byte(7, partition).size(10, 4, length)
    }

    pub fn encryption_in(page: u16, allocation: usize) -> Self {
        Self::new("SECURITY PROTOCOL IN", opcode::SECURITY_IN)
            .byte(1, 0x20)
            .field(2, 2, page.into())
            .size(6, 4, allocation)
    }

    pub fn set_encryption(length: usize) -> Self {
        Self::new("SECURITY PROTOCOL OUT", opcode::SECURITY_OUT).byte(1, 0x20).field(2, 2, 0x0010).size(6, 4, length)
    }

    pub fn report_timeouts(allocation: usize) -> Self {
        Self::new("REPORT SUPPORTED OPERATION CODES", opcode::MAINTENANCE_IN)
            .byte(1, 0x0C)
            .byte(2, 0x80)
            .size(6, 4, allocation)
    }

    /// The reply has 4 bytes.
    pub fn access_order_limits() -> Self {
        Self::new("RECEIVE RECOMMENDED ACCESS ORDER", opcode::MAINTENANCE_IN).byte(1, 0x9D).field(6, 4, 4)
    }

    pub fn generate_access_order(length: usize) -> Self {
        Self::new("GENERATE RECOMMENDED ACCESS ORDER", opcode::MAINTENANCE_OUT)
            .byte(1, 0x1D)
            .byte(2, 2)
            .size(6, 4, length)
    }

    pub fn receive_access_order(allocation: usize) -> Self {
        Self::new("RECEIVE RECOMMENDED ACCESS ORDER", opcode::MAINTENANCE_IN).byte(1, 0x1D).size(6, 4, allocation)
    }

    pub fn read_wrap_ends(allocation: usize) -> Self {
        Self::new("READ END OF WRAP POSITION", opcode::MAINTENANCE_IN)
            .byte(1, 0x1F)
            .byte(2, 0x45)
            .byte(3, 0x02)
            .size(6, 4, allocation)
    }

    pub fn initialize_element_status() -> Self {
        Self::new("INITIALIZE ELEMENT STATUS", opcode::INITIALIZE_ELEMENT_STATUS)
    }

    pub fn move_medium(picker: u16, source: u16, destination: u16) -> Self {
        Self::new("MOVE MEDIUM", opcode::MOVE_MEDIUM).field(2, 2, picker.into()).field(4, 2, source.into()).field(
            6,
            2,
            destination.into(),
        )
    }

    /// Asks for barcodes or for device identifiers, since some libraries cannot give both at once.
    pub fn read_element_status(kind: u8, first: u16, count: u16, identifiers: bool, allocation: usize) -> Self {
        Self::new("READ ELEMENT STATUS", opcode::READ_ELEMENT_STATUS)
            .byte(1, kind | if identifiers { 0 } else { 0x10 })
            .field(2, 2, first.into())
            .field(4, 2, count.into())
            .byte(6, identifiers.into())
            .size(7, 3, allocation)
    }
}
