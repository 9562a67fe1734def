//! The one module that uses rumqttc: one connection, in MQTT 5 or 3.1.1.
//!
//! rumqttc drops unacknowledged publishes when it reconnects to a broker without a session, so a
//! client here never reconnects. Its owner makes a new one, and sends again from the store.

use std::time::Duration;

use rumqttc::v5::mqttbytes::v5 as packet5;
use rumqttc::{Outgoing, TlsConfiguration, Transport, v5};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::Settings;
use crate::publish::outbox::blocking;
use crate::publish::with_causes;

/// The most publishes that may be queued or unacknowledged. rumqttc reserves room for each.
pub const WINDOW: u16 = 128;
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// rumqttc's own limit of 10 KiB would break the connection on a long cycle's record.
const LARGEST_PACKET: u32 = 1 << 20;
pub const OFFLINE: &str = r#"{"state":"offline"}"#;

pub enum Notice {
    Connected,
    /// The oldest queued publish has gone out under this packet id.
    Sent(u16),
    Acknowledged {
        id: u16,
        refusal: Option<String>,
    },
    Command {
        payload: Vec<u8>,
        retained: bool,
    },
    NotSubscribed,
    Disconnected,
}

pub struct Ended {
    pub reason: String,
    /// The broker is there, and said no.
    pub refused: bool,
}

impl Ended {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), refused: false }
    }

    fn refused(code: impl std::fmt::Debug) -> Self {
        let code = format!("{code:?}");
        let advice = if code.contains("Version") {
            "try version = \"3.1.1\""
        } else {
            "check username and password"
        };
        Self {
            reason: format!("the broker refuses the connection ({code}); {advice}"),
            refused: true,
        }
    }
}

enum Sender {
    V5(v5::AsyncClient),
    V3(rumqttc::AsyncClient),
}

pub struct Client {
    sender: Sender,
    notices: mpsc::Receiver<Result<Notice, Ended>>,
    pump: AbortHandle,
}

impl Drop for Client {
    fn drop(&mut self) {
        self.pump.abort();
    }
}

impl Client {
    pub async fn connect(settings: &Settings, id: &str, with_will: bool) -> Result<Self, Ended> {
        let transport = match settings.tls.clone() {
            Some(tls) => Transport::Tls(TlsConfiguration::NativeConnector(
                blocking(move || tls.connector()).await.map_err(Ended::new)?,
            )),
            None => Transport::Tcp,
        };
        // Nagle's algorithm stays on. rumqttc writes each publish by itself, and this joins them into
        // few packets; none waits long, since the broker answers every one at once.
        let (status, queue) = (settings.topic("status"), usize::from(WINDOW) + 4);
        let (tell, notices) = mpsc::channel(2 * queue);
        // The two versions have the same calls on different types.
        macro_rules! configure {
            ($options:ty, $will:expr) => {{
                let mut options = <$options>::new(id, &settings.host, settings.port);
                options.set_transport(transport).set_keep_alive(KEEP_ALIVE);
                if let Some((user, password)) = &settings.login {
                    options.set_credentials(user, password.expose());
                }
                if with_will {
                    options.set_last_will($will);
                }
                options
            }};
        }
        // `poll` is not safe to cancel, so it has a task to itself.
        macro_rules! pump {
            ($events:ident, $translate:ident) => {
                tokio::spawn(async move {
                    loop {
                        let Some(notice) = $translate($events.poll().await).transpose() else {
                            continue;
                        };
                        let last = notice.is_err();
                        if tell.send(notice).await.is_err() || last {
                            break;
                        }
                    }
                })
            };
        }
        let (sender, pump) = if settings.legacy {
            let mut options = configure!(
                rumqttc::MqttOptions,
                rumqttc::LastWill::new(status, OFFLINE, rumqttc::QoS::AtLeastOnce, true)
            );
            options
                .set_inflight(WINDOW)
                .set_max_packet_size(LARGEST_PACKET as usize, LARGEST_PACKET as usize);
            let (client, mut events) = rumqttc::AsyncClient::new(options, queue);
            (Sender::V3(client), pump!(events, translate_v3))
        } else {
            let mut options = configure!(
                v5::MqttOptions,
                packet5::LastWill::new(
                    status,
                    OFFLINE,
                    v5::mqttbytes::QoS::AtLeastOnce,
                    true,
                    None
                )
            );
            options
                .set_outgoing_inflight_upper_limit(WINDOW)
                .set_max_packet_size(Some(LARGEST_PACKET));
            let (client, mut events) = v5::AsyncClient::new(options, queue);
            (Sender::V5(client), pump!(events, translate_v5))
        };
        let mut client = Self { sender, notices, pump: pump.abort_handle() };
        while !matches!(client.notice().await?, Notice::Connected) {}
        Ok(client)
    }

    pub async fn notice(&mut self) -> Result<Notice, Ended> {
        self.notices.recv().await.unwrap_or_else(|| Err(Ended::new("the connection ended")))
    }

    pub fn ready_notice(&mut self) -> Option<Result<Notice, Ended>> {
        self.notices.try_recv().ok()
    }

    /// Only queues, at QoS 1.
    pub fn publish(&self, topic: String, retain: bool, payload: Vec<u8>) -> Result<(), Ended> {
        let queued = match &self.sender {
            Sender::V5(client) => {
                client.try_publish(topic, v5::mqttbytes::QoS::AtLeastOnce, retain, payload).is_ok()
            }
            Sender::V3(client) => {
                client.try_publish(topic, rumqttc::QoS::AtLeastOnce, retain, payload).is_ok()
            }
        };
        queued.then_some(()).ok_or_else(|| Ended::new("the connection ended"))
    }

    /// If the connection has ended, the next notice says so.
    pub fn subscribe(&self, topic: String) {
        match &self.sender {
            Sender::V5(client) => {
                drop(client.try_subscribe(topic, v5::mqttbytes::QoS::AtLeastOnce))
            }
            Sender::V3(client) => drop(client.try_subscribe(topic, rumqttc::QoS::AtLeastOnce)),
        }
    }

    pub async fn disconnect(&mut self) {
        match &self.sender {
            Sender::V5(client) => drop(client.try_disconnect()),
            Sender::V3(client) => drop(client.try_disconnect()),
        }
        while !matches!(self.notice().await, Ok(Notice::Disconnected) | Err(_)) {}
    }
}

fn translate_outgoing(packet: &Outgoing) -> Option<Notice> {
    match *packet {
        Outgoing::Publish(id) => Some(Notice::Sent(id)),
        Outgoing::Disconnect => Some(Notice::Disconnected),
        _ => None,
    }
}

fn translate_v5(event: Result<v5::Event, v5::ConnectionError>) -> Result<Option<Notice>, Ended> {
    use packet5::{Packet, PubAckReason};
    Ok(match event {
        Ok(v5::Event::Incoming(Packet::ConnAck(_))) => Some(Notice::Connected),
        Ok(v5::Event::Incoming(Packet::PubAck(ack))) => {
            let taken =
                matches!(ack.reason, PubAckReason::Success | PubAckReason::NoMatchingSubscribers);
            Some(Notice::Acknowledged {
                id: ack.pkid,
                refusal: (!taken).then(|| format!("{:?}", ack.reason)),
            })
        }
        Ok(v5::Event::Incoming(Packet::Publish(message))) => {
            Some(Notice::Command { payload: message.payload.into(), retained: message.retain })
        }
        Ok(v5::Event::Incoming(Packet::SubAck(ack))) => {
            (!matches!(ack.return_codes[..], [packet5::SubscribeReasonCode::Success(_)]))
                .then_some(Notice::NotSubscribed)
        }
        Ok(v5::Event::Incoming(_)) => None,
        Ok(v5::Event::Outgoing(packet)) => translate_outgoing(&packet),
        Err(v5::ConnectionError::ConnectionRefused(code)) => return Err(Ended::refused(code)),
        Err(error) => return Err(Ended::new(with_causes(&error))),
    })
}

fn translate_v3(
    event: Result<rumqttc::Event, rumqttc::ConnectionError>,
) -> Result<Option<Notice>, Ended> {
    use rumqttc::{ConnectionError, Event, Packet};
    Ok(match event {
        Ok(Event::Incoming(Packet::ConnAck(_))) => Some(Notice::Connected),
        Ok(Event::Incoming(Packet::PubAck(ack))) => {
            Some(Notice::Acknowledged { id: ack.pkid, refusal: None })
        }
        Ok(Event::Incoming(Packet::Publish(message))) => {
            Some(Notice::Command { payload: message.payload.into(), retained: message.retain })
        }
        Ok(Event::Incoming(Packet::SubAck(ack))) => ack
            .return_codes
            .contains(&rumqttc::SubscribeReasonCode::Failure)
            .then_some(Notice::NotSubscribed),
        Ok(Event::Incoming(_)) => None,
        Ok(Event::Outgoing(packet)) => translate_outgoing(&packet),
        Err(ConnectionError::ConnectionRefused(code)) => return Err(Ended::refused(code)),
        Err(error) => return Err(Ended::new(with_causes(&error))),
    })
}
