//! One connection to a broker. It never reconnects: its owner makes a new one, and sends again from the store.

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
use super::packet::{self, Incoming, Manner, Publish, Terms, TlsConnector, Version};
use super::reasons::{self, Kind, Reason};
use crate::output::{tls, with_causes};
use crate::worker::blocking;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// An answer later than this is not coming, and only a new connection recovers.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Notice {
    /// Of a publish or a subscription. At QoS 0, the answer to a later ping stands in.
    Answer {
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
    /// Or it talks nonsense.
    HangUp,
    Silence,
    Refused(Reason),
    Disconnected(Reason),
}

#[derive(Debug)]
pub struct Ended {
    pub cause: Cause,
    pub text: String,
}

impl Ended {
    pub fn new(cause: Cause, text: impl Into<String>) -> Self {
        Self { cause, text: text.into() }
    }

    fn of_error(usual: Cause, error: &dyn std::error::Error) -> Self {
        let text = with_causes(error);
        Self::new(if tls::advice(&text).is_some() { Cause::Setup } else { usual }, text)
    }

    fn refused(reason: Reason) -> Self {
        let login = if reason.code == reasons::NOT_AUTHORIZED {
            "check username and password, then "
        } else {
            ""
        };
        let text =
            format!("the broker refuses the connection ({reason}); {login}{}", reason.advice());
        Self::new(Cause::Refused(reason), text)
    }

    /// Whether it needs a person.
    pub fn is_lasting(&self) -> bool {
        match &self.cause {
            Cause::Setup => true,
            Cause::Refused(reason) => !matches!(reason.kind(), Kind::Passing | Kind::Rate),
            Cause::Disconnected(reason) => {
                reason.kind() == Kind::Lasting
                    && ![reasons::RETAIN, reasons::QOS].contains(&reason.code)
            }
            _ => false,
        }
    }
}

/// What a CONNECT asks for.
#[derive(Clone)]
pub struct Offer {
    pub version: Version,
    pub id: String,
    pub will: Option<Manner>,
    pub last_words: LastWords,
}

/// Gives the will's topic and payload, anew for each CONNECT that has one.
pub type LastWords = std::sync::Arc<dyn Fn() -> (String, Bytes) + Send + Sync>;

trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

pub struct Client {
    pub offer: Offer,
    pub terms: Terms,
    stream: Box<dyn Stream>,
    /// The one below the stream, for its options.
    socket: OwnedFd,
    /// Something has come since anything last went.
    owes_receipt: bool,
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

async fn open(broker: &Broker) -> Result<(Box<dyn Stream>, OwnedFd), Ended> {
    let host = broker.host.trim_matches(['[', ']']);
    let socket = crate::net::connect((host, broker.port), CONNECT_TIMEOUT).await;
    // With Nagle's algorithm at both ends, a full window waits 40 ms for a delayed acknowledgement.
    let both = socket.and_then(|socket| {
        socket.set_nodelay(true)?;
        Ok((socket.as_fd().try_clone_to_owned()?, socket))
    });
    let (below, socket) = both.map_err(|error| Ended::of_error(Cause::Unreachable, &error))?;
    let Some(tls) = broker.tls.clone() else { return Ok((Box::new(socket), below)) };
    let connector =
        blocking(move || tls.connector()).await.map_err(|text| Ended::new(Cause::Setup, text))?;
    match timeout(ANSWER_TIMEOUT, TlsConnector::from(connector).connect(host, socket)).await {
        Ok(Ok(stream)) => Ok((Box::new(stream), below)),
        Ok(Err(error)) => Err(Ended::of_error(Cause::Unreachable, &error)),
        Err(_) => Err(Ended::new(
            Cause::Unreachable,
            "no answer to TLS; is this the broker's port for it?",
        )),
    }
}

impl Client {
    pub async fn connect(broker: &Broker, offer: Offer) -> Result<Self, Ended> {
        let ((stream, socket), now) = (open(broker).await?, Instant::now());
        let words = offer.will.map(|manner| (manner, (offer.last_words)()));
        let will = words.as_ref().map(|(manner, (topic, payload))| Publish {
            topic,
            payload: payload.clone(),
            manner: *manner,
        });
        let mut outbound = BytesMut::new();
        offer.version.connect(&offer.id, broker.login.as_ref(), will, &mut outbound);
        let mut client = Self {
            offer,
            terms: Terms::default(),
            stream,
            socket,
            owes_receipt: false,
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
            Ended::new(
                cause,
                format!(
                    "{what}; is this a broker's port, and does it want mqtts:// or a client certificate?"
                ),
            )
        };
        client.terms = match timeout(ANSWER_TIMEOUT, poll_fn(|context| client.poll_packet(context)))
            .await
        {
            Ok(Ok(Incoming::Connected(answer))) => answer.map_err(Ended::refused)?,
            Ok(Ok(Incoming::Disconnect(reason))) => return Err(Ended::refused(reason)),
            Ok(Err(ended @ Ended { cause: Cause::Setup, .. })) => return Err(ended),
            Ok(_) => return Err(not_mqtt(Cause::HangUp, "the server hangs up on MQTT's CONNECT")),
            Err(_) => {
                return Err(not_mqtt(Cause::Silence, "the server does not answer MQTT's CONNECT"));
            }
        };
        Ok(client)
    }

    fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    /// Only queues, in the best manner that the terms allow. Returns the id of its answer.
    pub fn publish(&mut self, topic: &str, payload: Bytes, is_retained: bool) -> u16 {
        let (id, best) = (self.next_id(), self.terms.best);
        let manner = Manner { is_retained: is_retained && best.is_retained, ..best };
        self.offer.version.publish(Publish { topic, payload, manner }, id, &mut self.outbound);
        self.unconfirmed.extend((!manner.is_acknowledged).then_some(id));
        id
    }

    /// Only queues, at QoS 0. Nothing will tell what has become of it.
    pub fn send(&mut self, topic: &str, payload: Bytes) {
        let manner = Manner { is_retained: false, is_acknowledged: false };
        self.offer.version.publish(Publish { topic, payload, manner }, 0, &mut self.outbound);
    }

    /// The bytes that the network has yet to take.
    pub fn unsent(&self) -> usize {
        self.outbound.len()
    }

    /// A broker holds its next answers until TCP has acknowledged the last, which with nothing to send takes 40 ms.
    pub fn hurry_answers(&mut self) {
        if self.outbound.is_empty() && std::mem::take(&mut self.owes_receipt) {
            // Without it they merely come later.
            let _ = rustix::net::sockopt::set_tcp_quickack(&self.socket, true);
        }
    }

    pub fn subscribe(&mut self, filter: &str) -> u16 {
        let id = self.next_id();
        self.offer.version.subscribe(filter, id, &mut self.outbound);
        id
    }

    fn ping(&mut self) {
        self.pinged_at = Instant::now();
        self.outbound.extend_from_slice(&packet::PING);
        self.pings.push_back((self.pinged_at, std::mem::take(&mut self.unconfirmed)));
    }

    /// For each tick. It pings early if the caller `is_in_doubt`, and ends a connection that has gone silent.
    pub fn keep_alive(&mut self, now: Instant, is_in_doubt: bool) -> Result<(), Ended> {
        if (is_in_doubt && self.pings.is_empty())
            || now >= self.pinged_at + self.terms.keep_alive.mul_f64(0.8)
        {
            self.ping();
        }
        match self.pings.front() {
            Some(ping) if now > ping.0.max(self.heard_at) + ANSWER_TIMEOUT => {
                Err(Ended::new(Cause::Silence, "the broker has not answered for 10 s"))
            }
            _ => Ok(()),
        }
    }

    /// Also sends what is queued. Safe to cancel.
    pub async fn notice(&mut self) -> Result<Notice, Ended> {
        if !self.unconfirmed.is_empty() {
            self.ping();
        }
        loop {
            if let Some(notice) = self.ready_notice()? {
                return Ok(notice);
            }
            poll_fn(|context| self.poll_bytes(context)).await?;
        }
    }

    /// One that has been received already.
    pub fn ready_notice(&mut self) -> Result<Option<Notice>, Ended> {
        loop {
            if let Some(id) = self.confirmed.pop_front() {
                return Ok(Some(Notice::Answer { id, refusal: None }));
            }
            match self.take_packet()? {
                None => return Ok(None),
                Some(Incoming::Answer { id, refusal }) => {
                    return Ok(Some(Notice::Answer { id, refusal }));
                }
                Some(Incoming::Message { topic, payload, is_retained, id }) => {
                    id.into_iter().for_each(|id| Version::acknowledge(id, &mut self.outbound));
                    return Ok(Some(Notice::Message { topic, payload, is_retained }));
                }
                Some(Incoming::Pong) => {
                    if let Some((sent, ids)) = self.pings.pop_front() {
                        (self.proven_at, self.confirmed) = (sent, ids.into());
                    }
                }
                Some(Incoming::Disconnect(reason)) => {
                    let text = format!("the broker ends the connection {}", reason.told());
                    return Err(Ended::new(Cause::Disconnected(reason), text));
                }
                Some(Incoming::Connected(_)) => {}
            }
        }
    }

    fn take_packet(&mut self) -> Result<Option<Incoming>, Ended> {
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
                let read = self.offer.version.read(self.inbound.split_to(start + length), start);
                return read
                    .map(Some)
                    .ok_or_else(|| Ended::new(Cause::HangUp, "the broker's answer is not MQTT"));
            }
        }
    }

    fn poll_packet(&mut self, context: &mut Context<'_>) -> Poll<Result<Incoming, Ended>> {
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
            self.owes_receipt = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Writes what it can, and is ready once more has been read. A broker's last words come before a failed write.
    fn poll_bytes(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Ended>> {
        let written = self.poll_write(context);
        let mut bytes = [0; 2048];
        let mut buffer = ReadBuf::new(&mut bytes);
        Poll::Ready(match (Pin::new(&mut self.stream).poll_read(context, &mut buffer), written) {
            (Poll::Ready(Ok(())), _) if buffer.filled().is_empty() => {
                Err(Ended::new(Cause::HangUp, "the broker closed the connection"))
            }
            (Poll::Ready(Ok(())), _) => {
                (self.heard_at, self.owes_receipt) = (Instant::now(), true);
                self.inbound.extend_from_slice(buffer.filled());
                Ok(())
            }
            (Poll::Ready(Err(error)), _) | (_, Poll::Ready(Err(error))) => {
                Err(Ended::of_error(Cause::HangUp, &error))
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
        let is_v5 = self.offer.version == Version::V5;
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
