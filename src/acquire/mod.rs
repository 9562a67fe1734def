//! Polls instruments, and sends their values to the engine as samples. Nothing here writes to a device.
//!
//! Each `bus` has a task of its own, which `buses` starts and stops. The bus follows each device's
//! `schedule`, and talks to the devices through a `driver`. A protocol is a folder that implements
//! that trait, and has one line in `settings`. `modbus` and `text` are such folders, and both use a
//! `link`, which is a serial port or a TCP connection.

mod bus;
mod buses;
mod device;
mod driver;
mod failure;
mod health;
mod link;
pub mod modbus;
mod point;
mod poll_queue;
mod register;
mod schedule;
mod settings;
mod status_register;
pub mod text;
mod word_order;

pub use bus::{Bus, FinishedPoll};
pub use buses::Buses;
pub use device::DeviceSettings;
pub use failure::{Failure, describe as describe_error};
#[cfg(test)]
pub use link::memory;
pub use link::{Endpoint, Framing, LinkSettings};
pub use point::{Location, Point};
pub use register::{ByteOrder, DataTable, DataType, Register, Span};
pub use settings::{BusSettings, ProtocolSettings};
pub use status_register::{Flag, FlagMeaning, StatusCheck, StatusTest};
pub use word_order::better_order;
