//! Reading data back and checking it: a cartridge on request or for the scrub, and a batch that was just written.

use std::time::{Duration, Instant};

use tapecore::ltfs::{ExtentReader, Volume};

use super::batch::{self, Written};
use super::tend::{Read, run_of};
use super::{JobError, Worker};
use crate::catalog::damage::{self, Run};
use crate::catalog::tape_extents::{self, Cursor, TapeExtent};
use crate::catalog::verifications::{self, Verification};
use crate::model::{Id, Time};
use crate::mover::metrics::METRICS;
use crate::mover::report::Activity;

const PAGE: usize = 128;
const SAVE_EVERY: Duration = Duration::from_secs(2);
/// A job ends after this long, so that other upkeep of the same cartridge gets its turn.
const LONGEST_JOB: Duration = Duration::from_secs(120);

struct Reading {
    verification: Verification,
    reader: ExtentReader,
    /// Runs that were recorded as damaged, and have now been read.
    recovered: Vec<Run>,
    began: Instant,
    saved: Instant,
}

impl Worker {
    pub(super) fn verify(&mut self, mut verification: Verification) -> Result<(), JobError> {
        let cartridge = self.cartridge(&verification.barcode)?;
        if !cartridge.holds_our_data() && !cartridge.holds_objects {
            // It has been emptied since.
            verification.ended_at = Some(Time::now());
            return self.save(verification, Vec::new()).map(drop);
        }
        let reader = match self.begin_reading(&verification.barcode) {
            Ok(reader) => reader,
            Err(error) if error.blames_cartridge() => return self.condemn_rest(verification, &error).and(Err(error)),
            Err(error) => return Err(error),
        };
        if verification.bucket.is_none() && !verification.tally.records_read {
            let read =
                self.with_records(&verification.barcode, |worker, volume| worker.read_lines(volume, &mut |_| Ok(())))?;
            let is_ahead = self.cartridge(&verification.barcode)?.unread == Some(crate::model::Unread::Ahead);
            let problem = read.err().or(is_ahead.then(|| JobError::Ahead.to_string()));
            (verification.tally.problem, verification.tally.records_read) = (problem, true);
        }
        let now = Instant::now();
        let mut reading = Reading { verification, reader, recovered: Vec::new(), began: now, saved: now };
        let outcome = self.read_on(&mut reading);
        if matches!(outcome, Ok(true)) {
            reading.verification.ended_at = Some(Time::now());
        }
        self.save(reading.verification, reading.recovered)?;
        outcome.map(drop)
    }

    /// Whether it came to the end.
    fn read_on(&mut self, reading: &mut Reading) -> Result<bool, JobError> {
        loop {
            let page = self.next_extents(&reading.verification)?;
            if page.is_empty() {
                return Ok(true);
            }
            for (blob, extent) in page {
                if !self.read_extent(reading, blob, &extent)? {
                    return Ok(false);
                }
            }
        }
    }

    /// False if the job is to end.
    fn read_extent(&mut self, reading: &mut Reading, blob: Id, extent: &TapeExtent) -> Result<bool, JobError> {
        let known = self.runtime.block_on(damage::of(self.context.catalog.read(), blob))?;
        let mut offset = reading.verification.tally.cursor.offset_in(blob, extent);
        while let chunks @ [_, ..] = &self.next_chunks(blob, offset..extent.range.end)?[..] {
            for &chunk in chunks {
                let tally = &mut reading.verification.tally;
                match self.read_or_record(&mut reading.reader, blob, extent, chunk)? {
                    Read::Bad(cause) => tally.note_fault(blob, &cause),
                    Read::Good(_)
                        if known.iter().any(|(copy, bad)| *copy == extent.copy && bad.contains(&chunk.offset)) =>
                    {
                        reading.recovered.push(run_of(blob, extent, chunk.offset..chunk.end()));
                    }
                    Read::Good(_) => {}
                }
                offset = chunk.end();
                (tally.cursor, tally.bytes) = (Cursor::at(blob, extent, offset), tally.bytes + u64::from(chunk.length));
                METRICS.verified_bytes.inc_by(chunk.length.into());
                if offset < extent.range.end && !self.goes_on(reading)? {
                    return Ok(false);
                }
            }
        }
        let tally = &mut reading.verification.tally;
        (tally.cursor, tally.extents) = (Cursor::at(blob, extent, extent.range.end), tally.extents + 1);
        self.goes_on(reading)
    }

    fn goes_on(&self, reading: &mut Reading) -> Result<bool, JobError> {
        if reading.saved.elapsed() >= SAVE_EVERY {
            reading.saved = Instant::now();
            if !self.save(reading.verification.clone(), std::mem::take(&mut reading.recovered))? {
                return Ok(false);
            }
        }
        Ok(reading.began.elapsed() < LONGEST_JOB && !self.context.must_yield(self.id))
    }

    /// Counts all that is left of a cartridge that will not mount as damaged.
    fn condemn_rest(&self, mut verification: Verification, error: &JobError) -> Result<(), JobError> {
        verification.tally.problem = Some(format!("it cannot be mounted: {error}"));
        while let page @ [.., (last, extent)] = &self.next_extents(&verification)?[..] {
            self.record_damage(page.iter().map(|(blob, extent)| run_of(*blob, extent, extent.range.clone())).collect());
            page.iter().for_each(|(blob, _)| verification.tally.note_fault(*blob, "the cartridge cannot be mounted"));
            verification.tally.cursor = Cursor::at(*last, extent, extent.range.end);
        }
        verification.ended_at = Some(Time::now());
        self.save(verification, Vec::new()).map(drop)
    }

    fn next_extents(&self, verification: &Verification) -> Result<Vec<(Id, TapeExtent)>, JobError> {
        let Verification { barcode, bucket, prefix, tally, .. } = verification;
        let prefix = String::from_utf8_lossy(prefix);
        let scope = bucket.map(|bucket| (bucket, &*prefix));
        Ok(self.runtime.block_on(tape_extents::on_cartridge(
            self.context.catalog.read(),
            barcode,
            tally.cursor,
            scope,
            PAGE,
        ))?)
    }

    /// False if the verification has been given up.
    fn save(&self, verification: Verification, recovered: Vec<Run>) -> Result<bool, JobError> {
        Ok(self.write(move |tx| async move {
            for run in &recovered {
                damage::clear(&tx, run).await?;
            }
            verifications::save(&tx, &verification).await
        })?)
    }

    /// Fails unless every byte of a synced batch reads back as it was meant.
    pub(super) fn read_back(&mut self, volume: &Volume, written: &Written) -> Result<(), JobError> {
        self.show(Activity::Reading);
        let mut reader = ExtentReader::new(volume.label().block_bytes);
        for object in &written.objects {
            let (extent, mut offset) = (batch::extent(object, &written.barcode, 0), object.offset);
            while let chunks @ [.., last] = &self.next_chunks(object.blob, offset..extent.range.end)?[..] {
                for &chunk in chunks {
                    self.read_chunk(&mut reader, &extent, chunk)?;
                    METRICS.verified_bytes.inc_by(chunk.length.into());
                }
                offset = last.end();
            }
        }
        Ok(())
    }
}
