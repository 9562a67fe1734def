//! Tests that packing changes nothing that can be read, and that summaries lose no peak and no gap.

use std::ops::{ControlFlow, Range};

use fastrand::Rng;
use tempfile::TempDir;

use super::format::compression;
use super::format::segment::Segment;
use super::format::summary;
use super::query::readings::Selection;
use super::*;
use crate::model::{Field, FieldSet, Keyword, Quality, Reading, WallTime};
use crate::testing::reading;

/// Its packs have 4096 readings, or a batch more.
pub(super) const ROOMY: Limits =
    Limits { retention: Duration::from_secs(1 << 30), ..super::tests::ROOMY };
const START: i64 = 1_800_000_000_000;

/// With any values, extras and faults.
pub(super) fn odd_reading(channel: &str, millis: i64, random: &mut Rng) -> Reading {
    let mut odd = reading(channel, millis, 40.0 + random.f64());
    for &field in Field::ALL.iter().filter(|&&field| field != Field::Rs).take(8) {
        let value = match random.u8(..40) {
            0 => f32::NAN,
            1 => f32::from_bits(random.u32(..)),
            _ => field as u8 as f32 * (1.0 + random.f32() / 100.0),
        };
        odd.values.set(field, value.into());
    }
    if random.u8(..20) == 0 {
        (odd.quality, odd.time_suspect) = (Quality::Uncertain, random.bool());
        odd.extras = vec![("door".into(), -0.0), ("n".into(), random.f64())];
        odd.faults = vec![("rh".into(), format!("é {}", random.u8(..)).into())];
    }
    odd
}

pub(super) async fn wait_for_packing(store: &Store) {
    let mut commits = store.commits();
    let unpacked = || store.heads().readings.seq - store.read(Reader::packed_through).unwrap();
    while unpacked() > 5000 {
        tokio::time::timeout(Duration::from_secs(60), commits.changed()).await.unwrap().unwrap();
    }
}

/// Returns every head that it had.
async fn store_all(store: &Store, readings: &[Reading], each: usize) -> Vec<Heads> {
    let mut heads = Vec::new();
    for batch in readings.chunks(each) {
        batch.iter().for_each(|reading| assert!(store.add_reading(reading).is_some()));
        store.flush().await;
        heads.push(store.heads());
    }
    wait_for_packing(store).await;
    heads
}

fn between(store: &Store, selection: Selection, channel: Option<&str>) -> Vec<Reading> {
    let mut all = Vec::new();
    let mut visit = |reading: Result<Reading, Error>| {
        all.push(reading.unwrap());
        ControlFlow::Continue(())
    };
    store.read(|reader| reader.readings_in(&selection, channel, &mut visit)).unwrap();
    all
}

#[tokio::test]
async fn packed_readings_come_back_as_they_went_in_and_every_head_still_verifies() {
    let (directory, mut random) = (TempDir::new().unwrap(), Rng::with_seed(1));
    let store = Store::open(directory.path(), ROOMY, Vec::new()).unwrap().0;
    let make = |index: i64| {
        odd_reading(["a", "b", "c"][random.usize(..3)], START + 300 * index, &mut random)
    };
    let readings: Vec<_> = (0..20_000).map(make).collect();
    let heads = store_all(&store, &readings, 777).await;
    assert!(store.read(Reader::packed_through).unwrap() > 15_000);
    assert!(between(&store, (WallTime::MIN..WallTime::MAX).into(), None) == readings);
    let some = Selection { times: readings[3000].time..readings[19_000].time, numbers: 1..17_001 };
    let expected = readings[3000..17_000].iter().filter(|reading| &*reading.channel == "b");
    assert!(between(&store, some, Some("b")).iter().eq(expected));
    let (page, next) = store.read(|reader| reader.readings_numbered(4000..20_000, 1000)).unwrap();
    assert!(
        page.iter().map(|it| (it.0, &it.1)).eq((4000..5000).zip(&readings[3999..])) && next == 5000
    );
    for &head in heads.iter().step_by(6) {
        let verified = store.read(|reader| verify(reader, Some(head), VerifyDepth::Whole, |_| ()));
        assert_eq!(verified.map(|it| (it.readings, it.unchecked)).unwrap(), (20_000, vec![]));
    }
}

#[tokio::test]
async fn a_scan_misses_nothing_that_is_packed_under_it() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), ROOMY, Vec::new()).unwrap().0;
    let readings: Vec<_> = (0..9000).map(|index| reading("a", START + 1000 * index, 1.0)).collect();
    store_all(&store, &readings[..4000], 4000).await;
    let (mut seen, reader) = (Vec::new(), Reader::open(store.path()).unwrap());
    let visit = |found: Result<Reading, Error>| {
        seen.push(found.unwrap());
        if seen.len() == 100 {
            let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build();
            let more = || runtime().unwrap().block_on(store_all(&store, &readings[4000..], 5000));
            std::thread::scope(|scope| drop(scope.spawn(more)));
        }
        ControlFlow::Continue(())
    };
    reader.readings_in(&(WallTime::MIN..WallTime::MAX).into(), Some("a"), visit).unwrap();
    assert!(seen == readings);
}

#[tokio::test]
async fn summaries_keep_each_peak_and_gap_at_any_range() {
    const PEAKS: [i64; 3] = [777, 41_234, 150_001];
    const SILENT: Range<i64> = 60_000..60_004;
    const BAD: Range<i64> = 120_000..120_002;
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), ROOMY, Vec::new()).unwrap().0;
    let at = |second: i64| WallTime(START + 1000 * second);
    let make = |second: i64| {
        let rs = if PEAKS.contains(&second) { 99.0 } else { 50.0 + (second % 7) as f64 };
        let good = reading(if second < 160_000 { "a" } else { "b" }, at(second).0, rs);
        if BAD.contains(&second) {
            Reading { quality: Quality::Bad, values: Default::default(), ..good }
        } else {
            good
        }
    };
    let readings: Vec<_> =
        (0..170_000).filter(|second| !SILENT.contains(second)).map(make).collect();
    store_all(&store, &readings, 20_000).await;
    for (seconds, slices) in
        [(0..160_000, 10), (0..160_000, 500), (778..150_001, 30), (41_000..61_000, 2000)]
    {
        let (times, fields) = (at(seconds.start)..at(seconds.end), FieldSet::of(&[Field::Rs]));
        let history =
            store.read(|reader| History::read(reader, "a", times.clone(), fields, slices)).unwrap();
        let runs = history.runs(Field::Rs);
        let peaks = runs.concat().into_iter().filter(|dot| dot.1 == 99.0).map(|dot| dot.0);
        assert!(
            peaks.eq(PEAKS.into_iter().filter(|it| seconds.contains(it)).map(at)),
            "{seconds:?}"
        );
        let gaps = [SILENT, BAD].into_iter().filter(|gap| seconds.contains(&gap.start));
        assert_eq!(
            history.gaps,
            gaps.map(|gap| at(gap.start - 1)..at(gap.end)).collect::<Vec<_>>()
        );
        assert_eq!(
            (runs.len(), history.readings as i64),
            (history.gaps.len() + 1, seconds.end - seconds.start - 4)
        );
    }
}

#[test]
fn no_damage_to_a_segment_panics() {
    let (mut segment, mut random) = (Segment::default(), Rng::with_seed(2));
    (0..30).for_each(|index| segment.push(odd_reading("a", index, &mut random)));
    let mut deflater = compression::Deflater::new();
    let bytes = compression::inflate(&segment.encode(&mut deflater)).unwrap();
    let mut decoded = 0;
    for _ in 0..300 {
        let mut damaged = bytes.clone();
        damaged[random.usize(..bytes.len())] = random.u8(..);
        let Some(segment) = Segment::decode(&deflater.deflate([&damaged])) else { continue };
        decoded += summary::of_segment(&segment, &"a".into()).len();
    }
    assert!((1..300).contains(&decoded));
}

#[test]
fn a_summary_by_column_is_the_same_as_one_by_reading() {
    let (mut random, mut steady) = (Rng::with_seed(5), 0);
    for _ in 0..2000 {
        let (mut model, mut segment) = (odd_reading("a", START, &mut random), Segment::default());
        model.quality = random.choice(Quality::ALL).copied().unwrap();
        model.faults.extend(random.bool().then(|| ("surface.door".into(), "gone".into())));
        model.values.set(Field::ColdestRs, if random.bool() { 1.0 } else { f64::NAN });
        let rows = random.usize(1..20);
        for _ in 0..rows {
            // Few values, so that there are ties.
            let fields = model.values.present().iter();
            fields.for_each(|field| model.values.set(field, random.i8(-2..3).into()));
            model.time.0 += [-1, 0, 3000].get(random.usize(..60)).unwrap_or(&1000);
            model.time_suspect ^= random.u8(..60) == 0;
            segment.push(model.clone());
        }
        let rows = random.usize(..rows)..rows;
        let fast = summary::of_steady_rows(&segment, &model.channel, rows.clone(), 1000);
        steady += usize::from(fast.is_some());
        assert!(
            fast.is_none() || fast == summary::of_any_rows(&segment, &model.channel, rows, 1000)
        );
    }
    assert!((1000..1900).contains(&steady), "{steady}");
}
