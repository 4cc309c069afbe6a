//! Persistent reservations for exclusive access. They survive a reset.

use super::{HOSTS, Target};
use crate::emulator::request::{Answer, BAD_FIELD, Request, Stop, with_length};
use crate::scsi::Sense;
use crate::scsi::command::{opcode, put};

const EXCLUSIVE_ACCESS: u8 = 3;

#[derive(Debug, Default)]
pub(super) struct Reservations {
    /// Zero for a host that has not registered.
    keys: [u64; HOSTS],
    holder: Option<usize>,
}

impl Reservations {
    pub fn admit(&self, request: &Request<'_>) -> Result<(), Stop> {
        let open_to_all = matches!(
            request.cdb[0],
            opcode::TEST_UNIT_READY
                | opcode::REQUEST_SENSE
                | opcode::READ_BLOCK_LIMITS
                | opcode::LOG_SENSE
                | opcode::REPORT_DENSITY
                | opcode::RESERVE_IN
                | opcode::RESERVE_OUT
        );
        if open_to_all || self.holder.is_none_or(|holder| holder == request.host) {
            Ok(())
        } else {
            Err(Stop::Conflict)
        }
    }
}

impl Target {
    pub(super) fn reserve_in(&mut self, request: &mut Request<'_>) -> Answer {
        if request.cdb[1] != 1 {
            return Err(BAD_FIELD.into());
        }
        let mut reply = vec![0; 8];
        if let Some(holder) = self.reservations.holder {
            reply.resize(24, 0);
            put(&mut reply, 8, 8, self.reservations.keys[holder]);
            reply[21] = EXCLUSIVE_ACCESS;
        }
        request.reply(&with_length(reply, 4, 4), request.number(7, 2))
    }

    pub(super) fn reserve_out(&mut self, request: &Request<'_>) -> Answer {
        let parameters = request.parameters(request.number(5, 4))?;
        let (own_key, other_key) = (parameters.number(0, 8)?, parameters.number(8, 8)?);
        let (host, other_host) = (request.host, 1 - request.host);
        let Reservations { keys, holder } = &mut self.reservations;
        match request.cdb[1] {
            6 => {
                keys[host] = other_key;
                holder.take_if(|holder| *holder == host && other_key == 0);
            }
            _ if own_key == 0 || keys[host] != own_key => return Err(Stop::Conflict),
            _ if request.cdb[2] != EXCLUSIVE_ACCESS => return Err(BAD_FIELD.into()),
            1 if *holder == Some(other_host) => return Err(Stop::Conflict),
            1 => *holder = Some(host),
            2 => *holder = holder.filter(|&holder| holder != host),
            4 | 5 if other_key != 0 && keys[other_host] == other_key => {
                keys[other_host] = 0;
                *holder = holder.map(|_| host);
                self.announce(Sense::new(6, 0x2A, 0x05), Some(host));
            }
            4 | 5 => return Err(Stop::Conflict),
            _ => return Err(BAD_FIELD.into()),
        }
        Ok(24)
    }
}
