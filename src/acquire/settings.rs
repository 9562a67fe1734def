//! A bus's settings, and the one place that chooses the driver for its protocol.

use super::DeviceSettings;
use super::driver::Driver;
use super::modbus::{self, ModbusDriver};
use super::text::{self, TextDriver};
use crate::model::Name;

#[derive(Debug, Clone, PartialEq)]
pub struct BusSettings {
    pub name: Name,
    pub devices: Vec<DeviceSettings>,
    pub protocol: ProtocolSettings,
}

/// What only one protocol needs to know of a bus and of its devices.
#[derive(Debug, Clone, PartialEq)]
pub enum ProtocolSettings {
    Modbus(modbus::Settings),
    Text(text::Settings),
}

impl BusSettings {
    /// A driver opens no port and no connection before its first poll.
    pub fn driver(&self) -> Box<dyn Driver> {
        match &self.protocol {
            ProtocolSettings::Modbus(it) => Box::new(ModbusDriver::new(it, &self.devices)),
            ProtocolSettings::Text(it) => Box::new(TextDriver::new(it, &self.devices)),
        }
    }
}
