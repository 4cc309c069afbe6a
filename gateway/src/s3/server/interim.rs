//! Sends `100 Continue` for a request with an empty body, which hyper leaves out.
//!
//! boto3 expects one even then. If the final response comes first, it misreads the next one on that connection.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;

struct Pending {
    unwritten: &'static [u8],
    /// Dropped once all is written.
    _written: oneshot::Sender<()>,
}

#[derive(Clone, Default)]
pub struct Continuer(Arc<Mutex<Option<Pending>>>);

impl Continuer {
    /// Must run in the connection's own task, where hyper flushes after each poll of the service.
    pub async fn send_continue(&self) {
        let (_written, done) = oneshot::channel();
        *self.0.lock() = Some(Pending { unwritten: b"HTTP/1.1 100 Continue\r\n\r\n", _written });
        let _ = done.await;
    }
}

pub struct Interim<S> {
    stream: S,
    continuer: Continuer,
}

impl<S> Interim<S> {
    pub fn new(stream: S) -> (Self, Continuer) {
        let continuer = Continuer::default();
        (Self { stream, continuer: continuer.clone() }, continuer)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Interim<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Interim<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper calls this only when it holds no more of the previous response, so nothing can be interleaved.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, continuer } = self.get_mut();
        let mut pending = continuer.0.lock();
        while let Some(Pending { unwritten, .. }) = pending.as_mut().filter(|pending| !pending.unwritten.is_empty()) {
            match ready!(Pin::new(&mut *stream).poll_write(cx, unwritten))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => *unwritten = &unwritten[count..],
            }
        }
        *pending = None;
        Pin::new(stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
