//! The values of a bus's `protocol`.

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
