//! Holds a response's header block open until its body begins, and grows one last header meanwhile.
//!
//! Clients give up on silence, but not on headers that keep coming. The padding follows every real header: a client
//! that is cut off before it has seen Content-Length saves an empty file and reports success. Interim responses (102,
//! 103) have the same effect on some clients, so none is ever used for waiting.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep};

const END_OF_HEAD: &[u8] = b"\r\n\r\n";
const PADDING_HEADER: &[u8] = b"\r\nx-tapewell-wait: .";
const USUAL_PACE: Duration = Duration::from_millis(250);
/// After this many bytes the pace halves, since some clients limit a header to 8 KiB.
const BYTES_AT_USUAL_PACE: usize = 1024;

/// In a response's extensions, asks for its headers to be held. It must have a Content-Length and a body.
#[derive(Debug, Clone, Copy)]
pub struct HoldHeaders;

#[derive(Clone, Default)]
pub struct Holder(Arc<Mutex<Option<oneshot::Sender<()>>>>);

impl Holder {
    /// Has the next head held. Must run in the connection's own task, where hyper flushes after each poll of the service.
    pub async fn hold_next(&self) {
        let (armed, done) = oneshot::channel();
        *self.0.lock() = Some(armed);
        let _ = done.await;
    }
}

enum State {
    Passing,
    /// Taking in the head that hyper writes.
    Collecting(Vec<u8>),
    Holding {
        next_byte: Pin<Box<Sleep>>,
        padded: usize,
    },
}

pub struct Holding<S> {
    stream: S,
    holder: Holder,
    state: State,
    /// Our own bytes, which go before anything more of hyper's.
    unwritten: Vec<u8>,
}

impl<S: AsyncWrite + Unpin> Holding<S> {
    pub fn new(stream: S) -> (Self, Holder) {
        let holder = Holder::default();
        (Self { stream, holder: holder.clone(), state: State::Passing, unwritten: Vec::new() }, holder)
    }

    /// Takes `data` up to the end of the head, if a head is being collected.
    fn collect(&mut self, data: &[u8]) -> Option<usize> {
        let State::Collecting(head) = &mut self.state else { return None };
        for (index, byte) in data.iter().enumerate() {
            head.push(*byte);
            if let Some(unfinished) = head.strip_suffix(END_OF_HEAD) {
                self.unwritten = [unfinished, PADDING_HEADER].concat();
                self.state = State::Holding { next_byte: Box::pin(tokio::time::sleep(USUAL_PACE)), padded: 0 };
                return Some(index + 1);
            }
        }
        Some(data.len())
    }

    /// Ends a held head, since the body is here.
    fn poll_release(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let State::Holding { .. } = self.state {
            self.unwritten.extend(END_OF_HEAD);
            self.state = State::Passing;
        }
        self.poll_unwritten(cx)
    }

    fn poll_unwritten(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unwritten.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unwritten))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => drop(self.unwritten.drain(..count)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Holding<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Holding<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Some(first) = slices.iter().find(|slice| !slice.is_empty()) else { return Poll::Ready(Ok(0)) };
        if let Some(taken) = self.collect(first) {
            return Poll::Ready(Ok(taken));
        }
        ready!(self.poll_release(cx))?;
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper calls this whenever its task wakes and it has nothing buffered, so the timer is polled here, and what it
    /// writes after this can only be the next head.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.holder.0.lock().take().is_some() {
            this.state = State::Collecting(Vec::new());
        }
        while let State::Holding { next_byte, padded } = &mut this.state
            && next_byte.as_mut().poll(cx).is_ready()
        {
            this.unwritten.push(b'.');
            *padded += 1;
            next_byte
                .as_mut()
                .reset(Instant::now() + if *padded < BYTES_AT_USUAL_PACE { USUAL_PACE } else { USUAL_PACE * 2 });
        }
        ready!(this.poll_unwritten(cx))?;
        Pin::new(&mut this.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
