//! One open connection to an MQTT broker: sends packets, receives acknowledgements, and keeps it alive.
//!
//! It never reconnects. Its owner makes a new one, and sends again from the store.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, timeout};

use super::Broker;
use super::packet::{self, Packet, Publish, PublishFlags, ServerLimits, TlsConnector, Version};
use super::reason_codes::{self, Reason, ReasonKind};
use crate::output::{tls, with_causes};
use crate::worker::blocking;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// An answer later than this is not coming, and only a new connection recovers.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Received {
    /// Of a publish or a subscription. At QoS 0, the answer to a later ping stands in.
    Ack {
        id: u16,
        refusal: Option<Reason>,
    },
    Message {
        topic: String,
        payload: Bytes,
        is_retained: bool,
    },
}

#[derive(Debug, Clone)]
pub enum Cause {
    Unreachable,
    /// A certificate, or something else that needs a person.
    Setup,
    /// The broker closed the connection without a reason, or sent something that is not MQTT.
    HangUp,
    Silence,
    Refused(Reason),
    Disconnected(Reason),
}

#[derive(Debug)]
pub struct ConnectionError {
    pub cause: Cause,
    pub text: String,
}

impl ConnectionError {
    pub fn new(cause: Cause, text: impl Into<String>) -> Self {
        Self { cause, text: text.into() }
    }

    fn of_error(usual: Cause, error: &dyn std::error::Error) -> Self {
        let text = with_causes(error);
        Self::new(if tls::advice(&text).is_some() { Cause::Setup } else { usual }, text)
    }

    fn refused(reason: Reason) -> Self {
        let login = if reason.code == reason_codes::NOT_AUTHORIZED {
            "check username and password, then "
        } else {
            ""
        };
        let text =
            format!("the broker refuses the connection ({reason}); {login}{}", reason.advice());
        Self::new(Cause::Refused(reason), text)
    }

    /// Whether it needs a person.
    pub fn needs_person(&self) -> bool {
        match &self.cause {
            Cause::Setup => true,
            Cause::Refused(reason) => {
                !matches!(reason.kind(), ReasonKind::Temporary | ReasonKind::Rate)
            }
            Cause::Disconnected(reason) => {
                reason.kind() == ReasonKind::Permanent
                    && ![reason_codes::RETAIN, reason_codes::QOS].contains(&reason.code)
            }
            _ => false,
        }
    }
}

/// What a CONNECT asks for.
#[derive(Clone)]
pub struct ConnectOptions {
    pub version: Version,
    pub id: String,
    pub will: Option<PublishFlags>,
    pub last_will: LastWill,
}

/// Gives the will's topic and payload, anew for each CONNECT that has one.
pub type LastWill = std::sync::Arc<dyn Fn() -> (String, Bytes) + Send + Sync>;

trait Transport: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Transport for T {}

pub struct Client {
    pub options: ConnectOptions,
    pub limits: ServerLimits,
    stream: Box<dyn Transport>,
    /// The one below the stream, for its options.
    socket: OwnedFd,
    /// Something has come since anything last went.
    owes_tcp_ack: bool,
    inbound: BytesMut,
    outbound: BytesMut,
    /// What is left of a packet that is too large to read.
    skipping: usize,
    last_id: u16,
    /// Sent at QoS 0 since the last ping.
    unconfirmed: Vec<u16>,
    /// Those that await their answers: when each went, and what it confirms.
    pings: VecDeque<(Instant, Vec<u16>)>,
    confirmed: VecDeque<u16>,
    pinged_at: Instant,
    heard_at: Instant,
    /// When the last ping that has its answer was sent.
    pub proven_at: Instant,
}

async fn open(broker: &Broker) -> Result<(Box<dyn Transport>, OwnedFd), ConnectionError> {
    let host = broker.host.trim_matches(['[', ']']);
    let socket = crate::net::connect((host, broker.port), CONNECT_TIMEOUT).await;
    // With Nagle's algorithm at both ends, a full window waits 40 ms for a delayed acknowledgement.
    let both = socket.and_then(|socket| {
        socket.set_nodelay(true)?;
        Ok((socket.as_fd().try_clone_to_owned()?, socket))
    });
    let (below, socket) =
        both.map_err(|error| ConnectionError::of_error(Cause::Unreachable, &error))?;
    let Some(tls) = broker.tls.clone() else { return Ok((Box::new(socket), below)) };
    let connector = blocking(move || tls.connector())
        .await
        .map_err(|text| ConnectionError::new(Cause::Setup, text))?;
    match timeout(ANSWER_TIMEOUT, TlsConnector::from(connector).connect(host, socket)).await {
        Ok(Ok(stream)) => Ok((Box::new(stream), below)),
        Ok(Err(error)) => Err(ConnectionError::of_error(Cause::Unreachable, &error)),
        Err(_) => Err(ConnectionError::new(
            Cause::Unreachable,
            "no answer to TLS; is this the broker's port for it?",
        )),
    }
}

impl Client {
    pub async fn connect(
        broker: &Broker,
        options: ConnectOptions,
    ) -> Result<Self, ConnectionError> {
        let (stream, socket) = open(broker).await?;
        let now = Instant::now();
        let words = options.will.map(|flags| (flags, (options.last_will)()));
        let will = words.as_ref().map(|(flags, (topic, payload))| Publish {
            topic,
            payload: payload.clone(),
            flags: *flags,
        });
        let mut outbound = BytesMut::new();
        options.version.connect(&options.id, broker.login.as_ref(), will, &mut outbound);
        let mut client = Self {
            options,
            limits: ServerLimits::default(),
            stream,
            socket,
            owes_tcp_ack: false,
            inbound: BytesMut::new(),
            outbound,
            skipping: 0,
            last_id: 0,
            unconfirmed: Vec::new(),
            pings: VecDeque::new(),
            confirmed: VecDeque::new(),
            pinged_at: now,
            heard_at: now,
            proven_at: now,
        };
        let not_mqtt = |cause, what| {
            ConnectionError::new(
                cause,
                format!(
                    "{what}; is this a broker's port, and does it want mqtts:// or a client certificate?"
                ),
            )
        };
        client.limits =
            match timeout(ANSWER_TIMEOUT, poll_fn(|context| client.poll_packet(context))).await {
                Ok(Ok(Packet::Connected(answer))) => answer.map_err(ConnectionError::refused)?,
                Ok(Ok(Packet::Disconnect(reason))) => return Err(ConnectionError::refused(reason)),
                Ok(Err(error @ ConnectionError { cause: Cause::Setup, .. })) => return Err(error),
                Ok(_) => {
                    return Err(not_mqtt(Cause::HangUp, "the server hangs up on MQTT's CONNECT"));
                }
                Err(_) => {
                    return Err(not_mqtt(
                        Cause::Silence,
                        "the server does not answer MQTT's CONNECT",
                    ));
                }
            };
        Ok(client)
    }

    fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    /// Only queues, with the best QoS and retain flag that the broker allows. Returns the id of its answer.
    pub fn publish(&mut self, topic: &str, payload: Bytes, is_retained: bool) -> u16 {
        let id = self.next_id();
        let best = self.limits.best;
        let flags = PublishFlags { is_retained: is_retained && best.is_retained, ..best };
        self.options.version.publish(Publish { topic, payload, flags }, id, &mut self.outbound);
        if !flags.is_qos_1 {
            self.unconfirmed.push(id);
        }
        id
    }

    /// Only queues, at QoS 0. Nothing will tell what has become of it.
    pub fn send(&mut self, topic: &str, payload: Bytes) {
        let flags = PublishFlags { is_retained: false, is_qos_1: false };
        self.options.version.publish(Publish { topic, payload, flags }, 0, &mut self.outbound);
    }

    /// The bytes that the network has yet to take.
    pub fn unsent(&self) -> usize {
        self.outbound.len()
    }

    /// A broker holds its next answers until TCP has acknowledged the last, which with nothing to send takes 40 ms.
    pub fn hasten_acks(&mut self) {
        if self.outbound.is_empty() && std::mem::take(&mut self.owes_tcp_ack) {
            // Without it they merely come later.
            let _ = rustix::net::sockopt::set_tcp_quickack(&self.socket, true);
        }
    }

    pub fn subscribe(&mut self, filter: &str) -> u16 {
        let id = self.next_id();
        self.options.version.subscribe(filter, id, &mut self.outbound);
        id
    }

    fn ping(&mut self) {
        self.pinged_at = Instant::now();
        self.outbound.extend_from_slice(&packet::PING);
        self.pings.push_back((self.pinged_at, std::mem::take(&mut self.unconfirmed)));
    }

    /// For each tick. It pings early if the caller `is_in_doubt`, and ends a connection that has gone silent.
    pub fn keep_alive(&mut self, now: Instant, is_in_doubt: bool) -> Result<(), ConnectionError> {
        if (is_in_doubt && self.pings.is_empty())
            || now >= self.pinged_at + self.limits.keep_alive.mul_f64(0.8)
        {
            self.ping();
        }
        match self.pings.front() {
            Some(ping) if now > ping.0.max(self.heard_at) + ANSWER_TIMEOUT => {
                Err(ConnectionError::new(Cause::Silence, "the broker has not answered for 10 s"))
            }
            _ => Ok(()),
        }
    }

    /// Also sends what is queued. Safe to cancel.
    pub async fn receive(&mut self) -> Result<Received, ConnectionError> {
        if !self.unconfirmed.is_empty() {
            self.ping();
        }
        loop {
            if let Some(received) = self.try_receive()? {
                return Ok(received);
            }
            poll_fn(|context| self.poll_bytes(context)).await?;
        }
    }

    /// One that has been received already.
    pub fn try_receive(&mut self) -> Result<Option<Received>, ConnectionError> {
        loop {
            if let Some(id) = self.confirmed.pop_front() {
                return Ok(Some(Received::Ack { id, refusal: None }));
            }
            match self.take_packet()? {
                None => return Ok(None),
                Some(Packet::Ack { id, refusal }) => {
                    return Ok(Some(Received::Ack { id, refusal }));
                }
                Some(Packet::Message { topic, payload, is_retained, id }) => {
                    if let Some(id) = id {
                        Version::acknowledge(id, &mut self.outbound);
                    }
                    return Ok(Some(Received::Message { topic, payload, is_retained }));
                }
                Some(Packet::Pong) => {
                    if let Some((sent, ids)) = self.pings.pop_front() {
                        self.proven_at = sent;
                        self.confirmed = ids.into();
                    }
                }
                Some(Packet::Disconnect(reason)) => {
                    let text = format!("the broker ends the connection {}", reason.with_advice());
                    return Err(ConnectionError::new(Cause::Disconnected(reason), text));
                }
                Some(Packet::Connected(_)) => {}
            }
        }
    }

    fn take_packet(&mut self) -> Result<Option<Packet>, ConnectionError> {
        loop {
            let skipped = self.skipping.min(self.inbound.len());
            self.inbound.advance(skipped);
            self.skipping -= skipped;
            let Some((start, length)) = packet::measure(&self.inbound) else { return Ok(None) };
            if length > packet::LARGEST_INCOMING {
                self.skipping = start + length;
            } else if self.inbound.len() < start + length {
                return Ok(None);
            } else {
                let read = self.options.version.read(self.inbound.split_to(start + length), start);
                return read.map(Some).ok_or_else(|| {
                    ConnectionError::new(Cause::HangUp, "the broker's answer is not MQTT")
                });
            }
        }
    }

    fn poll_packet(&mut self, context: &mut Context<'_>) -> Poll<Result<Packet, ConnectionError>> {
        loop {
            match self.take_packet()? {
                Some(packet) => return Poll::Ready(Ok(packet)),
                None => ready!(self.poll_bytes(context))?,
            }
        }
    }

    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        while !self.outbound.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.outbound))? {
                0 => return Poll::Ready(Err(std::io::ErrorKind::WriteZero.into())),
                written => self.outbound.advance(written),
            }
            self.owes_tcp_ack = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Writes what it can, and is ready once more has been read. A broker's DISCONNECT is read before a failed write is reported.
    fn poll_bytes(&mut self, context: &mut Context<'_>) -> Poll<Result<(), ConnectionError>> {
        let written = self.poll_write(context);
        let mut bytes = [0; 2048];
        let mut buffer = ReadBuf::new(&mut bytes);
        Poll::Ready(match (Pin::new(&mut self.stream).poll_read(context, &mut buffer), written) {
            (Poll::Ready(Ok(())), _) if buffer.filled().is_empty() => {
                Err(ConnectionError::new(Cause::HangUp, "the broker closed the connection"))
            }
            (Poll::Ready(Ok(())), _) => {
                self.heard_at = Instant::now();
                self.owes_tcp_ack = true;
                self.inbound.extend_from_slice(buffer.filled());
                Ok(())
            }
            (Poll::Ready(Err(error)), _) | (_, Poll::Ready(Err(error))) => {
                Err(ConnectionError::of_error(Cause::HangUp, &error))
            }
            (Poll::Pending, _) => return Poll::Pending,
        })
    }

    /// The broker then discards the will.
    pub async fn disconnect(&mut self) {
        self.outbound.extend_from_slice(&packet::DISCONNECT);
        self.close().await;
    }

    /// In MQTT 5, the broker then publishes the will.
    pub async fn disconnect_with_will(&mut self) {
        let is_v5 = self.options.version == Version::V5;
        self.outbound.extend_from_slice(if is_v5 {
            &packet::DISCONNECT_WITH_WILL
        } else {
            &packet::DISCONNECT
        });
        self.close().await;
    }

    /// Closing before the broker does could reset the connection under the DISCONNECT.
    async fn close(&mut self) {
        let closed = async { while poll_fn(|context| self.poll_packet(context)).await.is_ok() {} };
        let _ = timeout(Duration::from_millis(500), closed).await;
    }
}
