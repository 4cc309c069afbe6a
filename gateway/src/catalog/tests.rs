//! What the catalogue promises on either database. PostgreSQL is tested if `tests/postgres run` provides one.

use std::time::Duration;

use futures_util::future::join_all;
use sea_orm::{ConnectionTrait, Database};
use tapecore::drive::Position;

use super::counters::Counter;
use super::tape_extents::TapeExtent;
use super::*;
use crate::config::Config;
use crate::model::{Bucket, CartridgeState, Change, Hold, HoldCause, Id, NodeState, RepackPhase, Time};

const LEASE: Duration = Duration::from_secs(60);

/// The line of configuration that gives a site an empty PostgreSQL database. It goes with the throw-away server.
pub(crate) async fn database_setting() -> Option<String> {
    let server = std::env::var("TAPEWELL_TEST_POSTGRES").ok().filter(|url| !url.is_empty())?;
    let (name, admin) =
        (format!("unit_{}", Uuid::new_v4().simple()), Database::connect(format!("{server}/postgres")).await);
    admin.unwrap().execute_unprepared(&format!("CREATE DATABASE {name}")).await.unwrap();
    Some(format!("database = '{server}/{name}'\n"))
}

fn location(setting: &str, directory: &std::path::Path) -> Location {
    Location::of(&Config::parse(&format!("data_dir = '.'\n{setting}"), directory).unwrap())
}

async fn postgres() -> Option<Location> {
    Some(location(&database_setting().await?, "/".as_ref()))
}

async fn node(location: &Location, name: &'static str) -> Catalog {
    let catalog = Catalog::open(location.clone(), None).await.unwrap();
    let join = async move |tx: Tx| {
        let incarnation = tx.next_id();
        nodes::join(&tx, name, incarnation, "{}").await.map(|()| incarnation)
    };
    catalog.fence().erect(name, catalog.write(join).await.unwrap(), LEASE, Company::Alone);
    catalog
}

async fn add_blob(catalog: &Catalog) -> Result<Id, CatalogError> {
    catalog.write(async |tx| blobs::create(&tx, 10).await).await
}

#[tokio::test]
async fn a_write_that_fails_leaves_nothing_and_spares_those_that_share_its_commit() {
    let directory = tempfile::tempdir().unwrap();
    for location in [location("", directory.path())].into_iter().chain(postgres().await) {
        let catalog = Catalog::open(location, None).await.unwrap();
        let writes = (0..30).map(|number| {
            catalog.write(async move |tx| {
                let blob = blobs::create(&tx, 10).await?;
                // A failed statement ends a whole transaction in PostgreSQL, unless it is rolled back to a savepoint.
                if number % 3 == 0 {
                    tx.execute("INSERT INTO blobs SELECT * FROM blobs WHERE id = $1", args![blob]).await?;
                }
                Ok::<_, CatalogError>(blob)
            })
        });
        let outcomes = join_all(writes.collect::<Vec<_>>()).await;
        assert!(outcomes.iter().filter_map(|it| it.as_ref().err()).all(|error| !error.is_passing()));
        let kept: Vec<Id> = outcomes.into_iter().flatten().collect();
        assert_eq!(catalog.read().all::<Id>("SELECT id FROM blobs ORDER BY id", args![]).await.unwrap(), kept);
        assert_eq!((kept.len(), counters::totals(catalog.read()).await.unwrap().of(Counter::StoredBytes)), (20, 200));
        assert!(cartridges::get(catalog.read(), "with\0nul").await.unwrap().is_none());
        catalog.close().await;
    }
}

#[tokio::test]
async fn nodes_that_open_an_empty_database_at_once_make_one_site_and_never_share_an_id() {
    let Some(location) = postgres().await else { return };
    let nodes = join_all(["a", "b", "c", "d"].map(|name| node(&location, name))).await;
    assert!(nodes.iter().all(|node| node.site() == nodes[0].site()));
    let ids = join_all(nodes.iter().cycle().take(100).map(add_blob)).await;
    assert_eq!(ids.into_iter().map(Result::unwrap).collect::<std::collections::BTreeSet<_>>().len(), 100);
    join_all(nodes.iter().map(Catalog::close)).await;
}

#[tokio::test]
async fn a_node_that_is_lost_replaced_or_unaware_of_a_commit_never_writes_again() {
    let Some(location) = postgres().await else { return };
    let [witness, lost, replaced, unaware] = ["w", "lost", "replaced", "unaware"].map(|name| node(&location, name));
    let (witness, fenced) = (witness.await, [lost.await, replaced.await, unaware.await]);
    for node in &fenced {
        add_blob(node).await.unwrap();
    }
    witness.write(async |tx| nodes::retire(&tx, "lost", NodeState::Lost).await).await.unwrap();
    node(&location, "replaced").await.close().await;
    let unanswered = "UPDATE nodes SET commits = commits + 1 WHERE name = 'unaware'";
    witness.write(async move |tx| tx.execute(unanswered, args![]).await).await.unwrap();

    for node in &fenced {
        assert!(matches!(add_blob(node).await, Err(CatalogError::Fenced)));
        assert!(node.fence().check().is_err());
        node.close().await;
    }
    assert_eq!(counters::totals(witness.read()).await.unwrap().of(Counter::StoredBytes), 30);
    witness.close().await;
}

#[tokio::test]
async fn a_node_that_freezes_inside_a_transaction_does_not_keep_the_lock() {
    let Some(setting) = database_setting().await else { return };
    let frozen = node(&location(&format!("node_lease = '4s'\n{setting}"), "/".as_ref()), "frozen").await;
    let other = node(&location(&setting, "/".as_ref()), "other").await;
    let ((entered, has_entered), (wake, woken)) = (oneshot::channel(), oneshot::channel::<()>());
    let stuck = frozen.write(async move |tx| {
        let blob = blobs::create(&tx, 1000).await;
        entered.send(()).ok();
        woken.await.ok();
        blob
    });
    has_entered.await.unwrap();
    add_blob(&other).await.unwrap();
    drop(wake);
    assert!(stuck.await.is_err_and(|error| error.is_passing()));
    add_blob(&frozen).await.unwrap();
    assert_eq!(counters::totals(other.read()).await.unwrap().of(Counter::StoredBytes), 20);
    join_all([frozen.close(), other.close()]).await;
}

async fn add_cartridge(tx: &Tx, barcode: &str, state: CartridgeState) -> Result<(), CatalogError> {
    cartridges::record_inventory(tx, barcode, &[barcode.to_owned()]).await?;
    cartridges::begin_format(tx, barcode, Uuid::new_v4(), &lanes::Lane { pool: "default".to_owned(), copy: 1 }).await?;
    cartridges::set_state(tx, barcode, state, None).await
}

async fn add_blob_on(tx: &Tx, barcode: &str, size: u64) -> Result<Id, CatalogError> {
    let (blob, start) = (blobs::create(tx, size).await?, Position { partition: 1, block: 7 });
    let (barcode, path) = (barcode.to_owned(), "a".to_owned());
    let extent = TapeExtent { copy: 1, range: 0..size, barcode, start, byte_offset: 0, path, written_at: Time::now() };
    tape_extents::add(tx, &[(blob, extent)]).await?;
    blobs::mark_archived(tx, &[blob]).await.map(|()| blob)
}

#[tokio::test]
async fn records_are_read_again_for_a_repack_that_was_told_to_retire_meanwhile() {
    let directory = tempfile::tempdir().unwrap();
    let catalog = Catalog::open(location("", directory.path()), None).await.unwrap();
    let phases = catalog.write(async |tx| {
        let barcode = "TW0001L9";
        add_cartridge(&tx, barcode, CartridgeState::Full).await?;
        let (mut begun, mut phases) = (Vec::new(), Vec::new());
        for retire in [false, true] {
            repacks::begin(&tx, barcode, retire, false).await?;
            begun.extend(repacks::get(&tx, barcode).await?);
        }
        for read_for in &begun {
            repacks::end_records(&tx, read_for, None).await?;
            phases.extend(repacks::get(&tx, barcode).await?.map(|repack| repack.phase));
        }
        Ok::<_, CatalogError>(phases)
    });
    assert_eq!(phases.await.unwrap(), [RepackPhase::Records, RepackPhase::Queueing]);
}

#[tokio::test]
async fn every_change_that_a_repack_waits_for_is_due() {
    let directory = tempfile::tempdir().unwrap();
    let catalog = Catalog::open(location("", directory.path()), None).await.unwrap();
    let config = Config::parse("library = []", directory.path()).unwrap();
    let policy = policies::Policies::new(&config.policy).of(&Bucket::default(), "");
    let waiting = catalog.write(async move |tx| {
        let (barcode, change) = ("TW0001L9", Change::Bucket(Box::new(Bucket { revision: Id(1), ..Bucket::default() })));
        add_cartridge(&tx, barcode, CartridgeState::Full).await?;
        repacks::begin(&tx, barcode, false, false).await?;
        let carry = async |copy| repacks::carry(&tx, barcode, vec![(change.clone(), Id(1), policy.lane(copy))]).await;
        carry(1).await?;
        changes::record(&tx, Id(1), &change, &policy).await?;
        let later = async || tx.one::<u64>("SELECT COUNT(*) FROM changes WHERE due_at > $1", args![tx.now()]).await;
        let before = later().await?;
        carry(2).await?;
        Ok::<_, CatalogError>([before, later().await?])
    });
    assert_eq!(waiting.await.unwrap(), [1, 0]);
}

#[tokio::test]
async fn a_cartridge_whose_only_object_is_empty_is_still_relied_on() {
    let directory = tempfile::tempdir().unwrap();
    for location in [location("", directory.path())].into_iter().chain(postgres().await) {
        let catalog = Catalog::open(location, None).await.unwrap();
        let write = catalog.write(async |tx| {
            for barcode in ["TW0001L9", "TW0002L9"] {
                add_cartridge(&tx, barcode, CartridgeState::Retired).await?;
            }
            add_blob_on(&tx, "TW0001L9", 0).await?;
            repacks::reconsider_all(&tx).await?;
            verifications::raise_alarm(&tx, "TW0001L9").await?;
            verifications::raise_alarm(&tx, "TW0002L9").await
        });
        write.await.unwrap();
        let states: Vec<_> = cartridges::all(catalog.read()).await.unwrap().iter().map(|it| it.state).collect();
        let alarms = verifications::ongoing(catalog.read()).await.unwrap();
        assert_eq!(states, [CartridgeState::Suspect, CartridgeState::Retired]);
        assert_eq!(alarms.into_iter().map(|it| it.barcode).collect::<Vec<_>>(), ["TW0001L9"]);
        catalog.close().await;
    }
}

#[tokio::test]
async fn an_erasure_that_damage_held_is_compared_again_once_the_bytes_read() {
    let directory = tempfile::tempdir().unwrap();
    let catalog = Catalog::open(location("", directory.path()), None).await.unwrap();
    let config = Config::parse("data_dir = '.'", directory.path()).unwrap();
    let held = catalog.write(async move |tx| {
        for (barcode, cause) in [("TW0001L9", HoldCause::Needed), ("TW0002L9", HoldCause::ForeignFile)] {
            add_cartridge(&tx, barcode, CartridgeState::Full).await?;
            repacks::begin(&tx, barcode, false, false).await?;
            repacks::hold(&tx, barcode, vec![Hold { cause, count: 1, example: String::new() }]).await?;
        }
        add_cartridge(&tx, "TW0003L9", CartridgeState::Full).await?;
        let blob = add_blob_on(&tx, "TW0003L9", 10).await?;
        let run = damage::Run { blob, copy: 1, barcode: "TW0003L9".to_owned(), range: 0..10 };
        damage::record(&tx, &policies::Policies::new(&config.policy), &run).await?;
        let before = repacks::all(&tx).await?;
        damage::clear(&tx, &run).await?;
        let after = repacks::all(&tx).await?;
        Ok::<_, CatalogError>([before, after].map(|all| all.iter().map(|it| it.holds.len()).collect::<Vec<_>>()))
    });
    assert_eq!(held.await.unwrap(), [[1, 1], [0, 1]]);
}
