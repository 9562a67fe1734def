//! Polls instruments. One task owns each bus, and nothing here ever writes to a device.

mod bus;
mod buses;
mod failure;
mod health;
mod link;
mod modbus;
mod point;
mod poll_queue;
mod register;
mod schedule;
pub mod search;
mod settings;
mod status;
mod text;
mod word_order;

pub use bus::{Bus, wire_time};
pub use buses::Buses;
pub use failure::Failure;
#[cfg(test)]
pub use link::memory;
pub use link::{Endpoint, Framing};
pub use point::{Location, Point};
pub use register::{ByteOrder, DataTable, DataType, Register, Span};
pub use settings::{BusSettings, DeviceSettings, Identity, Protocol, ReplyQuirks};
pub use status::{Flag, Meaning, StatusCheck, StatusTest};
pub use word_order::better_order;
