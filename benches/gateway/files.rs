//! What is written to flash, and what converting a file costs.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use crate::rig::{self, io_counter};
use crate::support::daemon::Site;
use crate::support::mqtt::Broker;
use crate::support::{PEROXD, run};

type Text<'a> = &'a dyn Fn(usize) -> String;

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

/// Each shape at a usual size, and at ten times that.
pub fn convert_at_two_sizes() {
    let times = |count: usize, text: Text<'_>| String::from_iter((0..count).map(text));
    let row = |n: usize| format!("{n};2{},{};{},5;{}", n % 10, n % 7, 20 + n % 30, n % 900);
    const HEADINGS: &str = "Row;T (°C);RH (%);H2O2 (ppm)";
    let table = |headings: String, rows, cells: String| {
        format!("{HEADINGS}{headings}\n{}", times(rows, &|n| format!("{}{cells}\n", row(n))))
    };
    let field = |n: usize| {
        format!(
            "{},{},{}\n",
            n / 3,
            ["temperature_c", "rh_pct", "h2o2_ppm"][n % 3],
            [20, 42, 500][n % 3]
        )
    };
    let shapes: [(&str, usize, Text<'_>); 6] = [
        ("rows", 100_000, &|size| table(String::new(), size, String::new())),
        ("other columns, in 1000 rows", 1000, &|size| {
            table(times(size, &|n| format!(";Battery {n} (V)")), 1000, ";3,6".repeat(size))
        }),
        ("surfaces, in 1000 rows", 1000, &|size| {
            table(times(size, &|n| format!(";Wall {n} (°C)")), 1000, ";30,5".repeat(size))
        }),
        ("bytes a cell, in 100 rows", 100_000, &|size| {
            table(";Note".into(), 100, format!(";1{}", " 000".repeat(size / 4)))
        }),
        ("bytes in a heading", 200_000, &|size| {
            table(format!(";{}", "note ".repeat(size / 5)), 100, ";x".into())
        }),
        ("rows, one a field", 100_000, &|size| {
            format!("_time,_field,_value\n{}", times(size, &field))
        }),
    ];
    let site = Site::new("");
    for (what, usual, file) in shapes {
        for size in [usual, 10 * usual] {
            site.write("log.csv", file(size));
            let report = run(Command::new("/usr/bin/time")
                .args(["-f", "%e s, %M KiB at most", PEROXD, "convert"])
                .arg(site.path("log.csv"))
                .stdout(Stdio::null()));
            assert_eq!(report.code, Some(0), "{}", report.stderr);
            println!("{size} {what}: {}", report.stderr.lines().last().unwrap());
        }
    }
}
