//! The values of a bus's `protocol`, and a file for each protocol that reads its own device keys.
//!
//! A new protocol adds a file here and a value to `Protocol`. `device.rs` calls its reader, and
//! `bus.rs` builds its settings.

pub mod modbus;
pub mod text;

use crate::model::keywords;

keywords! {
    Protocol {
        ModbusRtu = "modbus-rtu",
        ModbusTcp = "modbus-tcp",
        ModbusAscii = "modbus-ascii",
        Text = "text",
    }
}
