//! A simulated isolator, and the Modbus instruments that watch it.

mod instruments;
mod isolator;

pub use instruments::{CORNER_UNIT, EXHAUST_UNIT, PLC_UNIT, PROBE_UNIT, Simulator};
