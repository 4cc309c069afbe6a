//! Keeping the catalogue's list of cartridges in step with the libraries.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::board::Board;
use super::hardware::{Library, Supply};
use super::{Context, Place};
use crate::catalog::{CatalogError, cartridges};
use crate::config::SERIAL_CHARACTERS;
use crate::model::CartridgeState;

const ROBOT_INTERVAL: Duration = Duration::from_secs(5);
const HAND_INTERVAL: Duration = Duration::from_secs(1);
/// Names kept ready for blanks that are fed by hand. With two, taking one never looks like running out.
const SPARE_NAMES: usize = 2;

/// Records what the board shows of every library. With a catalogue of its own, a node also knows that the cartridges
/// of a library that is no longer configured are absent.
pub(super) async fn record_all(context: &Context, configured: &[Library]) -> Result<(), CatalogError> {
    for library in configured {
        if let Supply::Hand { barcode_prefix } = &library.supply {
            list_shelf(context, &library.name, barcode_prefix).await?;
        }
    }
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
pub(super) async fn watch(context: Context, library: String, supply: Supply) {
    let interval = if matches!(supply, Supply::Robot(_)) { ROBOT_INTERVAL } else { HAND_INTERVAL };
    let mut recorded = None;
    while context.board.stopping().run_until_cancelled(tokio::time::sleep(interval)).await.is_some() {
        let look = async {
            match &supply {
                Supply::Robot(robot) => {
                    let robot = Arc::clone(robot);
                    // A failure is on the board for `status` to show.
                    let _ = tokio::task::spawn_blocking(move || robot.look()).await;
                }
                Supply::Hand { barcode_prefix } => list_shelf(&context, &library, barcode_prefix).await?,
            }
            let seen = Some(barcodes(&context.board, &library));
            if seen != recorded {
                record(&context, &library).await?;
                recorded = seen;
            }
            Ok::<_, CatalogError>(())
        };
        if let Err(error) = look.await {
            tracing::warn!(%error, "the inventory could not be recorded");
        }
    }
}

/// A drive that is fed by hand can be given any cartridge that it ever had, or a blank one under a new name.
async fn list_shelf(context: &Context, library: &str, prefix: &str) -> Result<(), CatalogError> {
    let all = cartridges::all(context.catalog.read()).await?;
    let digits = SERIAL_CHARACTERS - prefix.len();
    // A cartridge with a barcode label was named in a library, and may be blank or not for all that we know.
    let can_be_asked_for = |barcode: &str, state| state != CartridgeState::Blank || barcode.len() == SERIAL_CHARACTERS;
    let own = || all.iter().filter(|known| known.library == library && can_be_asked_for(&known.barcode, known.state));
    let spare = own().filter(|known| known.state == CartridgeState::Blank).count();
    let new = (1..10usize.pow(digits as u32))
        .map(|number| format!("{prefix}{number:0digits$}"))
        .filter(|name| all.iter().all(|known| !known.barcode.starts_with(name)))
        .take(SPARE_NAMES.saturating_sub(spare));
    let names = own().map(|known| known.barcode.clone()).chain(new);
    let mut places: HashMap<_, _> = names.map(|name| (name, Place::Shelf)).collect();

    let mut board = context.board.lock();
    for drive in board.drives.iter().filter(|drive| drive.library == library) {
        places.extend(drive.loaded.clone().map(|barcode| (barcode, Place::Drive(drive.name.clone()))));
    }
    board.libraries.entry(library.to_owned()).or_default().places = places;
    Ok(())
}

pub(super) fn barcodes(board: &Board, library: &str) -> Vec<String> {
    let board = board.lock();
    let mut barcodes: Vec<String> =
        board.libraries.get(library).into_iter().flat_map(|library| library.places.keys().cloned()).collect();
    barcodes.sort();
    barcodes
}

pub(super) async fn record(context: &Context, library: &str) -> Result<(), CatalogError> {
    let (barcodes, library) = (barcodes(&context.board, library), library.to_owned());
    context.catalog.write(|tx| async move { cartridges::record_inventory(&tx, &library, &barcodes).await }).await
}
