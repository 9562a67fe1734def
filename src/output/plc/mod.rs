//! The output for the PLC that doses the peroxide: a read-only Modbus TCP server.
//!
//! `register_map` says what lies at each address, and `register_values` works the values out. The server holds no
//! values. Each request goes to the engine, so a stalled engine gives no answer, and nothing old is
//! ever served.

mod register_map;
mod register_values;

use std::any::Any;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio_modbus::server::Service;
use tokio_modbus::{ExceptionCode, Request, Response, SlaveRequest};

pub use self::register_map::{BlockOwner, RegisterBlock, RegisterMap};
use super::{CheckInput, CheckResult, Output, OutputContext, OutputSettings};
use crate::control::Control;
use crate::lock;
use crate::model::{Condition, GatewayFault, Health, Name, ServiceHealth};
use crate::net::modbus_server::{ConnectionPolicy, ModbusServer};
use crate::store::Scope;

const NAME: &str = "modbus_server";
/// The address may not exist yet while the network starts, or another program may soon let go of it.
const LISTEN_AGAIN_AFTER: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub listen: SocketAddr,
    pub policy: ConnectionPolicy,
    pub map: RegisterMap,
}

#[async_trait(?Send)]
impl OutputSettings for Settings {
    fn name(&self) -> Name {
        NAME.into()
    }

    fn scope(&self) -> Option<Scope> {
        None
    }

    fn start(&self, context: &OutputContext) -> Arc<dyn Output> {
        let server = PlcServer {
            address: self.listen,
            server: ModbusServer::default(),
            service: RegisterService { control: context.control.clone(), map: Arc::default() },
            problem: Mutex::default(),
            closed: Notify::new(),
        };
        server.accept(self);
        Arc::new(server)
    }

    async fn check(&self, site: &CheckInput<'_>) -> CheckResult {
        let outcome = match site.ask_daemon(NAME, &format!(":{}", self.listen.port())) {
            Some(outcome) => outcome,
            None => listen(self.listen).await.map(|_| "can listen there".into()),
        };
        CheckResult::new(format!("{NAME} {}", self.listen), outcome)
    }
}

struct PlcServer {
    address: SocketAddr,
    server: ModbusServer,
    service: RegisterService,
    /// Why it does not listen.
    problem: Mutex<Condition>,
    closed: Notify,
}

async fn listen(address: SocketAddr) -> Result<TcpListener, String> {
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

impl PlcServer {
    async fn serve(&self) {
        let listener = loop {
            match listen(self.address).await {
                Ok(listener) => break listener,
                Err(reason) => *lock(&self.problem) = Condition::Present(reason),
            }
            tokio::time::sleep(LISTEN_AGAIN_AFTER).await;
        };
        *lock(&self.problem) = Condition::Absent;
        let address = listener.local_addr().unwrap_or(self.address);
        tracing::info!("the Modbus server listens on {address}");
        self.server.serve_tcp(listener, self.service.clone()).await;
    }
}

#[async_trait]
impl Output for PlcServer {
    async fn run(self: Arc<Self>) {
        tokio::select! {
            biased;
            () = self.closed.notified() => {}
            () = self.serve() => {}
        }
    }

    fn close(&self) {
        // The map names channels by their positions, which may mean nothing in the next config.
        *lock(&self.service.map) = None;
        self.closed.notify_one();
    }

    fn accept(&self, settings: &dyn Any) -> bool {
        let settings = settings.downcast_ref::<Settings>().filter(|it| it.listen == self.address);
        let Some(settings) = settings else { return false };
        self.server.set_policy(settings.policy.clone());
        *lock(&self.service.map) = Some(settings.map.clone());
        true
    }

    fn conditions(&self) -> Vec<(GatewayFault, Condition)> {
        vec![(GatewayFault::ModbusServerFault, lock(&self.problem).clone())]
    }

    fn add_health(&self, health: &mut Health) {
        let (counts, clients) = self.server.counts();
        let condition = lock(&self.problem).clone();
        let turned_away = counts
            .last_turned_away
            .map(|it| format!("; {it} was turned away, since it is not in `allow`"));
        let figures = [
            ("clients", clients as u64),
            ("requests_total", counts.requests),
            ("bad_requests_total", counts.bad_requests),
            ("turned_away_total", counts.turned_away),
        ];
        health.services.push(ServiceHealth {
            name: NAME.into(),
            up: condition == Condition::Absent,
            state: format!("listening on {}{}", self.address, turned_away.unwrap_or_default()),
            problem: condition.cause(),
            figures: figures.map(|(name, value)| (name.to_owned(), value)).into(),
        });
    }
}

#[derive(Clone)]
struct RegisterService {
    control: Control,
    /// `None` once the server is closed.
    map: Arc<Mutex<Option<RegisterMap>>>,
}

impl Service for RegisterService {
    type Request = SlaveRequest<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = Pin<Box<dyn Future<Output = Result<Response, ExceptionCode>> + Send>>;

    fn call(&self, SlaveRequest { request, .. }: Self::Request) -> Self::Future {
        let Self { control, map } = self.clone();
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
            // The map is looked up in the engine's loop, so both are always of the same config.
            let words =
                control.inspect(move |view| Some(lock(&map).as_ref()?.read(first, count, view)));
            let words = words.await.ok().flatten().ok_or(ExceptionCode::ServerDeviceFailure)?;
            words.map(respond).ok_or(ExceptionCode::IllegalDataAddress)
        })
    }
}
