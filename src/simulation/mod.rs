//! The real buses and engine, on simulated time, in a seeded world that knows the truth.
//!
//! A seed draws a [`site`], its [`truth`] and its [`faults`]. Only the instruments are stand-ins.
//! The checker then holds all that happened against the invariants. In a second kind of world
//! the channels are a [`chamber`] that runs cycles, and the verdict checker looks for a wrong verdict.
//!
//! `SEEDS=10000` tries that many, and `SEED=17` replays one, with its log.

mod chamber;
mod check_values_and_alarms;
mod check_verdicts;
mod faults;
mod gateway;
mod modbus_unit;
mod site;
mod text_unit;
mod truth;
mod unit_response;
mod wire;
mod world;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use self::world::World;

/// Since the world began.
type Millis = u64;

type Outcome = Result<(), String>;

macro_rules! demand {
    ($holds:expr, $($violation:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($violation)+));
        }
    };
}

use demand;

const USUAL_SEEDS: u64 = 300;

#[derive(Default)]
struct Tally {
    violations: BTreeMap<u64, String>,
    injected: BTreeMap<String, u64>,
    cycles: BTreeMap<String, u64>,
    readings: usize,
    millis: Millis,
}

fn simulate(seed: u64, has_chamber: bool, is_replay: bool, tally: &Mutex<Tally>) {
    // The product's own jitter must replay too.
    fastrand::seed(seed);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let (world, history) = tokio::task::LocalSet::new().block_on(&runtime, async {
        let world = Rc::new(World::draw(seed, has_chamber));
        if is_replay {
            println!("{}\n{:#?}\n{:?}", world.config(0), world.episodes, world.truth.0);
        }
        wire::connect_all(&world);
        let history = gateway::run(&world).await;
        (world, history)
    });
    let mut cycles = BTreeMap::new();
    let outcome = match has_chamber {
        true => check_verdicts::check(&world, &history, &mut cycles),
        false => check_values_and_alarms::check(&world, &history),
    };
    let mut tally = tally.lock().unwrap();
    tally.violations.extend(outcome.err().map(|violation| (seed, violation)));
    for (kind, count) in cycles {
        *tally.cycles.entry(kind).or_default() += count;
    }
    for (kind, count) in world.injected.take() {
        *tally.injected.entry(kind).or_default() += count;
    }
    tally.readings += history.readings.len();
    tally.millis += history.end;
}

#[test]
fn no_wrong_value_and_no_missed_alarm() {
    let (seeds, tally) = try_seeds(false);
    assert!(
        seeds < USUAL_SEEDS || tally.injected.len() == faults::KINDS,
        "a kind of fault never came"
    );
}

#[test]
fn no_unearned_pass_and_no_sound_cycle_refused() {
    let (seeds, Tally { cycles, .. }) = try_seeds(true);
    println!("cycles: {cycles:?}");
    for kind in [
        "pass with faults",
        "incomplete with faults",
        "surely unsound",
        "surely sound and fault-free",
    ] {
        assert!(
            seeds < USUAL_SEEDS || cycles.get(kind) > Some(&(seeds / 20)),
            "too few are {kind}"
        );
    }
}

/// Returns how many seeds there were.
fn try_seeds(has_chamber: bool) -> (u64, Tally) {
    let setting = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().unwrap());
    let seeds =
        setting("SEED").map_or(0..setting("SEEDS").unwrap_or(USUAL_SEEDS), |seed| seed..seed + 1);
    let (next, tally, is_replay) =
        (AtomicU64::new(seeds.start), Mutex::default(), setting("SEED").is_some());
    if is_replay {
        let time: fn(&mut tracing_subscriber::fmt::format::Writer<'_>) -> std::fmt::Result =
            |line| write!(line, "{}", world::elapsed());
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_timer(time)
            .with_test_writer()
            .try_init()
            .ok();
    }
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seeds.contains(&seed)
        {
            simulate(seed, has_chamber, is_replay, &tally);
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));

    let tally = tally.into_inner().unwrap();
    let Tally { violations, injected, readings, millis, .. } = &tally;
    println!(
        "{} seeds, {:.1} simulated hours, {readings} readings, {} faults injected: {injected:?}",
        seeds.end - seeds.start,
        *millis as f64 / 3.6e6,
        injected.values().sum::<u64>()
    );
    let told: Vec<_> =
        violations.iter().take(40).map(|(seed, what)| format!("SEED={seed}: {what}")).collect();
    assert!(told.is_empty(), "{} seeds broke an invariant:\n{}", violations.len(), told.join("\n"));
    (seeds.end - seeds.start, tally)
}
