//! Hashes a body while it is received and written.
//!
//! MD5 is the slowest step of an upload and cannot be split, so it has a lane to itself, and the other digests share a
//! second. A lane holds a thread of the blocking pool only while it has data, so slow clients cannot use up the pool.

use std::sync::Arc;

use bytes::Bytes;
use md5::Md5;
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;
use tokio::task::{JoinError, JoinHandle, spawn_blocking};

use super::chunked::Trailer;
use crate::model::{Checksum, ChecksumAlgorithm};
use crate::s3::auth::ChunkVerifier;
use crate::s3::{S3Error, S3Result, checksum};

/// Up to here, hashing costs less than waking another thread.
const INLINE_BYTES: usize = 64 << 10;
const BATCH_BYTES: usize = 256 << 10;
/// Even a tiny frame keeps a whole read buffer alive.
const BATCH_INPUTS: usize = 64;
const QUEUED_BATCHES: usize = 4;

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

impl Absorb for Md5 {
    fn absorb(&mut self, input: &Input) {
        if let Input::Data(data) = input {
            self.update(data);
        }
    }
}

#[derive(Default)]
struct Others {
    sha256: Option<Sha256>,
    checksum: Option<checksum::Hasher>,
    chunks: Option<ChunkVerifier>,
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
    Apart { queue: mpsc::Sender<Arc<[Input]>>, outcome: JoinHandle<Result<S, JoinError>> },
}

impl<S: Absorb + Default> Lane<S> {
    fn move_apart(&mut self) {
        let Self::Inline(state) = self else { return };
        let mut state = std::mem::take(state);
        let (queue, mut queued) = mpsc::channel::<Arc<[Input]>>(QUEUED_BATCHES);
        let outcome = tokio::spawn(async move {
            while let Some(first) = queued.recv().await {
                (state, queued) = spawn_blocking(move || {
                    for batch in std::iter::successors(Some(first), |_| queued.try_recv().ok()) {
                        batch.iter().for_each(|input| state.absorb(input));
                    }
                    (state, queued)
                })
                .await?;
            }
            Ok(state)
        });
        *self = Self::Apart { queue, outcome };
    }

    async fn feed(&mut self, batch: &Arc<[Input]>) -> S3Result<()> {
        match self {
            Self::Inline(state) => batch.iter().for_each(|input| state.absorb(input)),
            Self::Apart { queue, .. } => queue.send(batch.clone()).await.map_err(S3Error::internal)?,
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
    batch: Vec<Input>,
    batch_bytes: usize,
    total_bytes: usize,
}

impl Hashing {
    pub fn new(sha256: bool, algorithm: Option<ChecksumAlgorithm>, chunks: Option<ChunkVerifier>) -> Self {
        let others =
            Others { sha256: sha256.then(Sha256::new), checksum: algorithm.map(checksum::Hasher::new), chunks };
        Self {
            md5: Lane::Inline(Md5::new()),
            others: Lane::Inline(others),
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
        if self.total_bytes > INLINE_BYTES {
            self.md5.move_apart();
            if !matches!(self.others, Lane::Inline(Others { sha256: None, checksum: None, chunks: None })) {
                self.others.move_apart();
            }
        }
        let batch = self.batch.drain(..).collect();
        self.batch_bytes = 0;
        self.md5.feed(&batch).await?;
        self.others.feed(&batch).await
    }

    /// Fails if the signature of any chunk, or of the trailer, was wrong.
    pub async fn finish(mut self, trailer: &Trailer) -> S3Result<Sums> {
        self.feed_lanes().await?;
        let (md5, others) = (self.md5.finish().await?, self.others.finish().await?);
        if let Some(chunks) = others.chunks {
            chunks.finish(&trailer.fields, trailer.signature.as_deref())?;
        }
        Ok(Sums {
            md5: md5.finalize().into(),
            sha256: others.sha256.map(|sha256| sha256.finalize().into()),
            checksum: others.checksum.map(checksum::Hasher::finish),
        })
    }
}
