mod broker;
mod connection;
pub mod influx;
pub mod mqtt;
pub mod plc;
pub mod sparkplug;
