use super::client::{Client, encode};
use super::{Context, Failure, output, vault};
use crate::config::units::format_size;
use crate::objects::CartridgeReport;
use crate::objects::browse::Contents;

/// Work with cartridges
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell cartridge list
  tapewell cartridge contents TW0001L9
  tapewell cartridge eject TW0002L9 --location \"bank safe, box 4\"
  tapewell cartridge assign offsite TW0007L9 TW0008L9
  tapewell cartridge list --json | jq -r '.[] | select(.state == \"full\") | .barcode'")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List every cartridge that the site has seen, with its place and how full it is
    List,
    /// Show one cartridge's state, place and use
    Show { barcode: String },
    /// List the objects on a cartridge, in tape order
    Contents { barcode: String },
    #[command(flatten)]
    Vault(vault::Action),
}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self.action {
            Action::List => {
                context.report(&context.client()?.get::<Vec<CartridgeReport>>("/cartridges")?, |cartridges| {
                    let header = ["barcode", "state", "place", "pool", "copy", "used", "live", "capacity", "note"];
                    output::table(header, cartridges.iter().map(row));
                })
            }
            Action::Show { barcode } => context.report(&find(&context.client()?, &barcode)?, show),
            Action::Contents { barcode } => contents(context, &barcode),
            Action::Vault(action) => action.run(context),
        }
    }
}

pub fn find(client: &Client, barcode: &str) -> Result<CartridgeReport, Failure> {
    let found = client.get::<Vec<CartridgeReport>>("/cartridges")?.into_iter().find(|it| it.barcode == barcode);
    found.ok_or_else(|| Failure::new(format_args!("there is no cartridge {barcode:?}; see `tapewell cartridge list`")))
}

fn show(cartridge: &CartridgeReport) {
    let [barcode, state, place, _, _, used, live, capacity, _] = row(cartridge);
    let fields = [
        ("Barcode", Some(barcode)),
        ("State", Some(state)),
        ("Note", cartridge.note.clone()),
        ("Place", Some(place)),
        ("Used", Some(used)),
        ("Live", Some(live)),
        ("Capacity", Some(capacity)),
        ("Pool", cartridge.pool.clone()),
        ("Copy", cartridge.copy.map(|copy| copy.to_string())),
        ("Last written", cartridge.written_at.map(output::time)),
        ("Last verified", cartridge.verified_at.map(output::time)),
        ("Volume", cartridge.volume.map(|volume| volume.to_string())),
    ];
    output::fields(fields.into_iter().filter_map(|(name, value)| Some((name, value?))));
}

fn contents(context: &Context, barcode: &str) -> Result<(), Failure> {
    let mut listing = context.listing(["block", "written", "size", "object"]);
    context.client()?.each_page(&format!("/cartridges/{}/contents?", encode(barcode)), |page: Contents| {
        listing.add(page.objects.iter().map(|it| {
            let url = format!("s3://{}/{}", it.bucket, it.key);
            (it, [it.block.to_string(), output::time(it.written_at), format_size(it.length), url])
        }))?;
        Ok(page.next)
    })?;
    listing.finish();
    Ok(())
}

fn row(cartridge: &CartridgeReport) -> [String; 9] {
    let size = |bytes| if cartridge.capacity_bytes == 0 { "-".to_owned() } else { format_size(bytes) };
    [
        cartridge.barcode.clone(),
        output::words(cartridge.state),
        place(cartridge),
        cartridge.pool.clone().unwrap_or_else(|| "-".to_owned()),
        cartridge.copy.map_or_else(|| "-".to_owned(), |copy| copy.to_string()),
        size(cartridge.used_bytes),
        size(cartridge.live_bytes),
        size(cartridge.capacity_bytes),
        cartridge.note.clone().unwrap_or_default(),
    ]
}

fn place(CartridgeReport { library, place, location, .. }: &CartridgeReport) -> String {
    match place {
        Some(place) => format!("{library}, {place}"),
        None => location.clone().unwrap_or_else(|| "not in a library".to_owned()),
    }
}
