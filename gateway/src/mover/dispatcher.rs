//! The loop that plans, and hands the orders to the drives' threads.

use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use super::metrics::METRICS;
use super::scheduler::{self, Doing, Order, Waits};
use super::{Context, admission, demands};
use crate::catalog::{CatalogError, tape_queue};

/// Objects fall due and cartridges fall idle without anything to announce it.
const TICK: Duration = Duration::from_millis(500);
/// A burst of wake-ups is planned for at most this often.
const BREATHER: Duration = Duration::from_millis(5);
const RETRY_UNREADABLE: Duration = Duration::from_secs(600);

/// Runs until the mover stops. Dropping `drives` then tells their threads to finish.
pub(super) async fn dispatch(context: Context, drives: Vec<SyncSender<Doing>>) {
    let mut waits = Waits::default();
    let mut retry_at = Instant::now();
    let rounds = async {
        loop {
            if Instant::now() >= retry_at {
                retry_at = Instant::now() + RETRY_UNREADABLE;
                context.catalog.write(|tx| async move { tape_queue::retry_unreadable(&tx).await }).await.ok();
            }
            if let Err(error) = plan(&context, &mut waits, &drives).await {
                tracing::warn!(%error, "the drives' work could not be planned");
            }
            context.board.announce_plan();
            tokio::time::sleep(crate::seams::rest(BREATHER)).await;
            tokio::select! {
                () = context.board.woken() => {}
                () = context.cache.pressure() => {}
                () = tokio::time::sleep(TICK) => {}
            }
        }
    };
    context.board.stopping().run_until_cancelled(rounds).await;
}

async fn plan(context: &Context, waits: &mut Waits, drives: &[SyncSender<Doing>]) -> Result<(), CatalogError> {
    admission::admit_restores(context).await?;
    let _timer = METRICS.planning.start_timer();
    // Taken before the queues are read, so that a drive which finishes meanwhile is not given the same work again.
    let views = context.board.lock().views();
    let now = context.catalog.now();
    let gathered = demands::gather(context, waits, now).await?;

    let mut board = context.board.lock();
    if board.migration_blocked != gathered.migration_blocked
        && let Some(cause) = &gathered.migration_blocked
    {
        tracing::error!("data cannot go to tape: {cause}");
    }
    context.cache.set_migration_blocked(gathered.migration_blocked.is_some());
    board.migration_blocked = gathered.migration_blocked;

    for (id, order) in scheduler::plan(&gathered.demands, &views, context.keep_loaded, now) {
        let drive = &mut board.drives[id];
        drive.doing = match order {
            Order::Start(job) => Doing::Job(job),
            Order::Unload => Doing::Unloading,
            Order::Yield => {
                drive.must_yield = true;
                continue;
            }
        };
        drive.must_yield = false;
        if drives[id].try_send(drive.doing.clone()).is_err() {
            drive.out_of_service = Some("its thread has stopped".to_owned());
            drive.doing = Doing::Nothing { since: now };
        }
    }
    Ok(())
}
