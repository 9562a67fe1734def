//! The tables in `mod.rs` and `acknowledgements.rs`. The tests call the session's steps themselves, and
//! look at what is in flight, so the broker only has to accept the connection.

use std::sync::Arc;

use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::control::Control;
use crate::output::mqtt::{Broker, Settings, Version};
use crate::output::mqtt_client::reason_codes::{NOT_AUTHORIZED, Reason};
use crate::output::{Output, OutputContext, SavedValues};
use crate::store::{Limits, Store};
use crate::{clock, testing};

const SECOND: Duration = Duration::from_secs(1);
/// An MQTT 5 CONNACK that allows 20 messages in flight, as Mosquitto's does.
const CONNACK: [u8; 8] = [0x20, 6, 0, 0, 3, 0x21, 0, 20];
const QUOTA_EXCEEDED: u8 = 0x97;

struct Rig {
    mqtt: Mqtt,
    listener: TcpListener,
    _directory: TempDir,
}

impl Rig {
    async fn new() -> (Self, BrokerKnowledge) {
        let directory = TempDir::new().unwrap();
        let limits = Limits {
            retention: 3600 * SECOND,
            cycle_retention: None,
            max_bytes: 1 << 30,
            commit_interval: SECOND,
        };
        let (store, saved) = Store::open(directory.path(), limits, Vec::new()).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let broker = Broker {
            host: "127.0.0.1".into(),
            port: listener.local_addr().unwrap().port(),
            tls: None,
            login: None,
            client_id: None,
            version: Some(Version::V5),
            max_outage: 120 * SECOND,
        };
        let settings = Settings {
            broker,
            prefix: "p".into(),
            gateway: "gw".into(),
            commands: false,
            backfill_rate: 5000,
        };
        let context = OutputContext {
            saved: SavedValues::new(saved, store.clone()),
            control: Control::new(store).0,
        };
        (
            Self { mqtt: Mqtt::new(settings, &context), listener, _directory: directory },
            BrokerKnowledge::new(5000),
        )
    }

    async fn connect<'a>(&'a self, knowledge: &'a mut BrokerKnowledge) -> Connection<'a> {
        let accept = async {
            let (mut stream, _) = self.listener.accept().await.unwrap();
            stream.write_all(&CONNACK).await.unwrap();
            stream
        };
        let (client, stream) = tokio::join!(self.mqtt.settings.connect("id".into(), ""), accept);
        let session = Session::new(&self.mqtt, client.unwrap(), knowledge);
        Connection { session, now: Instant::now() + SECOND, last_seen: 0, _stream: stream }
    }

    fn alarm(&self, rule: &str, is_abnormal: bool) {
        let payload = format!("{{\"active\":{is_abnormal}}}").into();
        lock(&self.mqtt.retained).change_alarm(&format!("p/gw/{rule}"), payload, is_abnormal);
    }

    fn live(&self, count: usize) {
        for _ in 0..count {
            self.mqtt.reading(None, &Arc::new(testing::reading("c", 0, 50.0)), clock::monotonic());
        }
    }
}

struct Connection<'a> {
    session: Session<'a>,
    now: Instant,
    last_seen: u16,
    _stream: TcpStream,
}

impl Connection<'_> {
    fn backlog(&mut self, count: u64) {
        let reading = Arc::new(testing::reading("c", 0, 50.0));
        self.session.backfill.extend((1..=count).map(|seq| (Some(seq), reading.clone())));
    }

    /// Lets the session send. Returns the last level of each new message's topic, with how many follow in a row.
    fn sends(&mut self) -> Vec<String> {
        self.now += Duration::from_millis(10);
        self.session.fill_window(self.now);
        let new = self.session.in_flight.iter().filter(|(id, _)| **id > self.last_seen);
        let new: BTreeMap<_, _> =
            new.map(|(id, it)| (*id, it.message.topic.rsplit('/').next().unwrap())).collect();
        self.last_seen = new.keys().last().copied().unwrap_or(self.last_seen);
        let leaves = Vec::from_iter(new.into_values());
        leaves.chunk_by(|a, b| a == b).map(|run| format!("{} {}", run.len(), run[0])).collect()
    }

    /// Answers every message in flight on this topic.
    fn answer(&mut self, leaf: &str, refusal: Option<u8>) {
        let on_topic =
            self.session.in_flight.iter().filter(|(_, it)| it.message.topic.ends_with(leaf));
        let ids: Vec<u16> = on_topic.map(|(id, _)| *id).collect();
        assert!(!ids.is_empty(), "nothing is in flight on {leaf}");
        for id in ids {
            self.session.answered(id, refusal.map(|code| Reason { code, detail: None }), self.now);
        }
    }

    fn tick_after(&mut self, time: Duration) {
        self.now += time;
        self.session.tick(self.now, false).unwrap();
    }

    fn hang_up(self) {
        self.session.end(&ConnectionError::new(Cause::HangUp, "closed"));
    }
}

const NOTHING: [&str; 0] = [];

#[tokio::test]
async fn alarms_go_first_then_other_retained_topics_then_live_readings_then_the_backlog() {
    let (rig, mut knowledge) = Rig::new().await;
    let mut connection = rig.connect(&mut knowledge).await;
    connection.backlog(2);
    rig.live(2);
    lock(&rig.mqtt.retained).update("p/gw/health", "{}".into());
    rig.alarm("saturation", true);
    assert_eq!(connection.sends(), ["1 saturation", "1 health", "2 reading", "2 backfill"]);
}

#[tokio::test]
async fn readings_leave_room_for_an_alarm_and_live_ones_leave_room_for_the_backlog() {
    let (rig, mut knowledge) = Rig::new().await;
    let mut connection = rig.connect(&mut knowledge).await;
    connection.backlog(100);
    rig.live(100);
    assert_eq!(connection.sends(), ["18 reading", "1 backfill"]);
    rig.alarm("saturation", true);
    assert_eq!(connection.sends(), ["1 saturation"]);
}

#[tokio::test]
async fn a_denied_topic_holds_up_no_other_and_is_named() {
    let (rig, mut knowledge) = Rig::new().await;
    let mut connection = rig.connect(&mut knowledge).await;
    rig.alarm("denied", true);
    connection.sends();
    connection.answer("denied", Some(NOT_AUTHORIZED));
    connection.tick_after(TICK);
    rig.live(1);
    assert_eq!(connection.sends(), ["1 reading"]);
    assert!(
        rig.mqtt.outbox.conditions().refused.cause().unwrap().contains("refuses p/gw/denied (0x87")
    );
    connection.answer("reading", None);
    connection.tick_after(2 * SECOND);
    assert_eq!(connection.sends(), ["1 denied"]);
}

#[tokio::test]
async fn after_a_throttled_alarm_nothing_else_goes_until_it_is_through() {
    let (rig, mut knowledge) = Rig::new().await;
    let mut connection = rig.connect(&mut knowledge).await;
    rig.alarm("saturation", true);
    connection.sends();
    connection.answer("saturation", Some(QUOTA_EXCEEDED));
    rig.live(1);
    assert_eq!(connection.sends(), NOTHING);
    connection.tick_after(TICK);
    assert_eq!(connection.sends(), ["1 saturation"]);
    connection.answer("saturation", None);
    assert_eq!(connection.sends(), ["1 reading"]);
}

#[tokio::test]
async fn a_message_is_sent_again_only_once_a_later_one_is_acknowledged_and_a_second_has_passed() {
    for (is_overtaken, wait_ms, is_resent) in
        [(true, 900, false), (false, 1100, false), (true, 1100, true)]
    {
        let (rig, mut knowledge) = Rig::new().await;
        let mut connection = rig.connect(&mut knowledge).await;
        rig.alarm("saturation", true);
        connection.sends();
        rig.live(1);
        connection.sends();
        if is_overtaken {
            connection.answer("reading", None);
        }
        connection.tick_after(Duration::from_millis(wait_ms));
        assert_eq!(connection.sends() == ["1 saturation"], is_resent);
    }
}

#[tokio::test]
async fn a_state_that_is_acknowledged_after_its_successor_is_sent_once_more() {
    let (rig, mut knowledge) = Rig::new().await;
    let mut connection = rig.connect(&mut knowledge).await;
    for is_abnormal in [true, false] {
        rig.alarm("saturation", is_abnormal);
        connection.sends();
    }
    for id in [2, 1] {
        connection.session.answered(id, None, connection.now);
    }
    assert_eq!(connection.sends(), ["1 saturation"]);
    assert_eq!(connection.session.in_flight[&3].message.payload, r#"{"active":false}"#);
}

#[tokio::test]
async fn an_alarm_in_flight_at_a_hang_up_goes_first_on_the_next_connection() {
    let (rig, mut knowledge) = Rig::new().await;
    let mut connection = rig.connect(&mut knowledge).await;
    rig.alarm("saturation", false);
    connection.sends();
    connection.hang_up();
    let mut connection = rig.connect(&mut knowledge).await;
    rig.live(1);
    assert_eq!(connection.sends(), ["1 saturation", "1 reading"]);
}

/// A connection after a hang-up that has made these three alarms' topics suspect.
async fn with_suspect_alarms<'a>(
    rig: &'a Rig,
    knowledge: &'a mut BrokerKnowledge,
) -> Connection<'a> {
    let mut connection = rig.connect(knowledge).await;
    ["first", "second", "saturation"].into_iter().for_each(|rule| rig.alarm(rule, false));
    connection.sends();
    connection.hang_up();
    let connection = rig.connect(knowledge).await;
    // They are queued in no fixed order.
    while lock(&rig.mqtt.retained).next(MessageKind::Alarm).is_some() {}
    connection
}

#[tokio::test]
async fn nothing_overtakes_an_alarm_that_waits_for_another_topics_trial() {
    let (rig, mut knowledge) = Rig::new().await;
    let mut connection = with_suspect_alarms(&rig, &mut knowledge).await;
    rig.alarm("first", true);
    assert_eq!(connection.sends(), ["1 first"]);
    rig.alarm("saturation", true);
    rig.live(1);
    connection.backlog(5);
    assert_eq!(connection.sends(), NOTHING);
    connection.answer("first", None);
    assert_eq!(connection.sends(), ["1 saturation", "1 reading", "5 backfill"]);
}

#[tokio::test]
async fn an_alarm_that_was_waiting_at_a_hang_up_is_still_urgent_on_the_next_connection() {
    let (rig, mut knowledge) = Rig::new().await;
    let mut connection = with_suspect_alarms(&rig, &mut knowledge).await;
    lock(&rig.mqtt.retained).queue("p/gw/first".into(), false);
    assert_eq!(connection.sends(), ["1 first"]);
    rig.alarm("saturation", false);
    assert_eq!(connection.sends(), NOTHING);
    connection.hang_up();
    let mut connection = rig.connect(&mut knowledge).await;
    lock(&rig.mqtt.retained).announce_all();
    assert_eq!(connection.sends(), ["1 saturation"]);
}
