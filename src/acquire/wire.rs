//! A serial port or a TCP connection, and when to open it again.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::unix::pipe;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_serial::{DataBits, Parity, SerialStream, StopBits};

use super::{BusSettings, Endpoint, Failure};
use crate::backoff::Backoff;

const LEAST_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A peer that has gone away without a word looks like this many silences in a row.
const SILENCES_BEFORE_REOPENING: u32 = 3;

enum Stream {
    Serial(SerialStream),
    Tcp(TcpStream),
}

/// An open byte stream.
pub struct Wire {
    stream: Stream,
    /// When a byte last arrived.
    pub heard: Instant,
}

impl Wire {
    pub async fn open(endpoint: &Endpoint, patience: Duration) -> Result<Self, String> {
        let stream = match endpoint {
            Endpoint::Serial { path, baud, framing } => {
                let port = tokio_serial::new(path.to_string_lossy(), *baud)
                    .data_bits(if framing.data_bits == 7 {
                        DataBits::Seven
                    } else {
                        DataBits::Eight
                    })
                    .stop_bits(if framing.stop_bits == 2 { StopBits::Two } else { StopBits::One })
                    .parity(match framing.parity {
                        'E' => Parity::Even,
                        'O' => Parity::Odd,
                        _ => Parity::None,
                    });
                Stream::Serial(
                    SerialStream::open(&port).map_err(|error| explain_port(path, &error))?,
                )
            }
            Endpoint::Tcp(host) => {
                let connected =
                    timeout(patience.max(LEAST_CONNECT_TIMEOUT), TcpStream::connect(host)).await;
                let connected = connected.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()));
                let ready = connected.and_then(|stream| stream.set_nodelay(true).map(|()| stream));
                Stream::Tcp(ready.map_err(|error| format!("cannot connect to {host}: {error}"))?)
            }
        };
        Ok(Self { stream, heard: Instant::now() })
    }

    pub async fn send(&mut self, bytes: &[u8], deadline: Instant) -> io::Result<()> {
        tracing::trace!(target: "wire", "> {}", Hex(bytes));
        let written = match &mut self.stream {
            Stream::Serial(port) => timeout_at(deadline, port.write_all(bytes)).await,
            Stream::Tcp(socket) => timeout_at(deadline, socket.write_all(bytes)).await,
        };
        written.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
    }

    /// Appends what arrives next to `input`; false if nothing did by the deadline.
    pub async fn receive(&mut self, input: &mut Vec<u8>, deadline: Instant) -> io::Result<bool> {
        let mut chunk = [0; 300];
        let read = match &mut self.stream {
            Stream::Serial(port) => timeout_at(deadline, port.read(&mut chunk)).await,
            Stream::Tcp(socket) => timeout_at(deadline, socket.read(&mut chunk)).await,
        };
        let Ok(read) = read else { return Ok(false) };
        input.extend_from_slice(self.took(&chunk, read?)?);
        // A peer that never stops talking must not keep a request waiting for ever.
        Ok(self.heard < deadline)
    }

    fn took<'a>(&mut self, chunk: &'a [u8], length: usize) -> io::Result<&'a [u8]> {
        if length == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "closed by the other end"));
        }
        self.heard = Instant::now();
        tracing::trace!(target: "wire", "< {}", Hex(&chunk[..length]));
        Ok(&chunk[..length])
    }

    /// Discards input until none has come for `quiet`, or `limit` has passed. True if there was any.
    pub async fn drain(&mut self, quiet: Duration, limit: Duration) -> io::Result<bool> {
        let (give_up, mut any, mut chunk) = (Instant::now() + limit, false, [0; 300]);
        loop {
            // Asks the kernel itself: the runtime may not yet know of bytes that have just come.
            let read = match &mut self.stream {
                Stream::Serial(port) => port.try_read(&mut chunk),
                Stream::Tcp(socket) => {
                    rustix::io::read(&*socket, &mut chunk).map_err(io::Error::from)
                }
            };
            let now = Instant::now();
            match read {
                Ok(length) => any |= !self.took(&chunk, length)?.is_empty(),
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if now >= self.heard + quiet => return Ok(any),
                Err(_) => {
                    sleep_precisely((self.heard + quiet).min(give_up).duration_since(now)).await?
                }
            }
            if now >= give_up {
                return Ok(any);
            }
            tokio::task::consume_budget().await;
        }
    }
}

/// tokio's timers overshoot by a millisecond or two, which would be a tenth of each poll at 19200 baud.
async fn sleep_precisely(duration: Duration) -> io::Result<()> {
    let timer =
        timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
    // A time of zero would disarm it.
    let it_value = duration.max(Duration::from_nanos(1)).try_into().map_err(io::Error::other)?;
    timerfd_settime(
        &timer,
        TimerfdTimerFlags::empty(),
        &Itimerspec { it_interval: Timespec::default(), it_value },
    )?;
    // It is no pipe, but this is tokio's safe way to wait until a descriptor can be read.
    pipe::Receiver::from_owned_fd_unchecked(timer)?.readable().await
}

fn explain_port(path: &Path, error: &tokio_serial::Error) -> String {
    let shown = path.display();
    let Ok(metadata) = path.metadata() else {
        return format!(
            "{shown} does not exist; is the adapter plugged in? /dev/serial/by-id lists those that are"
        );
    };
    let text = error.to_string().to_lowercase();
    if text.contains("busy") || text.contains("lock") {
        format!(
            "{shown} is busy: another program holds it, perhaps the peroxd service; stop that first"
        )
    } else if text.contains("permission") {
        format!(
            "no permission to open {shown}; add this user to the group that owns it (id {}, usually dialout) and log in again",
            metadata.gid()
        )
    } else {
        format!("cannot open {shown} as a serial port: {error}")
    }
}

struct Hex<'a>(&'a [u8]);

impl std::fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.0.iter().all(|&byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) {
            return write!(f, "{}", self.0.escape_ascii());
        }
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02X} "))
    }
}

/// Keeps a wire open: a failed request is not a failed link, but several silences in a row are.
pub struct Link {
    pub endpoint: Endpoint,
    pub timeout: Duration,
    connect_delay: Duration,
    wire: Option<Wire>,
    /// Why it is closed, and until when.
    down: Option<(String, Instant)>,
    backoff: Backoff,
    /// This connection has carried a good reply.
    proven: bool,
    silences: u32,
}

impl Link {
    pub fn new(bus: &BusSettings) -> Self {
        Self {
            endpoint: bus.endpoint.clone(),
            timeout: bus.timeout,
            connect_delay: bus.connect_delay,
            wire: None,
            down: None,
            backoff: Backoff::default(),
            proven: false,
            silences: 0,
        }
    }

    pub fn is_open(&self) -> bool {
        self.wire.is_some()
    }

    /// Fails at once while backing off, so that polls keep their schedule.
    pub async fn wire(&mut self) -> Result<&mut Wire, Failure> {
        if let Some((reason, _)) = self.down.as_ref().filter(|down| Instant::now() < down.1) {
            return Err(Failure::Link(reason.clone()));
        }
        if self.wire.is_none() {
            let wire = Box::pin(Wire::open(&self.endpoint, self.timeout))
                .await
                .map_err(|reason| self.fail(reason))?;
            if !self.connect_delay.is_zero() {
                sleep(self.connect_delay).await;
            }
            (self.wire, self.down) = (Some(wire), None);
        }
        self.wire.as_mut().ok_or(Failure::Link(String::new()))
    }

    pub fn answered(&mut self) {
        (self.proven, self.silences) = (true, 0);
        self.backoff.reset();
    }

    pub fn was_silent(&mut self) {
        self.silences += 1;
        if self.silences >= SILENCES_BEFORE_REOPENING {
            self.close();
        }
    }

    pub fn close(&mut self) {
        (self.wire, self.proven, self.silences) = (None, false, 0);
    }

    pub fn broke(&mut self, error: &io::Error) -> Failure {
        self.fail(format!("lost {}: {error}", self.endpoint))
    }

    /// Whether a request that has just failed is worth repeating at once, on a new connection.
    pub fn may_reopen_now(&self) -> bool {
        self.wire.is_none() && self.down.is_none()
    }

    fn fail(&mut self, reason: String) -> Failure {
        // Servers close connections that have been idle; that is no reason to wait.
        self.down =
            (!self.proven).then(|| (reason.clone(), Instant::now() + self.backoff.next_delay()));
        self.close();
        Failure::Link(reason)
    }
}
