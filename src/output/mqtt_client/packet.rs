//! Encodes and decodes MQTT 5 and 3.1.1 packets. This is the one module that uses rumqttc.
//!
//! Its event loop is not used. That loop ignores a CONNACK's limits on retain and QoS, stalls on an
//! acknowledgement that comes out of order, and loses the reason in a short CONNACK or DISCONNECT.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use rumqttc::mqttbytes::v4;
pub use rumqttc::tokio_native_tls::TlsConnector;
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5};

use super::reason_codes::Reason;
use crate::model::Secret;
use crate::output::quoted;

pub const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// The most publishes that may be unacknowledged.
const WINDOW: usize = 128;
/// A larger one is skipped.
pub const LARGEST_INCOMING: usize = 1 << 20;
/// The most that a publish takes beside its topic and its payload.
pub const PUBLISH_FRAME: usize = 10;
pub const PING: [u8; 2] = [0xC0, 0];
pub const DISCONNECT: [u8; 2] = [0xE0, 0];
pub const DISCONNECT_WITH_WILL: [u8; 3] = [0xE0, 1, 4];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Version {
    V5,
    /// 3.1.1, whose acknowledgements cannot say no.
    V311,
}

/// A message's QoS and retain flag.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct PublishFlags {
    pub is_retained: bool,
    /// At QoS 1, rather than 0.
    pub is_qos_1: bool,
}

/// What a CONNACK allows. Its other properties are about features that peroxd does not use.
#[derive(Debug, Clone, Copy)]
pub struct ServerLimits {
    pub best: PublishFlags,
    pub window: usize,
    pub largest_packet: usize,
    pub keep_alive: Duration,
}

impl Default for ServerLimits {
    fn default() -> Self {
        let best = PublishFlags { is_retained: true, is_qos_1: true };
        Self { best, window: WINDOW, largest_packet: 1 << 28, keep_alive: KEEP_ALIVE }
    }
}

pub struct Publish<'a> {
    pub topic: &'a str,
    pub payload: Bytes,
    pub flags: PublishFlags,
}

pub enum Packet {
    Connected(Result<ServerLimits, Reason>),
    /// Of a publish or a subscription.
    Ack {
        id: u16,
        refusal: Option<Reason>,
    },
    Message {
        topic: String,
        payload: Bytes,
        is_retained: bool,
        id: Option<u16>,
    },
    Pong,
    Disconnect(Reason),
}

impl PublishFlags {
    fn qos(self) -> (QoS5, rumqttc::QoS) {
        match self.is_qos_1 {
            true => (QoS5::AtLeastOnce, rumqttc::QoS::AtLeastOnce),
            false => (QoS5::AtMostOnce, rumqttc::QoS::AtMostOnce),
        }
    }
}

// Writing fails only for a packet of over 256 MiB, or a publish without an id.
impl Version {
    pub fn connect(
        self,
        id: &str,
        login: Option<&(String, Secret)>,
        will: Option<Publish<'_>>,
        out: &mut BytesMut,
    ) {
        let keep_alive = KEEP_ALIVE.as_secs() as u16;
        if self == Self::V311 {
            let last_will = will.map(|it| {
                v4::LastWill::new(it.topic, it.payload, it.flags.qos().1, it.flags.is_retained)
            });
            let login = login.map(|(user, password)| v4::Login::new(user, password.expose()));
            let _ = v4::Connect { keep_alive, last_will, login, ..v4::Connect::new(id) }.write(out);
        } else {
            let will = will.map(|it| {
                v5::LastWill::new(
                    it.topic,
                    it.payload,
                    it.flags.qos().0,
                    it.flags.is_retained,
                    None,
                )
            });
            let login = login.map(|(user, password)| v5::Login::new(user, password.expose()));
            let properties = Some(v5::ConnectProperties {
                max_packet_size: Some(LARGEST_INCOMING as u32),
                ..v5::ConnectProperties::new()
            });
            let _ = v5::Connect { keep_alive, client_id: id.into(), clean_start: true, properties }
                .write(&will, &login, out);
        }
    }

    pub fn publish(
        self,
        Publish { topic, payload, flags }: Publish<'_>,
        pkid: u16,
        out: &mut BytesMut,
    ) {
        let retain = flags.is_retained;
        let pkid = if flags.is_qos_1 { pkid } else { 0 };
        if self == Self::V311 {
            let _ = v4::Publish {
                retain,
                pkid,
                ..v4::Publish::from_bytes(topic, flags.qos().1, payload)
            }
            .write(out);
        } else {
            let _ = v5::Publish {
                retain,
                pkid,
                ..v5::Publish::new(topic, flags.qos().0, payload, None)
            }
            .write(out);
        }
    }

    pub fn subscribe(self, filter: &str, pkid: u16, out: &mut BytesMut) {
        if self == Self::V311 {
            let _ = v4::Subscribe { pkid, ..v4::Subscribe::new(filter, rumqttc::QoS::AtLeastOnce) }
                .write(out);
        } else {
            let _ = v5::Subscribe {
                pkid,
                ..v5::Subscribe::new(v5::Filter::new(filter, QoS5::AtLeastOnce), None)
            }
            .write(out);
        }
    }

    /// The same in both versions.
    pub fn acknowledge(pkid: u16, out: &mut BytesMut) {
        let _ = v4::PubAck::new(pkid).write(out);
    }

    /// `frame` is one whole packet, whose body begins at `start`. `None` if no broker would send it.
    /// Reason codes are read here, since rumqttc fails on one that it does not expect.
    pub fn read(self, mut frame: BytesMut, start: usize) -> Option<Packet> {
        let kind = frame[0] >> 4;
        let body = &frame[start..];
        let id = body.first_chunk().map(|id| u16::from_be_bytes(*id));
        let byte = |at: usize| body.get(at).copied();
        let code = match kind {
            2 => byte(1)?,
            3 => return self.read_message(frame),
            4 => byte(2).unwrap_or(0),
            9 => *body.last()?,
            13 => return Some(Packet::Pong),
            14 => byte(0).unwrap_or(0),
            _ => return None,
        };
        let is_bare = self == Self::V311 || body.len() <= 2;
        let parsed = if is_bare { None } else { v5::Packet::read(&mut frame, None).ok() };
        let (limits, words) = match parsed {
            Some(v5::Packet::ConnAck(v5::ConnAck { properties: Some(it), .. })) => {
                (ServerLimits::of(&it), [it.reason_string, it.server_reference])
            }
            Some(v5::Packet::Disconnect(v5::Disconnect { properties: Some(it), .. })) => {
                (ServerLimits::default(), [it.reason_string, it.server_reference])
            }
            Some(v5::Packet::PubAck(v5::PubAck { properties: Some(it), .. })) => {
                (ServerLimits::default(), [it.reason_string, None])
            }
            _ => Default::default(),
        };
        let detail =
            words.into_iter().flatten().reduce(|first, second| format!("{first}, {second}"));
        let reason = Reason { code, detail: detail.map(|text| quoted(&text)) };
        Some(match (kind, code) {
            (2, 0) => Packet::Connected(Ok(limits)),
            (2, ..0x80) => Packet::Connected(Err(Reason::from_v311(code))),
            (2, _) => Packet::Connected(Err(reason)),
            (14, _) => Packet::Disconnect(reason),
            _ => Packet::Ack { id: id?, refusal: (code >= 0x80).then_some(reason) },
        })
    }

    fn read_message(self, mut frame: BytesMut) -> Option<Packet> {
        let (topic, payload, is_retained, id) = if self == Self::V311 {
            let Ok(v4::Packet::Publish(it)) = v4::Packet::read(&mut frame, usize::MAX) else {
                return None;
            };
            (it.topic, it.payload, it.retain, it.pkid)
        } else {
            let Ok(v5::Packet::Publish(it)) = v5::Packet::read(&mut frame, None) else {
                return None;
            };
            (String::from_utf8_lossy(&it.topic).into(), it.payload, it.retain, it.pkid)
        };
        Some(Packet::Message { topic, payload, is_retained, id: (id != 0).then_some(id) })
    }
}

impl ServerLimits {
    fn of(properties: &v5::ConnAckProperties) -> Self {
        let usual = Self::default();
        Self {
            best: PublishFlags {
                is_retained: properties.retain_available != Some(0),
                is_qos_1: properties.max_qos != Some(0),
            },
            window: properties
                .receive_max
                .map_or(WINDOW, |most| usize::from(most).clamp(1, WINDOW)),
            largest_packet: properties
                .max_packet_size
                .map_or(usual.largest_packet, |most| most as usize),
            // Where it wants no pings, they still show that it is there.
            keep_alive: properties
                .server_keep_alive
                .filter(|&seconds| seconds > 0)
                .map_or(KEEP_ALIVE, |seconds| KEEP_ALIVE.min(Duration::from_secs(seconds.into()))),
        }
    }
}

/// Where the first packet's body begins, and its length, once enough has come to tell.
pub fn measure(bytes: &[u8]) -> Option<(usize, usize)> {
    let digits = bytes.get(1..)?;
    let count = digits
        .iter()
        .take(4)
        .position(|byte| byte & 0x80 == 0)
        .or((digits.len() >= 4).then_some(3))?
        + 1;
    Some((
        1 + count,
        digits[..count].iter().rev().fold(0, |length, byte| length << 7 | usize::from(byte & 0x7F)),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_packet_from_a_broker_panics() {
        let (mut random, mut understood) = (fastrand::Rng::with_seed(3), 0);
        for _ in 0..200_000 {
            let length = random.u8(..14);
            let mut frame = BytesMut::from(
                &[[0x20, 0x30, 0x32, 0x40, 0x90, 0xE0][random.usize(..6)], length][..],
            );
            frame.extend(
                (0..length).map(|_| {
                    [0, random.u8(..6), random.u8(..44), random.u8(..)][random.usize(..4)]
                }),
            );
            let version = if random.u8(..4) == 0 { Version::V311 } else { Version::V5 };
            understood += u32::from(version.read(frame, 2).is_some());
        }
        assert!((1000..200_000).contains(&understood));
    }
}
