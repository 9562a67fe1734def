//! Each row of the tables in `poller.rs`, over Modbus TCP in memory and on simulated time.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::sleep;

use super::master::Master;
use super::poller::Poller;
use super::{IdentityLocations, Mode, ReplyQuirks, UnitSettings};
use crate::acquire::{
    ByteOrder, DataTable, DataType, DeviceSettings, Endpoint, Failure, LinkSettings, Location,
    Point, Register, Span, memory,
};
use crate::lock;
use crate::model::ErrorKind;

const SECOND: Duration = Duration::from_secs(1);
const TIMED_OUT: Failure = Failure::NoReply(ErrorKind::Timeout);

#[derive(Clone, Copy)]
enum Reply {
    Data,
    Exception(u8),
    Silence,
}

/// Each register holds its address plus 100.
struct Unit {
    /// By the addresses that are asked for.
    reply: Box<dyn FnMut(std::ops::Range<u8>) -> Reply + Send>,
    /// The first address and the count of each request.
    asked: Vec<(u8, u8)>,
}

async fn serve(mut stream: DuplexStream, unit: Arc<Mutex<Unit>>) {
    let mut request = [0; 12];
    while stream.read_exact(&mut request).await.is_ok() {
        let [first, count] = [request[9], request[11]];
        lock(&unit).asked.push((first, count));
        let reply = (lock(&unit).reply)(first..first + count);
        let pdu: Vec<u8> = match reply {
            Reply::Data => {
                let words = (first..first + count).flat_map(|address| [0, address + 100]);
                [3, 2 * count].into_iter().chain(words).collect()
            }
            Reply::Exception(code) => vec![0x83, code],
            Reply::Silence => continue,
        };
        let frame = [&request[..5], &[pdu.len() as u8 + 1, 1], &pdu].concat();
        stream.write_all(&frame).await.unwrap();
    }
}

fn point(address: u16) -> Point {
    let span = Span { table: DataTable::Holding, address, count: 1 };
    let register = Register { span, data_type: DataType::U16, order: ByteOrder::Abcd, bit: None };
    Point {
        name: format!("p{address}").into(),
        location: Location::Register(register),
        unit: None,
        invalid: Vec::new(),
        scale: 1.0,
        offset: 0.0,
        current_loop: None,
        calibration: None,
        plausible: None,
        status: Vec::new(),
        stuck_after: None,
    }
}

struct Rig {
    poller: Poller,
    master: Master,
    unit: Arc<Mutex<Unit>>,
}

impl Rig {
    fn new(addresses: &[u16]) -> Self {
        let unit =
            Arc::new(Mutex::new(Unit { reply: Box::new(|_| Reply::Data), asked: Vec::new() }));
        let served = unit.clone();
        memory::answer_with(move |_| {
            let (near, far) = tokio::io::duplex(512);
            tokio::spawn(serve(far, served.clone()));
            Ok(near)
        });
        let points = addresses.iter().copied().map(point).collect();
        let device = DeviceSettings { name: "d".into(), interval: SECOND, points };
        let settings = UnitSettings {
            unit_id: 1,
            max_registers: 125,
            max_gap: 0,
            quirks: ReplyQuirks::default(),
            identity: IdentityLocations::default(),
            needs_identity: false,
        };
        let link = LinkSettings {
            endpoint: Endpoint::Tcp("unit:502".into()),
            timeout: SECOND / 2,
            connect_delay: Duration::ZERO,
            request_gap: Duration::ZERO,
        };
        Self {
            poller: Poller::new(&device, &settings),
            master: Master::new(Mode::Tcp, &link, &[]),
            unit,
        }
    }

    fn reply(&self, reply: impl FnMut(std::ops::Range<u8>) -> Reply + Send + 'static) {
        lock(&self.unit).reply = Box::new(reply);
    }

    fn bad_register(&self, bad: u8, reply: Reply) {
        self.reply(move |asked| if asked.contains(&bad) { reply } else { Reply::Data });
    }

    /// A whole poll. A point's fault is 0.
    async fn poll(&mut self) -> Result<Vec<u8>, Failure> {
        loop {
            if let Some(outcome) = self.poller.poll(&mut self.master, &mut Vec::new()).await {
                outcome?;
                let values = self.poller.values().into_iter();
                return Ok(values.map(|it| it.map_or(0, |it| it.number as u8)).collect());
            }
        }
    }

    fn asked(&self) -> Vec<(u8, u8)> {
        std::mem::take(&mut lock(&self.unit).asked)
    }
}

#[tokio::test(start_paused = true)]
async fn neighbouring_points_share_one_read() {
    let mut rig = Rig::new(&[0, 1, 2, 10]);
    assert_eq!(rig.poll().await, Ok(vec![100, 101, 102, 110]));
    assert_eq!(rig.asked(), [(0, 3), (10, 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_read_is_halved_until_the_bad_register_is_alone() {
    let mut rig = Rig::new(&[0, 1, 2, 3]);
    rig.bad_register(2, Reply::Exception(2));
    assert_eq!(rig.poll().await, Ok(vec![100, 101, 0, 103]));
    assert_eq!(rig.asked(), [(0, 4), (0, 2), (2, 2), (2, 1), (3, 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_read_rests_from_its_second_failure_and_returns_after_a_good_retry() {
    let mut rig = Rig::new(&[0, 10]);
    rig.bad_register(10, Reply::Exception(2));
    for asked in [&[(0, 1), (10, 1)][..], &[(0, 1), (10, 1)], &[(0, 1)]] {
        assert_eq!(rig.poll().await, Ok(vec![100, 0]));
        assert_eq!(rig.asked(), asked);
    }
    assert!(!rig.poller.wants_retry());
    sleep(2 * SECOND).await;
    assert!(rig.poller.wants_retry(), "an exception rests for 2 s at most");
    rig.reply(|_| Reply::Data);
    rig.poller.retry(&mut rig.master, &mut Vec::new()).await;
    assert_eq!(rig.poll().await, Ok(vec![100, 110]));
}

#[tokio::test(start_paused = true)]
async fn a_silent_register_costs_only_its_point_if_another_answers() {
    let mut rig = Rig::new(&[0, 10, 20]);
    rig.bad_register(0, Reply::Silence);
    assert_eq!(rig.poll().await, Ok(vec![0, 110, 120]));
    assert_eq!(
        rig.asked(),
        [(0, 1), (10, 1), (10, 1), (20, 1)],
        "the second is the liveness check"
    );
}

#[tokio::test(start_paused = true)]
async fn a_dead_unit_gets_two_checks_and_then_one_for_each_poll_until_it_answers() {
    let mut rig = Rig::new(&[0, 10, 20]);
    rig.reply(|_| Reply::Silence);
    for requests in [3, 1, 1] {
        assert_eq!(rig.poll().await, Err(TIMED_OUT));
        assert_eq!(rig.asked().len(), requests);
    }
    rig.reply(|_| Reply::Data);
    assert_eq!(rig.poll().await, Ok(vec![100, 110, 120]));
}

#[tokio::test(start_paused = true)]
async fn a_unit_that_dies_in_mid_poll_keeps_only_the_values_of_this_poll() {
    let mut rig = Rig::new(&[0, 10, 20]);
    rig.poll().await.unwrap();
    let mut replies = [Reply::Data].into_iter();
    rig.reply(move |_| replies.next().unwrap_or(Reply::Silence));
    assert_eq!(rig.poll().await, Ok(vec![100, 0, 0]));
}

#[tokio::test(start_paused = true)]
async fn busy_is_asked_again_at_once() {
    let mut rig = Rig::new(&[0, 1]);
    let mut replies = [Reply::Exception(6)].into_iter();
    rig.reply(move |_| replies.next().unwrap_or(Reply::Data));
    assert_eq!(rig.poll().await, Ok(vec![100, 101]));
    assert_eq!(rig.asked(), [(0, 2), (0, 2)]);
}

#[tokio::test(start_paused = true)]
async fn halves_are_merged_again_at_once_and_then_only_after_five_minutes() {
    let mut rig = Rig::new(&[0, 1]);
    rig.reply(|asked| if asked.len() > 1 { Reply::Exception(3) } else { Reply::Data });
    let (split, halves) = (&[(0, 2), (0, 1), (1, 1)][..], &[(0, 1), (1, 1)][..]);
    for (wait, asked) in [(0, split), (1, split), (298, halves), (2, halves), (1, split)] {
        sleep(wait * SECOND).await;
        assert_eq!(rig.poll().await, Ok(vec![100, 101]));
        assert_eq!(rig.asked(), asked, "after {wait} s");
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_from_before_a_long_pause_is_dropped() {
    let mut rig = Rig::new(&[0, 10, 20]);
    rig.bad_register(10, Reply::Silence);
    assert_eq!(rig.poller.poll(&mut rig.master, &mut Vec::new()).await, None);
    // Three intervals and six timeouts make 6 s.
    sleep(6 * SECOND).await;
    assert_eq!(rig.poll().await, Ok(vec![0, 0, 120]));
}
