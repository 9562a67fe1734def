//! Tests of the questions to a probe, against a unit in memory and on a paused clock.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use super::identity::Identifier;
use super::master::Master;
use super::request::Station;
use super::settings::{IdentityLocations, Mode};
use crate::acquire::{Endpoint, LinkSettings, memory};
use crate::lock;

const SERIAL_NUMBER: u8 = 0x80;
const SECOND: Duration = Duration::from_secs(1);
const IDLE: Duration = Duration::MAX;
const BUSY: Duration = Duration::ZERO;

/// Gives an object's text, or `None` for silence.
type Objects = Box<dyn FnMut(u8) -> Option<&'static [u8]> + Send>;

struct Rig {
    identifier: Identifier,
    master: Master,
    objects: Arc<Mutex<Objects>>,
    /// When the serial number was asked for.
    asked: Arc<Mutex<Vec<Instant>>>,
}

fn probe(serial_number: &'static str, date: &'static str) -> Objects {
    Box::new(move |id| Some(if id == SERIAL_NUMBER { serial_number } else { date }.as_bytes()))
}

impl Rig {
    fn new(is_checked: bool, objects: Objects) -> Self {
        let objects = Arc::new(Mutex::new(objects));
        let asked = Arc::new(Mutex::new(Vec::new()));
        let shared = (objects.clone(), asked.clone());
        memory::answer_with(move |_| {
            let (near, mut far) = tokio::io::duplex(512);
            let (objects, asked) = shared.clone();
            tokio::spawn(async move {
                let mut request = [0; 11];
                while far.read_exact(&mut request).await.is_ok() {
                    let id = request[10];
                    lock(&asked).extend((id == SERIAL_NUMBER).then(Instant::now));
                    let Some(text) = lock(&objects)(id) else { continue };
                    let message =
                        [&[1, 0x2B, 0x0E, 4, 0x83, 0, 0, 1, id, text.len() as u8], text].concat();
                    let frame = [&request[..5], &[message.len() as u8], &message].concat();
                    far.write_all(&frame).await.unwrap();
                }
            });
            Ok(near)
        });
        let link = LinkSettings {
            endpoint: Endpoint::Tcp("unit:502".into()),
            timeout: SECOND / 10,
            connect_delay: Duration::ZERO,
            request_gap: Duration::ZERO,
        };
        let locations = IdentityLocations {
            serial_number: Some(SERIAL_NUMBER),
            calibration_date: Some(0x81),
            ..IdentityLocations::default()
        };
        let identifier = Identifier::new("d".into(), Station::plain(1), &locations, is_checked);
        Self { identifier, master: Master::new(Mode::Tcp, &link, &[]), objects, asked }
    }

    /// Gives it a turn after each second's poll.
    async fn run(&mut self, seconds: u32, spare: Duration) {
        for _ in 0..seconds {
            sleep(SECOND).await;
            if self.identifier.is_due(spare) {
                self.identifier.ask(&mut self.master, spare).await;
                self.identifier.close_round(true);
            }
        }
    }

    #[track_caller]
    fn assert_told(&self, serial_number: Option<&str>, date: Option<&str>) {
        let info = self.identifier.answers().info;
        assert_eq!(
            (info.serial_number.as_deref(), info.calibration_date.as_deref()),
            (serial_number, date)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_must_be_known_is_asked_again_with_a_back_off() {
    let mut rig = Rig::new(true, Box::new(|_| None));
    rig.run(200, BUSY).await;
    let waits: Vec<_> =
        lock(&rig.asked).windows(2).map(|pair| (pair[1] - pair[0]).as_secs()).collect();
    assert_eq!(waits, [1, 1, 2, 4, 8, 16, 30, 30, 30, 30, 30]);
    assert!(rig.identifier.answers().is_all_asked);
    *lock(&rig.objects) = probe("K2", "2020-01-01");
    rig.run(30, BUSY).await;
    rig.assert_told(Some("K2"), Some("2020-01-01"));
}

#[tokio::test(start_paused = true)]
async fn silence_costs_a_busy_bus_two_timeouts_where_no_answer_is_expected() {
    let mut rig = Rig::new(false, Box::new(|_| None));
    rig.run(600, BUSY).await;
    assert_eq!(lock(&rig.asked).len(), 2);
    *lock(&rig.objects) = probe("K1", "2026-01-01");
    rig.run(1, IDLE).await;
    rig.assert_told(Some("K1"), Some("2026-01-01"));
}

#[tokio::test(start_paused = true)]
async fn an_outage_ends_every_answer_and_three_misses_end_one() {
    let mut rig = Rig::new(false, probe("K1", "2026-01-01"));
    rig.run(1, IDLE).await;
    rig.identifier.forget();
    rig.assert_told(None, None);
    rig.run(1, IDLE).await;
    *lock(&rig.objects) = Box::new(|_| None);
    rig.run(6, IDLE).await;
    rig.assert_told(Some("K1"), Some("2026-01-01"));
    rig.run(1, IDLE).await;
    assert_eq!(rig.identifier.answers().info.serial_number, None);
}

#[tokio::test(start_paused = true)]
async fn a_swap_without_an_outage_is_noticed_in_5_s_or_on_a_busy_bus_in_a_minute() {
    for (spare, seconds) in [(IDLE, 5), (BUSY, 60)] {
        let mut rig = Rig::new(false, probe("K1", "2026-01-01"));
        rig.run(1, spare).await;
        *lock(&rig.objects) = probe("K2", "");
        rig.run(seconds - 1, spare).await;
        rig.assert_told(Some("K1"), Some("2026-01-01"));
        rig.run(1, spare).await;
        rig.assert_told(Some("K2"), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_garbled_serial_number_never_counts() {
    for garbled in [&b"K\xFF1"[..], b"K\x011", b"K7"] {
        let mut replies = [garbled].into_iter();
        let mut rig = Rig::new(true, Box::new(move |_| Some(replies.next().unwrap_or(b"K1"))));
        rig.run(1, BUSY).await;
        rig.assert_told(None, None);
        rig.run(1, BUSY).await;
        rig.assert_told(Some("K1"), Some("K1"));
    }
}

#[tokio::test(start_paused = true)]
async fn the_answers_of_a_void_round_are_dropped_and_asked_for_again() {
    let mut rig = Rig::new(true, probe("K1", "2026-01-01"));
    rig.identifier.ask(&mut rig.master, IDLE).await;
    rig.identifier.close_round(false);
    rig.assert_told(None, None);
    rig.run(1, BUSY).await;
    rig.assert_told(Some("K1"), Some("2026-01-01"));
}
