//! The demo's plant with a long record: finding a lot, the audit trail, and alarms beside a busy page.

use std::collections::BTreeMap;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::delay::alarm_probe;
use crate::rig::{self, mebibytes, median};
use crate::support::mqtt::Broker;
use crate::support::plant::Plant;
use crate::support::{PEROXD, get, http, run};

const CYCLES: u32 = 20_000;
const CLIENTS: usize = 10;
const BUSY_FOR: Duration = Duration::from_secs(120);

pub fn years_of_records() {
    let broker = Broker::running();
    let started = Instant::now();
    let large = Plant::start(&format!(
        "--speed 1 --cycles {CYCLES} --mqtt mqtt://127.0.0.1:{}",
        broker.port
    ));
    let events = large.run("verify --json").json()["events"].take();
    println!("{CYCLES} cycles and {events} events, written in {:.0?}", started.elapsed());
    let small = Plant::start("--speed 1 --cycles 100");
    wait_until_idle(&large);
    find_a_lot([&small, &large]);
    drop(small);
    audit_a_month(&large);
    alarms_beside_clients(&large, &broker);
}

/// After its start, the daemon checks, packs and archives the history, and delivers it.
fn wait_until_idle(plant: &Plant) {
    let window = Duration::from_secs(10);
    loop {
        let before = rig::cpu(&plant.demo);
        sleep(window);
        if rig::cpu(&plant.demo) - before < window / 20 {
            return;
        }
    }
}

/// Both plants have this lot in three cycles. They take turns, so that both meet the same machine.
fn find_a_lot(plants: [&Plant; 2]) {
    let by_api = |plant: &Plant| get(&plant.url("/api/cycles?lot=L1020")).1;
    let by_command = |plant: &Plant| plant.run("cycles --json --lot L1020").ok();
    for (route, find) in [("API", &by_api as &dyn Fn(&Plant) -> String), ("command", &by_command)] {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..21 {
            for (plant, times) in plants.iter().zip(&mut times) {
                let started = Instant::now();
                let answer = find(plant);
                times.push(started.elapsed());
                assert_eq!(
                    serde_json::from_str::<Vec<serde_json::Value>>(&answer).unwrap().len(),
                    3
                );
            }
        }
        let [small, large] = times.map(median);
        println!(
            "a lot by {route}: {small:.1?} in 100 cycles, {large:.1?} in {CYCLES}: {:.2} times",
            large.div_duration_f64(small)
        );
    }
}

/// Once in the daemon, and once in a command that has only a copy of the store.
fn audit_a_month(plant: &Plant) {
    let [pdf, copy] = ["audit.pdf", "copy.db"].map(|name| plant.path(name).display().to_string());
    let arguments = format!("audit --from 31d --output {pdf}");
    // This sets the process's peak back to what it has now.
    std::fs::write(format!("/proc/{}/clear_refs", plant.demo.pid().as_raw_nonzero()), "5").unwrap();
    let before = mebibytes(&plant.demo, "VmRSS");
    let started = Instant::now();
    plant.run(&arguments).ok();
    println!(
        "a month's audit trail: {:.1?}; the daemon went from {before:.1} to {:.1} MiB",
        started.elapsed(),
        mebibytes(&plant.demo, "VmHWM")
    );
    plant.run(&format!("backup {copy}")).ok();
    let timed = run(Command::new("time")
        .args(["-f", "%M", PEROXD])
        .args(arguments.split(' '))
        .args(["--data-dir", &copy]));
    let peak: f64 = timed.stderr.lines().last().unwrap().parse().unwrap();
    let cycles = plant.run("cycles --csv --from 31d").ok().lines().count() - 1;
    println!("  without the daemon: {:.1} MiB at most, for {cycles} cycles", peak / 1024.0);
}

fn largest_requests() -> Vec<String> {
    let history = "channel=chamber1_inlet&last=365d";
    [
        "/api/cycles?limit=1000000".into(),
        "/api/cycles?csv".into(),
        "/api/cycles?probe=nobody".into(),
        "/api/events?limit=1000000".into(),
        "/api/events?text=nothing-has-this".into(),
        "/api/alarms/frequent?last=365d".into(),
        format!("/api/history?{history}&points=4000"),
        format!("/chart/trend?{history}"),
        format!("/chart/saturation?{history}"),
        format!("/api/cycles/{CYCLES}/history?channel=chamber5_inlet"),
        format!("/report/{CYCLES}"),
        format!("/report/{CYCLES}.pdf"),
        "/audit?from=2026-01-01".into(),
        "/audit.pdf?from=2026-01-01".into(),
    ]
    .into_iter()
    .chain(
        [
            "/api/state",
            "/api/channels",
            "/api/alarms",
            "/api/health",
            "/api/operator",
            "/metrics",
            "/",
            "/healthz",
        ]
        .map(String::from),
    )
    .collect()
}

/// Each client goes round all the routes without a pause, and starts at another one.
fn alarms_beside_clients(plant: &Plant, broker: &Broker) {
    let (_port, watched, delays) = alarm_probe(broker);
    let config =
        std::fs::read_to_string(&plant.config).unwrap().replace("name = \"demo\"", "name = \"gw\"");
    std::fs::write(&plant.config, config + &watched).unwrap();
    plant.run("reload -m benchmark").ok();
    sleep(Duration::from_secs(5));
    delays.lock().unwrap().clear();
    let (until, paths) = (Instant::now() + BUSY_FOR, largest_requests());
    let ask = |client: usize| {
        let paths = paths.iter().cycle().skip(2 * client).take_while(|_| Instant::now() < until);
        let status = |path: &String| {
            let answer =
                http().get(plant.url(path)).header("Authorization", plant.authorization()).call();
            let mut answer = answer.ok()?;
            std::io::copy(&mut answer.body_mut().as_reader(), &mut std::io::sink()).ok()?;
            Some(answer.status().as_u16())
        };
        paths.map(|path| (path.clone(), status(path))).collect::<Vec<_>>()
    };
    let mut counts = BTreeMap::<_, u32>::new();
    std::thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|client| scope.spawn(move || ask(client))).collect();
        for outcome in clients.into_iter().flat_map(|client| client.join().unwrap()) {
            *counts.entry(outcome).or_default() += 1;
        }
    });
    println!("alarms beside {CLIENTS} clients: {}", rig::spread(delays.lock().unwrap().clone()));
    println!("  the daemon had {:.1} MiB at most", mebibytes(&plant.demo, "VmHWM"));
    for ((path, status), count) in counts {
        println!(
            "  {count} times {}: {path}",
            status.map_or("no answer".into(), |it| it.to_string())
        );
    }
}
