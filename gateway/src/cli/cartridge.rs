use super::{Context, Failure, output};
use crate::config::units::format_size;
use crate::objects::{CartridgeReport, Place};

/// Work with cartridges
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell cartridge list
  tapewell cartridge list --json | jq -r '.[] | select(.state == \"full\") | .barcode'")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List every cartridge that the site has seen, with its place and how full it is
    List,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::List => {
                context.report(&context.client()?.get::<Vec<CartridgeReport>>("/cartridges")?, |cartridges| {
                    let header = ["barcode", "state", "place", "used", "live", "capacity", "note"];
                    output::table(header, cartridges.iter().map(row));
                })
            }
        }
    }
}

fn row(cartridge: &CartridgeReport) -> [String; 7] {
    let size = |bytes| if cartridge.capacity_bytes == 0 { "-".to_owned() } else { format_size(bytes) };
    [
        cartridge.barcode.clone(),
        output::words(cartridge.state),
        place(cartridge),
        size(cartridge.used_bytes),
        size(cartridge.live_bytes),
        size(cartridge.capacity_bytes),
        cartridge.note.clone().unwrap_or_default(),
    ]
}

fn place(CartridgeReport { library, place, .. }: &CartridgeReport) -> String {
    match place {
        Some(Place::Slot(number)) => format!("{library}, slot {number}"),
        Some(Place::MailSlot(number)) => format!("{library}, mail slot {number}"),
        Some(Place::Drive(name)) => format!("{library}, drive {name}"),
        Some(Place::Picker) => format!("{library}, robot"),
        None => "not in a library".to_owned(),
    }
}
