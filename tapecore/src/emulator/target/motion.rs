//! Positioning, and advice about it.

use super::Target;
use super::mounted::Mounted;
use crate::drive::Position;
use crate::emulator::mechanics::seek_seconds;
use crate::emulator::request::{Answer, BAD_FIELD, BAD_PARAMETER, Request, with_length};
use crate::scsi::Sense;
use crate::scsi::command::put;
use crate::scsi::reply::{parse_segments, segment_list};

const MOST_SEGMENTS: u16 = 2700;

pub(super) fn order_limits(request: &mut Request<'_>) -> Answer {
    request.reply(&[MOST_SEGMENTS.to_be_bytes(), 32u16.to_be_bytes()].concat(), request.number(6, 4))
}

impl Target {
    pub(super) fn read_position(&mut self, request: &mut Request<'_>) -> Answer {
        if request.cdb[1] != 0x06 || request.number(7, 2) != 0 {
            return Err(BAD_FIELD.into());
        }
        let programmed_bytes = self.modes.early_warning_bytes();
        let tape = self.tape()?;
        let (early, programmed) = tape.warnings(programmed_bytes);
        let mut reply = [0; 32];
        reply[0] = u8::from(tape.head.block == 0) << 7 | u8::from(early) << 6 | u8::from(programmed);
        reply[7] = tape.head.partition;
        put(&mut reply, 8, 8, tape.head.block);
        put(&mut reply, 16, 8, tape.cartridge.partition(tape.head.partition).before(tape.head.block).filemarks);
        request.reply(&reply, 32)
    }
}

impl Mounted {
    pub(super) fn rewind(&mut self) -> Answer {
        self.flush()?;
        self.travel_to(Position { block: 0, ..self.head });
        Ok(0)
    }

    pub(super) fn locate(&mut self, request: &Request<'_>) -> Answer {
        let partition = if request.cdb[1] & 0x02 != 0 { request.cdb[3] } else { self.head.partition };
        if partition >= self.cartridge.partition_count() || request.cdb[1] & 0x38 != 0 {
            return Err(BAD_FIELD.into());
        }
        self.flush()?;
        let target = Position { partition, block: request.number(4, 8) };
        self.travel_to(target.min(self.end_of(partition)));
        if self.head == target { Ok(0) } else { Err(self.end_of_data(None)) }
    }

    /// Only over filemarks, which is all that the driver asks for.
    pub(super) fn space(&mut self, request: &Request<'_>) -> Answer {
        let count = request.number(4, 8) as i64;
        if request.cdb[1] != 1 || i32::try_from(count).is_err() {
            return Err(BAD_FIELD.into());
        }
        self.flush()?;
        let (head, partition) = (self.head, self.cartridge.partition(self.head.partition));
        let (behind, all) = (partition.before(head.block).filemarks as i64, partition.end().filemarks as i64);
        let mark = |number: i64| partition.filemark(u64::try_from(number).ok()?);
        let found = match count {
            0 => Some(head.block),
            1.. => mark(behind + count - 1).map(|block| block + 1),
            _ => mark(behind + count),
        };
        if let Some(block) = found {
            self.travel_to(Position { block, ..head });
            Ok(0)
        } else if count > 0 {
            self.travel_to(self.end_of(head.partition));
            Err(self.end_of_data(Some(behind + count - all)))
        } else {
            self.travel_to(Position { block: 0, ..head });
            Err(Sense { end_of_medium: true, information: Some(behind + count), ..Sense::new(0, 0, 4) }.into())
        }
    }

    /// Always the segment that is quickest to reach next.
    pub(super) fn generate_order(&mut self, request: &Request<'_>) -> Answer {
        let list = request.parameters(request.number(6, 4))?.all();
        let mut pending = Vec::new();
        for segment in parse_segments(list)? {
            let (partition, cartridge) = (segment.partition, &self.cartridge);
            if partition >= cartridge.partition_count()
                || segment.first > segment.last
                || segment.last >= self.end_of(partition).block
                || pending.len() >= MOST_SEGMENTS.into()
            {
                return Err(BAD_PARAMETER.into());
            }
            let spot = |block| cartridge.spot(Position { partition, block });
            pending.push((segment, spot(segment.first), spot(segment.last + 1)));
        }
        let mut here = self.cartridge.spot(self.head);
        self.access_order.clear();
        while let Some((nearest, _)) = (pending.iter().enumerate())
            .map(|(index, &(_, start, _))| (index, seek_seconds(&self.geometry, here, start)))
            .min_by(|a, b| a.1.total_cmp(&b.1))
        {
            let (segment, _, end) = pending.remove(nearest);
            self.access_order.push(segment);
            here = end;
        }
        Ok(list.len())
    }

    pub(super) fn receive_order(&mut self, request: &mut Request<'_>) -> Answer {
        if request.number(2, 4) != 0 {
            return Err(BAD_FIELD.into());
        }
        request.reply(&segment_list(&self.access_order), request.number(6, 4))
    }

    /// The wrap that is still being filled ends at the end of data.
    pub(super) fn wrap_ends(&mut self, request: &mut Request<'_>) -> Answer {
        let mut reply = vec![0; 4];
        for partition in 0..self.cartridge.partition_count() {
            let (lane, contents) = (self.cartridge.lane(partition), self.cartridge.partition(partition));
            for wrap in 0..lane.wraps {
                let last_byte = lane.bytes * u64::from(wrap + 1) / u64::from(lane.wraps) - 1;
                let last_block = contents.block_at_byte(last_byte);
                let mut entry = [0; 12];
                put(&mut entry, 0, 2, (lane.first_wrap + wrap).into());
                put(&mut entry, 2, 2, partition.into());
                put(&mut entry, 6, 6, last_block.unwrap_or(contents.end().blocks));
                reply.extend(entry);
                if last_block.is_none() {
                    break;
                }
            }
        }
        request.reply(&with_length(reply, 0, 2), request.number(6, 4))
    }
}
