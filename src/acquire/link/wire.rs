//! Sends and receives bytes on an open serial port or socket, each time with a deadline.

use std::io::{self, ErrorKind};
use std::time::Duration;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::unix::pipe;
use tokio::time::{Instant, timeout_at};
use tokio_serial::SerialStream;

use super::{Endpoint, port};

const MIN_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

enum ByteStream {
    Serial(SerialStream),
    Tcp(TcpStream),
    #[cfg(test)]
    Memory(tokio::io::DuplexStream),
}

/// An open byte stream.
pub struct Wire {
    stream: ByteStream,
    /// When a byte last arrived.
    pub last_byte_at: Instant,
}

impl Wire {
    pub async fn open(endpoint: &Endpoint, connect_timeout: Duration) -> Result<Self, String> {
        #[cfg(test)]
        if let Some(opened) = super::memory::open(endpoint) {
            let stream = ByteStream::Memory(opened.map_err(|error| error.to_string())?);
            return Ok(Self { stream, last_byte_at: Instant::now() });
        }
        let stream = match endpoint {
            Endpoint::Serial { path, baud, framing } => {
                ByteStream::Serial(port::open(path, *baud, *framing)?)
            }
            Endpoint::Tcp(host) => {
                let connected =
                    crate::net::connect(host, connect_timeout.max(MIN_CONNECT_TIMEOUT)).await;
                let ready = connected.and_then(|stream| stream.set_nodelay(true).map(|()| stream));
                ByteStream::Tcp(
                    ready.map_err(|error| format!("cannot connect to {host}: {error}"))?,
                )
            }
        };
        Ok(Self { stream, last_byte_at: Instant::now() })
    }

    pub async fn send(&mut self, bytes: &[u8], deadline: Instant) -> io::Result<()> {
        tracing::trace!(target: "wire", "> {}", Hex(bytes));
        let written = match &mut self.stream {
            ByteStream::Serial(port) => timeout_at(deadline, port.write_all(bytes)).await,
            ByteStream::Tcp(socket) => timeout_at(deadline, socket.write_all(bytes)).await,
            #[cfg(test)]
            ByteStream::Memory(stream) => timeout_at(deadline, stream.write_all(bytes)).await,
        };
        written.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
    }

    /// Appends what arrives next to `input`; false if nothing did by the deadline.
    pub async fn receive(&mut self, input: &mut Vec<u8>, deadline: Instant) -> io::Result<bool> {
        let mut chunk = [0; 300];
        let read = match &mut self.stream {
            ByteStream::Serial(port) => timeout_at(deadline, port.read(&mut chunk)).await,
            ByteStream::Tcp(socket) => timeout_at(deadline, socket.read(&mut chunk)).await,
            #[cfg(test)]
            ByteStream::Memory(stream) => timeout_at(deadline, stream.read(&mut chunk)).await,
        };
        let Ok(read) = read else { return Ok(false) };
        input.extend_from_slice(self.note_received(&chunk, read?)?);
        // A peer that never stops talking must not keep a request waiting for ever.
        Ok(self.last_byte_at < deadline)
    }

    fn note_received<'a>(&mut self, chunk: &'a [u8], length: usize) -> io::Result<&'a [u8]> {
        if length == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "closed by the other end"));
        }
        self.last_byte_at = Instant::now();
        tracing::trace!(target: "wire", "< {}", Hex(&chunk[..length]));
        Ok(&chunk[..length])
    }

    /// Hands input to `receive` until none has come for `quiet`, or `limit` has passed.
    pub async fn drain(
        &mut self,
        quiet: Duration,
        limit: Duration,
        mut receive: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let give_up = Instant::now() + limit;
        let mut chunk = [0; 300];
        loop {
            // Asks the kernel itself: the runtime may not yet know of bytes that have just come.
            let read = match &mut self.stream {
                ByteStream::Serial(port) => port.try_read(&mut chunk),
                ByteStream::Tcp(socket) => {
                    rustix::io::read(&*socket, &mut chunk).map_err(io::Error::from)
                }
                #[cfg(test)]
                ByteStream::Memory(stream) => super::memory::try_read(stream, &mut chunk),
            };
            let now = Instant::now();
            match read {
                Ok(length) => receive(self.note_received(&chunk, length)?),
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if now >= self.last_byte_at + quiet => return Ok(()),
                Err(_) => {
                    self.pause((self.last_byte_at + quiet).min(give_up).duration_since(now)).await?
                }
            }
            if now >= give_up {
                return Ok(());
            }
            tokio::task::consume_budget().await;
        }
    }

    async fn pause(&self, duration: Duration) -> io::Result<()> {
        #[cfg(test)]
        if let ByteStream::Memory(_) = self.stream {
            tokio::time::sleep(duration).await;
            return Ok(());
        }
        sleep_precisely(duration).await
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

struct Hex<'a>(&'a [u8]);

impl std::fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.0.iter().all(|&byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) {
            return write!(f, "{}", self.0.escape_ascii());
        }
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02X} "))
    }
}
