//! The Modbus server, as other parties' clients and strangers' bytes find it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring};
use crate::support::{
    PEROXD, Process, assert_has, free_port, get, ms, repository, run, wait_for, wait_for_port,
    wait_until,
};

struct Plant {
    device: Device,
    _port: Port,
    probe: String,
    site: Site,
    daemon: Process,
    listen: u16,
}

impl Plant {
    /// The channel `c` is at 100, and its cycles at 200. `more` continues the server's table.
    fn start(ppm: f32, more: &str) -> Self {
        let (device, listen) = (Device::probe(ppm), free_port());
        let port = device.attach(Wiring::Tcp);
        let probe = port.probe_config("50ms")
            + "cycle = { end_delay = '0s', limit.hold = { quantity = 'h2o2_ppm', min = 100, for = '1s' } }\n";
        let site = Site::new(&Self::config(&probe, listen, more));
        let daemon = site.start();
        site.good_reading();
        wait_for_port(listen);
        Self { device, _port: port, probe, site, daemon, listen }
    }

    fn config(probe: &str, listen: u16, more: &str) -> String {
        format!(
            "{probe}[modbus_server]\nlisten = '127.0.0.1:{listen}'\nchannels.c = 100\nchambers.c = 200\n{more}"
        )
    }

    fn reload(&self, more: &str) {
        self.site.reload(&self.daemon, &Self::config(&self.probe, self.listen, more));
    }

    fn mbpoll(&self, arguments: &str) -> Vec<String> {
        let all = format!("-m tcp -p {} -0 -1 {arguments} 127.0.0.1", self.listen);
        let printed = run(Command::new("mbpoll").args(all.split(' '))).ok();
        printed
            .lines()
            .filter_map(|line| Some(line.split_once("]:")?.1.trim().to_owned()))
            .collect()
    }

    fn pymodbus(&self, order: &str) -> String {
        let mut command = Command::new("/usr/bin/python3");
        command.arg(repository("tests/peers/modbus_client.py")).args([
            &self.listen.to_string(),
            "100",
            order,
        ]);
        run(&mut command).ok().trim().into()
    }

    fn read(&self, first: u16, count: u16) -> Vec<u16> {
        read_registers(self.listen, first, count)
    }
}

pub fn read_registers(port: u16, first: u16, count: u16) -> Vec<u16> {
    let reply =
        ask(&mut connect(port), &[&[3][..], &first.to_be_bytes(), &count.to_be_bytes()].concat())
            .unwrap();
    reply[2..].chunks(2).map(|word| u16::from_be_bytes([word[0], word[1]])).collect()
}

fn connect(port: u16) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_nodelay(true).and(stream.set_read_timeout(Some(ms(30_000)))).unwrap();
    stream
}

fn frame(pdu: &[u8]) -> Vec<u8> {
    [&[7, 7, 0, 0, 0, 1 + pdu.len() as u8, 240][..], pdu].concat()
}

/// `None` if the server has hung up.
fn ask(stream: &mut TcpStream, pdu: &[u8]) -> Option<Vec<u8>> {
    let mut header = [0; 7];
    stream.write_all(&frame(pdu)).and_then(|()| stream.read_exact(&mut header)).ok()?;
    assert_eq!([header[0], header[1], header[6]], [7, 7, 240]);
    let mut reply = vec![0; usize::from(header[5]) - 1];
    stream.read_exact(&mut reply).ok().map(|()| reply)
}

pub fn float(words: &[u16]) -> f32 {
    f32::from_bits(u32::from(words[0]) << 16 | u32::from(words[1]))
}

const READ_VERSION: [u8; 5] = [3, 0, 0, 0, 1];

#[test]
fn mbpoll_and_pymodbus_read_the_worked_example_in_each_word_order() {
    let plant = Plant::start(500.0, "");
    // 123.45 is 42 F6 E6 66.
    for (order, test_float) in [
        ("ABCD", "0x42F6 0xE666"),
        ("CDAB", "0xE666 0x42F6"),
        ("BADC", "0xF642 0x66E6"),
        ("DCBA", "0x66E6 0xF642"),
    ] {
        plant.reload(&format!("order = '{order}'"));
        assert_eq!(plant.pymodbus(order), "0 92.34");
        assert_eq!(plant.mbpoll("-t 4:hex -r 4 -c 2").join(" "), test_float);
        assert_eq!(plant.mbpoll("-t 3 -r 140"), ["9234"]);
        // mbpoll swaps words, but not bytes.
        let hex = plant.mbpoll("-t 4:hex -r 104 -c 2").concat().replace("0x", "");
        let byte =
            |letter| u8::from_str_radix(&hex[2 * order.find(letter).unwrap()..][..2], 16).unwrap();
        assert_eq!(format!("{:.2}", f32::from_be_bytes(['A', 'B', 'C', 'D'].map(byte))), "92.34");
        if let Some(flag) = [("ABCD", " -B"), ("CDAB", "")].iter().find(|it| it.0 == order) {
            assert!(plant.mbpoll(&format!("-t 4:float -r 104{}", flag.1))[0].starts_with("92.34"));
        }
    }
}

#[test]
fn the_first_register_drops_near_saturation_on_a_dead_probe_and_in_a_purge() {
    let plant = Plant::start(0.0, "");
    let expect = |ok: &str| {
        wait_until(ok, || plant.mbpoll("-r 100") == [ok]);
        assert!(plant.pymodbus("ABCD").starts_with(ok));
    };
    expect("1");
    plant.device.set_float(0, 500.0);
    expect("0");
    plant.site.run("alarm shelve c near_saturation").ok();
    assert_eq!(plant.read(100, 2), [0, 0]);
    assert_eq!(plant.read(102, 1)[0] & 0b1011, 0b10, "shelving hides nothing");
    plant.device.set_float(0, 0.0);
    expect("1");
    plant.device.set(0x210, &[32]);
    expect("0");
    assert!(
        float(&plant.read(104, 2)).is_nan()
            && plant.read(140, 1) == [0x8000]
            && plant.read(101, 1) == [2]
    );
    plant.device.set(0x210, &[0]);
    expect("1");
    plant.device.misbehave(|_, _| Vec::new());
    expect("0");
    wait_until("input_fault", || plant.read(102, 1)[0] & 8 != 0);
    assert!(float(&plant.read(116, 2)).is_nan());
}

#[test]
fn the_heartbeat_counts_and_a_chambers_block_follows_its_cycle() {
    let plant = Plant::start(0.0, "");
    let beat = plant.read(1, 1);
    wait_until("another beat", || plant.read(1, 1) != beat);
    assert!(plant.read(200, 4) == [0; 4] && float(&plant.read(204, 2)).is_nan());
    plant.device.set_float(0, 300.0);
    let running =
        wait_for("the hold", || Some(plant.read(200, 20)).filter(|it| float(&it[6..]) >= 1.0));
    assert!(
        running[..2] == [0, 1] && running[2] > 0 && running[3] == 1 && float(&running[4..]) >= 5.0
    );
    plant.device.set_float(0, 0.0);
    wait_until("the verdict", || plant.read(208, 3) == [0, 1, 1]);
}

#[test]
fn all_but_a_read_within_the_map_gets_its_exception() {
    let plant = Plant::start(0.0, "");
    let mut stream = connect(plant.listen);
    let cases: [(&[u8], u8); 11] = [
        (&[6, 0, 100, 0, 1], 1),
        (&[16, 0, 100, 0, 1, 2, 0, 1], 1),
        (&[15, 0, 0, 0xFF, 0xFF, 1, 0xFF], 1),
        (&[1, 0, 0, 0, 1], 1),
        (&[0x2B, 0x0E, 1, 0], 1),
        (&[3, 0, 20, 0, 1], 2),
        (&[4, 0, 159, 0, 2], 2),
        (&[3, 0xFF, 0xFF, 0, 2], 2),
        (&[3, 0, 100, 0, 0], 3),
        (&[3, 0, 100, 0, 126], 3),
        (&[4, 0, 100], 3),
    ];
    for (request, code) in cases {
        assert_eq!(ask(&mut stream, request), Some(vec![request[0] | 0x80, code]), "{request:?}");
    }
    assert_eq!(plant.read(126, 14), [0; 14]);
}

#[test]
fn strangers_the_idle_and_the_surplus_are_dropped_and_a_reload_drops_no_other() {
    let plant = Plant::start(0.0, "max_connections = 2");
    let [mut first, mut second] = [(); 2].map(|()| connect(plant.listen));
    assert!(ask(&mut second, &READ_VERSION).and(ask(&mut first, &READ_VERSION)).is_some());
    assert!(ask(&mut connect(plant.listen), &READ_VERSION).is_some());
    assert_eq!(ask(&mut second, &READ_VERSION), None, "the longest idle");
    plant.reload("allow = '127.0.0.0/8'\nidle_timeout = '1s'\nchannels.other = 20\n[channel.other]\ndevice = 'probe'");
    wait_until("the first register, on the old connection", || {
        ask(&mut first, &[3, 0, 100, 0, 1]).unwrap() == [3, 2, 0, 1]
    });
    assert_eq!(first.read(&mut [0]).unwrap(), 0, "the idle timeout");
    plant.reload("allow = ['192.0.2.10']");
    assert_eq!(ask(&mut connect(plant.listen), &READ_VERSION), None);
    assert_has(&plant.site.run("status").ok(), "127.0.0.1 was turned away");
    assert_has(&get(&plant.site.url("/metrics")).1, "peroxd_modbus_server_turned_away_total 1");
    assert_has(&plant.site.run("check --connect").ok(), "the running daemon's: listening");
}

#[test]
fn a_port_that_is_taken_is_an_alarm_until_it_is_free() {
    let (taken, device) = (Port::listen(free_port(), drop), Device::probe(0.0));
    let (listen, port) = (taken.number, device.attach(Wiring::Tcp));
    let site = Site::new(&Plant::config(&port.probe_config("50ms"), listen, ""));
    assert_has(&site.run("check --connect").fails_with(1), "another program has that port");
    let _daemon = site.start();
    site.alarm("modbus_server_fault", true);
    drop(taken);
    wait_until("the server", || site.status()["health"]["services"][0]["up"] == true);
    // The eleventh of the gateway's alarms, which waits a while to clear.
    assert_eq!(ask(&mut connect(listen), &[3, 0, 2, 0, 1]), Some(vec![3, 2, 0x04, 0]));
}

#[test]
fn the_map_is_printed_and_its_mistakes_are_named() {
    let probe = Device::probe(0.0).attach(Wiring::Tcp).probe_config("1s");
    let site = Site::new(&Plant::config(&probe, 1502, ""));
    assert_has(&site.run("registers --csv").ok(), "\nc_coldest_rs_pct_i16,140,40141,i16,0.01,%RS,");
    assert_has(&site.run("registers").ok(), "104   40105  c_coldest_rs_pct");
    for (keys, mistake) in [
        ("listen = '0.0.0.0:1502'", "add allow"),
        ("allow = 'plc'", "not an address"),
        ("channels.c = 10", "overlap those of gateway"),
        ("channels.c = 100\nchambers.c = 159", "overlap those of c"),
        ("channels.d = 100", "a channel"),
        ("channels.c = 65500", "65476"),
    ] {
        site.configure(&format!("{probe}[modbus_server]\n{keys}"));
        assert_has(&site.run("check").fails_with(78), mistake);
    }
}

/// Most have a true header, so that they get past it; the rest are cut short or are noise.
fn send_random_frames(port: u16, count: u32) {
    let (mut random, mut stream) = (fastrand::Rng::with_seed(15), connect(port));
    for _ in 0..count {
        let function = [3, 4, 15, 16, 23, 0x2B, random.u8(..)][random.usize(..7)];
        let length = [4, random.usize(..12), random.usize(..253)][random.usize(..3)];
        let byte = |_| [0, random.u8(..8), random.u8(..)][random.usize(..3)];
        let pdu: Vec<u8> = [function].into_iter().chain((0..length).map(byte)).collect();
        if random.u8(..20) > 0 {
            assert_eq!(
                ask(&mut stream, &pdu).map(|it| it[0] | 0x80),
                Some(function | 0x80),
                "{pdu:?}"
            );
        } else {
            let bytes = if random.bool() { frame(&pdu) } else { pdu };
            stream.write_all(&bytes[..random.usize(..bytes.len())]).unwrap();
            stream = connect(port);
        }
    }
}

#[test]
fn a_hundred_thousand_random_frames_leave_it_answering_in_bounded_memory() {
    let plant = Plant::start(500.0, "");
    send_random_frames(plant.listen, 1000);
    let before = plant.daemon.memory("RssAnon");
    send_random_frames(plant.listen, 100_000);
    assert_eq!(plant.read(140, 1), [9234]);
    assert!(plant.daemon.memory("RssAnon") < before + 6 * 1024);
}

#[test]
fn the_simulator_has_the_same_guard_on_tcp_and_on_a_serial_line() {
    let simulate = |place: &str| {
        Process::start(Command::new(PEROXD).args(["simulate", "--steady"]).args(place.split(' ')))
    };
    let listen = free_port();
    let _tcp = simulate(&format!("--listen 127.0.0.1:{listen}"));
    wait_for_port(listen);
    send_random_frames(listen, 5000);

    let serial = simulate("--pty");
    let mut line = std::fs::File::options()
        .read(true)
        .write(true)
        .open(serial.word_after("Modbus RTU on "))
        .unwrap();
    let mut exchange = |pdu: &[u8], length: usize| {
        let (frame, mut reply) = ([&[240][..], pdu].concat(), vec![0; length]);
        let sum = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS).checksum(&frame);
        line.write_all(&[&frame[..], &sum.to_le_bytes()].concat())
            .and_then(|()| line.read_exact(&mut reply))
            .unwrap();
        reply[1..3].to_vec()
    };
    assert_eq!(exchange(&[15, 0, 0, 0xFF, 0xFF, 1, 0xFF], 5), [0x8F, 1]);
    assert_eq!(exchange(&[3, 0, 0, 0, 2], 9), [3, 4]);
}

#[test]
fn the_first_register_waits_for_the_probe_to_be_judged_and_heeds_every_input_between_polls() {
    let (probe, window, listen) = (Device::probe(0.0), Device::probe(0.0), free_port());
    let ports = [probe.attach(Wiring::Tcp), window.attach(Wiring::Tcp)];
    let site = Site::new(&format!(
        "[bus.w]\n{}\n[device.window]\nbus = 'w'\nprofile = 'vaisala-hpp272'\ninterval = '50ms'
         {}surfaces = ['window.temperature']\n[chamber.k]\nchannels = ['c']\npoint = 'window.rh'\nphases = {{ 99 = 'gas' }}
         [modbus_server]\nlisten = '127.0.0.1:{listen}'\nchannels.c = 100\nchambers.k = 200",
        ports[1].keys, ports[0].probe_config("1h")
    ));
    let _daemon = site.start();
    site.good_reading();
    wait_for_port(listen);
    let read = |address| ask(&mut connect(listen), &[3, 0, address, 0, 1]).unwrap()[3];
    assert_eq!([read(100), read(101), read(211)], [0, 0, 0], "good, but not yet identified");
    window.misbehave(|_, _| Vec::new());
    wait_until("an uncertain reading, and the marker's fault", || [read(101), read(211)] == [1, 1]);
}
