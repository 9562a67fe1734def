//! An MQTT client connection, with its settings. The MQTT output and the Sparkplug node each have one.
//!
//! `handshake` connects, `client` sends and receives, and `packet` encodes and decodes.

pub(super) mod client;
pub(super) mod handshake;
pub(super) mod packet;
pub(super) mod reason_codes;

use std::time::Duration;

pub use self::packet::Version;
use super::Tls;
use crate::model::Secret;

#[derive(Debug, Clone, PartialEq)]
pub struct Broker {
    pub host: String,
    pub port: u16,
    pub tls: Option<Tls>,
    pub login: Option<(String, Secret)>,
    pub client_id: Option<String>,
    /// `None` for the best that it speaks.
    pub version: Option<Version>,
    pub max_outage: Duration,
}

impl Broker {
    /// The password is a systemd credential, which only the service gets.
    pub fn is_password_withheld(&self) -> bool {
        self.login.as_ref().is_some_and(|(_, password)| password.is_withheld())
    }

    pub fn server(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }
}
