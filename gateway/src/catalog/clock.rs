//! The site's clock, which tells time that was seen to pass from a wall clock that leapt. `docs/clocks.md` has the rules.

mod reckoning;
mod settle;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

pub(super) use self::reckoning::LEAP_MILLIS;
use self::reckoning::Reckoning;
pub(crate) use self::settle::settle;
use super::ids::{Pace, Sequence};
use super::row::{args, row};
use super::{CatalogError, Db, Location, Tx};
use crate::model::{Id, Time};
use crate::seams::{self, Reading, Timepiece};

/// How far a node's clock may be from PostgreSQL's.
const SKEW_MILLIS: i64 = 60_000;
const RECORD_EVERY: Duration = Duration::from_secs(600);

pub(crate) struct Clock {
    timepiece: Arc<dyn Timepiece>,
    /// The columns of a [`SiteRow`].
    columns: String,
    state: Mutex<State>,
}

struct State {
    reckoning: Reckoning,
    /// What this process last stored.
    recorded: Option<Reckoning>,
    /// Only a server vouches for the time. A rebuild that did would hide how old its cartridges' records are.
    is_serving: bool,
    confirmations: u64,
    /// How far this node is ahead of the database, if too far either way. Otherwise 0.
    skew_millis: i64,
    held_by: Option<String>,
    /// The leap at which the queues were last hastened.
    hastened_millis: i64,
}

/// Why nothing may expire. The amounts are negative for a clock that is behind.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Hold {
    Leap {
        millis: i64,
    },
    /// From the database's clock.
    Skew {
        millis: i64,
    },
    OtherNode(String),
}

/// A stamp, and how far it can be trusted.
pub(crate) struct Dating {
    pub(crate) stamp: Time,
    /// Present if the wall clock has leapt ahead of it.
    pub(crate) witnessed: Option<Time>,
    /// Whether the true time may be any later one.
    pub(crate) is_backdated: bool,
}

row! {
    struct SiteRow {
        last_id: Id,
        id_offset: i64,
        id_leap: i64,
        confirmations: u64,
        database_time: Option<Time>,
    }
}

/// A reckoning that was stored by a transaction which is yet to commit.
pub(super) struct Recorded(Reckoning);

impl Clock {
    /// Writes nothing.
    pub(super) async fn open(location: &Location, db: &Db) -> Result<Self, CatalogError> {
        let (timepiece, database_time) = match location {
            Location::Sqlite(path) => (seams::timepiece(Some(path)), "NULL"),
            Location::Postgres(_) => {
                (seams::timepiece(None), "CAST(EXTRACT(EPOCH FROM clock_timestamp()) * 1000 AS BIGINT)")
            }
        };
        let columns = format!("last_id, id_offset, id_leap, clock_confirmations, {database_time}");
        let sql = "SELECT clock, clock_confirmations FROM site";
        let (stored, confirmations): (Option<String>, u64) = db.one(sql, args![]).await?;
        let reckoning = match stored {
            Some(stored) => serde_json::from_str(&stored)?,
            None => newest_write(db)
                .await?
                .map_or_else(|| Reckoning::believing(timepiece.read()), Reckoning::no_earlier_than),
        };
        let state = State {
            reckoning,
            recorded: None,
            is_serving: false,
            confirmations,
            skew_millis: 0,
            held_by: None,
            hastened_millis: 0,
        };
        let clock = Self { timepiece, columns, state: Mutex::new(state) };
        clock.consult(db, &format!("SELECT {} FROM site", clock.columns)).await?;
        Ok(clock)
    }

    /// The wall clock, right or wrong.
    pub(crate) fn now(&self) -> Time {
        self.timepiece.read().wall
    }

    /// What the times in the catalogue's queues go by, so that nodes agree: the database's clock if this node's is off.
    pub(crate) fn site_time(&self) -> Time {
        Time(Time::now().0.saturating_sub(self.state.lock().skew_millis))
    }

    /// A time that has surely come. Whatever ends protection or destroys is due by this.
    pub(crate) fn witnessed(&self) -> Time {
        let (state, reading) = self.look();
        state.reckoning.witnessed(reading.wall)
    }

    /// The time from which an age or a period of protection counts, so that a clock which is behind shortens none.
    pub(crate) fn stamp(&self) -> Time {
        self.dating().stamp
    }

    pub(crate) fn dating(&self) -> Dating {
        let (state, reading) = self.look();
        let witnessed = state.reckoning.witnessed(reading.wall);
        Dating {
            stamp: state.reckoning.stamp(reading.wall),
            witnessed: (witnessed < reading.wall).then_some(witnessed),
            is_backdated: state.reckoning.is_backdating(reading.wall),
        }
    }

    pub(crate) fn is_held(&self) -> bool {
        self.hold().is_some()
    }

    pub(crate) fn hold(&self) -> Option<Hold> {
        let (state, _) = self.look();
        match (state.skew_millis, state.reckoning.leap_millis) {
            (0, 0) => state.held_by.clone().map(Hold::OtherNode),
            (0, millis) => Some(Hold::Leap { millis }),
            (millis, _) => Some(Hold::Skew { millis }),
        }
    }

    pub(crate) fn note_held_by(&self, node: Option<String>) {
        let mut state = self.state.lock();
        state.reckoning.is_unsettled |= node.is_some();
        state.held_by = node;
    }

    /// From now on, transactions record the time now and then.
    pub(crate) fn start_recording(&self) {
        self.state.lock().is_serving = true;
    }

    /// Whether a transaction is wanted, to [`settle`] or only to record the time.
    pub(crate) fn needs_tending(&self) -> bool {
        self.timepiece.catch_up();
        self.may_settle() || self.new_leap().is_some() || self.look().0.is_record_due()
    }

    fn may_settle(&self) -> bool {
        !self.is_held() && self.state.lock().reckoning.is_unsettled
    }

    /// The clock's leap, if the queues have not been hastened for it.
    fn new_leap(&self) -> Option<i64> {
        let (state, _) = self.look();
        let leap = state.reckoning.leap_millis;
        (state.skew_millis == 0 && leap.abs_diff(state.hastened_millis) > LEAP_MILLIS.unsigned_abs()).then_some(leap)
    }

    fn look(&self) -> (MutexGuard<'_, State>, Reading) {
        let mut state = self.state.lock();
        let reading = self.timepiece.read();
        state.reckoning.advance(reading);
        (state, reading)
    }

    /// Takes the site's lock, as the first statement of every transaction.
    pub(super) async fn begin(&self, transaction: &Db) -> Result<Sequence, CatalogError> {
        let sql = format!("UPDATE site SET last_id = last_id RETURNING {}", self.columns);
        let row = self.consult(transaction, &sql).await?;
        Ok(Sequence { last: row.last_id, offset_millis: row.id_offset, leap_millis: row.id_leap })
    }

    /// Compares clocks with the database, and learns of a confirmation on another node.
    async fn consult(&self, db: &Db, sql: &str) -> Result<SiteRow, CatalogError> {
        let asked = self.now();
        let row: SiteRow = db.one(sql, args![]).await?;
        let (mut state, reading) = self.look();
        // The answer may have been slow to come, so any time between the two readings agrees.
        let skew = row.database_time.map_or(0, |theirs| theirs.max(asked).min(reading.wall).0 - theirs.0);
        state.skew_millis = if skew.abs() > SKEW_MILLIS { skew } else { 0 };
        // The queues now follow the database, whose clock may be the wrong one.
        state.reckoning.is_unsettled |= state.skew_millis != 0;
        if row.confirmations > state.confirmations {
            let wall = Time(reading.wall.0 - state.skew_millis);
            state.believe(Reading { wall, ..reading }, row.confirmations);
        }
        Ok(row)
    }

    /// What ids follow. It is the database's clock if this node's is off, so that all nodes keep one pace.
    pub(super) fn pace(&self) -> Pace {
        let (state, reading) = self.look();
        let wall = Time(reading.wall.0 - state.skew_millis);
        let lead = state.reckoning.lead(wall);
        Pace { time: state.reckoning.stamp(wall), leap_millis: if lead > LEAP_MILLIS { lead } else { 0 } }
    }

    pub(super) async fn record_if_due(&self, transaction: &Db) -> Result<Option<Recorded>, CatalogError> {
        let due = {
            let (state, _) = self.look();
            state.is_record_due().then(|| state.reckoning.clone())
        };
        let Some(reckoning) = due else { return Ok(None) };
        // A confirmation in this very transaction has stored a better one.
        let (sql, known) =
            ("UPDATE site SET clock = $1 WHERE clock_confirmations = $2", self.state.lock().confirmations);
        transaction.execute(sql, args![serde_json::to_string(&reckoning)?, known]).await?;
        Ok(Some(Recorded(reckoning)))
    }

    pub(super) fn committed(&self, recorded: Option<Recorded>) {
        if let Some(Recorded(reckoning)) = recorded {
            self.state.lock().recorded = Some(reckoning);
        }
    }
}

impl State {
    fn believe(&mut self, reading: Reading, confirmations: u64) {
        (self.reckoning, self.confirmations) = (Reckoning::believing(reading), confirmations);
        (self.recorded, self.held_by) = (None, None);
    }

    fn is_record_due(&self) -> bool {
        let now = &self.reckoning;
        let is_stale = |then: &Reckoning| {
            now.time - then.time >= RECORD_EVERY
                || now.leap_millis.abs_diff(then.leap_millis) > LEAP_MILLIS.unsigned_abs()
                || now.is_unsettled != then.is_unsettled
        };
        self.is_serving && self.skew_millis == 0 && self.recorded.as_ref().is_none_or(is_stale)
    }
}

/// Stands in for the recorded time in a catalogue that was rebuilt, or comes from a release that recorded none.
async fn newest_write(db: &Db) -> Result<Option<Time>, CatalogError> {
    db.first("SELECT modified FROM versions WHERE blob_id IS NOT NULL ORDER BY blob_id DESC LIMIT 1", args![]).await
}

/// Has a rebuilt catalogue go on from what was witnessed under a held clock, which also dated its newest objects.
pub(crate) async fn inherit(tx: &Tx, witnessed: Time) -> Result<(), CatalogError> {
    // Under a clock that was behind, the objects know of a later time.
    let sql =
        "SELECT COALESCE(witnessed, modified) FROM versions WHERE blob_id IS NOT NULL ORDER BY blob_id DESC LIMIT 1";
    let earliest = witnessed.max(tx.first(sql, args![]).await?.unwrap_or(witnessed));
    let reckoning = serde_json::to_string(&Reckoning::no_earlier_than(earliest))?;
    tx.execute("UPDATE site SET clock = $1 WHERE clock IS NULL", args![reckoning]).await.map(drop)
}

/// Accepts the wall clock, for all nodes. Each takes that in with its next transaction, this one too.
pub(crate) async fn confirm(tx: &Tx) -> Result<(), CatalogError> {
    let reckoning = serde_json::to_string(&Reckoning::believing(tx.clock().timepiece.read()))?;
    tx.execute("UPDATE site SET clock = $1, clock_confirmations = clock_confirmations + 1", args![reckoning]).await?;
    tx.execute("UPDATE nodes SET clock_held = FALSE", args![]).await?;
    tx.accept_clock(tx.clock().pace().time.0.saturating_sub(tx.clock().now().0).max(0));
    Ok(())
}
