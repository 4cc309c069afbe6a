//! A TCP stream that gives up on a client that stops reading, and closes without destroying its last response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::sync::CancellationToken;

const LINGER: Duration = Duration::from_secs(30);
const LINGER_IN_SILENCE: Duration = Duration::from_secs(2);

pub struct Socket {
    stream: TcpStream,
    stall_limit: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub fn new(stream: TcpStream, stall_limit: Duration) -> Self {
        Self { stream, stall_limit, stalled: None }
    }

    /// Waits for the client's first byte, and leaves it to be read.
    pub async fn begins_with_tls(&self) -> io::Result<bool> {
        const HANDSHAKE_RECORD: u8 = 22;
        let mut first = [0];
        self.stream.peek(&mut first).await?;
        Ok(first == [HANDSHAKE_RECORD])
    }

    /// Closing with data unread resets the connection, and a client that is still sending a refused body would see that
    /// in place of the error. So we say that we have finished, and discard what comes for a while.
    pub async fn close(mut self, shutdown: &CancellationToken) {
        let drain = async {
            self.stream.shutdown().await?;
            loop {
                timeout(LINGER_IN_SILENCE, self.stream.readable()).await??;
                // The buffer must be gone before the next await, or every connection's future holds copies of it.
                let read = self.stream.try_read(&mut [0; 32 << 10]);
                match read {
                    Ok(0) => return Ok(()),
                    Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                    _ => tokio::task::coop::consume_budget().await,
                }
            }
        };
        // However that ends, all that is left is to close.
        let _ = shutdown.run_until_cancelled(timeout(LINGER, drain)).await;
    }

    fn unless_stalled(&mut self, written: Poll<io::Result<usize>>, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(self.stall_limit))).as_mut().poll(cx));
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client stopped reading")))
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.unless_stalled(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
