//! Modbus as a [`Driver`]: one master for the bus, and a poller for each device.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::identity::Identifier;
use super::master::Master;
use super::poller::Poller;
use super::request::Station;
use super::settings::{Mode, Settings};
use crate::acquire::driver::{Driver, Listening};
use crate::acquire::{DeviceSettings, Failure, LinkSettings, Span};
use crate::model::{Caveat, ErrorKind, PointValue, ProbeAnswers};

/// An RTU request has 8 bytes, and its reply has 5 beside the data.
const FRAMING_BYTES: u32 = 13;

pub struct ModbusDriver {
    mode: Mode,
    link: LinkSettings,
    master: Master,
    units: Vec<PolledUnit>,
}

struct PolledUnit {
    station: Station,
    poller: Poller,
    identifier: Identifier,
}

impl ModbusDriver {
    pub fn new(settings: &Settings, devices: &[DeviceSettings]) -> Self {
        let unit = |device: &DeviceSettings| {
            let own = &settings.units[&device.name];
            let station = Station::of(own);
            PolledUnit {
                station,
                poller: Poller::new(device, own),
                identifier: Identifier::new(
                    device.name.clone(),
                    station,
                    &own.identity,
                    own.needs_identity,
                ),
            }
        };
        let units: Vec<_> = devices.iter().map(unit).collect();
        let stations: Vec<_> = units.iter().map(|unit| unit.station).collect();
        let master = Master::new(settings.mode, &settings.link, &stations);
        Self { mode: settings.mode, link: settings.link.clone(), master, units }
    }

    /// How long one request and its reply take on the wire, with the pauses after each.
    fn exchange_time(&self, span: Span) -> Duration {
        let count = u32::from(span.count);
        let data = if span.table.holds_bits() { count.div_ceil(8) } else { 2 * count };
        let bytes = match self.mode {
            Mode::Ascii => 2 * (FRAMING_BYTES + data) + 2,
            Mode::Rtu | Mode::Tcp => FRAMING_BYTES + data,
        };
        let gap = self.link.endpoint.frame_gap();
        self.link.endpoint.byte_time() * bytes + gap + gap.max(self.link.request_gap)
    }
}

#[async_trait]
impl Driver for ModbusDriver {
    fn endpoint(&self) -> String {
        self.link.endpoint.to_string()
    }

    async fn poll(
        &mut self,
        device: usize,
        errors: &mut Vec<ErrorKind>,
    ) -> Option<Result<(), Failure>> {
        let unit = &mut self.units[device];
        let outcome = unit.poller.poll(&mut self.master, errors).await;
        errors.extend(self.master.take_errors(unit.station));
        if let Some(Err(Failure::NoReply(_))) = outcome {
            self.master.note_silent_poll();
        }
        outcome
    }

    fn values(&mut self, device: usize) -> Vec<PointValue> {
        self.units[device].poller.values()
    }

    fn address(&self, device: usize) -> Option<String> {
        Some(format!("unit {}", self.units[device].station.unit_id))
    }

    fn wire_time(&self, device: usize) -> Duration {
        self.units[device].poller.requests().map(|span| self.exchange_time(span)).sum()
    }

    fn has_alike_replies(&self, device: usize, other: usize) -> bool {
        self.mode != Mode::Tcp
            && self.units[device].station.reply_id() == self.units[other].station.reply_id()
    }

    fn listening(&mut self, device: usize) -> Option<Listening> {
        self.master.listening(self.units[device].station)
    }

    async fn idle_until(&mut self, until: Instant) {
        self.master.idle_until(until).await;
    }

    async fn close_round(&mut self, device: usize) -> Result<Option<Caveat>, Failure> {
        let unit = &mut self.units[device];
        let outcome = self.master.close_round(unit.station).await;
        unit.identifier.close_round(outcome.is_ok());
        outcome
    }

    fn can_identify(&self, device: usize) -> bool {
        self.units[device].identifier.has_questions()
    }

    fn wants_to_identify(&self, device: usize, spare: Duration) -> bool {
        self.units[device].identifier.is_due(spare)
    }

    async fn identify(&mut self, device: usize, spare: Duration) {
        self.units[device].identifier.ask(&mut self.master, spare).await;
    }

    fn answers(&self, device: usize) -> ProbeAnswers {
        self.units[device].identifier.answers()
    }

    fn note_offline(&mut self, device: usize) {
        self.units[device].identifier.forget();
    }

    fn wants_retry(&self, device: usize) -> bool {
        self.units[device].poller.wants_retry()
    }

    async fn retry(&mut self, device: usize, errors: &mut Vec<ErrorKind>) {
        self.units[device].poller.retry(&mut self.master, errors).await;
    }

    fn fail_fast(&mut self) {
        for unit in &mut self.units {
            unit.poller.fail_fast();
            unit.identifier.ask_all_at_once();
        }
    }

    fn raw_words(&self, device: usize, point: usize) -> Option<&[u16]> {
        self.units[device].poller.raw(point).ok()
    }
}
