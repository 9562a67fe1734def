//! The simulated plant behind `peroxd demo` and `peroxd simulate`. The seeded tests do not use it.
//!
//! - `isolator.rs` models the gas in an isolator through its decontamination cycles.
//! - `instruments.rs` serves the model's values over Modbus, as probes and a PLC.

mod instruments;
mod isolator;

pub use instruments::{
    CALIBRATION_DATE, CORNER_UNIT, EXHAUST_UNIT, PLANT_PLACES, PLC_UNIT, PROBE_UNIT, PRODUCT,
    Registers, Simulator,
};
