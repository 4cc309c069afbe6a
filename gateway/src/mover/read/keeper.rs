//! The reader that is never expelled: it moves a session's chunks from the ring to the cache.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Recalls, Session};

/// How long a short run may wait for more, so that a slow drive does not make a file of every chunk.
const LINGER: Duration = Duration::from_secs(1);

pub(super) async fn keep(session: Arc<Session>, recalls: Recalls) {
    let mut changes = session.watch();
    let (mut deadline, stream) = (None, recalls.cache().stream());
    loop {
        let Some(run) = session.ring.unkept(recalls.run_bytes()) else {
            stream.rest();
            if session.retire_keeper() {
                return;
            }
            if session.ring.unkept(0).is_none() {
                changes.changed().await.ok();
            }
            continue;
        };
        let due = *deadline.get_or_insert_with(|| Instant::now() + LINGER);
        if run.ripe {
            while let Some(wait) = stream.turn() {
                tokio::time::sleep(wait).await;
            }
            stream.begin(run.blocks.iter().map(|block| block.len() as u64).sum());
        } else {
            // The ring has room, so no drive waits for this.
            stream.rest();
            if session.is_producing() && tokio::time::timeout_at(due, changes.changed()).await.is_ok() {
                continue;
            }
        }
        deadline = None;

        let kept = recalls.cache().keep_recalled(session.blob, run.offset, run.blocks.clone()).await;
        if let Err(error) = &kept
            && !session.is_uncached()
        {
            tracing::warn!(blob = %session.blob, %error, "recalled data cannot be cached, and is served from memory");
        }
        session.note_kept(kept.map_err(Into::into));
        session.ring.mark_kept(&run);
        session.announce();
    }
}
