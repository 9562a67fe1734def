//! A Modbus master that can only read: RTU, ASCII and TCP.

mod client;
mod decode;
mod frame;
mod identity;
mod late_replies;
mod plan;
mod poller;
mod request;
mod second_master;
mod serial;
mod tcp;

pub use client::Modbus;
pub use identity::identify;
pub use late_replies::Listening;
pub use poller::Poller;
pub use request::Station;
