//! The disk's time goes first to the drives that are nearest to stopping.
//!
//! Each stream between the cache and a drive has a deadline: when a drive at full speed would have used up what the
//! stream has moved. While any deadline is near, I/O whose own is not near waits. A client's is set by its size, so
//! clients slow down but never stop, and a small request does not wait at all.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// That of the fastest LTO drives. A stream to a slower one fills its buffer and rests, which clears its deadline.
const DRIVE_BYTES_PER_SECOND: f64 = 400e6;
/// What each client still gets while a drive is short of data.
const LEAST_CLIENT_BYTES_PER_SECOND: f64 = 8e6;
/// The most that a stream counts as being ahead.
const RUNWAY: Duration = Duration::from_millis(80);
const NEAR: Duration = Duration::from_millis(40);
const POLL: Duration = Duration::from_millis(2);

#[derive(Clone, Default)]
pub(super) struct Priority(Arc<Deadlines>);

#[derive(Default)]
struct Deadlines {
    of_streams: Mutex<HashMap<u64, Instant>>,
    streams_made: AtomicU64,
}

/// One drive's reading or writing of the cache.
pub(crate) struct Stream {
    priority: Priority,
    id: u64,
}

impl Priority {
    pub(super) fn stream(&self) -> Stream {
        Stream { priority: self.clone(), id: self.0.streams_made.fetch_add(1, Ordering::Relaxed) }
    }

    /// To be awaited before a client's bytes are read or written.
    pub(super) async fn give_way(&self, bytes: u64) {
        let deadline = client_deadline(Instant::now(), bytes);
        while self.must_wait(deadline, Instant::now()) {
            tokio::time::sleep(POLL).await;
        }
    }

    fn must_wait(&self, deadline: Instant, now: Instant) -> bool {
        deadline > now + NEAR + POLL && self.0.of_streams.lock().values().any(|other| *other < now + NEAR)
    }
}

fn client_deadline(now: Instant, bytes: u64) -> Instant {
    now + NEAR + Duration::from_secs_f64(bytes as f64 / LEAST_CLIENT_BYTES_PER_SECOND)
}

impl Stream {
    /// To be called before each stretch of I/O. Says how long to wait before asking again, if it is another's turn.
    pub(crate) fn turn(&self) -> Option<Duration> {
        self.must_wait(Instant::now()).then_some(POLL)
    }

    /// Moves the deadline on by the time that a drive takes over the bytes of the I/O which is beginning.
    pub(crate) fn begin(&self, bytes: u64) {
        self.advance(bytes, Instant::now());
    }

    /// It is waiting for its drive, so the disk is not what holds it up.
    pub(crate) fn rest(&self) {
        self.priority.0.of_streams.lock().remove(&self.id);
    }

    fn must_wait(&self, now: Instant) -> bool {
        let deadline = *self.priority.0.of_streams.lock().entry(self.id).or_insert(now + RUNWAY);
        self.priority.must_wait(deadline, now)
    }

    fn advance(&self, bytes: u64, now: Instant) {
        if let Some(deadline) = self.priority.0.of_streams.lock().get_mut(&self.id) {
            let gained = Duration::from_secs_f64(bytes as f64 / DRIVE_BYTES_PER_SECOND);
            // Time that was lost long ago cannot be made up, and is not held against the clients.
            let earliest = now.checked_sub(RUNWAY).unwrap_or(now);
            *deadline = (*deadline).clamp(earliest, now + RUNWAY) + gained;
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.rest();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEGABYTE: u64 = 1_000_000;

    /// Moves a megabyte in each of a hundred steps, and gives the time at their end.
    fn run(stream: &Stream, start: Instant, step: Duration) -> Instant {
        (0..100).fold(start, |now, _| {
            stream.must_wait(now);
            stream.advance(MEGABYTE, now);
            now + step
        })
    }

    #[test]
    fn clients_wait_only_while_a_drive_falls_behind_and_never_for_long() {
        let priority = Priority::default();
        let (stream, waits) = (priority.stream(), |bytes, now| priority.must_wait(client_deadline(now, bytes), now));
        let now = run(&stream, Instant::now(), Duration::from_millis(2));
        assert!(!waits(MEGABYTE, now));

        let now = run(&stream, now, Duration::from_millis(5));
        assert!(waits(MEGABYTE, now) && !waits(4096, now));
        assert!(!priority.must_wait(client_deadline(now, MEGABYTE), now + Duration::from_millis(125)));
        stream.rest();
        assert!(!waits(MEGABYTE, now));
    }

    #[test]
    fn a_drive_that_has_time_gives_way_to_one_that_has_none() {
        let priority = Priority::default();
        let (behind, ahead) = (priority.stream(), priority.stream());
        let now = run(&behind, Instant::now(), Duration::from_millis(5));
        assert!(ahead.must_wait(now) && !behind.must_wait(now));
        assert!(!ahead.must_wait(now + RUNWAY - NEAR));
    }
}
