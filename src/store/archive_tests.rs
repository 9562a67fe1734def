//! Tests of the archives that keep a cycle's readings for `cycle_retention`.

use std::ops::{ControlFlow, Range};

use fastrand::Rng;
use rusqlite::Connection;
use tempfile::TempDir;

use super::pack_tests::odd_reading;
use super::tests::{ROOMY, check, events};
use super::*;
use crate::model::{ChannelFigures, Cycle, EventKind, Reading, WallTime};

const START: i64 = 1_780_000_000_000;
const SMALL: Limits =
    Limits { cycle_retention: Some(Duration::from_secs(1 << 30)), max_bytes: 1 << 20, ..ROOMY };

/// Stores a reading a second of the channels `a`, `b` and `other`, and returns those of the first two.
async fn add(store: &Store, seconds: Range<i64>) -> Vec<Reading> {
    let mut random = Rng::with_seed(seconds.start as u64);
    let mut own = Vec::new();
    for second in seconds {
        for channel in ["a", "other", "b"] {
            let reading = odd_reading(channel, START + 1000 * second, &mut random);
            assert!(store.add_reading(&reading).is_some());
            own.extend((channel != "other").then_some(reading));
        }
        if second % 100 == 99 {
            store.flush().await;
        }
    }
    store.flush().await;
    own
}

/// Runs a cycle of the channels `a` and `b`, and waits for its archives.
async fn run_cycle(store: &Store, id: u64, seconds: Range<i64>) -> Vec<Reading> {
    let start = WallTime(START + 1000 * seconds.start);
    let duration_s = seconds.end - 1 - seconds.start;
    store.record(EventKind::CycleStart {
        id,
        channel: "c".into(),
        start,
        recipe: None,
        after_reading: None,
    });
    store.add_events([], [("last_cycle".into(), Some(id.to_string()))]);
    let readings = add(store, seconds).await;
    store.record(EventKind::CycleEnd(Box::new(Cycle {
        id,
        channel: "c".into(),
        start,
        end: Some(WallTime(start.0 + 1000 * duration_s)),
        duration_s: duration_s as f64,
        channels: ["a", "b"].map(|name| (name.into(), ChannelFigures::default())).into(),
        ..Cycle::default()
    })));
    store.flush().await;
    let mut commits = store.commits();
    let is_waiting = |reader: &Reader| {
        let ledger = format::ledger::Ledger::load(&reader.connection)?.unwrap();
        Ok(reader.next_cycle_end(ledger.archived)?.is_some())
    };
    while store.read(is_waiting).unwrap() {
        tokio::time::timeout(Duration::from_secs(60), commits.changed()).await.unwrap().unwrap();
    }
    readings
}

fn readings_of_cycle(store: &Store, id: u64) -> Vec<Reading> {
    let mut all = Vec::new();
    let read = |reader: &Reader| {
        let recorded = reader.cycle(id)?.unwrap();
        reader.cycle_readings(&recorded, recorded.readings.times.clone(), &mut |it| all.push(it))
    };
    store.read(read).unwrap();
    all
}

fn exported(store: &Store, seconds: Range<i64>) -> Vec<Reading> {
    let mut all = Vec::new();
    let times = WallTime(START + 1000 * seconds.start)..WallTime(START + 1000 * seconds.end);
    let mut take = |reading: Result<Reading, Error>| {
        all.push(reading.unwrap());
        ControlFlow::Continue(())
    };
    store.read(|reader| reader.all_readings_in(times.clone(), None, &mut take)).unwrap();
    all
}

#[tokio::test]
async fn at_the_cap_a_cycles_readings_outlive_the_others_bit_for_bit() {
    let directory = TempDir::new().unwrap();
    let (store, _) = Store::open(directory.path(), SMALL, Vec::new()).unwrap();
    add(&store, 0..50).await;
    // That is more than one archive of so small a store holds.
    let own = run_cycle(&store, 1, 50..1500).await;
    assert!(events(&store).iter().filter(|it| it.name() == "cycle_archive").count() > 1);
    assert_eq!(exported(&store, 0..1500).len(), 4500, "each reading comes once");
    add(&store, 1500..9000).await;
    assert!(readings_of_cycle(&store, 1) == own);
    // Four readings of each channel are kept from before the start.
    assert!(exported(&store, 0..1600)[8..] == own);
    store.close().await;
    assert!(check(&directory, None).unwrap().pruned_readings > 4800);
}

#[tokio::test]
async fn archives_cannot_outgrow_the_cap_and_the_loss_of_the_oldest_is_on_record() {
    let directory = TempDir::new().unwrap();
    let (store, _) = Store::open(directory.path(), SMALL, Vec::new()).unwrap();
    let mut last = Vec::new();
    for id in 0..12 {
        last = run_cycle(&store, id as u64 + 1, 1000 * id..1000 * id + 1000).await;
    }
    assert!(readings_of_cycle(&store, 12) == last);
    assert!(readings_of_cycle(&store, 1).is_empty());
    let has_deleted = |event: &EventKind| matches!(event, EventKind::Pruned { archived: 1.., .. });
    assert!(events(&store).iter().any(has_deleted));
    assert!(events(&store).iter().any(|it| it.name() == "data_loss"));
    store.close().await;
    assert!(store.path().metadata().unwrap().len() <= SMALL.max_bytes);
    check(&directory, None).unwrap();
}

#[tokio::test]
async fn verify_finds_an_archive_that_is_altered_missing_or_inserted() {
    for (tampering, finding) in [
        ("UPDATE archives SET body = substr(body, 2)", "altered or missing"),
        ("UPDATE archives SET cycle_seq = 1", "altered or missing"),
        ("DELETE FROM archives", "altered or missing"),
        ("INSERT INTO archives SELECT 99, 1, 1, 1, 1, 1, 1, 1, body FROM archives", "inserted"),
    ] {
        let directory = TempDir::new().unwrap();
        let (store, _) = Store::open(directory.path(), SMALL, Vec::new()).unwrap();
        run_cycle(&store, 1, 0..10).await;
        store.close().await;
        check(&directory, None).unwrap();
        Connection::open(store.path()).unwrap().execute_batch(tampering).unwrap();
        let found = check(&directory, None).unwrap_err();
        assert!(found.contains(finding), "{tampering}: {found}");
    }
}
