//! The one module that uses tokio-modbus.
//!
//! Its client talks to a pipe in memory, and a line carries the requests over the real wire. So it
//! only ever sees a whole, checked reply to the request that it has just made. Registers and bits,
//! which are nearly all the traffic and need no decoding, skip the pipe.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until};
use tokio_modbus::client::Client;
use tokio_modbus::prelude::ReadCode;
use tokio_modbus::{Request, Response};

use super::late_replies::Listening;
use super::request::{self, Station};
use super::serial::SerialLine;
use super::tcp::{self, TcpLine};
use crate::acquire::{BusSettings, DataTable, Failure, Protocol, Span};
use crate::model::{Caveat, ErrorKind};

const MALFORMED: Failure = Failure::NoReply(ErrorKind::Malformed);

enum Transport {
    Tcp(Box<TcpLine>),
    Serial(Box<SerialLine>),
}

/// A Modbus master that can only read.
pub struct Modbus {
    transport: Transport,
    pub timeout: Duration,
}

impl Transport {
    async fn exchange(&mut self, request: &request::Request) -> Result<Vec<u8>, Failure> {
        match self {
            Self::Tcp(line) => line.exchange(request).await,
            Self::Serial(line) => Box::pin(line.exchange(request)).await,
        }
    }
}

impl Modbus {
    pub fn new(bus: &BusSettings) -> Self {
        let transport = match bus.protocol {
            Protocol::ModbusTcp => Transport::Tcp(Box::new(TcpLine::new(bus))),
            _ => Transport::Serial(Box::new(SerialLine::new(bus))),
        };
        Self { transport, timeout: bus.timeout }
    }

    /// Registers as they are, and bits as 0 or 1.
    pub async fn read(&mut self, station: Station, span: Span) -> Result<Vec<u16>, Failure> {
        loop {
            if let Some(outcome) = self.read_in_turns(station, span).await {
                return outcome;
            }
        }
    }

    /// The same, but `None` if it has stopped short to let other units in, and must be called again.
    pub async fn read_in_turns(
        &mut self,
        station: Station,
        span: Span,
    ) -> Option<Result<Vec<u16>, Failure>> {
        Some(self.try_read(station, span).await)
            .filter(|outcome| *outcome != Err(Failure::Unfinished))
    }

    async fn try_read(
        &mut self,
        station: Station,
        Span { table, address, count }: Span,
    ) -> Result<Vec<u16>, Failure> {
        let function = match table {
            DataTable::Coil => 1,
            DataTable::Discrete => 2,
            DataTable::Holding => 3,
            DataTable::Input => 4,
        };
        let ([a, b], [c, d]) = (address.to_be_bytes(), count.to_be_bytes());
        let request = request::Request::new(station, &[function, a, b, c, d]);
        let message = self.transport.exchange(&request).await?;
        let [_, _, code, data @ ..] = &message[..] else { return Err(MALFORMED) };
        if request::is_exception(&message) {
            return Err(Failure::Exception(*code));
        }
        let words: Vec<_> = if table.holds_bits() {
            let bits = data.iter().flat_map(|byte| (0..8).map(move |bit| (byte >> bit & 1).into()));
            bits.take(count.into()).collect()
        } else {
            data.as_chunks().0.iter().take(count.into()).map(|&it| u16::from_be_bytes(it)).collect()
        };
        if words.len() == usize::from(count) { Ok(words) } else { Err(MALFORMED) }
    }

    /// One device identification object (function 43/14), as printable text; `None` if it is empty.
    pub async fn object(&mut self, station: Station, id: u8) -> Result<Option<String>, Failure> {
        let request = || Request::ReadDeviceIdentification(ReadCode::Specific, id);
        let mut outcome = self.call(station, request()).await;
        while outcome == Err(Failure::Unfinished) {
            outcome = self.call(station, request()).await;
        }
        let Response::ReadDeviceIdentification(reply) = outcome? else {
            return Err(MALFORMED);
        };
        let bytes = reply
            .device_id_objects
            .iter()
            .find(|object| object.id == id)
            .map(|object| &object.value[..]);
        let text = String::from_utf8_lossy(bytes.unwrap_or_default()).replace(char::is_control, "");
        Ok(Some(text.trim().to_owned()).filter(|text| !text.is_empty()))
    }

    /// How long the unit's round of requests must wait before it is closed, if at all.
    pub fn listening(&mut self, station: Station) -> Option<Listening> {
        match &mut self.transport {
            Transport::Tcp(_) => None,
            Transport::Serial(line) => line.listening(station),
        }
    }

    pub async fn idle_until(&mut self, until: Instant) {
        match &mut self.transport {
            Transport::Tcp(_) => sleep_until(until).await,
            Transport::Serial(line) => Box::pin(line.listen(until)).await,
        }
    }

    /// Whether what the unit has said since the last call stands, and how well.
    pub async fn close_round(&mut self, station: Station) -> Result<Option<Caveat>, Failure> {
        match &mut self.transport {
            Transport::Tcp(_) => Ok(None),
            Transport::Serial(line) => Box::pin(line.close_round(station)).await,
        }
    }

    /// A whole poll has gone unanswered.
    pub fn was_silent(&mut self) {
        match &mut self.transport {
            Transport::Tcp(line) => line.link.was_silent(),
            Transport::Serial(line) => line.link.was_silent(),
        }
    }

    /// What has been passed over on the way to good replies, since the last call.
    pub fn take_flaws(&mut self, station: Station) -> impl Iterator<Item = ErrorKind> + '_ {
        match &mut self.transport {
            Transport::Tcp(line) => line.flaws.drain(..),
            Transport::Serial(line) => line.flaws(station).drain(..),
        }
    }

    async fn call(&mut self, station: Station, request: Request<'_>) -> Result<Response, Failure> {
        // A new one each time: after a frame that it cannot decode, a client fails its next call too.
        let (near, mut pipe) = tokio::io::duplex(512);
        let mut client = tokio_modbus::client::tcp::attach(near);
        let relay = async {
            let mut frame = [0; 16];
            let length = pipe.read(&mut frame).await.map_err(|_| MALFORMED)?;
            let request = request::Request::new(
                station,
                frame.get(tcp::HEADER + 1..length).ok_or(MALFORMED)?,
            );
            let message = self.transport.exchange(&request).await?;
            let number = u16::from_be_bytes([frame[0], frame[1]]);
            let reply = tcp::frame(number, frame[tcp::HEADER], &request.trim(message));
            pipe.write_all(&reply).await.map_err(|_| MALFORMED)?;
            // The client decodes the reply at once, unless it takes the frame for unfinished.
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            Ok(())
        };
        let outcome = tokio::select! {
            biased;
            outcome = client.call(request) => outcome.ok(),
            relayed = relay => relayed.map(|()| None)?,
        };
        outcome.ok_or(MALFORMED)?.map_err(|exception| Failure::Exception(exception.into()))
    }
}
