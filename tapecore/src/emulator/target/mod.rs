//! The emulated drive.

mod loading;
mod logs;
mod memory;
mod modes;
mod motion;
mod mounted;
mod reservations;
mod security;
mod transfer;

use std::collections::VecDeque;
use std::sync::Arc;

pub(super) use loading::{Bay, Offered};
use mounted::Mounted;
use parking_lot::Mutex;

use super::clock::Clock;
use super::port::Emulated;
use super::request::{Answer, BAD_FIELD, POWER_ON, Request, UNSUPPORTED};
use super::{Activity, Controls, Device, DriveModel, LibraryConfig};
use crate::drive::Position;
use crate::scsi::Sense;
use crate::scsi::command::opcode;

const NO_CARTRIDGE: Sense = Sense::new(2, 0x3A, 0x00);
const HOSTS: usize = 2;

pub(super) struct Target {
    index: usize,
    serial: String,
    model: DriveModel,
    durable: bool,
    clock: Arc<Clock>,
    activity: Arc<Mutex<Activity>>,
    mounted: Option<Mounted>,
    /// A cartridge that is present but not threaded: its arrival, and what the drive says about it.
    resting: Option<(u64, Sense)>,
    pub bay: Bay,
    attentions: [VecDeque<Sense>; HOSTS],
    removal_prevented: bool,
    modes: modes::Modes,
    security: security::Security,
    reservations: reservations::Reservations,
    logs: logs::Logs,
}

pub(super) fn product_name(model: DriveModel) -> String {
    format!("LTO-{} VIRTUAL", model.media.generation())
}

impl Target {
    pub fn new(
        index: usize,
        serial: String,
        config: &LibraryConfig,
        controls: &Controls,
        bay: Bay,
        activity: Arc<Mutex<Activity>>,
    ) -> Self {
        let mut target = Self {
            index,
            serial,
            model: config.model,
            durable: config.durable,
            clock: Arc::clone(&controls.clock),
            activity,
            mounted: None,
            resting: None,
            bay,
            attentions: Default::default(),
            removal_prevented: false,
            modes: modes::Modes::default(),
            security: security::Security::default(),
            reservations: reservations::Reservations::default(),
            logs: logs::Logs::default(),
        };
        // A cartridge that a crash left in the drive is still threaded.
        target.notice_cartridge(false);
        target.reset();
        target
    }

    pub fn is_threaded(&self) -> bool {
        self.mounted.is_some()
    }

    /// Raises a unit attention for every host but `except`.
    fn announce(&mut self, sense: Sense, except: Option<usize>) {
        for (host, queue) in self.attentions.iter_mut().enumerate() {
            if Some(host) != except && !queue.contains(&sense) {
                queue.push_back(sense);
            }
        }
    }

    /// The cartridge, if it is ready.
    fn tape(&mut self) -> Result<&mut Mounted, Sense> {
        match &mut self.mounted {
            Some(mounted) => mounted.loading_sense().map_or(Ok(mounted), Err),
            None => Err(self.resting.map_or(NO_CARTRIDGE, |(_, sense)| sense)),
        }
    }

    fn dispatch(&mut self, request: &mut Request<'_>) -> Answer {
        match request.cdb[0] {
            opcode::TEST_UNIT_READY => Ok(self.tape().map(|_| 0)?),
            opcode::REQUEST_SENSE => request.reply(&Sense::new(0, 0, 0).to_bytes(), request.number(4, 1)),
            opcode::READ_BLOCK_LIMITS => request.reply(&[0, 0x80, 0, 0, 0, 1], 6),
            opcode::LOAD_UNLOAD if request.cdb[4] & 1 != 0 => self.load(),
            opcode::LOAD_UNLOAD => self.unload(),
            opcode::PREVENT_ALLOW => {
                self.removal_prevented = request.cdb[4] & 1 != 0;
                Ok(0)
            }
            opcode::READ => self.read(request),
            opcode::WRITE => self.write(request),
            opcode::WRITE_FILEMARKS => self.write_filemarks(request),
            opcode::ALLOW_OVERWRITE if self.model.configuration_extension => self.allow_overwrite(request),
            opcode::FORMAT_MEDIUM | opcode::SET_CAPACITY => self.format(request),
            opcode::REWIND => self.tape()?.rewind(),
            opcode::LOCATE => self.tape()?.locate(request),
            opcode::SPACE => self.tape()?.space(request),
            opcode::READ_POSITION => self.read_position(request),
            opcode::MAINTENANCE_IN | opcode::MAINTENANCE_OUT => self.maintenance(request),
            opcode::MODE_SENSE => self.mode_sense(request),
            opcode::MODE_SELECT => self.mode_select(request),
            opcode::REPORT_DENSITY => self.report_density(request),
            opcode::LOG_SENSE => self.log_sense(request),
            opcode::READ_ATTRIBUTE => self.tape()?.read_attributes(request),
            opcode::WRITE_ATTRIBUTE => self.tape()?.write_attributes(request),
            opcode::SECURITY_IN if self.model.encryption => self.security_in(request),
            opcode::SECURITY_OUT if self.model.encryption => self.security_out(request),
            opcode::RESERVE_IN if self.model.reservations => self.reserve_in(request),
            opcode::RESERVE_OUT if self.model.reservations => self.reserve_out(request),
            _ => Err(UNSUPPORTED.into()),
        }
    }

    fn maintenance(&mut self, request: &mut Request<'_>) -> Answer {
        let model = self.model;
        match (request.cdb[0], request.cdb[1]) {
            (opcode::MAINTENANCE_IN, 0x9D) if model.access_order => motion::order_limits(request),
            (opcode::MAINTENANCE_IN, 0x1D) if model.access_order => self.tape()?.receive_order(request),
            (opcode::MAINTENANCE_OUT, 0x1D) if model.access_order => self.tape()?.generate_order(request),
            (opcode::MAINTENANCE_IN, 0x1F) if model.wrap_ends && request.cdb[2] == 0x45 => {
                self.tape()?.wrap_ends(request)
            }
            _ => Err(BAD_FIELD.into()),
        }
    }

    /// A file that failed is in an unknown state, so it is opened afresh at the next command.
    fn let_go_if_broken(&mut self) {
        if self.mounted.as_ref().is_some_and(|mounted| mounted.broken) {
            self.mounted = None;
        }
    }
}

impl Emulated for Target {
    fn device(&self) -> Device {
        Device::Drive(self.index)
    }

    fn prepare(&mut self, _request: &Request<'_>) -> (Option<String>, Option<Position>) {
        self.notice_cartridge(true);
        self.mounted.as_ref().map(|mounted| (mounted.name(), mounted.head)).unzip()
    }

    fn answer(&mut self, request: &mut Request<'_>) -> Answer {
        if request.cdb[0] == opcode::INQUIRY {
            return request.inquiry(1, &product_name(self.model), &self.serial);
        }
        if let Some(attention) = self.attentions[request.host].pop_front() {
            return Err(attention.into());
        }
        self.reservations.admit(request)?;
        let answer = self.dispatch(request);
        self.let_go_if_broken();
        answer
    }

    fn reset(&mut self) {
        self.drop_buffer(0, false);
        if let Some(mounted) = &mut self.mounted {
            mounted.jump_to(Position { partition: 0, block: 0 });
        }
        self.removal_prevented = false;
        self.modes = modes::Modes::default();
        self.security.clear();
        self.attentions = Default::default();
        self.announce(POWER_ON, None);
    }

    fn drop_buffer(&mut self, keep: u64, torn: bool) {
        if let Some(mounted) = &mut self.mounted {
            mounted.drop_buffer(keep, torn);
        }
        self.let_go_if_broken();
    }

    fn raise_alert(&mut self, flag: u8) {
        self.logs.raise(flag);
    }

    fn wait_until_ready(&mut self) -> bool {
        let ready_at = self.mounted.as_ref().and_then(|mounted| mounted.ready_at);
        ready_at.inspect(|&ready_at| self.clock.wait_until(ready_at)).is_some()
    }
}
