//! The Modbus driver: RTU, ASCII and TCP. It can only read.
//!
//! From the top down:
//!
//! - `driver` is what the bus sees.
//! - `poller` makes one device's reads, as `read_plan` has grouped them, and isolates a bad register.
//! - `identity` asks a probe for its serial number, its calibration date and its settings.
//! - `master` makes one request, over `tcp` or `serial`, and has `decode` read the reply.
//! - `serial` has `frame` find the frames on the line. `late_replies` decides which frame answers
//!   which request, and `second_master` notices another master.

mod decode;
mod driver;
mod frame;
mod identity;
#[cfg(test)]
mod identity_tests;
mod late_replies;
#[cfg(test)]
mod late_replies_tests;
mod master;
mod poller;
#[cfg(test)]
mod poller_tests;
mod read_plan;
mod request;
pub mod scan;
mod second_master;
mod serial;
mod settings;
mod tcp;

pub use driver::ModbusDriver;
pub use settings::{IdentityLocations, Mode, ReplyQuirks, Settings, UnitSettings};
