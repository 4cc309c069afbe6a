use std::time::Duration;

use super::{ChangerError, Element, ElementAddress, Inventory};
use crate::drive::Cause;
use crate::scsi::command::{Command, opcode};
use crate::scsi::exchange::{Outcome, exchange};
use crate::scsi::reply::{DeviceKind, ElementKind, ElementLayout, ElementRange, Identity, identify, parse_elements};
use crate::scsi::{BoxedTransport, Data, Sense, SenseKey, TransportError};

const QUERY_TIMEOUT: Duration = Duration::from_secs(300);
/// Also how long a library may be busy after its door has closed.
const INVENTORY_TIMEOUT: Duration = Duration::from_secs(1800);
/// Some libraries end a move only once the drive is ready, and a new LTO-9 cartridge takes two hours.
const MOVE_TIMEOUT: Duration = Duration::from_secs(9000);
/// Some libraries fail on more elements or bytes than this at once.
const ELEMENTS_AT_ONCE: u16 = 500;
const REPLY_BYTES: usize = 0xFFFF;

/// One library's robot.
pub struct Changer {
    link: Link,
    identity: Identity,
    picker: u16,
}

struct Link(BoxedTransport);

impl Changer {
    pub fn open(transport: BoxedTransport) -> Result<Self, ChangerError> {
        let mut link = Link(transport);
        let identity = identify(|page| match link.query(&Command::inquiry(page, 252), 252) {
            Err(ChangerError::Refused(_)) => Ok(None),
            reply => reply.map(Some),
        })?;
        if identity.kind != DeviceKind::Changer {
            let cause = format!("{} {} is not a changer", identity.vendor, identity.product);
            return Err(ChangerError::Refused(cause.into()));
        }
        let picker = link.layout()?.pickers.first;
        Ok(Self { link, identity, picker })
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// What the library believes that it holds. The robot does not move.
    pub fn inventory(&mut self) -> Result<Inventory, ChangerError> {
        let layout = self.link.layout()?;
        let mut inventory = Inventory {
            slots: self.elements(ElementKind::Slot, layout.slots, false)?,
            mail_slots: self.elements(ElementKind::MailSlot, layout.mail_slots, false)?,
            drives: self.elements(ElementKind::Drive, layout.drives, false)?,
            pickers: self.optional_elements(ElementKind::Picker, layout.pickers, false)?,
        };
        for identified in self.optional_elements(ElementKind::Drive, layout.drives, true)? {
            if let Some(drive) = inventory.drives.iter_mut().find(|drive| drive.address == identified.address) {
                drive.serial = identified.serial;
            }
        }
        Ok(inventory)
    }

    /// Has the robot look at every slot, which can take many minutes.
    pub fn rescan(&mut self) -> Result<(), ChangerError> {
        self.link.run(&Command::initialize_element_status(), Data::None, INVENTORY_TIMEOUT).map(drop)
    }

    /// A drive must have ejected its cartridge first, and is not yet ready when a move into it ends.
    pub fn move_cartridge(&mut self, from: ElementAddress, to: ElementAddress) -> Result<(), ChangerError> {
        self.link.run(&Command::move_medium(self.picker, from.0, to.0), Data::None, MOVE_TIMEOUT).map(drop)
    }

    fn optional_elements(
        &mut self,
        kind: ElementKind,
        range: ElementRange,
        identifiers: bool,
    ) -> Result<Vec<Element>, ChangerError> {
        match self.elements(kind, range, identifiers) {
            Err(ChangerError::Refused(_)) => Ok(Vec::new()),
            result => result,
        }
    }

    fn elements(
        &mut self,
        kind: ElementKind,
        range: ElementRange,
        identifiers: bool,
    ) -> Result<Vec<Element>, ChangerError> {
        let allocation = REPLY_BYTES.min(self.link.0.max_transfer_bytes());
        let mut elements: Vec<Element> = Vec::new();
        let mut next = Some(range.first);
        while let Some(first) = next
            && elements.len() < usize::from(range.count)
        {
            let count = (range.count - elements.len() as u16).min(ELEMENTS_AT_ONCE);
            let command = Command::read_element_status(kind as u8, first, count, identifiers, allocation);
            let mut batch = parse_elements(&self.link.query(&command, allocation)?, kind)?;
            // Some libraries ignore the range that was asked for.
            batch.retain(|element| element.address.0 >= first);
            batch.sort_by_key(|element| element.address);
            batch.dedup_by_key(|element| element.address);
            next = batch.last().and_then(|last| last.address.0.checked_add(1));
            elements.append(&mut batch);
        }
        elements.truncate(range.count.into());
        Ok(elements)
    }
}

impl Link {
    fn layout(&mut self) -> Result<ElementLayout, ChangerError> {
        Ok(ElementLayout::parse(&self.query(&Command::mode_sense_short(0x1D, 252), 252)?)?)
    }

    fn query(&mut self, command: &Command, allocation: usize) -> Result<Vec<u8>, ChangerError> {
        let mut reply = vec![0; allocation];
        let transferred = self.run(command, Data::In(&mut reply), QUERY_TIMEOUT)?;
        reply.truncate(transferred);
        Ok(reply)
    }

    fn run(&mut self, command: &Command, mut data: Data<'_>, timeout: Duration) -> Result<usize, ChangerError> {
        let is_move = command.opcode() == opcode::MOVE_MEDIUM;
        let mut last = Cause::from("no attempt was made");
        for _ in 0..8 {
            last = match exchange(self.0.as_mut(), command, data.reborrow(), timeout, INVENTORY_TIMEOUT) {
                Outcome::Good(transferred) => return Ok(transferred),
                Outcome::Check(sense, transferred) => match sense.key {
                    SenseKey::NO_SENSE | SenseKey::RECOVERED if !sense.deferred => return Ok(transferred),
                    // Someone has had a hand in the library, and the source may now hold another cartridge.
                    SenseKey::UNIT_ATTENTION if is_move && sense.asc == 0x28 => {
                        return Err(ChangerError::Stale(Cause::sensed(command, sense)));
                    }
                    SenseKey::UNIT_ATTENTION => Cause::sensed(command, sense),
                    SenseKey::ABORTED if !is_move => Cause::sensed(command, sense),
                    _ => return Err(explain(command, sense)),
                },
                Outcome::Conflict => {
                    return Err(ChangerError::NeedsOperator("another host has reserved the changer".into()));
                }
                Outcome::Failed(error @ (TransportError::Link(_) | TransportError::OutOfMemory)) if !is_move => {
                    format!("{command}: {error}").into()
                }
                Outcome::Failed(error) => return Err(ChangerError::Failed(format!("{command}: {error}").into())),
            };
        }
        Err(ChangerError::Failed(last))
    }
}

fn explain(command: &Command, sense: Sense) -> ChangerError {
    let cause = Cause::sensed(command, sense);
    match sense.code() {
        (5, 0x3B, 0x0D | 0x0E) | (5, 0x21, 0x01) => ChangerError::Stale(cause),
        (5, 0x3B, 0x90) | (5, 0x53, 0x02 | 0x03) => ChangerError::NotEjected(cause),
        (2, ..) | (5, 0x3B, 0x11 | 0x12) => ChangerError::NeedsOperator(cause),
        (5, ..) => ChangerError::Refused(cause),
        _ => ChangerError::Failed(cause),
    }
}
