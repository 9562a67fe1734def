//! A read-only Modbus server, over TCP or a serial line. The PLC output and the demo's plant use
//! it.
//!
//! tokio-modbus answers the requests, but it never gets a client's bytes directly. Its decoder
//! panics on some write requests, and a panic ends peroxd. So this module reads each request first,
//! and passes it on only if it is a well-formed read. It answers every other request itself, with a
//! Modbus exception.
//!
//! Over TCP it also applies a `ConnectionPolicy`. A client outside the allow-list is disconnected
//! at once, and an idle client after a timeout. When the server is full, a new client replaces the
//! one that has been idle for longest.

use std::collections::BTreeMap;
use std::future::ready;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ipnet::IpNet;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream, duplex};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};
use tokio_modbus::server::{Service, rtu, tcp};
use tokio_modbus::{ExceptionCode, SlaveRequest};
use tokio_serial::SerialStream;

use crate::lock;

const MBAP_HEADER_BYTES: usize = 7;
const MAX_PDU_BYTES: usize = 253;
const MAX_REGISTERS: u16 = 125;
const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

#[derive(Debug, Clone, PartialEq)]
pub struct ConnectionPolicy {
    /// The networks that clients may connect from. `None` allows every address.
    pub allow: Option<Vec<IpNet>>,
    pub max_connections: usize,
    pub idle_timeout: Duration,
}

impl Default for ConnectionPolicy {
    fn default() -> Self {
        Self { allow: None, max_connections: 16, idle_timeout: Duration::from_secs(60) }
    }
}

impl ConnectionPolicy {
    pub fn allows(&self, peer: IpAddr) -> bool {
        self.allow.as_ref().is_none_or(|all| all.iter().any(|it| it.contains(&peer.to_canonical())))
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ServerCounts {
    pub requests: u64,
    /// Requests that were not reads, or not well formed.
    pub bad_requests: u64,
    /// Connections from outside the allow-list.
    pub turned_away: u64,
    pub last_turned_away: Option<IpAddr>,
}

struct ConnectedClient {
    peer: IpAddr,
    /// The time of its last request, or else of connecting.
    last_active: Instant,
    task: AbortHandle,
}

#[derive(Default)]
struct ServerState {
    policy: ConnectionPolicy,
    counts: ServerCounts,
    /// The key is the connection's number.
    clients: BTreeMap<u64, ConnectedClient>,
    next_number: u64,
}

#[derive(Clone, Default)]
pub struct ModbusServer {
    state: Arc<Mutex<ServerState>>,
}

/// Closes every connection when the future of `serve_tcp` is dropped.
struct DisconnectOnDrop<'a> {
    server: &'a ModbusServer,
}

impl Drop for DisconnectOnDrop<'_> {
    fn drop(&mut self) {
        let clients = std::mem::take(&mut lock(&self.server.state).clients);
        for client in clients.values() {
            client.task.abort();
        }
    }
}

/// The exception that a request gets, unless it is a well-formed read.
fn exception_for(pdu: &[u8]) -> Option<ExceptionCode> {
    match *pdu {
        [3 | 4, _, _, high, low]
            if (1..=MAX_REGISTERS).contains(&u16::from_be_bytes([high, low])) =>
        {
            None
        }
        [3 | 4, ..] => Some(ExceptionCode::IllegalDataValue),
        // Read Device Identification.
        [0x2B, 0x0E, 1..=4, _] => None,
        _ => Some(ExceptionCode::IllegalFunction),
    }
}

impl ModbusServer {
    /// Applies a new policy, and disconnects the clients that it does not allow or has no room for.
    pub fn set_policy(&self, policy: ConnectionPolicy) {
        let mut state = lock(&self.state);
        for (_, client) in state.clients.extract_if(.., |_, client| !policy.allows(client.peer)) {
            client.task.abort();
        }
        let max_clients = policy.max_connections;
        state.policy = policy;
        state.evict_down_to(max_clients);
    }

    /// Returns the counts, and the number of connected clients.
    pub fn counts(&self) -> (ServerCounts, usize) {
        let state = lock(&self.state);
        (state.counts, state.clients.len())
    }

    /// Accepts and serves clients. It never returns; drop the future to stop it.
    pub async fn serve_tcp<S>(&self, listener: TcpListener, service: S)
    where
        S: Service<Request = SlaveRequest<'static>> + Clone + Send + Sync + 'static,
    {
        let server = tcp::Server::new(listener);
        let _disconnect = DisconnectOnDrop { server: self };
        let connected = |stream, peer: std::net::SocketAddr| {
            ready(Ok(self.admit(stream, peer.ip()).map(|inner| (service.clone(), inner))))
        };
        loop {
            // `serve` returns when one accept fails, for example because no more files can be
            // opened.
            let _ = server.serve(&connected, drop).await;
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// Starts a task that relays a new client's requests into an in-memory pipe. Returns the end of
    /// the pipe that tokio-modbus reads, or `None` if the client is not allowed.
    fn admit(&self, stream: TcpStream, peer: IpAddr) -> Option<DuplexStream> {
        let state = &mut *lock(&self.state);
        if !state.policy.allows(peer) {
            state.counts.turned_away += 1;
            state.counts.last_turned_away = Some(peer.to_canonical());
            return None;
        }
        state.evict_down_to(state.policy.max_connections - 1);
        state.next_number += 1;
        let (our_end, server_end) = duplex(2 * MAX_PDU_BYTES);
        let number = state.next_number;
        let this = self.clone();
        let task = tokio::spawn(async move {
            let _ = this.relay(number, stream, our_end).await;
            lock(&this.state).clients.remove(&number);
        });
        let client =
            ConnectedClient { peer, last_active: Instant::now(), task: task.abort_handle() };
        state.clients.insert(number, client);
        Some(server_end)
    }

    /// Answers one client's requests in turn, until it disconnects or is idle for too long.
    async fn relay(
        &self,
        number: u64,
        stream: TcpStream,
        mut server: DuplexStream,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut client = BufReader::with_capacity(512, stream);
        loop {
            let idle_timeout = lock(&self.state).policy.idle_timeout;
            let exchange = async {
                let request = read_frame(&mut client).await?;
                let exception = exception_for(&request[MBAP_HEADER_BYTES..]);
                lock(&self.state).note_request(number, exception.is_some());
                let reply = match exception {
                    Some(code) => {
                        [&request[..4], &[0, 3, request[6], request[7] | 0x80, code.into()]]
                            .concat()
                    }
                    None => {
                        server.write_all(&request).await?;
                        read_frame(&mut server).await?
                    }
                };
                client.write_all(&reply).await
            };
            timeout(idle_timeout, exchange).await??;
            // A client that never pauses must not stop this thread from evaluating alarms.
            tokio::task::yield_now().await;
        }
    }
}

impl ServerState {
    /// Disconnects the longest idle clients until at most `max_clients` remain.
    fn evict_down_to(&mut self, max_clients: usize) {
        while self.clients.len() > max_clients {
            let idlest = self.clients.iter().min_by_key(|(_, client)| client.last_active);
            if let Some((&number, _)) = idlest
                && let Some(client) = self.clients.remove(&number)
            {
                client.task.abort();
            }
        }
    }

    fn note_request(&mut self, number: u64, is_bad: bool) {
        self.counts.requests += 1;
        self.counts.bad_requests += u64::from(is_bad);
        if let Some(client) = self.clients.get_mut(&number) {
            client.last_active = Instant::now();
        }
    }
}

/// Reads one Modbus TCP frame, including its header. An invalid header is an error, because there
/// is then no way to tell where the next frame begins.
async fn read_frame(from: &mut (impl AsyncReadExt + Unpin)) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; MBAP_HEADER_BYTES];
    from.read_exact(&mut frame).await?;
    let length = usize::from(u16::from_be_bytes([frame[4], frame[5]])).wrapping_sub(1);
    if frame[2..4] != [0, 0] || !(1..=MAX_PDU_BYTES).contains(&length) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    frame.resize(MBAP_HEADER_BYTES + length, 0);
    from.read_exact(&mut frame[MBAP_HEADER_BYTES..]).await?;
    Ok(frame)
}

/// Serves Modbus RTU on `port`, and ignores frames for any unit id that is not in `units`.
/// tokio-modbus accepts only a serial port, so valid requests reach it through a pseudo-terminal.
pub async fn serve_rtu<S>(mut port: SerialStream, service: S, units: &[u8]) -> io::Result<()>
where
    S: Service<Request = SlaveRequest<'static>> + Send + Sync + 'static,
{
    let (mut our_end, server_end) = SerialStream::pair()?;
    let relay = async {
        let mut received = Vec::new();
        let mut request = [0; 256];
        let mut reply = [0; 256];
        loop {
            tokio::select! {
                length = our_end.read(&mut reply) => port.write_all(&reply[..length?]).await?,
                length = port.read(&mut request) => match length? {
                    0 => return Ok(()),
                    length => received.extend(&request[..length]),
                },
            }
            received.drain(..received.len().saturating_sub(request.len()));
            // A frame is any tail of the received bytes that starts with one of our unit ids and
            // ends with a valid CRC.
            let mut tails = (0..received.len().saturating_sub(3)).map(|start| &received[start..]);
            let Some(frame) = tails.find(|it| units.contains(&it[0]) && CRC.checksum(it) == 0)
            else {
                continue;
            };
            match exception_for(&frame[1..frame.len() - 2]) {
                None => our_end.write_all(frame).await?,
                // An exception frame is another device's answer, or the echo of ours, so it gets no
                // reply.
                Some(_) if frame[1] >= 0x80 => {}
                Some(code) => {
                    let answer = [frame[0], frame[1] | 0x80, code.into()];
                    port.write_all(&[&answer[..], &CRC.checksum(&answer).to_le_bytes()].concat())
                        .await?;
                }
            }
            received.clear();
        }
    };
    tokio::select! {
        outcome = relay => outcome,
        outcome = rtu::Server::new(server_end).serve_forever(service) => outcome,
    }
}
