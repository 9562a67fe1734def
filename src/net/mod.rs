//! Network code that the buses, the outputs and the demo's plant share.

pub mod backoff;
mod connect;
pub mod modbus_server;

pub use connect::{LOOKUP_TIMEOUT, connect};
