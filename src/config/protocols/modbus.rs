//! Reads the keys that only a Modbus device has: its unit id, the size of its requests, the quirks
//! of its replies, and where it reports its identity.

use super::Protocol;
use crate::acquire::modbus::{IdentityLocations, ReplyQuirks, UnitSettings};
use crate::config::point::PointDefaults;
use crate::config::table::Table;

pub fn read_unit(
    table: &mut Table<'_>,
    protocol: Protocol,
    defaults: &PointDefaults,
) -> UnitSettings {
    // Unit 0 is a broadcast on a serial line, which nothing answers.
    let first_id = u8::from(protocol != Protocol::ModbusTcp);
    UnitSettings {
        unit_id: table.integer("unit_id", first_id..=255).unwrap_or(1),
        max_registers: table.integer("max_registers", 1..=125).unwrap_or(125),
        max_gap: table.integer("max_gap", 0..=124).unwrap_or(0),
        quirks: ReplyQuirks {
            unit_id: table.integer("reply_unit_id", 0..=255),
            padded: table.flag("padded_replies").unwrap_or(false),
            long: table.flag("long_replies").unwrap_or(false),
        },
        identity: read_identity(table.table_or_empty("identity"), defaults),
        needs_identity: false,
    }
}

fn read_identity(mut table: Table<'_>, defaults: &PointDefaults) -> IdentityLocations {
    let mut point =
        |key: &str| table.table(key).map(|point| defaults.read_point(key.into(), point));
    IdentityLocations {
        vitality: point("vitality"),
        pressure: point("pressure"),
        pressure_in_use: point("pressure_in_use"),
        given_temperature_in_use: point("given_temperature_in_use"),
        filter_factor: point("filter_factor"),
        clipping_limit: point("clipping_limit"),
        product: table.integer("product", 0..=255),
        serial_number: table.integer("serial_number", 0..=255),
        calibration_date: table.integer("calibration_date", 0..=255),
    }
}
