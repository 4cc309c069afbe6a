//! What the driver does about each condition that a drive can report.
//!
//! The driver counts objects itself, so it always knows where the head should be. Whatever can put that count or
//! the drive's buffer in doubt marks the head as lost, and from then on nothing is read or written until a locate
//! has proved a position again.

use std::time::Instant;

use super::{Cause, Drive, DriveError, Position};
use crate::scsi::command::{Command, opcode};
use crate::scsi::exchange::{Outcome, exchange};
use crate::scsi::{Data, Sense, SenseKey, TransportError};

/// Attentions queue up, so one command can meet several.
const MOST_ATTENTIONS: u32 = 16;
/// How often a command is sent when the link keeps losing its answer.
pub(super) const LINK_ATTEMPTS: u32 = 3;
const MEMORY_ATTEMPTS: u32 = 100;
const MEMORY_PAUSE: std::time::Duration = std::time::Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Head {
    /// No cartridge is in use, so there is nothing to lose.
    Unloaded,
    /// Not known, but nothing is in doubt: the drive's word will do.
    Unasked,
    At(Position),
    Lost,
}

pub(super) struct Done {
    pub transferred: usize,
    /// Sense that came with success: a filemark, a short block, an early warning.
    pub note: Option<Sense>,
}

pub(super) enum Failure {
    /// Its meaning depends on the command.
    Sense(Sense),
    /// The command may or may not have run.
    Unknown(TransportError),
    Fatal(DriveError),
}

impl From<DriveError> for Failure {
    fn from(error: DriveError) -> Self {
        Self::Fatal(error)
    }
}

/// Counts the tries of one command whose outcome was unknown.
#[derive(Default)]
pub(super) struct Attempts {
    link: u32,
    memory: u32,
}

impl Drive {
    /// Sends a command, and again only where the drive says that it did not run.
    pub(super) fn send(&mut self, command: &Command, mut data: Data<'_>) -> Result<Done, Failure> {
        if let Some(loss) = self.unreported.take() {
            return Err(loss.into());
        }
        for _ in 0..MOST_ATTENTIONS {
            self.refresh_settings(command)?;
            let (timeout, started) = (self.timeouts.of(command.opcode()), Instant::now());
            let outcome = exchange(self.transport.as_mut(), command, data.reborrow(), timeout, self.patience);
            self.health.spent(command.opcode(), started.elapsed());
            match outcome {
                Outcome::Good(transferred) => return Ok(Done { transferred, note: None }),
                Outcome::Check(sense, _) if sense.deferred && sense.key.0 > SenseKey::RECOVERED.0 => {
                    return Err(self.lose(DriveError::PositionLost(Cause::sensed(command, sense))).into());
                }
                // An earlier write succeeded after all, but this command still did not run.
                Outcome::Check(sense, _) if sense.deferred => self.health.note(sense),
                Outcome::Check(sense, _) if sense.key == SenseKey::UNIT_ATTENTION => self.attend(command, sense)?,
                Outcome::Check(sense, transferred) => return self.sort_sense(sense, transferred),
                Outcome::Conflict => {
                    let cause = format!("{command} met a reservation conflict");
                    return Err(self.lose(DriveError::Reserved(cause.into())).into());
                }
                Outcome::Failed(error @ (TransportError::Gone(_) | TransportError::NotSent(_))) => {
                    return Err(self.lose(DriveError::Hardware(format!("{command}: {error}").into())).into());
                }
                Outcome::Failed(error) => return Err(Failure::Unknown(error)),
            }
        }
        Err(self.lose(DriveError::Hardware(format!("{command} met nothing but unit attentions").into())).into())
    }

    fn sort_sense(&mut self, sense: Sense, transferred: usize) -> Result<Done, Failure> {
        match sense.key {
            SenseKey::NO_SENSE | SenseKey::RECOVERED => {
                self.health.note(sense);
                Ok(Done { transferred, note: Some(sense) })
            }
            SenseKey::ABORTED => Err(Failure::Unknown(TransportError::Link(sense.to_string()))),
            _ => Err(Failure::Sense(sense)),
        }
    }

    /// Takes a unit attention in. `Ok` means that the command may go again.
    fn attend(&mut self, command: &Command, sense: Sense) -> Result<(), DriveError> {
        let cause = Cause::sensed(command, sense);
        match (sense.asc, sense.ascq) {
            (0x2A, 0x03..=0x05) if self.reservation_key.take().is_some() => {
                return Err(self.lose(DriveError::Reserved(cause)));
            }
            (0x2A, 0x03..=0x05) => {}
            (0x2A | 0x3F, _) => self.distrust_settings(),
            // A notice that a failure is predicted, or a log is full. The flags are in the next poll.
            (0x5D | 0x5B | 0x0B, _) => {}
            _ => {
                self.distrust_settings();
                if self.head != Head::Unloaded {
                    return Err(self.lose(DriveError::PositionLost(cause)));
                }
            }
        }
        Ok(())
    }

    /// Voids the position and everything since the last flush.
    pub(super) fn lose(&mut self, error: DriveError) -> DriveError {
        if self.head != Head::Unloaded {
            self.head = Head::Lost;
        }
        self.unflushed = false;
        error
    }

    /// The error for a failure that the command's own code has no answer to.
    pub(super) fn explain(&mut self, command: &Command, failure: Failure) -> DriveError {
        let sense = match failure {
            Failure::Fatal(error) => return error,
            Failure::Unknown(error) => {
                return self.lose(DriveError::Hardware(format!("{command} keeps failing: {error}").into()));
            }
            Failure::Sense(sense) => sense,
        };
        let cause = Cause::sensed(command, sense);
        let error = match sense.code() {
            _ if sense.is_becoming_ready() => DriveError::Hardware(cause),
            (5, 0x30, _) => return DriveError::Unusable(cause),
            (5, ..) => return DriveError::Refused(cause),
            (7, 0x27, _) | (7, 0x30, 0x05) => return DriveError::WriteProtected,
            (7, 0x74, _) => return DriveError::Refused(cause),
            (7, 0x30, 0x0C) | (7, 0x5A, 0x02) => DriveError::PositionLost(cause),
            (_, 0x30, _) | (3, 0x31, _) | (_, 0x52, _) | (_, 0x53, 0x00) => DriveError::Unusable(cause),
            (7, ..) => return DriveError::WriteProtected,
            (2, 0x3A, _) | (2, 0x04, 0x02) => DriveError::NoCartridge,
            (3 | 8, 0x14, 0x03) => DriveError::MissingEndOfData,
            (3 | 8, ..) => DriveError::Medium(cause),
            (0xD, ..) => DriveError::EndOfTape,
            _ => DriveError::Hardware(cause),
        };
        // Trouble with the cartridge's memory or a log says nothing about the head, unless writes are at stake.
        let moves_tape = matches!(
            command.opcode(),
            opcode::READ | opcode::WRITE | opcode::WRITE_FILEMARKS | opcode::LOCATE | opcode::SPACE | opcode::REWIND
        );
        if moves_tape || self.unflushed || sense.key != SenseKey::MEDIUM { self.lose(error) } else { error }
    }

    /// Decides whether a command with an unknown outcome gets another try, after waiting for memory if that is short.
    pub(super) fn allow_retry(
        &mut self,
        command: &Command,
        error: TransportError,
        attempts: &mut Attempts,
    ) -> Result<(), DriveError> {
        tracing::warn!(drive = ?self.identity.serial, %command, %error, "a command's outcome is unknown");
        if error == TransportError::OutOfMemory {
            attempts.memory += 1;
            self.transport.pause(MEMORY_PAUSE);
        } else {
            attempts.link += 1;
        }
        if attempts.link >= LINK_ATTEMPTS || attempts.memory >= MEMORY_ATTEMPTS {
            return Err(self.explain(command, Failure::Unknown(error)));
        }
        Ok(())
    }

    /// Sends a command that does no harm if it runs twice.
    pub(super) fn send_repeatable(&mut self, command: &Command, mut data: Data<'_>) -> Result<Done, Failure> {
        let mut attempts = Attempts::default();
        loop {
            match self.send(command, data.reborrow()) {
                Err(Failure::Unknown(error)) => self.allow_retry(command, error, &mut attempts)?,
                answer => return answer,
            }
        }
    }

    /// Runs a repeatable command that must succeed, and gives the bytes transferred.
    pub(super) fn run(&mut self, command: &Command, data: Data<'_>) -> Result<usize, DriveError> {
        match self.send_repeatable(command, data) {
            Ok(done) => Ok(done.transferred),
            Err(failure) => Err(self.explain(command, failure)),
        }
    }

    pub(crate) fn query(&mut self, command: &Command, allocation: usize) -> Result<Vec<u8>, DriveError> {
        let mut reply = vec![0; allocation];
        let transferred = self.run(command, Data::In(&mut reply))?;
        reply.truncate(transferred);
        Ok(reply)
    }

    /// Runs a query whose caller may well ignore a failure, so that a loss which it meets is reported again.
    pub(super) fn aside<T>(&mut self, ask: impl FnOnce(&mut Self) -> Result<T, DriveError>) -> Result<T, DriveError> {
        let was_lost = self.head == Head::Lost && self.unreported.is_none();
        let result = ask(self);
        if let Err(error) = &result
            && self.head == Head::Lost
            && !was_lost
        {
            self.unreported = Some(error.clone());
        }
        result
    }
}
