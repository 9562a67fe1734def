//! The daemon's costs and delays, on the release build. `benches/run` runs this.

mod delay;
mod files;
mod history;
mod load;
mod plant;
mod rig;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/system/support/mod.rs"]
mod support;

fn main() {
    let scenarios: [(&str, fn()); 11] = [
        ("load", load::against_collectd),
        ("sizes", load::at_other_sizes),
        ("overload", load::past_the_limit),
        ("latency", delay::when_quiet),
        ("plcs", delay::beside_plcs),
        ("backlog", delay::behind_a_backlog),
        ("serial", load::full_serial_line),
        ("flash", files::bytes_written),
        ("history", history::ninety_days),
        ("plant", plant::years_of_records),
        ("convert", files::convert_at_two_sizes),
    ];
    let named: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    assert!(
        named.iter().all(|name| scenarios.iter().any(|scenario| scenario.0 == name)),
        "unknown scenario in {named:?}"
    );
    for (name, run) in scenarios
        .into_iter()
        .filter(|scenario| named.is_empty() || named.iter().any(|name| name == scenario.0))
    {
        println!("== {name}");
        let (stolen, started) = (rig::stolen_seconds(), std::time::Instant::now());
        run();
        let share = (rig::stolen_seconds() - stolen) / started.elapsed().as_secs_f64();
        println!("the host withheld {:.0} % of a core", 100.0 * share);
    }
}
