//! One reader of a range of a blob. Each chunk comes from the ring, else the cache, else a recall, and is checked
//! before any of it is given out.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::Stream;
use tapecore::ring::{self, Read};

use super::{ReadError, Recalls, Session};
use crate::cache::{Finder, Pin, Slices};
use crate::catalog::cache_extents::{self, Extent};
use crate::model::{Id, Piece};
use crate::mover::metrics::METRICS;

/// How much more is looked at after a bad chunk, so that a long run of them is not recalled one by one.
const EXAMINED_AHEAD: u64 = 32 << 20;

pub(crate) struct BlobReader {
    recalls: Recalls,
    blob: Id,
    /// What is still to be read, after the stub.
    range: Range<u64>,
    stub: Bytes,
    /// Where the last chunk lay, and so probably the next.
    cached: Option<(Piece, Extent)>,
    slices: Slices,
    recall: Option<Recall>,
    _pin: Pin,
}

struct Recall {
    session: Arc<Session>,
    ring: ring::Reader,
    window: u64,
    asked_until: u64,
    has_waited: bool,
}

impl Recalls {
    /// Starts reading `range` of a blob of `size` bytes, and starts any recall that it needs.
    ///
    /// Fails now, and not in mid-stream, if some of the range is only on cartridges that are known to be out of reach.
    pub(crate) async fn open(&self, blob: Id, size: u64, range: Range<u64>) -> Result<BlobReader, ReadError> {
        let _pin = self.cache().pin(blob);
        let mut reader = BlobReader {
            recalls: self.clone(),
            blob,
            range: range.clone(),
            stub: Bytes::new(),
            cached: None,
            slices: Slices::default(),
            recall: None,
            _pin,
        };
        if range.is_empty() {
            return Ok(reader);
        }
        reader.look_up().await?;
        let cached_until = reader.cached.as_ref().map_or(range.start, |(_, extent)| extent.range.end);
        if reader.cached.is_none()
            && let Some(mut stub) = self.cache().stub_at(blob, range.start).await?
        {
            stub.truncate(usize::try_from(range.end - range.start).unwrap_or(usize::MAX));
            reader.range.start += stub.len() as u64;
            reader.stub = stub;
        }
        let rest = cached_until.max(reader.range.start)..range.end;
        let gaps = cache_extents::missing(self.catalog().read(), blob, rest, usize::MAX).await?;
        if let Some(first) = gaps.first() {
            let session = reader.join().await?;
            gaps.iter().try_for_each(|gap| session.check(gap.clone()))?;
            reader.ask(first.start);
        }
        if !reader.range.is_empty() {
            self.read_ahead(blob, size, range, !gaps.is_empty()).await?;
        }
        Ok(reader)
    }

    async fn read_ahead(&self, blob: Id, size: u64, range: Range<u64>, cold: bool) -> Result<(), ReadError> {
        if range == (0..size) || !(cold || self.sequences().lock().knows(blob)) {
            return Ok(());
        }
        let uncached = self.existing(blob).is_some_and(|session| session.is_uncached());
        let window = if uncached { self.ring_window() } else { self.window(size - range.start).await? };
        let Some(ahead) = self.sequences().lock().note(blob, range, cold, window) else { return Ok(()) };
        let ahead = ahead.start..ahead.end.min(size);
        if let Some(gap) = cache_extents::missing(self.catalog().read(), blob, ahead.clone(), 1).await?.first() {
            self.want(&self.join(blob).await?, gap.start..ahead.end);
        }
        Ok(())
    }
}

impl BlobReader {
    /// The next bytes, or `None` at the end of the range. Waits for the tape as long as it takes, up to the limit.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, ReadError> {
        if !self.stub.is_empty() {
            return Ok(Some(self.take_stub()));
        }
        if self.range.is_empty() {
            return Ok(None);
        }
        let mut data = self.fetch().await?;
        data.truncate(usize::try_from(self.range.end - self.range.start).unwrap_or(usize::MAX));
        self.range.start += data.len() as u64;
        self.keep_asking();
        Ok(Some(data))
    }

    pub(crate) fn into_stream(self) -> impl Stream<Item = Result<Bytes, ReadError>> + Send + 'static {
        futures_util::stream::try_unfold(self, |mut reader| async {
            Ok(reader.next().await?.map(|data| (data, reader)))
        })
    }

    /// The start of the range, if the cache has only a stub of it. [`Self::next`] then goes on after it.
    pub(crate) fn take_stub(&mut self) -> Bytes {
        std::mem::take(&mut self.stub)
    }

    async fn fetch(&mut self) -> Result<Bytes, ReadError> {
        loop {
            // A chunk leaves the ring only after it has reached the cache, so in this order it cannot be missed.
            if let Some(data) = self.read_ring() {
                return Ok(data);
            }
            if let Some(data) = self.read_cache().await? {
                return Ok(data);
            }
            if self.recall.is_none() {
                self.join().await?;
            } else if let Some(data) = self.await_tape().await? {
                return Ok(data);
            }
        }
    }

    fn read_ring(&mut self) -> Option<Bytes> {
        match self.recall.as_mut()?.ring.read(self.range.start) {
            Read::Data(data) => return Some(self.recalls.cache().lend(data)),
            Read::Expelled => METRICS.ring_expulsions.inc(),
            Read::Absent => {}
        }
        None
    }

    async fn read_cache(&mut self) -> Result<Option<Bytes>, ReadError> {
        let (position, mut has_retried) = (self.range.start, false);
        loop {
            let holds = |(piece, extent): &(Piece, Extent)| position < piece.end() && extent.range.contains(&position);
            if !self.cached.as_ref().is_some_and(holds) {
                self.look_up().await?;
            }
            let Some((piece, extent)) = &self.cached else { return Ok(None) };
            let chunk = piece.chunks(position..position + 1).next().ok_or(ReadError::Gone)?;
            let extent = extent.clone();
            let error = match self.recalls.cache().serve(&extent, chunk, position, &mut self.slices).await {
                Ok(data) => {
                    self.recalls.cache().note_use(extent.file);
                    return Ok(Some(data));
                }
                Err(error) if error.is_loss() => error,
                Err(error) => return Err(error.into()),
            };

            self.look_up().await?;
            if self.cached.as_ref().is_some_and(|(_, now)| *now == extent) {
                // It was not simply evicted since it was looked up.
                METRICS.cache_errors.inc();
                tracing::error!(blob = %self.blob, %error, "cached data cannot be read");
                let cache = self.recalls.cache().clone();
                let faults = cache.examine(self.blob, &extent, chunk.offset..chunk.end() + EXAMINED_AHEAD).await?;
                for fault in &faults {
                    cache.give_up(fault, Finder::Node).await?;
                }
                self.look_up().await?;
                let is_kept = self.cached.as_ref().is_some_and(|(_, now)| now.file == extent.file);
                match faults.into_iter().find(|fault| fault.run.range.contains(&position)) {
                    Some(fault) if is_kept => return Err(fault.error.into()),
                    None if std::mem::replace(&mut has_retried, true) => return Err(error.into()),
                    _ => self.slices = Slices::default(),
                }
            }
        }
    }

    async fn look_up(&mut self) -> Result<(), ReadError> {
        let found = cache_extents::at(self.recalls.catalog().read(), self.blob, self.range.start).await?;
        let (piece, extent) = found.ok_or(ReadError::Gone)?;
        self.cached = extent.map(|extent| (piece, extent));
        Ok(())
    }

    async fn join(&mut self) -> Result<Arc<Session>, ReadError> {
        let session = self.recalls.join(self.blob).await?;
        let window = self.recalls.window(self.range.end - self.range.start).await?;
        let ring = session.ring.reader(self.range.start);
        self.recall = Some(Recall { session: Arc::clone(&session), ring, window, asked_until: 0, has_waited: false });
        Ok(session)
    }

    fn window(&self, recall: &Recall) -> u64 {
        if recall.session.is_uncached() { self.recalls.ring_window() } else { recall.window }
    }

    /// Asks the tape for what lies between `offset` and the end of the window.
    fn ask(&mut self, offset: u64) {
        let Some(window) = self.recall.as_ref().map(|recall| self.window(recall)) else { return };
        let end = self.range.end.min(self.range.start + window);
        if let Some(recall) = &mut self.recall {
            recall.asked_until = end.max(offset);
            if offset < end {
                self.recalls.want(&recall.session, offset..end);
            }
        }
    }

    /// Moves the window on once half of it is used, so that the drive works in long stretches.
    fn keep_asking(&mut self) {
        if let Some(recall) = &self.recall
            && recall.asked_until < self.range.end
            && recall.asked_until < self.range.start + self.window(recall) / 2
        {
            self.ask(recall.asked_until.max(self.range.start));
        }
    }

    /// Waits for the chunk at the reader's position. `None` means that it is no longer on its way, so is to be looked
    /// for again.
    async fn await_tape(&mut self) -> Result<Option<Bytes>, ReadError> {
        let Some(session) = self.recall.as_ref().map(|recall| Arc::clone(&recall.session)) else { return Ok(None) };
        let position = self.range.start;
        let mut changes = session.watch();
        if session.check(position..position + 1).is_err() {
            self.recalls.refresh(&session).await?;
            session.check(position..position + 1)?;
        }
        if !session.is_wanted(position) {
            if let Some(data) = self.read_ring() {
                return Ok(Some(data));
            }
            self.ask(position);
        }

        let (recalls, began) = (self.recalls.clone(), Instant::now());
        let arrival = async {
            loop {
                let data = self.read_ring();
                if data.is_some() || !session.is_wanted(position) || changes.changed().await.is_err() {
                    return data;
                }
            }
        };
        let limited = tokio::time::timeout(recalls.wait_limit(), arrival);
        let waited = recalls.board().stopping().run_until_cancelled(limited).await.ok_or(ReadError::ShuttingDown)?;
        let data = waited.map_err(|_| ReadError::TimedOut(recalls.wait_limit()))?;
        if let Some(recall) = &mut self.recall
            && data.is_some()
            && !std::mem::replace(&mut recall.has_waited, true)
        {
            recalls.note_wait(began.elapsed());
            METRICS.recall_wait.observe(began.elapsed().as_secs_f64());
        }
        Ok(data)
    }
}
