//! CPU and memory under load, and how full a serial line can be kept.

use std::collections::HashMap;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::rig::{self, PROBES_A_CONNECTION, cpu, mebibytes};
use crate::support::daemon::Site;
use crate::support::device::Port;
use crate::support::mqtt::Broker;
use crate::support::{PEROXD, Process};

const SETTLE: Duration = Duration::from_secs(5);
const WINDOW: Duration = Duration::from_secs(30);
const ROUNDS: usize = 5;

/// Prints the figures, and returns the µs of CPU a reading.
fn measure(
    name: &str,
    probes: usize,
    messages_a_reading: f64,
    filter: &str,
    start: impl FnOnce(&Site, &Port, &Broker) -> Process,
) -> f64 {
    let (broker, port, site, count) = (
        Broker::running(),
        rig::probes(Arc::default()),
        Site::new(""),
        Arc::new(AtomicU64::new(0)),
    );
    let counter = count.clone();
    rig::subscribe(broker.port, filter, 0, move |_| _ = counter.fetch_add(1, Relaxed));
    let mut process = start(&site, &port, &broker);
    sleep(SETTLE);
    let before = (cpu(&process), count.load(Relaxed), Instant::now());
    sleep(WINDOW);
    let (readings, due) = (
        (count.load(Relaxed) - before.1) as f64 / messages_a_reading,
        probes as f64 * 10.0 * before.2.elapsed().as_secs_f64(),
    );
    assert!(readings > 0.0, "{name} delivered nothing");
    let micros = (cpu(&process) - before.0).as_secs_f64() * 1e6 / readings;
    print!(
        "{name}, {probes} probes: {micros:.1} µs a reading, {:.1} MiB at most, {:.2} % of the rate",
        mebibytes(&process, "VmHWM"),
        readings / due * 100.0
    );
    if name == "peroxd" {
        let devices = site.status()["health"]["devices"].take();
        let sum = |key: &str| {
            devices
                .as_array()
                .unwrap()
                .iter()
                .map(|device| device[key].as_f64().unwrap())
                .sum::<f64>()
        };
        process.terminate();
        let stored = site.run("verify --json").json()["readings"].as_f64().unwrap();
        let delivered = count.load(Relaxed) as f64 / (stored + sum("overruns")) * 100.0;
        let bytes = site.path("data/peroxd.db").metadata().unwrap().len() as f64 / stored;
        print!(
            "; over the whole run {delivered:.3} % of the polls due delivered live, {bytes:.1} bytes stored a reading"
        );
    }
    println!();
    micros
}

fn peroxd(name: &str, program: &str, probes: usize) -> f64 {
    measure(name, probes, 1.0, "peroxd/+/channel/+/reading", |site, port, broker| {
        site.configure(&(rig::site_of(probes, port, "100ms") + &broker.config()));
        Process::start(Command::new(program).args(site.command("run").get_args()))
    })
}

fn collectd(probes: usize) -> f64 {
    measure("collectd", probes, 3.0, "collectd/#", |site, port, broker| {
        let data = |(name, base)| {
            format!(
                "<Data \"{name}\">\nRegisterBase {base}\nRegisterType Float\nRegisterCmd ReadHolding\nType gauge\nInstance \"{name}\"\n</Data>\n"
            )
        };
        let units: String = (1..=PROBES_A_CONNECTION)
            .map(|unit| {
                format!(
                    "<Slave {unit}>\nInstance \"u{unit}\"\nCollect \"ppm\"\nCollect \"t\"\nCollect \"rh\"\n</Slave>\n"
                )
            })
            .collect();
        let host = |n| {
            format!(
                "<Host \"h{n}\">\nAddress \"127.0.0.1\"\nPort \"{}\"\nInterval 0.1\n{units}</Host>\n",
                port.number
            )
        };
        let config = format!(
            "Hostname \"gw\"\nBaseDir \"{}\"\nInterval 0.1\nReadThreads 2\nLoadPlugin modbus\nLoadPlugin mqtt\n<Plugin modbus>\n{}{}</Plugin>
             <Plugin mqtt>\n<Publish \"out\">\nHost \"127.0.0.1\"\nPort {}\nQoS 1\n</Publish>\n</Plugin>\n",
            site.path("").display(),
            [("ppm", 0), ("t", 2), ("rh", 4)].map(data).concat(),
            (0..probes / PROBES_A_CONNECTION).map(host).collect::<String>(),
            broker.port
        );
        site.write("collectd.conf", config);
        Process::start(Command::new("collectd").args(["-f", "-C"]).arg(site.path("collectd.conf")))
    })
}

/// By turns, since the host's load moves all figures alike. `BASELINE` names another build to compare with.
pub fn against_collectd() {
    let baseline = std::env::var("BASELINE").ok();
    let (mut to_collectd, mut to_baseline) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let ours = peroxd("peroxd", PEROXD, 200);
        to_baseline.extend(baseline.as_ref().map(|it| ours / peroxd("baseline", it, 200)));
        to_collectd.push(ours / collectd(200));
    }
    for (name, mut ratios) in [("collectd", to_collectd), ("the baseline", to_baseline)] {
        ratios.sort_by(f64::total_cmp);
        if !ratios.is_empty() {
            println!("at 200 probes, peroxd's CPU to that of {name}: {ratios:.3?}");
        }
    }
}

pub fn at_other_sizes() {
    for probes in [100, 1000, 2000] {
        peroxd("peroxd", PEROXD, probes);
    }
    collectd(1000);
}

/// More and more probes, with a quarter of one core: busy loops have the rest.
pub fn past_the_limit() {
    let spin = ["-c", "0", "sh", "-c", "while :; do :; done"];
    let _rivals = [(); 3].map(|()| Process::start(Command::new("taskset").args(spin)));
    for probes in [400, 600, 800, 1200, 2000] {
        rates(probes);
    }
}

fn rates(probes: usize) {
    const WINDOW: Duration = Duration::from_secs(10);
    let (broker, port) = (Broker::running(), rig::probes(Arc::default()));
    let counts = Arc::new(Mutex::new(HashMap::<Vec<u8>, u64>::new()));
    let counter = counts.clone();
    rig::subscribe(broker.port, "peroxd/+/channel/+/reading", 0, move |topic| {
        *counter.lock().unwrap().entry(topic.into()).or_default() += 1
    });
    let site = Site::new(&(rig::site_of(probes, &port, "100ms") + &broker.config()));
    let _daemon = site.start_as(&mut site.wrapped(&["taskset", "-c", "0", "sh"], "exec"));
    sleep(2 * SETTLE);
    counts.lock().unwrap().clear();
    sleep(WINDOW);
    let each: Vec<u64> = counts.lock().unwrap().values().copied().collect();
    let status = site.status();
    let is_told =
        |alarm: &serde_json::Value| alarm["rule"] == "overloaded" && alarm["active"] == true;
    let a_second = |count: u64| count as f64 / WINDOW.as_secs_f64();
    println!(
        "{probes} probes: {:.0} delivered live a second; {} channels, at {:.1} to {:.1}; overloaded: {}",
        a_second(each.iter().sum()),
        each.len(),
        a_second(each.iter().copied().min().unwrap_or(0)),
        a_second(each.iter().copied().max().unwrap_or(0)),
        status["alarms"].as_array().unwrap().iter().any(is_told),
    );
}

/// Ten probes ask for more than 19200 baud 8N2 can carry. A poll is 8 bytes out, 17 back, and two
/// silences of 3.5; the device takes and sends each byte at the wire's pace.
pub fn full_serial_line() {
    let (byte, polls) = (Duration::from_secs(11) / 19_200, Arc::new(AtomicU64::new(0)));
    let counter = polls.clone();
    let port = Port::terminal(move |line| {
        let (mut request, mut last_byte) = ([0; 8], None::<Instant>);
        loop {
            line.read_exact(&mut request).ok()?;
            let asked = Instant::now();
            assert!(
                last_byte.is_none_or(|sent| asked >= sent + byte * 7 / 2),
                "a request came without its silence"
            );
            let mut reply = [&[request[0], 3, 12], &rig::floats(400.0)[..]].concat();
            reply.extend(crc::Crc::<u16>::new(&crc::CRC_16_MODBUS).checksum(&reply).to_le_bytes());
            for (value, count) in reply.into_iter().zip(1..) {
                sleep(
                    (asked + byte * 23 / 2 + byte * count)
                        .saturating_duration_since(Instant::now()),
                );
                last_byte = Some(Instant::now());
                line.write_all(&[value]).ok()?;
            }
            counter.fetch_add(1, Relaxed);
        }
    });
    let devices: String =
        (1..=10).map(|unit| rig::device(&format!("probe{unit}"), "line", unit, "100ms")).collect();
    let site = Site::new(&format!("[bus.line]\nprotocol = 'modbus-rtu'\n{}\n{devices}", port.keys));
    let _daemon = site.start();
    let before = polls.load(Relaxed);
    sleep(WINDOW);
    let (made, allowed) = (
        (polls.load(Relaxed) - before) as f64 / WINDOW.as_secs_f64(),
        1.0 / (32.0 * byte.as_secs_f64()),
    );
    println!(
        "{made:.1} polls a second of the {allowed:.1} that the wire allows: {:.1} %",
        made / allowed * 100.0
    );
}
