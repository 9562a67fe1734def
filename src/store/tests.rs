//! Tests of the store as a whole: verifying, the size cap, a full queue, migrations, the batch
//! encoding and the outputs' progress.

use std::ops::ControlFlow;

use proptest::prelude::*;
use rusqlite::Connection;
use tempfile::TempDir;

use super::enqueue::MAX_QUEUED_READINGS;
use super::format::{batch, schema};
use super::recovery::verify::Verified;
use super::*;
use crate::model::{Condition, EventKind, GatewayFault, Quality, Reading, WallTime};
use crate::testing::reading;

pub(super) const ROOMY: Limits = Limits {
    retention: Duration::from_secs(3600),
    cycle_retention: None,
    max_bytes: 1 << 30,
    commit_interval: Duration::from_secs(1),
};

fn subscription(output: &str, scope: Scope) -> Subscription {
    Subscription { output: output.into(), scope }
}

fn open(directory: &TempDir, limits: Limits) -> Store {
    Store::open(directory.path(), limits, vec![subscription("mqtt", Scope::Everything)]).unwrap().0
}

/// One batch of readings, and one event.
async fn add(store: &Store, count: u64) {
    let mut random = fastrand::Rng::with_seed(store.heads().readings.seq);
    for _ in 0..count {
        let mut reading = reading("a", crate::clock::now().wall.0, 50.0);
        // So that it takes room when packed too.
        reading.extras.push(("n".into(), random.f64()));
        assert!(store.add_reading(&reading).is_some());
    }
    store.record(EventKind::ClockStep { seconds: 1.0, suspect_readings: None });
    store.flush().await;
}

async fn five_batches() -> (TempDir, Heads) {
    let directory = TempDir::new().unwrap();
    let store = open(&directory, ROOMY);
    for _ in 0..5 {
        add(&store, 10).await;
    }
    store.close().await;
    (directory, store.heads())
}

pub(super) fn check(directory: &TempDir, outside: Option<Heads>) -> Result<Verified, String> {
    verify(
        &Reader::open(&directory.path().join(FILE_NAME)).unwrap(),
        outside,
        VerifyDepth::Whole,
        |_| (),
    )
    .map_err(|error| error.to_string())
}

pub(super) fn events(store: &Store) -> Vec<EventKind> {
    let stored = store
        .read(|reader| reader.events_after(0, WallTime::MIN..WallTime::MAX, u32::MAX))
        .unwrap();
    stored.into_iter().map(|stored| stored.event.body).collect()
}

#[tokio::test]
async fn verify_names_the_first_record_that_is_altered_or_missing() {
    for (tampering, finding) in [
        ("UPDATE events SET body = replace(body, '1.0', '2.0') WHERE seq >= 3", "event 3 (at"),
        ("UPDATE events SET kind = 'stop' WHERE seq = 2", "event 2 (at"),
        (
            "CREATE TRIGGER t BEFORE INSERT ON events BEGIN SELECT raise(IGNORE); END",
            "the trigger `t`",
        ),
        ("ALTER TABLE events ADD x", "the table `events`"),
        ("DELETE FROM events WHERE seq = 1", "events 1 to 1 are missing"),
        ("DELETE FROM events WHERE seq >= 4", "events 4 to 5 are missing"),
        (
            "UPDATE batches SET body = unhex(replace(hex(body), '4842', '4843')) WHERE last_seq = 30",
            "readings 21 to 30 (from",
        ),
        (
            "UPDATE batches SET first_ms = first_ms + 1 WHERE last_seq = 10",
            "readings 1 to 10 (from",
        ),
        (
            "UPDATE ledger SET value = replace(value, '\"events\":0', '\"events\":2')",
            "saved `ledger` was altered",
        ),
        ("DELETE FROM batches WHERE last_seq = 20", "readings 11 to 20 are missing"),
        ("DELETE FROM batches WHERE last_seq = 50", "readings 41 to 50 are missing"),
    ] {
        let (directory, heads) = five_batches().await;
        assert_eq!(
            check(&directory, Some(heads)).map(|verified| (verified.events, verified.readings)),
            Ok((5, 50))
        );
        Connection::open(directory.path().join(FILE_NAME))
            .unwrap()
            .execute_batch(tampering)
            .unwrap();
        let found = check(&directory, None).unwrap_err();
        assert!(found.contains(finding), "{tampering}: {found}");
    }
}

#[tokio::test]
async fn a_store_rewritten_whole_shows_only_against_the_outside_head() {
    let ((_, published), (forged, _)) = (five_batches().await, five_batches().await);
    assert!(check(&forged, None).is_ok());
    assert!(check(&forged, published.to_string().parse().ok()).unwrap_err().contains("rewritten"));
}

#[tokio::test]
async fn at_the_cap_delivered_readings_go_first_then_the_oldest_and_events_outlive_both() {
    let (directory, limits) = (TempDir::new().unwrap(), Limits { max_bytes: 1 << 20, ..ROOMY });
    let store = open(&directory, limits);
    let on_disk = || {
        directory
            .path()
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().metadata().unwrap().len())
            .sum::<u64>()
    };
    // The log outgrows its share while commits come during a read, which on a busy machine is often.
    let mut overshoots = 0;
    let mut hold_to_cap = || {
        overshoots += u32::from(on_disk() > limits.max_bytes);
        assert!(overshoots < 200 && store.path().metadata().unwrap().len() <= limits.max_bytes);
    };
    let oldest =
        || store.read(|reader| reader.readings_numbered(1..u64::MAX >> 1, 1)).unwrap().0[0].0;
    add(&store, 1000).await;
    for _ in 0..150 {
        add(&store, 1000).await;
        store.delivered_readings("mqtt", 1001..store.heads().readings.seq + 1);
        hold_to_cap();
    }
    assert!(check(&directory, None).unwrap().pruned_readings > 0);
    assert_eq!(
        (oldest(), store.health().dropped),
        (1, 0),
        "the undelivered batch stays, though it is the oldest"
    );

    for _ in 0..150 {
        add(&store, 1000).await;
        hold_to_cap();
    }
    store.close().await;
    let lost: u64 = events(&store)
        .iter()
        .map(|event| if let EventKind::DataLoss { readings, .. } = event { *readings } else { 0 })
        .sum();
    let verified = check(&directory, None).unwrap();
    assert_eq!((lost, store.health().dropped), (151_000 - verified.readings, lost));
    assert_eq!(store.progress("mqtt", DeliveryProgress::backlog).readings, verified.readings);
    assert!(oldest() > 151_000 && verified.pruned_events == 0);
    assert!(matches!(store.conditions()[1], (GatewayFault::StoreFull, Condition::Present(_))));
}

#[tokio::test]
async fn events_alone_cannot_outgrow_the_cap_and_their_chain_still_verifies() {
    let directory = TempDir::new().unwrap();
    let store = open(&directory, Limits { max_bytes: 1 << 20, ..ROOMY });
    for _ in 0..150 {
        store.record(EventKind::ConfigRefused { reason: "x".repeat(10_000), by: None });
        store.flush().await;
    }
    store.close().await;
    assert!(
        store.path().metadata().unwrap().len() <= 1 << 20
            && check(&directory, None).unwrap().pruned_events > 0
    );
}

#[tokio::test]
async fn readings_acknowledged_but_never_committed_do_not_hide_their_successors() {
    let (directory, _) = five_batches().await;
    let store = open(&directory, ROOMY);
    store.delivered_readings("mqtt", 1..61);
    store.close().await;
    let store = open(&directory, ROOMY);
    add(&store, 10).await;
    assert_eq!(store.progress("mqtt", DeliveryProgress::backlog).readings, 10);
}

#[tokio::test]
async fn a_full_queue_drops_the_newest_and_puts_that_on_record() {
    let directory = TempDir::new().unwrap();
    let store = open(&directory, ROOMY);
    let blocker = Connection::open(store.path()).unwrap();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    let one = Arc::new(reading("a", 0, 50.0));
    assert_eq!(
        (0..MAX_QUEUED_READINGS + 7).filter_map(|_| store.add_reading(&one)).max(),
        Some(MAX_QUEUED_READINGS)
    );
    drop(blocker);
    store.flush().await;
    assert!(matches!(events(&store)[..], [EventKind::DataLoss { readings: 7, events: 0, .. }]));
}

#[tokio::test]
async fn a_range_finds_its_readings_whatever_the_clock_did() {
    let directory = TempDir::new().unwrap();
    let store = open(&directory, ROOMY);
    for (channel, millis) in
        [("a", 5000), ("b", 5001), ("a", 900_000_000), ("a", 4000), ("a", 3999), ("a", 6000)]
    {
        store.add_reading(&reading(channel, millis, 50.0));
    }
    store.flush().await;
    let mut times = Vec::new();
    let mut visit = |reading: Result<Reading, Error>| {
        times.push(reading.unwrap().time.0);
        ControlFlow::Continue(())
    };
    store
        .read(|reader| {
            reader.readings_in(&(WallTime(4000)..WallTime(6000)).into(), Some("a"), &mut visit)
        })
        .unwrap();
    assert_eq!(times, [4000, 5000]);
}

#[test]
fn a_migration_runs_only_the_missing_steps_and_all_or_none_of_them() {
    let mut connection = Connection::open_in_memory().unwrap();
    let version = |connection: &Connection| {
        connection.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0)).unwrap()
    };
    let steps = [
        "CREATE TABLE t (a); INSERT INTO t VALUES (7)",
        "ALTER TABLE t ADD b DEFAULT 8",
        "not SQL",
    ];
    schema::migrate(&mut connection, 0, &steps[..1]).unwrap();
    assert!(schema::migrate(&mut connection, 1, &steps).is_err());
    assert_eq!(version(&connection), 1);
    schema::migrate(&mut connection, 1, &steps[..2]).unwrap();
    assert_eq!(
        (version(&connection), connection.query_row("SELECT a + b FROM t", [], |row| row.get(0))),
        (2, Ok(15))
    );
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn a_batch_gives_back_what_went_in_and_no_damage_to_it_panics(
        entries in prop::collection::vec(("[ab]", 0..60_000i64, -1e9..1e9f64, any::<bool>(), ".{0,20}"), 1..30), damage: (usize, u8),
    ) {
        let make = |(channel, millis, value, odd, text): (String, i64, f64, bool, String)| {
            let mut plain = reading(&channel, millis, value);
 plain.values.set(crate::model::Field::ColdestRs, value.max(0.0));
            let faulty = Reading { time_suspect: true, quality: Quality::Bad, extras: vec![("door".into(), value)], faults: vec![("rh".into(), text.into())], ..plain.clone() };
            Arc::new(if odd { faulty } else { plain })
        };
        let readings: Vec<_> = entries.into_iter().map(make).collect();
        let (mut blob, count) = batch::encode(readings.iter().map(|it| &**it));
        let decoded: Vec<_> = batch::decode(&blob, readings[0].time, None).unwrap().into_iter().map(|entry| Arc::new(entry.1)).collect();
        prop_assert_eq!((count, &decoded), (readings.len(), &readings));
        let place = damage.0 % blob.len();
        blob[place] = damage.1;
        prop_assert!(batch::decode(&blob, WallTime(0), None).map_or(0, |found| found.len()) <= blob.len());
    }
}

#[tokio::test]
async fn an_output_of_new_events_is_owed_those_since_it_joined_the_config() {
    let directory = TempDir::new().unwrap();
    let subscribed = || vec![subscription("mail", Scope::NewEvents)];
    let owed =
        |store: &Store| <(u64, u64)>::from(store.progress("mail", DeliveryProgress::backlog));
    let store = open(&directory, ROOMY);
    add(&store, 10).await;
    store.reconfigure(ROOMY, subscribed());
    assert_eq!(owed(&store), (0, 0), "no history");
    add(&store, 10).await;
    store.reconfigure(ROOMY, subscribed());
    assert_eq!(owed(&store), (0, 1), "a reload keeps what is owed, and that is no reading");
    store.close().await;

    let (store, _) = Store::open(directory.path(), ROOMY, subscribed()).unwrap();
    assert_eq!(owed(&store), (0, 1), "so does a restart");
    store.reconfigure(ROOMY, Vec::new());
    add(&store, 10).await;
    store.reconfigure(ROOMY, subscribed());
    assert_eq!(owed(&store), (0, 0), "it left the config, and came back by a reload");
    store.reconfigure(ROOMY, Vec::new());
    add(&store, 10).await;
    store.close().await;

    let (store, _) = Store::open(directory.path(), ROOMY, subscribed()).unwrap();
    assert_eq!(owed(&store), (0, 0), "it left the config, and came back by a restart");
}

#[tokio::test]
async fn a_deleted_store_counts_one_outputs_readings_and_anothers_events_as_lost() {
    let directory = TempDir::new().unwrap();
    let outputs = ["mqtt", "influxdb"].map(|name| subscription(name, Scope::Everything));
    let (store, _) = Store::open(directory.path(), ROOMY, outputs.into()).unwrap();
    for _ in 0..3 {
        add(&store, 10).await;
    }
    store.delivered_events("mqtt", 1..4);
    store.delivered_readings("influxdb", 1..31);
    std::fs::remove_file(store.path()).unwrap();
    add(&store, 1).await;
    let loss = events(&store).into_iter().find_map(|event| match event {
        EventKind::DataLoss { readings, events, .. } => Some((readings, events)),
        _ => None,
    });
    assert_eq!(loss, Some((30, 3)));
}
