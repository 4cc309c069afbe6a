//! Keeping the catalogue's list of cartridges in step with the libraries.

use std::sync::Arc;
use std::time::Duration;

use super::Context;
use super::board::Board;
use super::hardware::Robot;
use crate::catalog::{CatalogError, cartridges};

const INTERVAL: Duration = Duration::from_secs(5);

/// Records what the board shows of every library. With a catalogue of its own, a node also knows that the cartridges
/// of a library that is no longer configured are absent.
pub(super) async fn record_all(context: &Context) -> Result<(), CatalogError> {
    let mut libraries: Vec<String> = context.board.lock().libraries.keys().cloned().collect();
    if !context.catalog.is_shared() {
        libraries.extend(cartridges::libraries(context.catalog.read()).await?);
    }
    for library in libraries {
        record(context, &library).await?;
    }
    Ok(())
}

/// Notices cartridges that an operator adds or takes away.
pub(super) async fn watch(context: Context, robot: Arc<Robot>) {
    let mut recorded = None;
    while context.board.stopping().run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
        let looking = Arc::clone(&robot);
        // A failure is on the board for `status` to show.
        let _ = tokio::task::spawn_blocking(move || looking.look()).await;
        let seen = Some(barcodes(&context.board, &robot.library));
        if seen != recorded {
            match record(&context, &robot.library).await {
                Ok(()) => recorded = seen,
                Err(error) => tracing::warn!(%error, "the inventory could not be recorded"),
            }
        }
    }
}

pub(super) fn barcodes(board: &Board, library: &str) -> Vec<String> {
    let board = board.lock();
    let mut barcodes: Vec<String> =
        board.libraries.get(library).into_iter().flat_map(|library| library.places.keys().cloned()).collect();
    barcodes.sort();
    barcodes
}

async fn record(context: &Context, library: &str) -> Result<(), CatalogError> {
    let (barcodes, library) = (barcodes(&context.board, library), library.to_owned());
    context.catalog.write(|tx| async move { cartridges::record_inventory(&tx, &library, &barcodes).await }).await
}
