//! The values of a bus's `protocol`.

use crate::model::keywords;

keywords! {
    Protocol {
        ModbusRtu = "modbus-rtu",
        ModbusTcp = "modbus-tcp",
        ModbusAscii = "modbus-ascii",
        Text = "text",
    }
}
