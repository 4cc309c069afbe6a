//! Hashes a body while it is received and written.
//!
//! MD5 is the slowest step of an upload and cannot be split, so it has a lane to itself, and the other digests share a
//! second. A lane holds a thread of the blocking pool only while it has data, so slow clients cannot use up the pool.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use sha2::{Digest, Sha256};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::{JoinError, JoinHandle, spawn_blocking};

use super::chunked::Trailer;
use crate::model::{Checksum, ChecksumAlgorithm};
use crate::s3::auth::ChunkVerifier;
use crate::s3::{S3Error, S3Result, checksum};

/// Up to here, hashing costs less than waking another thread.
const INLINE_BYTES: usize = 64 << 10;
const BATCH_BYTES: usize = 1 << 20;
/// Even a tiny frame keeps a whole read buffer alive.
const BATCH_INPUTS: usize = 64;
/// Every body may have this many batches waiting.
const OWN_BATCHES: usize = 2;
/// More for all bodies together, with which a fast one keeps MD5 busy while its other threads wait for a core or the disk.
const SHARED_BATCHES: usize = 24;

static SHARED_ROOM: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(SHARED_BATCHES)));

struct Batch {
    inputs: Vec<Input>,
    _room: Option<OwnedSemaphorePermit>,
}

pub enum Input {
    Data(Bytes),
    ChunkEnd { signature: String },
}

pub struct Sums {
    pub md5: [u8; 16],
    pub sha256: Option<[u8; 32]>,
    pub checksum: Option<Checksum>,
}

trait Absorb: Send + 'static {
    fn absorb(&mut self, input: &Input);
}

/// In assembly, which is a quarter faster than the `md-5` crate that the tests hold it to.
struct Md5(fast_md5::Md5);

impl Default for Md5 {
    fn default() -> Self {
        Self(fast_md5::Md5::new())
    }
}

impl Absorb for Md5 {
    fn absorb(&mut self, input: &Input) {
        if let Input::Data(data) = input {
            self.0.update(data);
        }
    }
}

#[derive(Default)]
struct Others {
    sha256: Option<Sha256>,
    checksum: Option<checksum::Hasher>,
    chunks: Option<ChunkVerifier>,
}

impl Others {
    /// A CRC of data that has just arrived takes less time than waking another thread.
    fn are_cheap(&self) -> bool {
        self.sha256.is_none() && self.chunks.is_none() && self.checksum.as_ref().is_none_or(checksum::Hasher::is_crc)
    }
}

impl Absorb for Others {
    fn absorb(&mut self, input: &Input) {
        match input {
            Input::Data(data) => {
                self.sha256.iter_mut().for_each(|sha256| sha256.update(data));
                self.checksum.iter_mut().for_each(|checksum| checksum.update(data));
                self.chunks.iter_mut().for_each(|chunks| chunks.update(data));
            }
            Input::ChunkEnd { signature } => self.chunks.iter_mut().for_each(|chunks| chunks.end_chunk(signature)),
        }
    }
}

enum Lane<S> {
    Inline(S),
    Apart { queue: mpsc::UnboundedSender<Arc<Batch>>, outcome: JoinHandle<Result<S, JoinError>> },
}

impl<S: Absorb + Default> Lane<S> {
    fn move_apart(&mut self) {
        let Self::Inline(state) = self else { return };
        let mut state = std::mem::take(state);
        let (queue, mut queued) = mpsc::unbounded_channel::<Arc<Batch>>();
        let outcome = tokio::spawn(async move {
            while let Some(first) = queued.recv().await {
                (state, queued) = spawn_blocking(move || {
                    for batch in std::iter::successors(Some(first), |_| queued.try_recv().ok()) {
                        batch.inputs.iter().for_each(|input| state.absorb(input));
                    }
                    (state, queued)
                })
                .await?;
            }
            Ok(state)
        });
        *self = Self::Apart { queue, outcome };
    }

    fn feed(&mut self, batch: &Arc<Batch>) -> S3Result<()> {
        match self {
            Self::Inline(state) => batch.inputs.iter().for_each(|input| state.absorb(input)),
            Self::Apart { queue, .. } => queue.send(Arc::clone(batch)).map_err(S3Error::internal)?,
        }
        Ok(())
    }

    async fn finish(self) -> S3Result<S> {
        match self {
            Self::Inline(state) => Ok(state),
            Self::Apart { queue, outcome } => {
                drop(queue);
                outcome.await.flatten().map_err(S3Error::internal)
            }
        }
    }
}

pub struct Hashing {
    md5: Lane<Md5>,
    others: Lane<Others>,
    own_room: Arc<Semaphore>,
    batch: Vec<Input>,
    batch_bytes: usize,
    total_bytes: usize,
}

impl Hashing {
    pub fn new(sha256: bool, algorithm: Option<ChecksumAlgorithm>, chunks: Option<ChunkVerifier>) -> Self {
        let others =
            Others { sha256: sha256.then(Sha256::new), checksum: algorithm.map(checksum::Hasher::new), chunks };
        Self {
            md5: Lane::Inline(Md5::default()),
            others: Lane::Inline(others),
            own_room: Arc::new(Semaphore::new(OWN_BATCHES)),
            batch: Vec::new(),
            batch_bytes: 0,
            total_bytes: 0,
        }
    }

    pub fn set_algorithm(&mut self, algorithm: ChecksumAlgorithm) -> S3Result<()> {
        match &mut self.others {
            Lane::Inline(others) if self.total_bytes == 0 => others.checksum = Some(checksum::Hasher::new(algorithm)),
            _ => return Err(S3Error::internal("a checksum was asked for after reading began")),
        }
        Ok(())
    }

    /// Waits while the lanes are behind, which in turn slows the client.
    pub async fn push(&mut self, input: Input) -> S3Result<()> {
        if let Input::Data(data) = &input {
            self.batch_bytes += data.len();
            self.total_bytes = self.total_bytes.saturating_add(data.len());
        }
        self.batch.push(input);
        if self.batch_bytes >= BATCH_BYTES || self.batch.len() >= BATCH_INPUTS {
            self.feed_lanes().await?;
        }
        Ok(())
    }

    async fn feed_lanes(&mut self) -> S3Result<()> {
        let mut room = None;
        if self.total_bytes > INLINE_BYTES {
            let (own, shared) = (Arc::clone(&self.own_room), Arc::clone(&SHARED_ROOM));
            room = tokio::select! {
                biased;
                room = own.acquire_owned() => room.ok(),
                room = shared.acquire_owned() => room.ok(),
            };
            self.md5.move_apart();
            if !matches!(&self.others, Lane::Inline(others) if others.are_cheap()) {
                self.others.move_apart();
            }
        }
        let batch = Arc::new(Batch { inputs: std::mem::take(&mut self.batch), _room: room });
        self.batch_bytes = 0;
        self.md5.feed(&batch)?;
        self.others.feed(&batch)
    }

    /// Fails if the signature of any chunk, or of the trailer, was wrong.
    pub async fn finish(mut self, trailer: &Trailer) -> S3Result<Sums> {
        self.feed_lanes().await?;
        let (md5, others) = (self.md5.finish().await?, self.others.finish().await?);
        if let Some(chunks) = others.chunks {
            chunks.finish(&trailer.fields, trailer.signature.as_deref())?;
        }
        Ok(Sums {
            md5: md5.0.finalize(),
            sha256: others.sha256.map(|sha256| sha256.finalize().into()),
            checksum: others.checksum.map(checksum::Hasher::finish),
        })
    }
}
