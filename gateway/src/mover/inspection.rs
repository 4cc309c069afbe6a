//! Lending a drive, with a given cartridge in it, to work that only reads.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tapecore::drive::Tape;
use tokio::sync::oneshot;

use super::Mover;

const LOOK_AGAIN: Duration = Duration::from_millis(500);

type Work = Box<dyn FnOnce(Result<&mut dyn Tape, String>) + Send>;

/// Waits on the board for its cartridge to be loaded.
#[derive(Clone)]
pub(super) struct Inspection {
    pub(super) barcode: String,
    work: Arc<Mutex<Option<Work>>>,
}

#[derive(Debug, thiserror::Error)]
#[error("cartridge {barcode} cannot be read: {cause}")]
pub struct Unreadable {
    pub(crate) barcode: String,
    pub(crate) cause: String,
}

impl Inspection {
    pub(super) fn is_wanted(&self) -> bool {
        self.work.lock().is_some()
    }

    /// With the drive, or with why the cartridge could not be loaded.
    pub(super) fn run(&self, tape: Result<&mut dyn Tape, String>) {
        let work = self.work.lock().take();
        if let Some(work) = work {
            work(tape);
        }
    }
}

impl Mover {
    /// Runs `work` on a drive's thread. It has the urgency of a standard restore, and keeps the drive until it returns.
    pub(crate) async fn inspect<T: Send + 'static, E: ToString>(
        &self,
        barcode: &str,
        work: impl FnOnce(&mut dyn Tape) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Unreadable> {
        let (board, (reply, mut answer)) = (&self.context.board, oneshot::channel());
        let work: Work =
            Box::new(|tape| drop(reply.send(tape.and_then(|tape| work(tape).map_err(|it| it.to_string())))));
        let inspection = Inspection { barcode: barcode.to_owned(), work: Arc::new(Mutex::new(Some(work))) };
        board.lock().inspections.push(inspection.clone());
        board.wake();
        let outcome = loop {
            if board.stopping().is_cancelled() {
                inspection.run(Err("the server is stopping".into()));
            } else if let Err(cause) = board.reach(barcode) {
                inspection.run(Err(cause.to_string()));
            }
            if let Ok(answered) = tokio::time::timeout(LOOK_AGAIN, &mut answer).await {
                break answered.unwrap_or_else(|_| Err("the drive's thread failed".into()));
            }
        };
        board.lock().inspections.retain(Inspection::is_wanted);
        outcome.map_err(|cause| Unreadable { barcode: barcode.to_owned(), cause })
    }
}
