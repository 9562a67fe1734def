//! From a probe's reply to a subscriber's alarm.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::rig::{self, ALARM_UNIT, LastReply, mebibytes};
use crate::support::Process;
use crate::support::daemon::Site;
use crate::support::device::Port;
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;

const BACKLOG: u64 = 1_000_000;

/// The probes, the config of one more that alarms at every poll, and the delays as they come.
pub fn alarm_probe(broker: &Broker) -> (Port, String, Arc<Mutex<Vec<Duration>>>) {
    let (last_reply, delays) = (LastReply::default(), Arc::new(Mutex::new(Vec::new())));
    let (port, heard) = (rig::probes(last_reply.clone()), delays.clone());
    rig::subscribe(broker.port, "peroxd/gw/channel/watched/alarm/near_saturation", 1, move |_| {
        heard.lock().unwrap().extend(last_reply.lock().unwrap().map(|at| at.elapsed()));
    });
    // Slow enough that a late alarm is still matched with its own reply, and out of step with the rest.
    let config = rig::bus("own", &port)
        + &rig::device("watched", "own", ALARM_UNIT.into(), "203ms")
        + "cycle.enabled = false\n";
    (port, config, delays)
}

pub fn when_quiet() {
    let broker = Broker::running();
    let (_port, config, delays) = alarm_probe(&broker);
    let site = Site::new(&(config + &broker.config()));
    let _daemon = site.start();
    sleep(Duration::from_secs(1));
    delays.lock().unwrap().clear();
    sleep(Duration::from_secs(45));
    println!("one probe: {}", rig::spread(delays.lock().unwrap().clone()));
}

/// Ten clients each read a channel's whole block every 10 ms.
pub fn beside_plcs() {
    let (broker, listen) = (Broker::running(), crate::support::free_port());
    let (_port, config, delays) = alarm_probe(&broker);
    let server =
        format!("[modbus_server]\nlisten = '127.0.0.1:{listen}'\nchannels.watched = 100\n");
    let site = Site::new(&(config + &server + &broker.config()));
    let (_daemon, until) = (site.start(), Instant::now() + Duration::from_secs(46));
    crate::support::wait_for_port(listen);
    let poll = move || {
        let (mut stream, mut times) =
            (TcpStream::connect(("127.0.0.1", listen)).unwrap(), Vec::new());
        while Instant::now() < until {
            let asked = Instant::now();
            stream.write_all(&[0, 1, 0, 0, 0, 6, 1, 3, 0, 100, 0, 60]).unwrap();
            stream.read_exact(&mut [0; 129]).unwrap();
            times.push(asked.elapsed());
            sleep(Duration::from_millis(10).saturating_sub(asked.elapsed()));
        }
        times
    };
    let clients = [(); 10].map(|()| std::thread::spawn(poll));
    sleep(Duration::from_secs(1));
    delays.lock().unwrap().clear();
    let answers = clients.into_iter().flat_map(|client| client.join().unwrap()).collect();
    println!(
        "alarms: {}\nanswers: {}",
        rig::spread(delays.lock().unwrap().clone()),
        rig::spread(answers)
    );
}

/// Both outputs catch up at once, while 200 probes are polled.
pub fn behind_a_backlog() {
    let (broker, influx) = (Broker::running(), Influx::running());
    let (port, watched, delays) = alarm_probe(&broker);
    let channels: String =
        (1..200).map(|n| format!("[channel.probe{n}]\ndevice = 'probe0'\n")).collect();
    let site = Site::new(&(rig::site_of(1, &port, "10ms") + &channels));
    let mut daemon = site.start();
    while site.status()["health"]["readings"].as_u64() < Some(BACKLOG) {
        sleep(Duration::from_secs(1));
    }
    daemon.terminate();

    site.configure(
        &(rig::site_of(200, &port, "100ms") + &watched + &broker.config() + &influx.config()),
    );
    let (daemon, started) = (Process::start(&mut site.command("run")), Instant::now());
    sleep(Duration::from_secs(2));
    delays.lock().unwrap().clear();
    for round in 0.. {
        let metrics = crate::support::get(&site.url("/metrics")).1;
        let left: Vec<u64> = metrics
            .lines()
            .filter_map(|line| {
                line.strip_prefix("peroxd_backlog_readings")?.rsplit(' ').next()?.parse().ok()
            })
            .collect();
        // What was committed in the last second is still on its way.
        let done = left.iter().all(|&left| left < 5000);
        if done || round % 10 == 0 {
            println!(
                "after {:.0?}: {left:?} left for MQTT and InfluxDB, {:.1} MiB resident",
                started.elapsed(),
                mebibytes(&daemon, "VmRSS")
            );
        }
        if done {
            break;
        }
        sleep(Duration::from_secs(3));
    }
    println!(
        "{:.1} MiB at most; alarms meanwhile: {}",
        mebibytes(&daemon, "VmHWM"),
        rig::spread(delays.lock().unwrap().clone())
    );
}
