//! Reading, writing and formatting.

use super::Target;
use super::mounted::{Allowed, Mounted};
use crate::drive::{CartridgeKind, Position};
use crate::emulator::cartridge::Object;
use crate::emulator::request::{Answer, BAD_FIELD, Request, Stop};
use crate::scsi::command::opcode;
use crate::scsi::{Data, Sense};

const UNREADABLE: Sense = Sense::new(3, 0x11, 0x00);
const OVERFLOW: Sense = Sense { end_of_medium: true, ..Sense::new(0xD, 0x00, 0x02) };
const LONGEST_RECORD: usize = 8 << 20;
const FORMAT_SECONDS: f64 = 20.0;

fn checksum(record: &[u8]) -> [u8; 4] {
    crc_fast::crc32_iscsi(record).to_le_bytes()
}

impl Mounted {
    /// What the drive says on running into the end of a partition's data.
    pub(super) fn end_of_data(&self, residue: Option<i64>) -> Stop {
        let missing = self.cartridge.lacks_end_of_data(self.head.partition);
        let sense = if missing { Sense::new(8, 0x14, 0x03) } else { Sense::new(8, 0x00, 0x05) };
        Sense { information: residue, ..sense }.into()
    }

    /// Past plain early warning, and past the programmable one.
    pub(super) fn warnings(&self, programmed_bytes: u64) -> (bool, bool) {
        let (bytes, early_warning) = (self.bytes_before_head(), self.cartridge.lane(self.head.partition).bytes);
        (bytes > early_warning, programmed_bytes > 0 && bytes > 0 && bytes + programmed_bytes > early_warning)
    }

    /// The answer to a write that succeeded.
    fn written(&mut self, transferred: usize, programmed_bytes: u64) -> Answer {
        match self.warnings(programmed_bytes) {
            (true, _) => Err(Stop::Sense(Sense { end_of_medium: true, ..Sense::new(0, 0x00, 0x02) }, transferred)),
            (_, true) if !std::mem::replace(&mut self.warned, true) => {
                Err(Stop::Sense(Sense { end_of_medium: true, ..Sense::new(0, 0x00, 0x07) }, transferred))
            }
            _ => Ok(transferred),
        }
    }

    fn permit(&mut self, what: Allowed, append_only: bool) -> Result<(), Sense> {
        let appends = match what {
            Allowed::Format => self.end_of(0).block == 0 && self.end_of(1).block == 0,
            _ => {
                self.head == self.end_of(self.head.partition) && !self.cartridge.lacks_end_of_data(self.head.partition)
            }
        };
        if self.cartridge.write_protected {
            Err(Sense::new(7, 0x27, 0x00))
        } else if self.cartridge.header.kind == CartridgeKind::Worm && (!appends || what == Allowed::Format) {
            Err(Sense::new(7, 0x30, 0x0C))
        } else if append_only && !appends && self.allowed != what {
            Err(Sense::new(7, 0x5A, 0x02))
        } else {
            Ok(())
        }
    }

    fn advance(&mut self, objects: u64) {
        self.head.block += objects;
        self.allowed = Allowed::Nothing;
    }
}

impl Target {
    pub(super) fn read(&mut self, request: &mut Request<'_>) -> Answer {
        let asked = request.number(2, 3) as usize;
        let (fixed, suppress_short) = (request.cdb[1] & 1 != 0, request.cdb[1] & 2 != 0);
        let tape = self.tape()?;
        let buffer = match &mut request.data {
            Data::In(buffer) if buffer.len() >= asked && asked > 0 && !fixed => &mut buffer[..asked],
            _ => return Err(BAD_FIELD.into()),
        };
        tape.flush()?;
        let Some(object) = tape.cartridge.partition(tape.head.partition).object(tape.head.block) else {
            return Err(tape.end_of_data(Some(asked as i64)));
        };
        if object.is_filemark() {
            tape.advance(1);
            return Err(Sense { filemark: true, information: Some(asked as i64), ..Sense::new(0, 0, 1) }.into());
        }

        let length = object.length as usize;
        let total = length + if self.modes.protect_reads { 4 } else { 0 };
        if let Some(whole) = buffer.get_mut(..total) {
            self.fetch(object, whole, request.corrupt_data)?;
        } else {
            let mut whole = vec![0; total];
            self.fetch(object, &mut whole, request.corrupt_data)?;
            buffer.copy_from_slice(&whole[..asked]);
        }
        self.logs.read_bytes += length as u64;
        let tape = self.tape()?;
        tape.advance(1);
        tape.stream(length as u64, false);
        if total == asked || (total < asked && suppress_short) {
            return Ok(total);
        }
        let information = Some(asked as i64 - total as i64);
        Err(Stop::Sense(Sense { wrong_length: true, information, ..Sense::new(0, 0, 0) }, total.min(asked)))
    }

    /// Fills `whole` with a record, and with its checksum if there is room for that.
    fn fetch(&mut self, object: Object, whole: &mut [u8], corrupt: bool) -> Result<(), Sense> {
        let (record, trailer) = whole.split_at_mut(object.length as usize);
        let mut sealed = vec![0; if object.key == 0 { 0 } else { object.stored_bytes() as usize }];
        let tape = self.tape()?;
        let read = tape.cartridge.read(object, if object.key == 0 { record } else { &mut sealed });
        if tape.cartridge.was_rewritten(tape.head.partition) {
            tape.broken = true;
            return Err(Sense::new(6, 0x28, 0x00));
        }
        if let Err(error) = read {
            tracing::error!(path = ?tape.offered.path, %error, "the virtual cartridge cannot be read");
            self.logs.raise(5);
            return Err(UNREADABLE);
        }
        match tape.cartridge.key_label(object).map(<[u8]>::to_vec) {
            Some(label) => self.security.unseal(&sealed, &label, record)?,
            None => self.security.admit_plain()?,
        }
        record[record.len() / 2] ^= u8::from(corrupt);
        if !trailer.is_empty() {
            trailer.copy_from_slice(&checksum(record));
        }
        Ok(())
    }

    pub(super) fn write(&mut self, request: &Request<'_>) -> Answer {
        let modes = self.modes;
        self.tape()?.permit(Allowed::Write, modes.append_only)?;
        let sent = request.parameters(request.number(2, 3))?.all();
        let (record, trailer) = sent.split_at(sent.len().saturating_sub(if modes.protect_writes { 4 } else { 0 }));
        if request.cdb[1] & 1 != 0 || !(1..=LONGEST_RECORD).contains(&record.len()) {
            return Err(BAD_FIELD.into());
        }
        if modes.protect_writes && trailer != checksum(record) {
            return Err(Sense::new(4, 0x10, 0x01).into());
        }
        let sealed = self.security.seal(record)?;
        self.logs.written_bytes += record.len() as u64;
        let tape = self.tape()?;
        if tape.bytes_before_head() + record.len() as u64 > tape.cartridge.last_byte(tape.head.partition) {
            return Err(Sense { information: Some(sent.len() as i64), ..OVERFLOW }.into());
        }
        let written = match &sealed {
            Some((stored, label)) => tape.cartridge.write(tape.head, stored, Some(label)),
            None => tape.cartridge.write(tape.head, record, None),
        };
        tape.check(written)?;
        tape.advance(1);
        tape.stream(record.len() as u64, true);
        tape.written(sent.len(), modes.early_warning_bytes())
    }

    pub(super) fn write_filemarks(&mut self, request: &Request<'_>) -> Answer {
        let (modes, count) = (self.modes, request.number(2, 3));
        let tape = self.tape()?;
        if count > 0 {
            tape.permit(Allowed::Write, modes.append_only)?;
            if tape.head.block + count >= 1 << 32 {
                return Err(OVERFLOW.into());
            }
            tape.cartridge.append(tape.head, Object::FILEMARK, count);
            tape.advance(count);
        }
        if request.cdb[1] & 1 == 0 {
            tape.flush()?;
        }
        if count > 0 { tape.written(0, modes.early_warning_bytes()) } else { Ok(0) }
    }

    pub(super) fn allow_overwrite(&mut self, request: &Request<'_>) -> Answer {
        let tape = self.tape()?;
        tape.allowed = match request.cdb[2] {
            0 => Allowed::Nothing,
            1 if tape.head == (Position { partition: request.cdb[3], block: request.number(4, 8) }) => Allowed::Write,
            1 => return Err(Sense::new(5, 0x3B, 0x00).into()),
            2 => Allowed::Format,
            _ => return Err(BAD_FIELD.into()),
        };
        Ok(0)
    }

    /// Setting the capacity, which can only be all of it here, leaves one empty partition.
    pub(super) fn format(&mut self, request: &Request<'_>) -> Answer {
        let modes = self.modes;
        let partitioned = match (request.cdb[0], request.cdb[2]) {
            (opcode::SET_CAPACITY, _) if request.number(3, 2) == 0xFFFF => Some(false),
            (opcode::FORMAT_MEDIUM, 0) => Some(false),
            (opcode::FORMAT_MEDIUM, 1 | 2) => modes.wants_partitions,
            _ => return Err(BAD_FIELD.into()),
        };
        let tape = self.tape()?;
        if tape.head != (Position { partition: 0, block: 0 }) {
            return Err(Sense::new(5, 0x3B, 0x0C).into());
        }
        tape.permit(Allowed::Format, modes.append_only)?;
        let formatted = tape.cartridge.format(partitioned.unwrap_or(tape.cartridge.root().partitioned));
        tape.check(formatted)?;
        tape.jump_to(tape.head);
        if request.cdb[0] == opcode::FORMAT_MEDIUM {
            tape.account(|activity| activity.loading += FORMAT_SECONDS);
            self.clock.spend(FORMAT_SECONDS);
            self.modes.wants_partitions = None;
        }
        Ok(0)
    }
}
