//! One round of reading from a cartridge: all its GETs and a page of its restores, in the order that winds the least tape.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tapecore::drive::Position;
use tapecore::ltfs::{ExtentReader, Location};
use tapecore::order::{self, BlockRange};
use tokio::task::JoinSet;

use super::tend::{Read, run_of};
use super::{JobError, Worker};
use crate::catalog::restores::{self, Setback};
use crate::catalog::tape_extents::TapeExtent;
use crate::catalog::{CatalogError, blobs, cache_extents};
use crate::model::{Chunk, Id, Piece};
use crate::mover::board::Trouble;
use crate::mover::read::{Need, Producer, ReadError, Session};
use crate::mover::report::Activity;
use crate::mover::{Context, admission};

const RESTORES_PER_ROUND: usize = 2000;
/// Keeps a round that found nothing to do, as when another drive has the same object, from spinning.
const IDLE_ROUND_PAUSE: Duration = Duration::from_millis(20);

/// One blob to read from the cartridge.
struct Task {
    session: Arc<Session>,
    /// The versions whose restores wait for it.
    restores: Vec<Id>,
    /// Whether a GET does.
    urgent: bool,
}

struct Round<'a> {
    barcode: &'a str,
    block_bytes: u32,
    reader: ExtentReader,
    /// Restores whose data is on its way from the ring to the cache.
    finishing: JoinSet<()>,
    read_any: bool,
}

impl Worker {
    pub(super) fn recall(&mut self, barcode: &str) -> Result<(), JobError> {
        // A repack may have moved what was wanted, and the cartridge may even have been erased since.
        let gets: Vec<Task> = self.waiting_gets(barcode).collect();
        for task in &gets {
            self.runtime.block_on(self.context.recalls.refresh(&task.session))?;
        }
        if self.waiting_gets(barcode).next().is_none() && self.cartridge(barcode)?.live_bytes == 0 {
            self.move_restores(barcode, Setback::None);
            return Ok(());
        }
        let block_bytes = self.mount_to_read(barcode).inspect_err(|error| self.divert(barcode, error))?.block_bytes;
        self.show(Activity::Reading);
        let reader = ExtentReader::new(block_bytes);
        let mut round = Round { barcode, block_bytes, reader, finishing: JoinSet::new(), read_any: false };
        let outcome = self.read_round(&mut round);
        self.runtime.block_on(round.finishing.join_all());
        if !round.read_any {
            std::thread::sleep(crate::seams::rest(IDLE_ROUND_PAUSE));
        }
        outcome
    }

    fn read_round(&mut self, round: &mut Round<'_>) -> Result<(), JobError> {
        let mut tasks: HashMap<Id, Task> =
            self.waiting_gets(round.barcode).map(|task| (task.session.blob, task)).collect();
        if !self.context.are_restores_paused() {
            let db = self.context.catalog.read();
            for restore in self.runtime.block_on(restores::waiting_for(db, round.barcode, RESTORES_PER_ROUND))? {
                let session = self.runtime.block_on(self.context.recalls.session(restore.blob))?;
                let task = tasks.entry(restore.blob).or_insert(Task { session, restores: Vec::new(), urgent: false });
                task.restores.push(restore.version);
                task.urgent |= restore.is_expedited();
            }
        }
        let (urgent, others): (Vec<Task>, Vec<Task>) = tasks.into_values().partition(|task| task.urgent);
        self.read_in_order(round, urgent, false)?;
        self.read_in_order(round, others, true)
    }

    fn waiting_gets(&self, barcode: &str) -> impl Iterator<Item = Task> {
        let is_here = move |session: &Arc<Session>| {
            self.context.need_of(session).is_some_and(|need| need.extent.barcode == barcode)
        };
        let sessions = self.context.recalls.waiting().into_iter().filter(is_here);
        sessions.map(|session| Task { session, restores: Vec::new(), urgent: true })
    }

    fn read_in_order(&mut self, round: &mut Round<'_>, tasks: Vec<Task>, gets_cut_in: bool) -> Result<(), JobError> {
        let ranges: Vec<BlockRange> =
            tasks.iter().map(|task| blocks(task.session.first_on(round.barcode), round.block_bytes)).collect();
        let order = order::recall_order(&mut self.bay.drive, &ranges, round.block_bytes as usize)?;
        let mut tasks: Vec<Option<Task>> = tasks.into_iter().map(Some).collect();
        for task in order.into_iter().filter_map(|index| tasks.get_mut(index)?.take()) {
            if self.is_over(round) {
                break;
            }
            if gets_cut_in {
                let gets = self.waiting_gets(round.barcode).collect();
                self.read_in_order(round, gets, false)?;
            }
            self.read_task(round, task)?;
        }
        Ok(())
    }

    /// A round always gets something for its mount before it yields.
    fn is_over(&self, round: &Round<'_>) -> bool {
        self.context.board.stopping().is_cancelled() || round.read_any && self.context.must_yield(self.id)
    }

    fn read_task(&mut self, round: &mut Round<'_>, task: Task) -> Result<(), JobError> {
        let Task { session, restores, .. } = task;
        if !restores.is_empty() && self.context.are_restores_paused() && !session.is_waiting() {
            return Ok(());
        }
        self.runtime.block_on(self.context.recalls.refresh(&session))?;
        let Some(producer) = session.produce(&self.context.recalls) else { return Ok(()) };
        if !restores.is_empty() {
            producer.restore_from(round.barcode);
        }
        let finished = self.produce(round, &session, &producer)?;
        drop(producer);
        if finished && !restores.is_empty() {
            let finish = finish_restores(self.context.clone(), session, restores, round.barcode.to_owned());
            round.finishing.spawn_on(finish, &self.runtime);
        }
        Ok(())
    }

    /// Reads all that is wanted of a blob from this cartridge. False if it had to yield first.
    fn produce(&mut self, round: &mut Round<'_>, session: &Session, producer: &Producer) -> Result<bool, JobError> {
        let mut ahead = Ahead { blob: session.blob, piece: None, uncached: 0..0 };
        while let Some(Need { extent, range }) = producer.next(round.barcode) {
            if self.is_over(round) {
                return Ok(false);
            }
            let Some(chunk) = ahead.chunk_at(self, range.start)? else {
                session.fail(round.barcode, 0..u64::MAX, ReadError::Gone);
                break;
            };
            // The ring is asked before the cache because that is the way that chunks move.
            if let Some(data) = producer.in_ring(chunk.offset) {
                producer.deliver_again(chunk.offset, data);
            } else if let Some(cached) = ahead.cached_start(self, chunk.offset..range.end)? {
                producer.satisfy(cached);
            } else {
                round.read_any = true;
                match self.read_or_record(&mut round.reader, session.blob, &extent, chunk)? {
                    Read::Good(data) => producer.deliver(chunk.offset, data.into()),
                    Read::Bad(cause) => {
                        let damaged = ReadError::Damaged(format!("on cartridge {}, {cause}", round.barcode));
                        session.fail(round.barcode, chunk.offset..chunk.end(), damaged);
                    }
                }
                ahead.uncached.start = chunk.end();
            }
        }
        Ok(true)
    }

    pub(super) fn read_chunk(
        &mut self,
        reader: &mut ExtentReader,
        extent: &TapeExtent,
        chunk: Chunk,
    ) -> Result<Vec<u8>, JobError> {
        let skip = chunk.offset.checked_sub(extent.range.start).filter(|_| chunk.end() <= extent.range.end);
        let skip = skip
            .ok_or_else(|| JobError::Unexpected("the catalogue puts a chunk across the end of a segment".to_owned()))?;
        let mut data = vec![0; chunk.length as usize];
        reader.read(&mut self.bay.drive, location(extent), skip, &mut data)?;
        self.metrics.read_bytes.inc_by(chunk.length.into());
        if chunk.matches(&data) { Ok(data) } else { Err(JobError::Checksum { offset: chunk.offset }) }
    }

    /// Sends the requests for a cartridge that would not mount to other copies, where there are any.
    fn divert(&self, barcode: &str, error: &JobError) {
        if error.is_waiting_for_operator() || matches!(error, JobError::ForAnotherDrive) {
            return;
        }
        if error.blames_cartridge() {
            for task in self.waiting_gets(barcode) {
                if let Some(Need { extent, .. }) = task.session.first_on(barcode) {
                    self.record_damage(vec![run_of(task.session.blob, &extent, extent.range.clone())]);
                }
                let unavailable = ReadError::Unavailable { barcode: barcode.to_owned(), cause: error.to_string() };
                task.session.fail(barcode, 0..u64::MAX, unavailable);
            }
        }
        self.move_restores(barcode, Setback::Unmountable(barcode.to_owned()));
    }

    fn move_restores(&self, barcode: &str, setback: Setback) {
        let barcode = barcode.to_owned();
        let diverted = self.write(move |tx| async move {
            for restore in restores::waiting_for(&tx, &barcode, RESTORES_PER_ROUND).await? {
                admission::advance(&tx, restore.version, setback.clone()).await?;
            }
            Ok(())
        });
        if let Err(error) = diverted {
            tracing::warn!(%error, "restores could not be sent to other copies");
        }
    }
}

/// What the catalogue last said of the part of a blob that is being read, so that it is not asked for every chunk.
struct Ahead {
    blob: Id,
    piece: Option<Piece>,
    uncached: Range<u64>,
}

impl Ahead {
    fn chunk_at(&mut self, worker: &Worker, offset: u64) -> Result<Option<Chunk>, CatalogError> {
        if self.piece.as_ref().is_none_or(|piece| !(piece.offset..piece.end()).contains(&offset)) {
            self.piece =
                worker.runtime.block_on(blobs::pieces(worker.context.catalog.read(), self.blob, offset, 1))?.pop();
        }
        Ok(self.piece.as_ref().and_then(|piece| piece.chunks(offset..offset + 1).next()))
    }

    /// The start of `range` that the cache already has, if any.
    fn cached_start(&mut self, worker: &Worker, range: Range<u64>) -> Result<Option<Range<u64>>, CatalogError> {
        if !self.uncached.contains(&range.start) {
            let gaps = worker.runtime.block_on(cache_extents::missing(
                worker.context.catalog.read(),
                self.blob,
                range.clone(),
                1,
            ))?;
            self.uncached = gaps.into_iter().next().unwrap_or(range.end..range.end);
        }
        Ok((range.start < self.uncached.start).then_some(range.start..self.uncached.start))
    }
}

async fn finish_restores(context: Context, session: Arc<Session>, versions: Vec<Id>, barcode: String) {
    if let Err(error) = session.kept().await {
        let mut board = context.board.lock();
        if !board.restores_paused.as_ref().is_some_and(Trouble::is_resting) {
            board.restores_paused = Some(Trouble::after(board.restores_paused.as_ref(), error.to_string()));
        }
        return;
    }
    context.board.lock().restores_paused.take_if(|trouble| !trouble.is_resting());
    let setback = if session.has_failed_on(&barcode) { Setback::Unreadable(barcode) } else { Setback::None };
    let advanced = context.catalog.write(move |tx| async move {
        for version in versions {
            admission::advance(&tx, version, setback.clone()).await?;
        }
        Ok::<_, CatalogError>(())
    });
    if let Err(error) = advanced.await {
        tracing::warn!(%error, "a restore could not be recorded, and will be looked at again");
    }
}

fn location(extent: &TapeExtent) -> Location {
    Location { position: extent.start, byte_offset: extent.byte_offset }
}

fn blocks(need: Option<Need>, block_bytes: u32) -> BlockRange {
    let Some(Need { extent, range }) = need else {
        return BlockRange { start: Position { partition: 0, block: 0 }, blocks: 1 };
    };
    let place = |offset: u64| location(&extent).advanced(offset - extent.range.start, block_bytes).position;
    BlockRange { start: place(range.start), blocks: place(range.end - 1).block - place(range.start).block + 1 }
}
