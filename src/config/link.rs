//! Reads how a `[bus.NAME]` is connected: its serial port or TCP host, and its timing.
//!
//! If the bus leaves out `baud`, `framing` or `timeout`, the profiles of its devices may suggest
//! them. The first suggested baud rate and framing are taken, and the longest suggested timeout.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::protocols::Protocol;
use super::table::{self, Table};
use crate::acquire::{Endpoint, Framing, LinkSettings};

const TIMEOUTS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(60);
const PAUSES: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(60);

/// The line settings that a bus can set, and that a profile can suggest.
#[derive(Default, Clone, Copy)]
pub struct LineKeys {
    baud: Option<u32>,
    framing: Option<Framing>,
    timeout: Option<Duration>,
}

impl LineKeys {
    pub fn read(table: &mut Table<'_>) -> Self {
        Self {
            baud: table.integer("baud", 50..=4_000_000),
            framing: table.parsed("framing", str::parse),
            timeout: table.duration("timeout", TIMEOUTS),
        }
    }
}

/// `protocol` is `None` if that key is missing or wrong. The other keys are still checked.
pub fn read(
    table: &mut Table<'_>,
    protocol: Option<Protocol>,
    suggested: &[LineKeys],
) -> Option<LinkSettings> {
    let own = LineKeys::read(table);
    let suggested_framing = suggested.iter().find_map(|it| it.framing);
    let framing = own.framing.unwrap_or(match protocol {
        // A Modbus profile's framing is meant for RTU.
        Some(Protocol::ModbusAscii) => Framing::new(7, 'E', 1),
        Some(Protocol::Text) => suggested_framing.unwrap_or(Framing::new(8, 'N', 1)),
        _ => suggested_framing.unwrap_or(Framing::new(8, 'N', 2)),
    });
    let baud = own.baud.or(suggested.iter().find_map(|it| it.baud)).unwrap_or(19_200);
    let timeout = own.timeout.or(suggested.iter().filter_map(|it| it.timeout).max());
    let port = table.value("port", |value| {
        table::text(value)
            .map_err(|_| "is a serial port's path; a TCP port goes in host = \"name:502\"".into())
    });
    let is_modbus_tcp = protocol == Some(Protocol::ModbusTcp);
    let host = table.parsed("host", |host| parse_host(host, is_modbus_tcp));
    let connect_delay = table.duration("connect_delay", PAUSES).unwrap_or_default();
    let request_gap = table.duration("request_gap", PAUSES).unwrap_or_default();
    let endpoint = match (port, host) {
        (Some(_), None) if is_modbus_tcp => {
            Err(("port", "modbus-tcp needs host = \"name:502\"; on a serial port use modbus-rtu"))
        }
        (Some(path), None) => {
            Ok(Endpoint::Serial { path: table.context.directory.join(path), baud, framing })
        }
        (None, Some(host)) => Ok(Endpoint::Tcp(host)),
        (Some(_), Some(_)) => Err(("host", "give port or host, not both")),
        (None, None) if table.has("port") || table.has("host") => return None,
        (None, None) => {
            Err(("", "add port = \"/dev/ttyUSB0\" for a serial line, or host = \"name:502\""))
        }
    };
    let endpoint = match endpoint {
        Ok(endpoint) => endpoint,
        Err((key, text)) => {
            table.refuse(key, text);
            return None;
        }
    };
    let is_serial = matches!(endpoint, Endpoint::Serial { .. });
    if is_serial && protocol == Some(Protocol::ModbusRtu) && framing.data_bits != 8 {
        table.refuse("framing", "modbus-rtu needs 8 data bits; 7 are for modbus-ascii and text");
    }
    let timeout = timeout.unwrap_or(Duration::from_millis(500));
    Some(LinkSettings { endpoint, timeout, connect_delay, request_gap })
}

pub fn parse_host(text: &str, may_omit_port: bool) -> Result<String, String> {
    let full = if may_omit_port && (!text.contains(':') || text.ends_with(']')) {
        format!("{text}:502")
    } else {
        text.to_owned()
    };
    let valid = full.rsplit_once(':').is_some_and(|(host, port)| {
        port.parse::<u16>().is_ok_and(|port| port > 0) && url::Host::parse(host).is_ok()
    });
    if valid {
        Ok(full)
    } else {
        Err(format!("`{}` is not a host and port; write \"name:502\"", text.escape_debug()))
    }
}
