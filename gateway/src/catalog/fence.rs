//! Keeping a node that has lost its place in the site from changing anything.
//!
//! A node's row counts its commits, and every transaction moves that count on from the value that the node expects,
//! straight after it has taken the site's lock. That fails if others have declared the node lost, or a later start has
//! taken its name. It also fails after a commit that took effect though its answer never came, since the node's memory
//! then no longer matches its rows. Either way the node never writes again, and has to start afresh.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::row::args;
use super::{CatalogError, Db};
use crate::model::Id;

/// Stays open on SQLite, and for commands that are no node.
#[derive(Default)]
pub(crate) struct Fence {
    member: Mutex<Option<Member>>,
    shut: CancellationToken,
}

#[derive(Clone)]
struct Member {
    name: String,
    incarnation: Id,
    lease: Duration,
    commits: u64,
    committed_at: Instant,
    company: Company,
}

/// The other running nodes, as of the last heartbeat.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Company {
    Alone,
    /// This is the one that has been running the longest.
    Leading,
    Following,
}

/// When a transaction was counted. A node that is paused while it commits must not take the later time.
pub(super) struct Passed(Instant);

impl Fence {
    /// To be called once the node's row is committed, with a count of 0.
    pub(crate) fn erect(&self, name: &str, incarnation: Id, lease: Duration, company: Company) {
        let (name, committed_at) = (name.to_owned(), Instant::now());
        *self.member.lock() = Some(Member { name, incarnation, lease, commits: 0, committed_at, company });
    }

    pub(super) async fn pass(&self, transaction: &Db) -> Result<Option<Passed>, CatalogError> {
        let Some(Member { name, incarnation, commits, .. }) = self.member.lock().clone() else { return Ok(None) };
        let passed = Passed(Instant::now());
        let sql = "UPDATE nodes SET commits = commits + 1
                   WHERE name = $1 AND incarnation = $2 AND commits = $3 AND state = 'running'";
        if self.shut.is_cancelled() || transaction.execute(sql, args![name, incarnation, commits]).await? == 0 {
            self.shut.cancel();
            return Err(CatalogError::Fenced);
        }
        Ok(Some(passed))
    }

    pub(super) fn committed(&self, passed: Option<Passed>) {
        if let Some(Passed(at)) = passed
            && let Some(member) = &mut *self.member.lock()
        {
            (member.commits, member.committed_at) = (member.commits + 1, at);
        }
    }

    /// Resolves if the node loses its place.
    pub(crate) async fn shut(&self) {
        self.shut.cancelled().await;
    }

    /// Fails if not even a heartbeat has been committed for a whole lease.
    pub(crate) fn check(&self) -> Result<(), CatalogError> {
        match &*self.member.lock() {
            Some(_) if self.shut.is_cancelled() => Err(CatalogError::Fenced),
            Some(member) if member.committed_at.elapsed() > member.lease => Err(CatalogError::Away(format!(
                "it has taken no write for {} s",
                member.committed_at.elapsed().as_secs()
            ))),
            _ => Ok(()),
        }
    }

    pub(crate) fn note_company(&self, company: Company) {
        if let Some(member) = &mut *self.member.lock() {
            member.company = company;
        }
    }

    /// Whether the site's chores fall to this node. Two may think so for a moment, so a chore must bear that.
    pub(crate) fn leads(&self) -> bool {
        self.member.lock().as_ref().is_none_or(|member| member.company != Company::Following)
    }

    /// How long other nodes may take to be heard from, which is no time if there are none.
    pub(crate) fn patience(&self) -> Duration {
        let member = self.member.lock();
        member.as_ref().filter(|member| member.company != Company::Alone).map_or(Duration::ZERO, |member| member.lease)
    }
}
