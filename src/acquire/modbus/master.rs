//! Makes one Modbus request at a time, over TCP or a serial line, and returns the decoded reply.
//! It has no way to write.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::decode;
use super::request::{Request, Station};
use super::serial::SerialLine;
use super::settings::Mode;
use super::tcp::TcpLine;
use crate::acquire::driver::Listening;
use crate::acquire::{Failure, LinkSettings, Span};
use crate::model::{Caveat, ErrorKind};

enum Transport {
    Tcp(Box<TcpLine>),
    Serial(Box<SerialLine>),
}

pub struct Master {
    transport: Transport,
    pub timeout: Duration,
}

impl Transport {
    async fn exchange(&mut self, request: &Request) -> Result<Vec<u8>, Failure> {
        match self {
            Self::Tcp(line) => line.exchange(request).await,
            Self::Serial(line) => line.exchange(request).await,
        }
    }
}

impl Master {
    /// `stations` are the units that will be polled.
    pub fn new(mode: Mode, link: &LinkSettings, stations: &[Station]) -> Self {
        let transport = match mode {
            Mode::Tcp => Transport::Tcp(Box::new(TcpLine::new(link))),
            Mode::Rtu | Mode::Ascii => {
                Transport::Serial(Box::new(SerialLine::new(mode, link, stations)))
            }
        };
        Self { transport, timeout: link.timeout }
    }

    /// Registers as they are, and bits as 0 or 1.
    pub async fn read(&mut self, station: Station, span: Span) -> Result<Vec<u16>, Failure> {
        loop {
            if let Some(outcome) = self.read_or_pause(station, span).await {
                return outcome;
            }
        }
    }

    /// The same, but `None` if it has paused to let other units in, and must be called again.
    pub async fn read_or_pause(
        &mut self,
        station: Station,
        span: Span,
    ) -> Option<Result<Vec<u16>, Failure>> {
        Some(self.try_read(station, span).await)
            .filter(|outcome| *outcome != Err(Failure::Unfinished))
    }

    async fn try_read(&mut self, station: Station, span: Span) -> Result<Vec<u16>, Failure> {
        let request = Request::read(station, span);
        let message = self.transport.exchange(&request).await?;
        decode::words(&request, message, span.count)
    }

    /// One device identification object (function 43/14), as printable text; `None` if it is empty.
    pub async fn object(&mut self, station: Station, id: u8) -> Result<Option<String>, Failure> {
        let request = Request::identify(station, id);
        loop {
            match self.transport.exchange(&request).await {
                Err(Failure::Unfinished) => {}
                outcome => return decode::object(&request, outcome?, id),
            }
        }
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
            Transport::Serial(line) => line.listen(until).await,
        }
    }

    /// Fails if the replies that the unit has given since the last call cannot be trusted.
    pub async fn close_round(&mut self, station: Station) -> Result<Option<Caveat>, Failure> {
        match &mut self.transport {
            Transport::Tcp(_) => Ok(None),
            Transport::Serial(line) => line.close_round(station).await,
        }
    }

    /// A whole poll has gone unanswered.
    pub fn note_silent_poll(&mut self) {
        match &mut self.transport {
            Transport::Tcp(line) => line.link.was_silent(),
            Transport::Serial(line) => line.link.was_silent(),
        }
    }

    /// What has been skipped on the way to good replies, since the last call.
    pub fn take_errors(&mut self, station: Station) -> impl Iterator<Item = ErrorKind> + '_ {
        match &mut self.transport {
            Transport::Tcp(line) => line.errors.drain(..),
            Transport::Serial(line) => line.errors(station).drain(..),
        }
    }
}
