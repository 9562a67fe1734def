//! What is written to flash, and what converting a file costs.

use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use crate::rig::{self, io_counter};
use crate::support::daemon::Site;
use crate::support::mqtt::Broker;
use crate::support::{PEROXD, run};

const DAY: i64 = 86_400;

pub fn bytes_written() {
    const WINDOW: Duration = Duration::from_secs(120);
    let (broker, port) = (Broker::running(), rig::probes(Arc::default()));
    // Without a cycle, and with one, whose totals are saved too.
    let cases = [("false", "1s"), ("true", "1s"), ("false", "1min")];
    let sites = cases.map(|(cycles, commits)| {
        let config = rig::site_of(4, &port, "1s")
            .replace("]\ndevice = ", &format!("]\ncycle.enabled = {cycles}\ndevice = "));
        Site::new(&format!("commit_interval = '{commits}'\n{config}{}", broker.config()))
    });
    let daemons = sites.each_ref().map(Site::start);
    sleep(Duration::from_secs(5));
    let counters = |index: usize| {
        let health = sites[index].status()["health"].take();
        [
            io_counter(&daemons[index], "write_bytes"),
            health["store"]["bytes"].as_f64().unwrap(),
            health["readings"].as_f64().unwrap(),
        ]
    };
    let before = [0, 1, 2].map(counters);
    sleep(WINDOW);
    for (index, name) in ["between cycles", "all in a cycle", "between cycles, a commit a minute"]
        .into_iter()
        .enumerate()
    {
        let after = counters(index);
        let [written, grown, readings] =
            [0, 1, 2].map(|counter| after[counter] - before[index][counter]);
        // The log is folded into the file too rarely to fall in the window, so that copy is added.
        let daily = (written + grown) / WINDOW.as_secs_f64() * DAY as f64 / 1e6;
        println!(
            "4 probes at 1 Hz, {name}: {daily:.0} MB written a day, {:.1} bytes a reading before packing",
            grown / readings
        );
    }
}

pub fn convert_a_million_rows() {
    let site = Site::new("");
    let mut file = BufWriter::new(std::fs::File::create(site.path("log.csv")).unwrap());
    writeln!(file, "Row;T (°C);RH (%);H2O2 (ppm)").unwrap();
    for row in 0..1_000_000 {
        writeln!(file, "{row};2{},{};{},5;{}", row % 10, row % 7, 20 + row % 30, row % 900)
            .unwrap();
    }
    drop(file);
    let report = run(Command::new("/usr/bin/time")
        .args(["-f", "%e s, %M KiB at most", PEROXD, "convert"])
        .arg(site.path("log.csv"))
        .stdout(Stdio::null()));
    assert_eq!(report.code, Some(0), "{}", report.stderr);
    println!("a million rows: {}", report.stderr.lines().last().unwrap());
}
