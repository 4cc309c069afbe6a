//! One command's round trip, with the handling that drives and changers share.

use std::time::Duration;

use super::command::Command;
use super::{Data, Sense, Transport, TransportError, status};

pub(crate) const POLL_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) enum Outcome {
    /// With the bytes transferred.
    Good(usize),
    Check(Sense, usize),
    Conflict,
    Failed(TransportError),
}

/// Sends `command`, and again for up to `patience` while the device says that it has not started on it.
pub(crate) fn exchange(
    transport: &mut dyn Transport,
    command: &Command,
    mut data: Data<'_>,
    timeout: Duration,
    patience: Duration,
) -> Outcome {
    let mut waited = Duration::ZERO;
    loop {
        let completion = match transport.execute(command.bytes(), data.reborrow(), timeout) {
            Ok(completion) => completion,
            Err(error) => return Outcome::Failed(error),
        };
        let transferred = completion.transferred.min(data.size());
        let when_out_of_patience = match completion.status {
            status::GOOD => return Outcome::Good(transferred),
            status::RESERVATION_CONFLICT => return Outcome::Conflict,
            status::BUSY | status::QUEUE_FULL => {
                Outcome::Failed(TransportError::NotSent(format!("the device was busy for {} s", waited.as_secs())))
            }
            status::CHECK_CONDITION => match Sense::parse(&completion.sense) {
                Ok(sense) if sense.is_becoming_ready() && !sense.deferred => Outcome::Check(sense, 0),
                Ok(sense) => return Outcome::Check(sense, transferred),
                Err(error) => return Outcome::Failed(TransportError::Link(error.to_string())),
            },
            other => return Outcome::Failed(TransportError::Link(format!("unexpected status {other:02X}"))),
        };
        if waited >= patience {
            return when_out_of_patience;
        }
        transport.pause(POLL_INTERVAL);
        waited += POLL_INTERVAL;
    }
}
