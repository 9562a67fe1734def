//! Stands between strangers' bytes and tokio-modbus's servers.
//!
//! Their decoder panics on some writes, and a panic ends peroxd. So only a well-formed read gets
//! through, and all else is answered here.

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

const HEADER: usize = 7;
const LONGEST_PDU: usize = 253;
const MAX_REGISTERS: u16 = 125;
const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

#[derive(Debug, Clone, PartialEq)]
pub struct Rules {
    /// `None` lets anyone in.
    pub allow: Option<Vec<IpNet>>,
    pub max_connections: usize,
    pub idle_timeout: Duration,
}

impl Default for Rules {
    fn default() -> Self {
        Self { allow: None, max_connections: 16, idle_timeout: Duration::from_secs(60) }
    }
}

impl Rules {
    pub fn allows(&self, peer: IpAddr) -> bool {
        self.allow.as_ref().is_none_or(|all| all.iter().any(|it| it.contains(&peer.to_canonical())))
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub requests: u64,
    /// Requests that were not reads, or not well formed.
    pub bad_requests: u64,
    /// Connections from outside the allow-list.
    pub turned_away: u64,
    pub last_turned_away: Option<IpAddr>,
}

#[derive(Default)]
struct Inside {
    rules: Rules,
    counts: Counts,
    /// By number: the peer, when it last asked, and its task.
    clients: BTreeMap<u64, (IpAddr, Instant, AbortHandle)>,
    next_number: u64,
}

#[derive(Clone, Default)]
pub struct Gate(Arc<Mutex<Inside>>);

/// Ends every connection when the server ends.
struct Closer<'a>(&'a Gate);

impl Drop for Closer<'_> {
    fn drop(&mut self) {
        let clients = std::mem::take(&mut lock(&self.0.0).clients);
        clients.values().for_each(|client| client.2.abort());
    }
}

/// The exception that a request gets, unless it is a well-formed read.
fn objection(pdu: &[u8]) -> Option<ExceptionCode> {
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

impl Gate {
    /// Those that are no longer allowed are dropped.
    pub fn set_rules(&self, rules: Rules) {
        let mut inside = lock(&self.0);
        let gone = inside.clients.extract_if(.., |_, client| !rules.allows(client.0));
        gone.for_each(|(_, client)| client.2.abort());
        let most = rules.max_connections;
        inside.rules = rules;
        inside.make_room(most);
    }

    /// With how many are connected.
    pub fn counts(&self) -> (Counts, usize) {
        let inside = lock(&self.0);
        (inside.counts, inside.clients.len())
    }

    /// Never ends.
    pub async fn serve_tcp<S>(&self, listener: TcpListener, service: S)
    where
        S: Service<Request = SlaveRequest<'static>> + Clone + Send + Sync + 'static,
    {
        let server = tcp::Server::new(listener);
        let _closer = Closer(self);
        let connected = |stream, peer: std::net::SocketAddr| {
            ready(Ok(self.admit(stream, peer.ip()).map(|inner| (service.clone(), inner))))
        };
        loop {
            // One failure to accept ends it, as when no file can be opened.
            let _ = server.serve(&connected, drop).await;
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// Returns the server's end of the connection.
    fn admit(&self, stream: TcpStream, peer: IpAddr) -> Option<DuplexStream> {
        let inside = &mut *lock(&self.0);
        if !inside.rules.allows(peer) {
            inside.counts.turned_away += 1;
            inside.counts.last_turned_away = Some(peer.to_canonical());
            return None;
        }
        inside.make_room(inside.rules.max_connections - 1);
        inside.next_number += 1;
        let (near, far) = duplex(2 * LONGEST_PDU);
        let number = inside.next_number;
        let gate = self.clone();
        let task = tokio::spawn(async move {
            let _ = gate.carry(number, stream, near).await;
            lock(&gate.0).clients.remove(&number);
        });
        inside.clients.insert(number, (peer, Instant::now(), task.abort_handle()));
        Some(far)
    }

    async fn carry(
        &self,
        number: u64,
        stream: TcpStream,
        mut server: DuplexStream,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut client = BufReader::with_capacity(512, stream);
        loop {
            let idle_timeout = lock(&self.0).rules.idle_timeout;
            let exchange = async {
                let request = read_frame(&mut client).await?;
                let objection = objection(&request[HEADER..]);
                lock(&self.0).note_request(number, objection.is_some());
                let reply = match objection {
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
            // A client that never pauses must not keep the thread from the alarms.
            tokio::task::yield_now().await;
        }
    }
}

impl Inside {
    fn make_room(&mut self, most: usize) {
        while self.clients.len() > most {
            let idlest =
                self.clients.iter().min_by_key(|client| client.1.1).map(|client| *client.0);
            idlest.and_then(|it| self.clients.remove(&it)).inspect(|client| client.2.abort());
        }
    }

    fn note_request(&mut self, number: u64, is_bad: bool) {
        self.counts.requests += 1;
        self.counts.bad_requests += u64::from(is_bad);
        self.clients.entry(number).and_modify(|client| client.1 = Instant::now());
    }
}

/// With its header. One that is not Modbus's is an error, since nothing tells where the next begins.
async fn read_frame(from: &mut (impl AsyncReadExt + Unpin)) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; HEADER];
    from.read_exact(&mut frame).await?;
    let length = usize::from(u16::from_be_bytes([frame[4], frame[5]])).wrapping_sub(1);
    if frame[2..4] != [0, 0] || !(1..=LONGEST_PDU).contains(&length) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    frame.resize(HEADER + length, 0);
    from.read_exact(&mut frame[HEADER..]).await?;
    Ok(frame)
}

/// The server takes only a serial port, so it gets a pseudo-terminal. Only `units` object to anything.
pub async fn serve_rtu<S>(mut port: SerialStream, service: S, units: &[u8]) -> io::Result<()>
where
    S: Service<Request = SlaveRequest<'static>> + Send + Sync + 'static,
{
    let (mut near, far) = SerialStream::pair()?;
    let carry = async {
        let mut heard = Vec::new();
        let mut request = [0; 256];
        let mut reply = [0; 256];
        loop {
            tokio::select! {
                length = near.read(&mut reply) => port.write_all(&reply[..length?]).await?,
                length = port.read(&mut request) => match length? {
                    0 => return Ok(()),
                    length => heard.extend(&request[..length]),
                },
            }
            heard.drain(..heard.len().saturating_sub(request.len()));
            // A frame is whatever ends here with its checksum.
            let mut tails = (0..heard.len().saturating_sub(3)).map(|start| &heard[start..]);
            let Some(frame) = tails.find(|it| units.contains(&it[0]) && CRC.checksum(it) == 0)
            else {
                continue;
            };
            match objection(&frame[1..frame.len() - 2]) {
                None => near.write_all(frame).await?,
                // An exception is some device's answer, or the echo of ours.
                Some(_) if frame[1] >= 0x80 => {}
                Some(code) => {
                    let answer = [frame[0], frame[1] | 0x80, code.into()];
                    port.write_all(&[&answer[..], &CRC.checksum(&answer).to_le_bytes()].concat())
                        .await?;
                }
            }
            heard.clear();
        }
    };
    tokio::select! {
        outcome = carry => outcome,
        outcome = rtu::Server::new(far).serve_forever(service) => outcome,
    }
}
