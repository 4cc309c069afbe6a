//! The transport to an emulated device, where injected faults take effect.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::controls::no_power;
use super::fault::Occasion;
use super::request::{Answer, INTERNAL_FAILURE, Request, Stop};
use super::{Controls, Device, Effect};
use crate::drive::Position;
use crate::scsi::command::opcode;
use crate::scsi::{BoxedTransport, Completion, Data, Sense, Transport, TransportError, status};

/// The longest record, and a checksum.
pub(super) const MAX_TRANSFER_BYTES: usize = (8 << 20) + 4;

/// A drive or a robot.
pub(super) trait Emulated: Send + 'static {
    fn device(&self) -> Device;
    /// Catches up with the world, and names the cartridge and the position that `request` concerns.
    fn prepare(&mut self, request: &Request<'_>) -> (Option<String>, Option<Position>);
    fn answer(&mut self, request: &mut Request<'_>) -> Answer;
    fn reset(&mut self);
    /// Loses all but the first `keep` unflushed objects. With `torn`, no end-of-data mark follows those.
    fn drop_buffer(&mut self, _keep: u64, _torn: bool) {}
    fn raise_alert(&mut self, _flag: u8) {}
    /// Waits for whatever keeps the device from being ready. False if nothing does.
    fn wait_until_ready(&mut self) -> bool {
        false
    }
}

/// A device, and how many power cuts it has noticed.
pub(super) struct Powered<T> {
    pub device: T,
    power_cuts: u64,
}

pub(super) type Shared<T> = Arc<Mutex<Powered<T>>>;

pub(super) fn share<T>(device: T) -> Shared<T> {
    Arc::new(Mutex::new(Powered { device, power_cuts: 0 }))
}

struct Port<T> {
    target: Shared<T>,
    controls: Controls,
    host: usize,
}

pub(super) fn connect<T: Emulated>(target: &Shared<T>, controls: &Controls, host: usize) -> BoxedTransport {
    Box::new(Port { target: Arc::clone(target), controls: controls.clone(), host })
}

impl<T: Emulated> Transport for Port<T> {
    fn execute(&mut self, cdb: &[u8], data: Data<'_>, _timeout: Duration) -> Result<Completion, TransportError> {
        if !(6..=16).contains(&cdb.len()) || data.size() > MAX_TRANSFER_BYTES {
            return Err(TransportError::NotSent("the command or its data has an impossible length".to_owned()));
        }
        let mut request = Request { cdb: [0; 16], data, host: self.host, corrupt_data: false };
        request.cdb[..cdb.len()].copy_from_slice(cdb);

        let mut powered = self.target.lock();
        let power_cuts = self.controls.power_cuts()?;
        if std::mem::replace(&mut powered.power_cuts, power_cuts) != power_cuts {
            powered.device.reset();
        }
        let target = &mut powered.device;
        let (barcode, head) = target.prepare(&request);
        let occasion = Occasion { device: target.device(), opcode: cdb[0], barcode: barcode.as_deref(), head };
        match self.controls.admit(&occasion, cdb) {
            None => Ok(complete(target.answer(&mut request))),
            Some(effect) => suffer(target, &self.controls, effect, request),
        }
    }

    fn max_transfer_bytes(&self) -> usize {
        MAX_TRANSFER_BYTES
    }

    fn pause(&mut self, duration: Duration) {
        if !self.target.lock().device.wait_until_ready() {
            self.controls.clock.spend(duration.as_secs_f64());
        }
    }
}

fn complete(answer: Answer) -> Completion {
    let (status, sense, transferred) = match answer {
        Ok(transferred) => (status::GOOD, Vec::new(), transferred),
        Err(Stop::Sense(sense, transferred)) => (status::CHECK_CONDITION, sense.to_bytes(), transferred),
        Err(Stop::Conflict) => (status::RESERVATION_CONFLICT, Vec::new(), 0),
    };
    Completion { status, sense, transferred }
}

fn suffer(
    target: &mut impl Emulated,
    controls: &Controls,
    effect: Effect,
    mut request: Request<'_>,
) -> Result<Completion, TransportError> {
    let is_robot = target.device() == Device::Changer;
    let answer = match effect {
        Effect::Medium | Effect::Hardware | Effect::Deferred if is_robot => Err(Sense::new(4, 0x15, 0x01).into()),
        Effect::Medium => Err(medium_error(target, request.cdb[0]).into()),
        Effect::Hardware => {
            target.drop_buffer(0, false);
            target.raise_alert(31);
            Err(INTERNAL_FAILURE.into())
        }
        Effect::Deferred => Err(Sense { deferred: true, ..medium_error(target, opcode::WRITE) }.into()),
        Effect::Reset => {
            target.reset();
            target.answer(&mut request)
        }
        Effect::PowerCut { keep, torn } => {
            target.drop_buffer(keep, torn);
            controls.cut_power();
            return Err(no_power());
        }
        Effect::Sense(key @ (0 | 1), asc, ascq) => target
            .answer(&mut request)
            .and_then(|transferred| Err(Stop::Sense(Sense::new(key, asc, ascq), transferred))),
        Effect::Sense(key, asc, ascq) => Err(Sense::new(key, asc, ascq).into()),
        Effect::Status(status) => return Ok(Completion { status, sense: Vec::new(), transferred: 0 }),
        Effect::LinkLost { ran } | Effect::OutOfMemory { ran } => {
            if ran {
                let _ = target.answer(&mut request);
            }
            return Err(match effect {
                Effect::OutOfMemory { .. } => TransportError::OutOfMemory,
                _ => TransportError::Link("an injected fault".to_owned()),
            });
        }
        Effect::Twice => target.answer(&mut request).and_then(|_| target.answer(&mut request)),
        Effect::CorruptLink => corrupt_link(target, request),
        Effect::CorruptData => target.answer(&mut Request { corrupt_data: true, ..request }),
        Effect::Alert(flag) => {
            target.raise_alert(flag);
            target.answer(&mut request)
        }
    };
    Ok(complete(answer))
}

fn medium_error(target: &mut impl Emulated, code: u8) -> Sense {
    target.raise_alert(3);
    match code {
        opcode::WRITE | opcode::WRITE_FILEMARKS | opcode::FORMAT_MEDIUM => {
            target.drop_buffer(0, false);
            target.raise_alert(6);
            Sense::new(3, 0x0C, 0x00)
        }
        opcode::READ => {
            target.raise_alert(5);
            Sense::new(3, 0x11, 0x00)
        }
        opcode::READ_ATTRIBUTE => Sense::new(3, 0x11, 0x12),
        opcode::WRITE_ATTRIBUTE => Sense::new(3, 0x0C, 0x0B),
        opcode::LOAD_UNLOAD | opcode::TEST_UNIT_READY => Sense::new(3, 0x53, 0x00),
        _ => Sense::new(3, 0x14, 0x00),
    }
}

fn corrupt_link(target: &mut impl Emulated, mut request: Request<'_>) -> Answer {
    let flip = |bytes: &mut [u8]| bytes.iter_mut().take(1).for_each(|byte| *byte ^= 1);
    if let Data::Out(bytes) = request.data {
        let mut corrupted = bytes.to_vec();
        flip(&mut corrupted);
        return target.answer(&mut Request { data: Data::Out(&corrupted), ..request });
    }
    let answer = target.answer(&mut request);
    if let Data::In(buffer) = request.data {
        flip(buffer);
    }
    answer
}
