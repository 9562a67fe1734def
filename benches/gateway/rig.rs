//! The probes, a subscriber, and a process's counters. Each is kept cheap: all share the same cores.

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::device::Port;
use crate::support::relay::read_packet;
use crate::support::{Process, free_port};

pub const PROBES_A_CONNECTION: usize = 10;
/// This unit crosses the alarm limit at every poll.
pub const ALARM_UNIT: u8 = 99;

/// When the alarm unit last answered.
pub type LastReply = Arc<Mutex<Option<Instant>>>;

/// ppm, °C and %RH as three big-endian floats, different at every poll.
pub fn floats(ppm: f32) -> Vec<u8> {
    [ppm + fastrand::f32(), 23.0 + 0.1 * fastrand::f32(), 30.0 + fastrand::f32()]
        .into_iter()
        .flat_map(f32::to_be_bytes)
        .collect()
}

/// A Modbus TCP server on which every unit is a probe. One thread serves all its connections.
pub fn probes(last_reply: LastReply) -> Port {
    let (accepted, mut streams) = tokio::sync::mpsc::unbounded_channel::<TcpStream>();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    std::thread::spawn(move || {
        runtime.block_on(async {
            while let Some(stream) = streams.recv().await {
                stream.set_nonblocking(true).unwrap();
                tokio::spawn(answer(
                    tokio::net::TcpStream::from_std(stream).unwrap(),
                    last_reply.clone(),
                ));
            }
        });
    });
    Port::listen(free_port(), move |stream| accepted.send(stream).unwrap())
}

async fn answer(mut stream: tokio::net::TcpStream, last_reply: LastReply) -> Option<()> {
    // The room to spare shows the runtime that each read has emptied the socket.
    let (mut request, mut high) = ([0; 64], false);
    loop {
        stream.read(&mut request).await.ok().filter(|&length| length == 12)?;
        let is_alarm_unit = request[6] == ALARM_UNIT;
        high ^= is_alarm_unit;
        let data = floats(if is_alarm_unit && high { 940.0 } else { 400.0 });
        let data = &data[2 * usize::from(request[9])..][..2 * usize::from(request[11])];
        let reply = [&request[..5], &[3 + data.len() as u8, request[6], 3, data.len() as u8], data]
            .concat();
        if is_alarm_unit {
            *last_reply.lock().unwrap() = Some(Instant::now());
        }
        stream.write_all(&reply).await.ok()?;
    }
}

pub fn device(name: &str, bus: &str, unit: usize, interval: &str) -> String {
    format!(
        "[device.{name}]\nbus = '{bus}'\nunit_id = {unit}\ninterval = '{interval}'\npoint.h2o2 = {{ address = 0, type = 'f32', unit = 'ppm' }}
         point.temperature = {{ address = 2, type = 'f32', unit = 'degC' }}\npoint.rh = {{ address = 4, type = 'f32' }}
         [channel.{name}]\ndevice = '{name}'\n"
    )
}

pub fn bus(name: &str, port: &Port) -> String {
    format!("[bus.{name}]\nprotocol = 'modbus-tcp'\n{}\n", port.keys)
}

pub fn site_of(count: usize, port: &Port, interval: &str) -> String {
    let probe = |n: usize| {
        let (name, unit) = (format!("b{}", n / PROBES_A_CONNECTION), n % PROBES_A_CONNECTION + 1);
        (if unit == 1 { bus(&name, port) } else { String::new() })
            + &device(&format!("probe{n}"), &name, unit, interval)
    };
    (0..count).map(probe).collect()
}

/// Calls `heard` with the topic of each message that is not a retained one, until the broker goes.
pub fn subscribe(port: u16, filter: &str, qos: u8, mut heard: impl FnMut(&[u8]) + Send + 'static) {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.write_all(b"\x10\x0c\0\x04MQTT\x04\x02\0\0\0\0").unwrap();
    stream
        .write_all(
            &[
                &[0x82, filter.len() as u8 + 5, 0, 1, 0, filter.len() as u8],
                filter.as_bytes(),
                &[qos],
            ]
            .concat(),
        )
        .unwrap();
    let mut reader = BufReader::with_capacity(1 << 16, stream.try_clone().unwrap());
    while read_packet(&mut reader).unwrap().0 != 0x90 {}
    std::thread::spawn(move || {
        while let Ok((kind, body, _)) = read_packet(&mut reader) {
            if kind & 1 == 0 {
                heard(&body[2..][..usize::from(body[1])]);
            }
            if kind & 2 != 0 {
                let _ = stream
                    .write_all(&[&[0x40, 2], &body[2 + usize::from(body[1])..][..2]].concat());
            }
        }
    });
}

fn proc_file(process: &Process, name: &str) -> String {
    std::fs::read_to_string(format!("/proc/{}/{name}", process.pid().as_raw_nonzero())).unwrap()
}

/// User and system time of all its threads. Linux counts them in hundredths of a second.
pub fn cpu(process: &Process) -> Duration {
    Duration::from_millis(
        10 * proc_file(process, "stat")
            .split(' ')
            .skip(13)
            .take(2)
            .map(|ticks| ticks.parse::<u64>().unwrap())
            .sum::<u64>(),
    )
}

pub fn io_counter(process: &Process, name: &str) -> f64 {
    proc_file(process, "io")
        .lines()
        .find_map(|line| line.strip_prefix(name)?[2..].parse().ok())
        .unwrap()
}

pub fn mebibytes(process: &Process, key: &str) -> f64 {
    process.memory(key) as f64 / 1024.0
}

pub fn median(mut times: Vec<Duration>) -> Duration {
    times.sort_unstable();
    times[times.len() / 2]
}

/// The median, the 99th percentile and the greatest.
pub fn spread(mut times: Vec<Duration>) -> String {
    times.sort_unstable();
    let at = |share: f64| times[((times.len() - 1) as f64 * share).ceil() as usize];
    format!(
        "median {:.2?}, p99 {:.2?}, most {:.2?}, of {}",
        at(0.5),
        at(0.99),
        at(1.0),
        times.len()
    )
}

/// The seconds for which a virtual machine's host has withheld its processors.
pub fn stolen_seconds() -> f64 {
    let counters = std::fs::read_to_string("/proc/stat").unwrap();
    counters.split_whitespace().nth(8).unwrap().parse::<f64>().unwrap() / 100.0
}
