//! What 90 days take in the store, and how soon they are charted.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::rig::{self, median};
use crate::support::daemon::Site;
use crate::support::device::Port;
use crate::support::format_1::{self, Record};
use crate::support::get;

const DAY: i64 = 86_400;
const DAYS: i64 = 90;
/// Several packs' worth, so that nothing repeats within one.
const POOL: usize = 5000;

/// What the daemon derives from a noisy probe in a cycle, in order.
fn noisy_readings(port: &Port) -> Vec<Record> {
    let site = Site::new(&rig::site_of(1, port, "10ms"));
    let _daemon = site.start();
    let (mut pool, mut seen) = (Vec::new(), 0i64);
    while pool.len() < POOL {
        sleep(Duration::from_millis(200));
        let newer = "SELECT last_seq, body FROM batches WHERE last_seq > ? ORDER BY last_seq";
        let Ok((last, body)) =
            site.database().query_row(newer, [seen], |row| <(i64, Vec<u8>)>::try_from(row))
        else {
            continue;
        };
        let mut rest = postcard::take_from_bytes::<Vec<String>>(&body).unwrap().1;
        while !rest.is_empty() {
            let record: Record;
            (record, rest) = postcard::take_from_bytes(rest).unwrap();
            pool.extend(record.faults.is_empty().then_some(record));
        }
        seen = last;
    }
    pool
}

/// Each store starts in format 1, and the daemon packs it while it polls.
pub fn ninety_days() {
    let port = rig::probes(Arc::default());
    let pool = noisy_readings(&port);
    for (channels, interval_s) in [(4, 1), (40, 10)] {
        let probes = rig::site_of(channels, &port, &format!("{interval_s}s"));
        let site = Site::new(&format!("max_store = '100GiB'\n{probes}"));
        let (polls, end) = (DAYS * DAY / interval_s, jiff::Timestamp::now().as_second());
        let batch = |poll: i64| {
            let record = |channel: usize| Record {
                channel,
                after_first_ms: fastrand::i64(channel as i64..=2 * channel as i64),
                ..pool[(poll as usize + channel * 113) % pool.len()].clone()
            };
            let second = end - (polls - poll) * interval_s;
            (1000 * second + fastrand::i64(0..2), (0..channels).map(record).collect())
        };
        let names: Vec<_> = (0..channels).map(|n| format!("probe{n}")).collect();
        let head = format_1::store(&site, &names, (0..polls).map(batch)).unwrap();
        let readings = (polls * channels as i64) as f64;
        let bytes = || site.path("data/peroxd.db").metadata().unwrap().len() as f64;
        println!(
            "{channels} channels every {interval_s} s, {} fields: {:.1} bytes a reading in format 1",
            pool[POOL - 1].values.len(),
            bytes() / readings
        );

        let started = Instant::now();
        let mut daemon = site.start();
        site.good_reading();
        println!("  first reading {:.0?} after the start", started.elapsed());
        let unpacked = "(SELECT 1 FROM batches LIMIT 1100)";
        while site.count(unpacked) == 1100 {
            sleep(Duration::from_secs(2));
        }
        let devices = site.status()["health"]["devices"].take();
        let total = |key: &str| {
            devices.as_array().unwrap().iter().map(|it| it[key].as_u64().unwrap()).sum::<u64>()
        };
        println!(
            "  packed in {:.0?}, in {:.1} MiB of memory, with {} polls made and {} skipped",
            started.elapsed(),
            rig::mebibytes(&daemon, "VmHWM"),
            total("polls"),
            total("overruns")
        );
        chart(&site);
        daemon.terminate();
        println!(
            "  {:.2} bytes a reading, all told: {:.0} MiB",
            bytes() / readings,
            bytes() / f64::from(1 << 20)
        );
        let started = Instant::now();
        site.run(&format!("verify --head {head}")).ok();
        println!("  the old head verifies, in {:.0?}", started.elapsed());
    }
}

/// The ranges take turns, so that all meet the same machine.
fn chart(site: &Site) {
    let ranges = ["1h", "1d", "7d", "30d", "90d"];
    let mut times = ranges.map(|_| Vec::new());
    for _ in 0..21 {
        for (range, times) in ranges.iter().zip(&mut times) {
            let started = Instant::now();
            let (status, answer) =
                get(&site.url(&format!("/api/history?channel=probe2&last={range}")));
            times.push(started.elapsed());
            assert!(status == 200 && answer.contains("rs_pct"), "{answer:.200}");
        }
    }
    let times = times.map(median);
    for (range, time) in ranges.iter().zip(times) {
        println!(
            "  the last {range}: {time:.1?}, {:.2} times the hour",
            time.div_duration_f64(times[0])
        );
    }
}
