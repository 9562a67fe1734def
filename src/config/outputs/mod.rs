//! The readers of the outputs' tables, with one file for each output.
//!
//! `mqtt.rs`, `sparkplug.rs`, `influx.rs` and `plc.rs` each have a `read`, which `read_config`
//! calls. `broker.rs` reads the keys that MQTT and Sparkplug share. `connection.rs` reads the URL,
//! login and TLS keys of every output that connects to a server.

mod broker;
mod connection;
pub mod influx;
pub mod mqtt;
pub mod plc;
pub mod sparkplug;
