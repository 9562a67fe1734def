//! Network code that the buses, the outputs and the demo's plant share.
//!
//! - `connect.rs` opens a TCP connection to a host name, with timeouts.
//! - `backoff.rs` decides how long to wait before trying again.
//! - `modbus_server.rs` accepts Modbus clients, and checks their requests.

pub mod backoff;
mod connect;
pub mod modbus_server;

pub use connect::{LOOKUP_TIMEOUT, connect};
