//! The demo's simulated instruments, served over Modbus TCP or RTU.
//!
//! There are one, three or eight probes with the register map of a Vaisala HPP272, and a PLC. The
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

use super::isolator::Isolator;
use super::isolator::ProbePosition::{self, Corner, Exhaust, Inlet};
use crate::core::Error;
use crate::core::Species::{Peroxide, Water};
use crate::lock;
use crate::net::modbus_server::{self, ConnectionPolicy, ModbusServer};

pub const PROBE_UNIT: u8 = 240;
/// The corner and exhaust probes exist only in [`Simulator::chamber`].
pub const CORNER_UNIT: u8 = 241;
pub const EXHAUST_UNIT: u8 = 242;
/// The PLC's holding register 100 is the window's temperature in tenths of a degree, and 101 is the
/// phase. 102 is the temperature of a hatch, and 103 the recipe's number.
pub const PLC_UNIT: u8 = 1;
/// The probes of a chamber in the demo's plant, from [`PROBE_UNIT`] up. Several share a model of their gas.
pub const PLANT_PLACES: [(&str, ProbePosition); 8] = [
    ("Inlet", Inlet),
    ("Corner", Corner),
    ("Exhaust", Exhaust),
    ("Door", Exhaust),
    ("Ceiling", Inlet),
    ("Floor", Exhaust),
    ("Gloves", Exhaust),
    ("Shelf", Corner),
];
pub const PRODUCT: &str = "HPP272 (simulated)";
pub const CALIBRATION_DATE: &str = "2026-01-15";
/// One read advances the model by at most this many simulated seconds, however long the pause was.
const MAX_CATCH_UP_SECONDS: f64 = 20_000.0;

/// Values by their addresses.
pub type Registers = BTreeMap<u16, u16>;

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
    /// How many of the `PLANT_PLACES` have a probe.
    probes: usize,
    first_serial_number: usize,
}

impl Simulator {
    pub fn new(speed: Option<f64>) -> Result<Self, Error> {
        let isolator = if speed.is_some() { Isolator::new()? } else { Isolator::worked_example()? };
        Ok(Self::of(isolator, Some(Instant::now()), speed))
    }

    /// Makes three probes. The first cycle starts one real second after the first read.
    pub fn chamber(speed: f64) -> Result<Self, Error> {
        let simulator = Self::of(Isolator::starting_in(speed, 2)?, None, Some(speed));
        Ok(Self { probes: 3, ..simulator })
    }

    /// Makes one chamber of a plant. The chambers start one after another, and fail in different cycles.
    pub fn plant_chamber(index: usize, speed: f64) -> Result<Self, Error> {
        let isolator =
            Isolator::starting_in(60.0 + 30.0 * index as f64 + speed, 11 + 2 * index as u32)?;
        let simulator = Self::of(isolator, None, Some(speed));
        Ok(Self { probes: PLANT_PLACES.len(), first_serial_number: 100 * index + 101, ..simulator })
    }

    fn of(isolator: Isolator, last_request: Option<Instant>, speed: Option<f64>) -> Self {
        let state = PlantState { isolator, last_request, noise: fastrand::Rng::with_seed(272) };
        Self {
            state: Arc::new(Mutex::new(state)),
            speed,
            is_gateway: false,
            probes: 1,
            first_serial_number: 1,
        }
    }

    fn position_of(&self, unit: u8) -> Option<ProbePosition> {
        Some(PLANT_PLACES[..self.probes].get(usize::from(unit.checked_sub(PROBE_UNIT)?))?.1)
    }

    pub fn serial_number(&self, unit: u8) -> String {
        format!("SIM{:05}", self.first_serial_number + usize::from(unit - PROBE_UNIT))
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

    /// Advances the model by simulated seconds.
    pub fn advance(&self, mut seconds: f64) -> Result<(), Error> {
        let isolator = &mut lock(&self.state).isolator;
        while seconds > 0.0 {
            isolator.step(seconds.min(1.0))?;
            seconds -= 1.0;
        }
        Ok(())
    }

    pub fn registers(&self, unit: u8) -> Result<Registers, Error> {
        let last_request = lock(&self.state).last_request.replace(Instant::now());
        let elapsed = last_request.map_or(0.0, |it| it.elapsed().as_secs_f64());
        self.advance((elapsed * self.speed.unwrap_or(0.0)).min(MAX_CATCH_UP_SECONDS))?;
        let PlantState { isolator, noise, .. } = &mut *lock(&self.state);
        let mut noisy = |value: f64, spread: f64| {
            value + self.speed.map_or(0.0, |_| spread * (noise.f64() - noise.f64()))
        };
        let Some(position) = self.position_of(unit) else {
            let window = (noisy(isolator.window.celsius(), 0.06) * 10.0).round() as i16;
            let hatch = window + 20;
            let recipe = if isolator.cycles % 4 == 3 { 2 } else { 1 };
            return Ok([
                (100, window as u16),
                (101, isolator.phase as u16),
                (102, hatch as u16),
                (103, recipe),
            ]
            .into());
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
                let serial_number = self.serial_number(unit);
                let text = match id {
                    0 => "peroxd",
                    1 | 4 => PRODUCT,
                    0x80 => &serial_number,
                    0x81 => CALIBRATION_DATE,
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
