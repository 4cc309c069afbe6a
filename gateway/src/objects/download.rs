//! Giving an object's bytes to a client that must never be left in silence.
//!
//! A download keeps a *lead* of bytes that it has but has not sent: a stub at first, and later the tail of the last
//! chunk. Whenever the next chunk is late, the lead trickles out. When the chunk comes, everything goes at full speed.

use std::ops::Range;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::time::{Instant, timeout};

use super::{ReadError, Store};
use crate::model::Object;
use crate::mover::BlobReader;

/// Lasts two hours at the slowest pace.
const LEAD_BYTES: usize = 16 << 10;
/// Less than this, as at the very end of a stub, would run out before any cartridge is mounted.
const LEAST_STUB_BYTES: usize = 32;
/// How long an error still gets an S3 error response, before headers are held.
const QUIET_WAIT: Duration = Duration::from_secs(2);
/// The time for one byte. The Rust and C++ SDKs give up below one byte a second.
const USUAL_PACE: Duration = Duration::from_millis(250);
const SLOWEST_PACE: Duration = Duration::from_millis(500);

pub(crate) struct Download {
    source: BoxStream<'static, Result<Bytes, ReadError>>,
    /// Ready to go at full speed, before the lead.
    ready: Vec<Bytes>,
    lead: Bytes,
    /// What the source has yet to give.
    unread: u64,
    /// Whether the lead is long enough to begin a response on.
    begun: bool,
    waiting_since: Option<Instant>,
    expected_wait: Duration,
}

impl Store {
    /// Reads a range at full speed, from the cache or from tape.
    pub(crate) async fn read(&self, object: &Object, range: Range<u64>) -> Result<BlobReader, ReadError> {
        self.mover.recalls().open(object.blob, object.size, range).await
    }

    /// Returns when the response can begin: with data, with a stub, or with its headers held.
    pub(crate) async fn download(&self, object: &Object, range: Range<u64>) -> Result<Download, ReadError> {
        let length = range.end - range.start;
        let mut reader = self.read(object, range).await?;
        let stub = reader.take_stub();
        let mut download =
            Download::new(stub, reader.into_stream().boxed(), length, self.mover.recalls().expected_wait());
        if self.hold_headers {
            timeout(QUIET_WAIT, download.begin()).await.unwrap_or(Ok(()))?;
        } else {
            download.begin().await?;
        }
        Ok(download)
    }
}

impl Download {
    fn new(
        stub: Bytes,
        source: BoxStream<'static, Result<Bytes, ReadError>>,
        length: u64,
        expected_wait: Duration,
    ) -> Self {
        let (unread, begun) = (length - stub.len() as u64, stub.len() >= LEAST_STUB_BYTES);
        Self { source, ready: Vec::new(), lead: stub, unread, begun, waiting_since: None, expected_wait }
    }

    /// Whether there is nothing to send yet, so that the headers have to keep the client alive.
    pub(crate) fn is_held(&self) -> bool {
        !self.begun && self.unread > 0
    }

    /// An error ends it short of the length asked for.
    pub(crate) fn into_stream(self) -> impl Stream<Item = Result<Bytes, ReadError>> + Send + 'static {
        futures_util::stream::try_unfold(self, |mut download| async {
            Ok(download.next().await?.map(|data| (data, download)))
        })
    }

    async fn begin(&mut self) -> Result<(), ReadError> {
        while self.is_held() {
            self.read_more().await?;
        }
        Ok(())
    }

    async fn next(&mut self) -> Result<Option<Bytes>, ReadError> {
        self.begin().await?;
        loop {
            if !self.ready.is_empty() {
                return Ok(Some(self.ready.remove(0)));
            }
            if self.unread == 0 {
                return Ok(Some(std::mem::take(&mut self.lead)).filter(|lead| !lead.is_empty()));
            }
            let waited = self.waiting_since.get_or_insert_with(Instant::now).elapsed();
            match timeout(pace(self.lead.len(), waited, self.expected_wait), self.read_more()).await {
                Ok(read) => read?,
                // Clients retry after a cut far sooner than after silence, and the recall goes on.
                Err(_) if self.lead.is_empty() => return Err(ReadError::TimedOut(waited)),
                Err(_) => return Ok(Some(self.lead.split_to(1))),
            }
        }
    }

    /// Loses nothing if it is cancelled.
    async fn read_more(&mut self) -> Result<(), ReadError> {
        let mut data = self.source.try_next().await?.ok_or(ReadError::Gone)?;
        self.unread = self.unread.saturating_sub(data.len() as u64);
        self.waiting_since = None;
        let mut lead = std::mem::take(&mut self.lead);
        if self.unread > 0 && data.len() < LEAD_BYTES {
            let mut joined = BytesMut::from(lead);
            joined.extend_from_slice(&data);
            (lead, data) = (Bytes::new(), joined.freeze());
        }
        if self.unread > 0 {
            // Copied, so that the lead does not keep a whole chunk alive.
            self.lead = Bytes::copy_from_slice(&data.split_off(data.len().saturating_sub(LEAD_BYTES)));
        }
        self.ready.extend([lead, data].into_iter().filter(|bytes| !bytes.is_empty()));
        self.begun |= self.lead.len() >= LEAD_BYTES;
        Ok(())
    }
}

/// The time for the next byte, so that `lead` bytes outlast the wait twice over if they can. A wait that is overdue is
/// expected to take as long again.
fn pace(lead: usize, waited: Duration, expected: Duration) -> Duration {
    let remaining = expected.saturating_sub(waited).max(waited);
    (remaining * 2 / u32::try_from(lead.max(1)).unwrap_or(u32::MAX)).clamp(USUAL_PACE, SLOWEST_PACE)
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn download(stub: &[u8], length: u64) -> (Download, mpsc::UnboundedSender<Result<Bytes, ReadError>>) {
        let (tape, mut chunks) = mpsc::unbounded_channel();
        let source = futures_util::stream::poll_fn(move |context| chunks.poll_recv(context)).boxed();
        (Download::new(Bytes::copy_from_slice(stub), source, length, MINUTE), tape)
    }

    async fn next_length(download: &mut Download) -> usize {
        download.next().await.unwrap().map_or(0, |data| data.len())
    }

    #[test]
    fn the_pace_stretches_to_the_wait_but_never_below_two_bytes_a_second() {
        assert_eq!(pace(4096, Duration::ZERO, MINUTE), USUAL_PACE);
        assert_eq!(pace(4000, Duration::ZERO, 10 * MINUTE), Duration::from_millis(300));
        assert_eq!(pace(3000, 10 * MINUTE, MINUTE), Duration::from_millis(400));
        assert_eq!(pace(4096, Duration::ZERO, 600 * MINUTE), SLOWEST_PACE);
    }

    #[tokio::test]
    async fn trickling_stops_when_data_comes_and_starts_again_when_it_stalls() {
        let (mut download, tape) = download(&[1; 100], 200_100);
        assert_eq!(next_length(&mut download).await, 1);
        tape.send(Ok(vec![2; 100_000].into())).unwrap();
        assert_eq!(next_length(&mut download).await, 99);
        assert_eq!(next_length(&mut download).await, 100_000 - LEAD_BYTES);
        assert_eq!(next_length(&mut download).await, 1);
        tape.send(Ok(vec![3; 100_000].into())).unwrap();
        assert_eq!(next_length(&mut download).await, LEAD_BYTES - 1);
        assert_eq!(next_length(&mut download).await, 100_000);
        assert_eq!(next_length(&mut download).await, 0);
    }

    #[tokio::test]
    async fn a_range_inside_a_stub_goes_at_once() {
        let (mut download, _tape) = download(b"abc", 3);
        assert!(!download.is_held());
        assert_eq!(download.next().await.unwrap().unwrap(), b"abc"[..]);
        assert_eq!(next_length(&mut download).await, 0);
    }

    #[tokio::test]
    async fn a_few_bytes_are_no_lead_to_begin_on() {
        let (mut download, tape) = download(b"abc", 100_000);
        tape.send(Ok(Bytes::from_static(b"def"))).unwrap();
        download.read_more().await.unwrap();
        assert!(download.is_held());
        tape.send(Ok(vec![0; 99_994].into())).unwrap();
        let all: Vec<Bytes> = download.into_stream().try_collect().await.unwrap();
        assert_eq!(all.concat(), [&b"abcdef"[..], &[0; 99_994]].concat());
    }

    #[tokio::test]
    async fn a_lead_that_runs_out_ends_in_an_error() {
        let (mut download, _tape) = download(&[1; 32], 1000);
        download.lead.truncate(1);
        assert_eq!(next_length(&mut download).await, 1);
        assert!(matches!(download.next().await, Err(ReadError::TimedOut(_))));
    }
}
