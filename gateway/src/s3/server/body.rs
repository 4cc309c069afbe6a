//! A request body that gives up on a slow client, and tells whether it was read to its end.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};

/// A client earns its time-out anew with this much data, so that a byte now and then does not hold a connection.
const PROGRESS_BYTES: usize = 1024;

#[derive(Debug, thiserror::Error)]
#[error("the request's body arrived too slowly")]
pub struct TooSlow;

pub struct RequestBody {
    incoming: Incoming,
    was_read: Arc<AtomicBool>,
    idle: Duration,
    /// Only the time spent waiting for the client counts against this, not the time that the handler takes.
    patience: Duration,
    bytes_since_progress: usize,
    waiting: Option<Pin<Box<Sleep>>>,
}

impl RequestBody {
    pub fn new(incoming: Incoming, idle: Duration) -> (Self, impl Fn() -> bool) {
        let was_read = Arc::new(AtomicBool::new(false));
        let body =
            Self { incoming, was_read: was_read.clone(), idle, patience: idle, bytes_since_progress: 0, waiting: None };
        (body, move || was_read.load(Ordering::Relaxed))
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = axum::BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let this = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut this.incoming).poll_frame(cx)? else {
            ready!(this.waiting.get_or_insert_with(|| Box::pin(sleep(this.patience))).as_mut().poll(cx));
            return Poll::Ready(Some(Err(TooSlow.into())));
        };
        if let Some(waiting) = this.waiting.take() {
            this.patience = waiting.deadline().saturating_duration_since(Instant::now());
        }
        this.bytes_since_progress += frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len);
        if this.bytes_since_progress >= PROGRESS_BYTES {
            (this.bytes_since_progress, this.patience) = (0, this.idle);
        }
        if frame.is_none() || this.incoming.is_end_stream() {
            this.was_read.store(true, Ordering::Relaxed);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}
