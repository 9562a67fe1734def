//! A Modbus master that can only read: RTU, ASCII and TCP.

mod client;
mod frame;
mod identity;
mod late_replies;
mod plan;
mod poller;

pub use client::Modbus;
pub use identity::identify;
pub use poller::Poller;
