//! `cartridge eject`, `import` and `assign`.

use super::client::{Wait, encode};
use super::{Context, Failure, output};
use crate::admin::{Assignment, EjectRequest};
use crate::objects::Ejected;

#[derive(clap::Subcommand)]
pub enum Action {
    /// Move a cartridge to the mail slot, to be taken out
    Eject {
        barcode: String,
        /// Where it will be kept. For one that is out already, this only changes the note
        #[arg(long, value_name = "TEXT")]
        location: Option<String>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Take in the cartridges that are in the mail slots
    Import {
        #[command(flatten)]
        wait: Wait,
    },
    /// Keep blank cartridges for the copies that a policy sends to a pool
    Assign {
        /// Any name. `default` undoes an assignment
        pool: String,
        #[arg(value_name = "BARCODE", required = true)]
        barcodes: Vec<String>,
    },
}

impl Action {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self {
            Self::Eject { barcode, location, wait } => {
                let path = format!("/cartridges/{}/eject", encode(&barcode));
                wait.run(context, &path, &EjectRequest { location }, show_ejected).map(drop)
            }
            Self::Import { wait } => {
                let show = |barcodes: &Vec<String>| match barcodes.is_empty() {
                    true => output::line("No mail slot holds a cartridge."),
                    false => output::line(format_args!("Took in {}.", barcodes.join(", "))),
                };
                wait.run(context, "/cartridges/import", &serde_json::Map::new(), show).map(drop)
            }
            Self::Assign { pool, barcodes } => {
                let done: Assignment = context.client()?.post("/cartridges/assign", &Assignment { pool, barcodes })?;
                context.report(&done, |done| {
                    output::line(format_args!("In pool {}: {}.", done.pool, done.barcodes.join(", ")))
                })
            }
        }
    }
}

fn show_ejected(Ejected { barcode, library, mail_slot, location, sole_objects }: &Ejected) {
    if let Some(number) = mail_slot {
        output::line(format_args!("Cartridge {barcode} is in mail slot {number} of library {library}. Take it out."));
    }
    if let Some(location) = location {
        output::line(format_args!("Its location is noted as: {location}"));
    }
    if *sole_objects > 0 {
        let objects = output::count(*sole_objects, "object");
        output::line(format_args!(
            "No other cartridge in a library has {objects} on it, so reading from tape needs it back."
        ));
    }
}
