use super::*;

const NOW: Time = Time(1000 * MINUTE);
const KEEP_LOADED: Duration = Duration::from_secs(300);

fn minutes_ago(minutes: i64) -> Time {
    Time(NOW.0 - minutes * MINUTE)
}

fn demand(barcode: &str, urgency: Urgency, waited_minutes: i64) -> Demand {
    let work = match urgency {
        Urgency::Get | Urgency::Restore(_) => Work::Recall(barcode.into()),
        _ => Work::Migrate(Lane { pool: barcode.into(), copy: 1 }),
    };
    let cartridges = vec![Cartridge { barcode: barcode.into(), library: "lib".into(), not_in: None }];
    Demand { work, urgency, since: minutes_ago(waited_minutes), cartridges }
}

fn idle(id: usize, loaded: Option<&str>) -> DriveView {
    DriveView {
        id,
        library: "lib".into(),
        generation: None,
        loaded: loaded.map(Into::into),
        doing: Doing::Nothing { since: NOW },
    }
}

fn busy(id: usize, with: &Demand) -> DriveView {
    let barcode = with.cartridges[0].barcode.clone();
    let job = Job { work: with.work.clone(), barcode: barcode.clone(), rank: rank(with, true, NOW) };
    DriveView { doing: Doing::Job(job), ..idle(id, Some(&barcode)) }
}

fn orders(demands: &[Demand], drives: &[DriveView]) -> Vec<String> {
    let shown = plan(demands, drives, KEEP_LOADED, NOW).into_iter().map(|(drive, order)| match order {
        Order::Start(job) => format!("{drive} starts {}", job.barcode),
        Order::Yield => format!("{drive} yields"),
        Order::Unload => format!("{drive} unloads"),
    });
    shown.collect()
}

#[test]
fn gets_come_before_restore_tiers_before_migration() {
    let mut demands = vec![
        demand("M", Urgency::Migration, 4),
        demand("F", Urgency::Flush, 4),
        demand("B", Urgency::Restore(Tier::Bulk), 3),
        demand("S", Urgency::Restore(Tier::Standard), 2),
        demand("E", Urgency::Restore(Tier::Expedited), 1),
        demand("G", Urgency::Get, 0),
    ];
    while let Some(most_urgent) = demands.last() {
        assert_eq!(
            orders(&demands, &[idle(0, Some("M"))]),
            [format!("0 starts {}", most_urgent.cartridges[0].barcode)]
        );
        demands.pop();
    }
}

#[test]
fn waiting_makes_up_for_any_handicap() {
    let demands = [demand("G", Urgency::Get, 0), demand("M", Urgency::Migration, 90)];
    assert_eq!(orders(&demands, &[idle(0, Some("G"))]), ["0 starts M"]);
    assert_eq!(orders(&demands, &[busy(0, &demands[0])]), ["0 yields"]);
    assert!(orders(&demands, &[busy(0, &demands[1])]).is_empty(), "having got the drive, it gets to use it");
}

#[test]
fn a_loaded_cartridge_is_finished_before_its_equals() {
    let demands = [demand("A", Urgency::Get, 5), demand("B", Urgency::Get, 0)];
    assert_eq!(orders(&demands, &[idle(0, Some("B"))]), ["0 starts B"]);
    assert!(orders(&demands, &[busy(0, &demands[1])]).is_empty());
}

#[test]
fn each_cartridge_gets_one_drive_and_empty_drives_go_first() {
    let demands =
        [demand("A", Urgency::Get, 1), demand("A", Urgency::Restore(Tier::Bulk), 0), demand("B", Urgency::Get, 0)];
    assert_eq!(
        orders(&demands, &[idle(0, Some("X")), idle(1, None), idle(2, Some("B"))]),
        ["2 starts B", "1 starts A"]
    );
}

#[test]
fn only_the_least_important_job_yields_to_one_get() {
    let (restore, migration) = (demand("R", Urgency::Restore(Tier::Bulk), 0), demand("M", Urgency::Migration, 0));
    let drives = [busy(0, &restore), busy(1, &migration)];
    assert_eq!(orders(&[demand("G", Urgency::Get, 0)], &drives), ["1 yields"]);
    assert_eq!(orders(&[demand("M", Urgency::Get, 0)], &[idle(2, None), drives[1].clone()]), ["1 yields"]);
    assert!(orders(&[demand("R", Urgency::Get, 0)], &drives).is_empty(), "the running recall takes it");
}

#[test]
fn a_cartridge_on_its_way_out_is_waited_for() {
    let leaving = DriveView { doing: Doing::Unloading, ..idle(0, Some("A")) };
    assert!(orders(&[demand("A", Urgency::Get, 0)], &[leaving, idle(1, None)]).is_empty());
}

#[test]
fn a_drive_serves_only_its_own_library() {
    let elsewhere = DriveView { library: "other".into(), ..idle(0, None) };
    assert!(orders(&[demand("A", Urgency::Get, 0)], &[elsewhere]).is_empty());
}

#[test]
fn a_cartridge_goes_only_to_a_drive_of_a_generation_that_takes_it() {
    let drives = [7, 9].map(|generation| DriveView { generation: Some(generation), ..idle(generation.into(), None) });
    assert_eq!(orders(&[demand("NEW001L8", Urgency::Get, 0)], &drives), ["9 starts NEW001L8"]);
    assert!(orders(&[demand("OLD001L5", Urgency::Get, 0)], &drives[1..]).is_empty());
}

#[test]
fn an_idle_cartridge_stays_loaded_for_a_while() {
    let idle_for = |minutes| DriveView { doing: Doing::Nothing { since: minutes_ago(minutes) }, ..idle(0, Some("A")) };
    assert!(orders(&[], &[idle_for(4)]).is_empty());
    assert_eq!(orders(&[], &[idle_for(5)]), ["0 unloads"]);
}

#[test]
fn service_uses_up_a_wait() {
    let Demand { work, urgency, cartridges, .. } = demand("M", Urgency::Migration, 0);
    let mut waits = Waits::default();
    let mut since =
        |running: &[Work], now| waits.age(vec![(work.clone(), urgency, cartridges.clone())], running, now)[0].since;
    assert_eq!(since(&[], minutes_ago(60)), minutes_ago(60));
    assert_eq!(since(&[], minutes_ago(10)), minutes_ago(60));
    assert_eq!(since(std::slice::from_ref(&work), NOW), minutes_ago(20));
}
