//! Accepts connections, and serves HTTP/1 on each.
//!
//! No client can crowd out the others. Beyond 64 connections, the server closes one from the
//! address that has most. A client also has a limited time for its headers, and for the whole
//! connection.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use openssl::ssl::SslAcceptor;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::{MAX_QUERIES, MAX_REQUEST_BYTES, tls};
use crate::{clock, lock};

const MAX_CONNECTIONS: usize = 64;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection is closed after this long, which frees the place of a client that has stopped
/// reading.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(300);

/// What the connections from one address share.
#[derive(Clone)]
pub struct RemoteClient {
    pub address: IpAddr,
    /// Limits how many of its requests can be in the queue for the store.
    pub query_slots: Arc<Semaphore>,
}

/// Dropping this closes the connection. So after a reload, no open connection can go on with the
/// old accounts.
struct Connection {
    client: RemoteClient,
    /// When it was opened, or last sent a request.
    used_at: Arc<Mutex<Duration>>,
    task: JoinHandle<()>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// Serves until this future is dropped.
pub async fn serve(listener: TcpListener, acceptor: Option<SslAcceptor>, routes: Router) {
    let scheme = if acceptor.is_some() { "https" } else { "http" };
    if let Ok(address) = listener.local_addr() {
        tracing::info!("the page is at {scheme}://{address}/");
    }
    let mut connections: Vec<Connection> = Vec::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|connection| !connection.task.is_finished());
        let address = peer.ip().to_canonical();
        let known = connections.iter().find(|connection| connection.client.address == address);
        let fresh = || RemoteClient { address, query_slots: Arc::new(Semaphore::new(MAX_QUERIES)) };
        let client = known.map_or_else(fresh, |connection| connection.client.clone());
        let used_at = Arc::new(Mutex::new(clock::monotonic()));
        let handler = ConnectionHandler {
            routes: routes.clone(),
            client: client.clone(),
            used_at: used_at.clone(),
        };
        let task = tokio::spawn(handler.run(stream, acceptor.clone()));
        connections.push(Connection { client, used_at, task });
        if connections.len() > MAX_CONNECTIONS {
            connections.swap_remove(choose_to_close(&connections));
        }
        // The new connection gets to run first, so that a burst of others cannot push it out before
        // it has been served.
        tokio::task::yield_now().await;
    }
}

/// Returns the index of the connection to close: the least recently used one of the address that
/// has most.
fn choose_to_close(all: &[Connection]) -> usize {
    let rank = |&index: &usize| {
        let own = &all[index];
        let share = all.iter().filter(|other| other.client.address == own.client.address).count();
        (std::cmp::Reverse(share), *lock(&own.used_at))
    };
    (0..all.len()).min_by_key(rank).unwrap_or(0)
}

struct ConnectionHandler {
    routes: Router,
    client: RemoteClient,
    used_at: Arc<Mutex<Duration>>,
}

impl ConnectionHandler {
    async fn run(self, stream: TcpStream, acceptor: Option<SslAcceptor>) {
        let _ = stream.set_nodelay(true);
        let Some(acceptor) = acceptor else { return self.serve_http(stream).await };
        if let Ok(Ok(stream)) = timeout(HEADER_TIMEOUT, tls::accept(&acceptor, stream)).await {
            self.serve_http(stream).await;
        }
    }

    async fn serve_http(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let routes = TowerToHyperService::new(self.routes);
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            *lock(&self.used_at) = clock::monotonic();
            request.extensions_mut().insert(self.client.clone());
            routes.call(request)
        });
        let connection = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        let _ = timeout(MAX_CONNECTION_AGE, connection).await;
    }
}
