//! A read-only Modbus TCP server, for the PLC that doses the peroxide.
//!
//! It holds no values. Each request goes to the engine, so a stalled engine gives no answer, and nothing old is ever served.

mod map;
mod registers;

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio_modbus::server::Service;
use tokio_modbus::{ExceptionCode, Request, Response, SlaveRequest};

pub use self::map::{Block, Map, Subject};
pub use self::registers::Source;
use crate::control::Control;
use crate::lock;
use crate::model::{Condition, ServiceHealth};
use crate::net::modbus_server::{Gate, Rules};

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub listen: SocketAddr,
    pub rules: Rules,
    pub map: Map,
}

pub struct Server {
    pub listen: SocketAddr,
    pub gate: Gate,
    /// Why it does not listen.
    problem: Arc<Mutex<Condition>>,
    task: JoinHandle<()>,
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub async fn listen(address: SocketAddr) -> Result<TcpListener, String> {
    TcpListener::bind(address).await.map_err(|error| {
        let advice = match error.kind() {
            std::io::ErrorKind::PermissionDenied => {
                "take a port above 1023, or give the service CAP_NET_BIND_SERVICE"
            }
            std::io::ErrorKind::AddrInUse => "another program has that port",
            _ => "is that an address of this gateway?",
        };
        format!("cannot listen on {address}: {error}; {advice}")
    })
}

impl Server {
    pub fn start(settings: &Settings, control: Control) -> Self {
        let (address, gate, problem) =
            (settings.listen, Gate::default(), Arc::<Mutex<Condition>>::default());
        gate.set_rules(settings.rules.clone());
        let (own_gate, own_problem) = (gate.clone(), problem.clone());
        let task = tokio::spawn(async move {
            let listener = loop {
                match listen(address).await {
                    Ok(listener) => break listener,
                    Err(reason) => *lock(&own_problem) = Condition::Present(reason),
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            };
            *lock(&own_problem) = Condition::Absent;
            tracing::info!(
                "the Modbus server listens on {}",
                listener.local_addr().unwrap_or(address)
            );
            own_gate.serve_tcp(listener, Answerer(control)).await;
        });
        Self { listen: address, gate, problem, task }
    }

    pub fn condition(&self) -> Condition {
        lock(&self.problem).clone()
    }

    pub fn health(&self) -> ServiceHealth {
        let ((counts, clients), condition) = (self.gate.counts(), self.condition());
        let stranger = counts
            .last_turned_away
            .map(|it| format!("; {it} was turned away, since it is not in `allow`"));
        let figures = [
            ("clients", clients as u64),
            ("requests_total", counts.requests),
            ("bad_requests_total", counts.bad_requests),
            ("turned_away_total", counts.turned_away),
        ];
        ServiceHealth {
            name: "modbus_server".into(),
            up: condition == Condition::Absent,
            state: format!("listening on {}{}", self.listen, stranger.unwrap_or_default()),
            problem: condition.cause(),
            figures: figures.map(|(name, value)| (name.to_owned(), value)).into(),
        }
    }
}

#[derive(Clone)]
struct Answerer(Control);

impl Service for Answerer {
    type Request = SlaveRequest<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = Pin<Box<dyn Future<Output = Result<Response, ExceptionCode>> + Send>>;

    fn call(&self, SlaveRequest { request, .. }: Self::Request) -> Self::Future {
        let control = self.0.clone();
        Box::pin(async move {
            let (first, count, respond): (_, _, fn(_) -> _) = match request {
                Request::ReadHoldingRegisters(first, count) => {
                    (first, count, Response::ReadHoldingRegisters)
                }
                Request::ReadInputRegisters(first, count) => {
                    (first, count, Response::ReadInputRegisters)
                }
                _ => return Err(ExceptionCode::IllegalFunction),
            };
            let words = control
                .registers(first, count)
                .await
                .map_err(|_| ExceptionCode::ServerDeviceFailure)?;
            words.map(respond).ok_or(ExceptionCode::IllegalDataAddress)
        })
    }
}
