//! What is written to flash, and what reading it back costs.

use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rusqlite::{Connection, params};
use sha2::{Digest, Sha256};

use crate::rig::{self, io_counter};
use crate::support::daemon::Site;
use crate::support::mqtt::Broker;
use crate::support::{PEROXD, get, run, wait_until};

const DAY: i64 = 86_400;
/// Of four probes at 1 Hz: about what the default cap of 1 GiB holds.
const USUAL_DAYS: i64 = 30;

pub fn bytes_written() {
    const WINDOW: Duration = Duration::from_secs(120);
    let (broker, port) = (Broker::running(), rig::probes(Arc::default()));
    // Without a cycle, and with one, whose totals are saved too.
    let sites = ["false", "true"].map(|cycles| {
        let config = rig::site_of(4, &port, "1s")
            .replace("]\ndevice = ", &format!("]\ncycle.enabled = {cycles}\ndevice = "));
        Site::new(&(config + &broker.config()))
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
    let before = [0, 1].map(counters);
    sleep(WINDOW);
    for (index, name) in ["between cycles", "all in a cycle"].into_iter().enumerate() {
        let after = counters(index);
        let [written, grown, readings] =
            [0, 1, 2].map(|counter| after[counter] - before[index][counter]);
        // The log is folded into the file too rarely to fall in the window, so that copy is added.
        let daily = (written + grown) / WINDOW.as_secs_f64() * DAY as f64 / 1e6;
        println!(
            "4 probes at 1 Hz, {name}: {daily:.0} MB written a day, {:.1} bytes stored a reading",
            grown / readings
        );
    }
}

/// Repeats a real batch once a second for `days` up to now, chained as docs/record.md describes.
fn fill(site: &Site, days: i64) -> rusqlite::Result<()> {
    let mut connection = Connection::open(site.path("data/peroxd.db"))?;
    connection.execute_batch(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -100000",
    )?;
    let transaction = connection.transaction()?;
    let body: Vec<u8> = transaction.query_row(
        "SELECT body FROM batches WHERE last_seq - after_seq = 4 ORDER BY last_seq DESC",
        [],
        |row| row.get(0),
    )?;
    transaction.execute("DELETE FROM batches", [])?;
    let (mut hash, start) = ([0; 32], jiff::Timestamp::now().as_second() - days * DAY);
    let mut insert = transaction.prepare("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?)")?;
    for second in 0..days * DAY {
        let numbers = [4 * second + 4, 4 * second, (start + second) * 1000, 0];
        hash = Sha256::new()
            .chain_update(hash)
            .chain_update(numbers.map(i64::to_le_bytes).as_flattened())
            .chain_update(&body)
            .finalize()
            .into();
        insert.execute(params![numbers[0], numbers[1], numbers[2], numbers[3], hash, body])?;
    }
    drop(insert);
    let head = "UPDATE ledger SET value = json_set(value, '$.heads.readings.seq', ?, '$.heads.readings.hash', ?)";
    transaction.execute(head, params![4 * days * DAY, hex::encode(hash)])?;
    let ledger: String = transaction.query_row("SELECT value FROM ledger", [], |row| row.get(0))?;
    transaction.execute(
        "UPDATE ledger SET checksum = ?",
        [&Sha256::digest(format!("ledger{ledger}"))[..8]],
    )?;
    transaction.commit()
}

pub fn history_from_a_large_store() {
    let port = rig::probes(Arc::default());
    let running = [USUAL_DAYS, 10 * USUAL_DAYS].map(|days| {
        let site = Site::new(&format!("max_store = '100GiB'\n{}", rig::site_of(4, &port, "1s")));
        let mut daemon = site.start();
        site.wait_for_readings(16);
        daemon.terminate();
        fill(&site, days).unwrap();
        let started = Instant::now();
        let daemon = site.start();
        site.good_reading();
        let size =
            site.path("data/peroxd.db").metadata().unwrap().len() as f64 / f64::from(1 << 30);
        println!(
            "{days} days, {size:.2} GiB: first reading {:.0?} after the start",
            started.elapsed()
        );
        (site, daemon)
    });
    let mut times = [Vec::new(), Vec::new()];
    for (site, _) in &running {
        wait_until("the page", || {
            std::net::TcpStream::connect(("127.0.0.1", site.web_port)).is_ok()
        });
    }
    // In turns, so that both meet the same machine: each daemon is also checking its whole store.
    for day in 1..=21 {
        let [from, to] = [day + 1, day]
            .map(|ago| jiff::Timestamp::now() - Duration::from_secs((ago * DAY) as u64));
        for ((site, _), times) in running.iter().zip(&mut times) {
            let started = Instant::now();
            let (status, answer) =
                get(&site.url(&format!("/api/history?channel=probe2&from={from}&to={to}")));
            times.push(started.elapsed());
            assert!(status == 200 && answer.contains("\"readings\":86400"), "{answer:.200}");
        }
    }
    for (name, times) in ["usual", "tenfold"].into_iter().zip(times) {
        println!("a day of one channel from the {name} store: {}", rig::spread(times));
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
