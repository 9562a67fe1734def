//! A simulated isolator, and the Modbus instruments that watch it.

mod isolator;
mod server;

pub use server::{PLC_UNIT, PROBE_UNIT, Simulator};
