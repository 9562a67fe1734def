//! The demo's simulated instruments, served over Modbus TCP or RTU.
//!
//! There are one or three probes with the register map of a Vaisala HPP272, and a PLC. The
//! isolator's model has no timer of its own. Each read of registers advances it by the time since
//! the last read, multiplied by the speed.

use std::collections::BTreeMap;
use std::future::{Ready, ready};
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio_modbus::prelude::{
    ConformityLevel, DeviceIdObject, ReadCode, ReadDeviceIdentificationResponse,
};
use tokio_modbus::server::Service;
use tokio_modbus::{ExceptionCode, Request, Response, SlaveRequest};
use tokio_serial::SerialStream;

use super::isolator::{Isolator, ProbePosition};
use crate::core::Error;
use crate::core::Species::{Peroxide, Water};
use crate::lock;
use crate::net::modbus_server::{self, ConnectionPolicy, ModbusServer};

pub const PROBE_UNIT: u8 = 240;
/// The corner and exhaust probes exist only in [`Simulator::chamber`].
pub const CORNER_UNIT: u8 = 241;
pub const EXHAUST_UNIT: u8 = 242;
/// The PLC's holding register 100 is the window's temperature in tenths of a degree, and 101 is the
/// phase.
pub const PLC_UNIT: u8 = 1;
/// One read advances the model by at most this many simulated seconds, however long the pause was.
const MAX_CATCH_UP_SECONDS: f64 = 20_000.0;

struct PlantState {
    isolator: Isolator,
    last_request: Option<Instant>,
    noise: fastrand::Rng,
}

#[derive(Clone)]
pub struct Simulator {
    state: Arc<Mutex<PlantState>>,
    /// Simulated seconds for each real second. With `None`, the values stay at the worked example
    /// and have no noise.
    speed: Option<f64>,
    /// Over TCP, a request for an absent unit gets a gateway's exception. On a serial line it gets
    /// no reply.
    is_gateway: bool,
    has_three_probes: bool,
}

impl Simulator {
    pub fn new(speed: Option<f64>) -> Result<Self, Error> {
        let isolator = if speed.is_some() { Isolator::new()? } else { Isolator::worked_example()? };
        Ok(Self::of(isolator, Some(Instant::now()), speed))
    }

    /// Makes three probes. The first cycle starts one real second after the first read.
    pub fn chamber(speed: f64) -> Result<Self, Error> {
        let simulator = Self::of(Isolator::starting_in(speed)?, None, Some(speed));
        Ok(Self { has_three_probes: true, ..simulator })
    }

    fn of(isolator: Isolator, last_request: Option<Instant>, speed: Option<f64>) -> Self {
        let state = PlantState { isolator, last_request, noise: fastrand::Rng::with_seed(272) };
        Self {
            state: Arc::new(Mutex::new(state)),
            speed,
            is_gateway: false,
            has_three_probes: false,
        }
    }

    fn position_of(&self, unit: u8) -> Option<ProbePosition> {
        match unit {
            PROBE_UNIT => Some(ProbePosition::Inlet),
            CORNER_UNIT if self.has_three_probes => Some(ProbePosition::Corner),
            EXHAUST_UNIT if self.has_three_probes => Some(ProbePosition::Exhaust),
            _ => None,
        }
    }

    pub async fn serve_tcp(self, listener: TcpListener) -> io::Result<()> {
        let server = ModbusServer::default();
        server.set_policy(ConnectionPolicy {
            max_connections: 256,
            idle_timeout: Duration::from_secs(3600),
            allow: None,
        });
        server.serve_tcp(listener, Self { is_gateway: true, ..self }).await;
        Ok(())
    }

    pub async fn serve_rtu(self, port: SerialStream) -> io::Result<()> {
        modbus_server::serve_rtu(port, self, &[PROBE_UNIT, PLC_UNIT]).await
    }

    fn registers(&self, unit: u8) -> Result<BTreeMap<u16, u16>, Error> {
        let PlantState { isolator, last_request, noise } = &mut *lock(&self.state);
        let elapsed =
            last_request.replace(Instant::now()).map_or(0.0, |it| it.elapsed().as_secs_f64());
        let mut seconds = (elapsed * self.speed.unwrap_or(0.0)).min(MAX_CATCH_UP_SECONDS);
        while seconds > 0.0 {
            isolator.step(seconds.min(1.0))?;
            seconds -= 1.0;
        }
        let mut noisy = |value: f64, spread: f64| {
            value + self.speed.map_or(0.0, |_| spread * (noise.f64() - noise.f64()))
        };
        let Some(position) = self.position_of(unit) else {
            let window = (noisy(isolator.window.celsius(), 0.06) * 10.0).round() as i16;
            return Ok([(100, window as u16), (101, isolator.phase as u16)].into());
        };
        let vapor = isolator.vapor(position)?;
        let air = noisy(vapor.temperature().celsius(), 0.03);
        let floats = [
            (0x00, noisy(vapor.ppm(Peroxide).get(), 2.0)),
            (0x02, noisy(vapor.relative_saturation().percent(), 0.2)),
            (0x04, air),
            (0x06, noisy(vapor.relative_humidity().percent(), 0.1)),
            (0x08, vapor.concentration(Peroxide).milligrams_per_cubic_meter()),
            (0x0A, vapor.dew_point().map_or(f64::NAN, |dew| dew.temperature().celsius())),
            (0x0E, vapor.ppm(Water).get()),
            (0x16, air),
            (0x222, 97.0),
            (0x300, 1013.25),
            (0x1F01, -123.45),
        ];
        let words = floats.into_iter().flat_map(|(address, value)| {
            let bits = (value as f32).to_bits();
            [(address, bits as u16), (address + 1, (bits >> 16) as u16)]
        });
        let statuses = [0x200, 0x210, 0x211, 0x212, 0x213, 0x214, 0x215, 0x217, 0x21B]
            .map(|address| (address, 0));
        Ok(words.chain(statuses).chain([(0x1F00, -12_345i16 as u16)]).collect())
    }

    fn answer(&self, unit: u8, request: &Request<'_>) -> Result<Response, ExceptionCode> {
        match *request {
            Request::ReadHoldingRegisters(first, count @ 1..=125) => {
                let registers =
                    self.registers(unit).map_err(|_| ExceptionCode::ServerDeviceFailure)?;
                let words =
                    (0..count).map(|offset| registers.get(&first.checked_add(offset)?).copied());
                words
                    .collect::<Option<_>>()
                    .map(Response::ReadHoldingRegisters)
                    .ok_or(ExceptionCode::IllegalDataAddress)
            }
            Request::ReadDeviceIdentification(read_code @ ReadCode::Specific, id)
                if unit != PLC_UNIT =>
            {
                let serial_number = format!("SIM{:05}", 1 + unit - PROBE_UNIT);
                let text = match id {
                    0 => "peroxd",
                    1 | 4 => "HPP272 (simulated)",
                    0x80 => &serial_number,
                    0x81 => "2026-01-15",
                    _ => return Err(ExceptionCode::IllegalDataAddress),
                };
                Ok(Response::ReadDeviceIdentification(ReadDeviceIdentificationResponse {
                    read_code,
                    conformity_level: ConformityLevel::ExtendedIdentification,
                    more_follows: false,
                    next_object_id: 0,
                    device_id_objects: vec![DeviceIdObject { id, value: text.to_owned().into() }],
                }))
            }
            _ => Err(ExceptionCode::IllegalFunction),
        }
    }
}

impl Service for Simulator {
    type Request = SlaveRequest<'static>;
    type Response = Option<Response>;
    type Exception = ExceptionCode;
    type Future = Ready<Result<Option<Response>, ExceptionCode>>;

    fn call(&self, SlaveRequest { slave, request }: Self::Request) -> Self::Future {
        ready(match slave {
            _ if slave == PLC_UNIT || self.position_of(slave).is_some() => {
                self.answer(slave, &request).map(Some)
            }
            _ if self.is_gateway => Err(ExceptionCode::GatewayTargetDevice),
            _ => Ok(None),
        })
    }
}
