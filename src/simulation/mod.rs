//! Seeded tests that run the real buses and engine on simulated time, with injected faults.
//!
//! A seed draws a site, the true values at its sensors, and its faults. Only the instruments and
//! the wires are stand-ins. After the run, a checker compares all that the gateway gave with the
//! truth. One test checks values and alarms. The other makes the channels a chamber that runs
//! cycles, and checks the verdicts.
//!
//! `SEEDS=10000` tries that many seeds, from `FIRST_SEED` or 0. `SEED=17` replays one, with its log.
//!
//! - `site.rs`, `truth.rs`, `faults.rs`, `chamber.rs` and `probes.rs` draw the parts of a world.
//! - `world.rs` holds those parts, and gives the value of each sensor.
//! - `modbus_unit.rs` and `text_unit.rs` are the instruments.
//! - `unit_response.rs` has the type that an instrument returns for a request.
//! - `wire.rs` carries their replies, and delays, repeats or damages them.
//! - `gateway.rs` runs the code under test, and records what it gives.
//! - The files `check_*.rs` are the checkers: of values and alarms, of verdicts, of probes, and of `judge`.

mod chamber;
mod check_judge;
mod check_probes;
mod check_values_and_alarms;
mod check_verdicts;
mod faults;
mod gateway;
mod modbus_unit;
mod probes;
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

/// A duration, or a time since the run began, in milliseconds.
type Millis = u64;

/// The error describes the first violation of an invariant.
type CheckResult = Result<(), String>;

/// Returns the formatted violation unless the condition holds.
macro_rules! ensure {
    ($holds:expr, $($violation:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($violation)+));
        }
    };
}

use ensure;

const DEFAULT_SEEDS: u64 = 300;

/// The totals of all the seeds.
#[derive(Default)]
struct SeedResults {
    /// The violation of each seed that failed.
    violations: BTreeMap<u64, String>,
    injected: BTreeMap<String, u64>,
    cycles: BTreeMap<String, u64>,
    readings: usize,
    millis: Millis,
}

fn simulate(seed: u64, has_chamber: bool, is_replay: bool, results: &Mutex<SeedResults>) {
    // The code under test uses this generator for its jitter, which must replay too.
    fastrand::seed(seed);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let (world, history) = tokio::task::LocalSet::new().block_on(&runtime, async {
        let world = Rc::new(World::draw(seed, has_chamber));
        if is_replay {
            let config = world.config(Default::default());
            println!(
                "{config}\n{:#?}\n{:?}\n{:?}",
                world.episodes, world.probes, world.truth.steps
            );
        }
        wire::connect_all(&world);
        let history = gateway::run(&world).await;
        (world, history)
    });
    let mut cycles = BTreeMap::new();
    let outcome = match has_chamber {
        true => check_verdicts::check(&world, &history, &mut cycles)
            .and_then(|()| check_probes::check(&world, &history))
            .and_then(|()| check_judge::check(&world, &history, &mut cycles)),
        false => check_values_and_alarms::check(&world, &history),
    };
    let mut results = results.lock().unwrap();
    if let Err(violation) = outcome {
        results.violations.insert(seed, violation);
    }
    for (kind, count) in cycles {
        *results.cycles.entry(kind).or_default() += count;
    }
    for (kind, count) in world.injected.take() {
        *results.injected.entry(kind).or_default() += count;
    }
    results.readings += history.readings.len();
    results.millis += history.end;
}

#[test]
fn no_wrong_value_and_no_missed_alarm() {
    let (seeds, results) = try_seeds(false);
    assert!(
        seeds < DEFAULT_SEEDS || results.injected.len() == faults::KIND_COUNT,
        "a kind of fault never came"
    );
}

#[test]
fn no_unearned_pass_and_no_sound_cycle_refused() {
    let (seeds, SeedResults { cycles, injected, .. }) = try_seeds(true);
    println!("cycles: {cycles:?}");
    for kind in [
        "pass with faults",
        "incomplete with faults",
        "surely unsound",
        "surely sound and fault-free",
        "on a doubtful probe",
        "stored passes",
        "exported passes",
    ] {
        assert!(
            seeds < DEFAULT_SEEDS || cycles.get(kind) > Some(&(seeds / 20)),
            "too few are {kind}"
        );
    }
    assert!(seeds < DEFAULT_SEEDS || cycles["surely sound after a swap"] > 0);
    let kinds = faults::KIND_COUNT + faults::CHAMBER_KIND_COUNT;
    assert!(seeds < 10 * DEFAULT_SEEDS || injected.len() == kinds, "a kind of fault never came");
}

/// Runs the seeds on all cores, and panics if any breaks an invariant. Returns the number of seeds,
/// and their totals.
fn try_seeds(has_chamber: bool) -> (u64, SeedResults) {
    let setting = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().unwrap());
    let first = setting("FIRST_SEED").unwrap_or(0);
    let many = first..first + setting("SEEDS").unwrap_or(DEFAULT_SEEDS);
    let seeds = setting("SEED").map_or(many, |seed| seed..seed + 1);
    let next = AtomicU64::new(seeds.start);
    let results = Mutex::default();
    let is_replay = setting("SEED").is_some();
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
            simulate(seed, has_chamber, is_replay, &results);
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));

    let results = results.into_inner().unwrap();
    let SeedResults { violations, injected, readings, millis, .. } = &results;
    println!(
        "{} seeds, {:.1} simulated hours, {readings} readings, {} faults injected: {injected:?}",
        seeds.end - seeds.start,
        *millis as f64 / 3.6e6,
        injected.values().sum::<u64>()
    );
    let lines: Vec<_> =
        violations.iter().take(40).map(|(seed, what)| format!("SEED={seed}: {what}")).collect();
    assert!(
        lines.is_empty(),
        "{} seeds broke an invariant:\n{}",
        violations.len(),
        lines.join("\n")
    );
    (seeds.end - seeds.start, results)
}
