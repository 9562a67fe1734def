//! A simulated isolator, and the Modbus instruments that watch it.

mod isolator;
mod server;

pub use server::{CORNER_UNIT, EXHAUST_UNIT, PLC_UNIT, PROBE_UNIT, Simulator};
