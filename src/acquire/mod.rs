//! Polls instruments. One task owns each bus, and nothing here ever writes to a device.

mod bus;
mod failure;
mod link;
mod modbus;
mod point;
mod register;
mod schedule;
pub mod search;
mod settings;
mod status;
mod text;

pub use bus::{Bus, SharedHealth, wire_time};
pub use failure::Failure;
pub use link::{Endpoint, Framing};
pub use point::{Location, Point};
pub use register::{ByteOrder, DataTable, DataType, Register, Span};
pub use settings::{BusSettings, DeviceSettings, Identity, Protocol};
pub use status::{Flag, Meaning, StatusCheck, StatusTest};
