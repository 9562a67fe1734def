//! Reads a device's points and status registers: `[device.NAME.point]` and `[device.NAME.status]`.
//!
//! A point is one value of a device. It has a register or a text label, a unit, and optionally a
//! scale, a 4-20 mA span, a calibration and a plausible range. A status register has flags that say
//! whether a point's value can be trusted.

use std::time::Duration;

use super::DAY;
use super::table::{self, Table, not_among};
use crate::acquire::{
    ByteOrder, DataTable, DataType, Flag, FlagMeaning, Location, Point, Register, Span,
    StatusCheck, StatusTest,
};
use crate::core::unit::{Dimension, Unit};
use crate::model::{Correction, Name};

const MAX_POINTS: usize = 2000;

/// What a device's points share.
pub struct PointDefaults {
    is_text: bool,
    order: ByteOrder,
    table: DataTable,
    statuses: Vec<NamedStatus>,
}

/// A `[device.NAME.status.NAME]`: a list of flags that points can refer to by name.
struct NamedStatus {
    name: Name,
    /// With an address, this status register is checked for every point of the device.
    address: Option<u16>,
    flags: Vec<Flag>,
}

impl PointDefaults {
    pub fn read(device: &mut Table<'_>, is_text: bool) -> Self {
        let mut shared = Self {
            is_text,
            order: ByteOrder::Abcd,
            table: DataTable::Holding,
            statuses: Vec::new(),
        };
        if !is_text {
            shared.order = device.keyword("order").unwrap_or(shared.order);
            shared.table = device.keyword("table").unwrap_or(shared.table);
            for (name, mut status) in device.named("status", 100) {
                status.require(
                    "flags",
                    "[{ mask = 1, means = \"fault\", text = \"sensor failure\" }]",
                );
                let flags = status.tables("flags").into_iter().filter_map(read_flag).collect();
                let address = status.integer("address", 0..=u16::MAX);
                shared.statuses.push(NamedStatus { name, address, flags });
            }
        }
        shared
    }

    pub fn read_points(&self, device: &mut Table<'_>) -> Vec<Point> {
        device
            .named("point", MAX_POINTS)
            .into_iter()
            .map(|(name, table)| self.read_point(name, table))
            .collect()
    }

    pub fn read_point(&self, name: Name, mut table: Table<'_>) -> Point {
        let (location, status) = if self.is_text {
            (Location::Label(table.text("label").unwrap_or_else(|| name.to_string())), Vec::new())
        } else {
            (Location::Register(self.read_register(&mut table)), self.read_status(&mut table))
        };
        let numbers =
            |example: &'static str| move |value| table::pair(value, example, table::number);
        let point = Point {
            name,
            location,
            status,
            // With `loop`, the value is what the transmitter measures, so a unit of current is
            // dropped.
            unit: table
                .parsed("unit", Unit::parse)
                .filter(|unit| !(table.has("loop") && unit.dimension() == Dimension::Current)),
            invalid: table.list("invalid", 100, table::number).unwrap_or_default(),
            scale: table.number("scale").unwrap_or(1.0),
            offset: table.number("offset").unwrap_or(0.0),
            current_loop: table.value("loop", numbers("[0, 2000]")),
            calibration: table.value("calibration", |value| {
                table::pair(value, "[[0.4, 0], [498, 500]]", numbers("[498, 500]")).map(Correction)
            }),
            plausible: table.value("range", numbers("[-40, 180]")),
            stuck_after: table.duration("stuck_after", Duration::from_millis(100)..=365 * DAY),
        };
        let checks = [
            (
                "scale",
                point.scale == 0.0,
                "0 would make every value the same; remove it or give the real factor",
            ),
            (
                "loop",
                point.current_loop.is_some_and(|[low, high]| low == high),
                "give two different values: at 4 mA, and at 20 mA",
            ),
            (
                "range",
                point.plausible.is_some_and(|[least, most]| least >= most),
                "give the least value first, then the greatest",
            ),
            (
                "calibration",
                point.calibration.is_some_and(|Correction([low, high])| {
                    (high[0] - low[0]) * (high[1] - low[1]) <= 0.0
                }),
                "give two different points that rise together, each as [as read, true value]",
            ),
        ];
        for (key, is_wrong, advice) in checks {
            if is_wrong {
                table.refuse(key, advice);
            }
        }
        point
    }

    fn read_register(&self, table: &mut Table<'_>) -> Register {
        table.require("address", "0 (counted from 0, as on the wire)");
        let kind = table.keyword("table").unwrap_or(self.table);
        let data_type = table.keyword("type").unwrap_or(if kind.holds_bits() {
            DataType::Bool
        } else {
            DataType::U16
        });
        let count = data_type.words();
        let address = table.integer("address", 0..=u16::MAX - (count - 1)).unwrap_or(0);
        let bit = table.integer("bit", 0..=(16 * count - 1) as u8);
        if kind.holds_bits() && (data_type != DataType::Bool || bit.is_some()) {
            table.refuse("type", format!("a {kind} is one bit; remove `type` and `bit`"));
        } else if bit.is_some() && matches!(data_type, DataType::F32 | DataType::F64) {
            table.refuse("bit", "a float has no bits to pick; use an integer type");
        }
        let order = table.keyword("order").unwrap_or(self.order);
        Register { span: Span { table: kind, address, count }, data_type, order, bit }
    }

    fn read_status(&self, point: &mut Table<'_>) -> Vec<StatusCheck> {
        let own = |mut table: Table<'_>| {
            table.require("address", "0x210");
            table.require("flags", "the name of a [status.NAME] table");
            let flags = table.parsed("flags", |name| {
                let names = self.statuses.iter().map(|status| &*status.name);
                self.statuses
                    .iter()
                    .find(|status| *status.name == *name)
                    .ok_or_else(|| not_among(name, "a [status.NAME] table", names))
            });
            let kind = table.keyword("table").unwrap_or(self.table);
            let optional = table.flag("optional").unwrap_or(false);
            Some(StatusCheck {
                table: kind,
                address: table.integer("address", 0..=u16::MAX)?,
                optional,
                flags: flags?.flags.clone(),
            })
        };
        let common = |NamedStatus { address, flags, .. }: &NamedStatus| {
            Some(StatusCheck {
                table: self.table,
                address: (*address)?,
                optional: false,
                flags: flags.clone(),
            })
        };
        // The device's checks come first, so that a failure of the whole device is reported instead
        // of the purge of one value.
        self.statuses
            .iter()
            .filter_map(common)
            .chain(point.tables("status").into_iter().filter_map(own))
            .collect()
    }
}

fn read_flag(mut table: Table<'_>) -> Option<Flag> {
    type Test = fn(u16) -> StatusTest;
    let kinds: [(&str, Test); 3] = [
        ("mask", StatusTest::AnyBit),
        ("equals", StatusTest::Equals),
        ("differs", StatusTest::Differs),
    ];
    let tests: Vec<_> =
        kinds.iter().filter_map(|(key, test)| table.integer(key, 0..=u16::MAX).map(test)).collect();
    if tests.len() != 1 && !table.has_errors() {
        table.refuse("", "give exactly one of mask, equals and differs");
    }
    let meaning = table.keyword("means").unwrap_or(FlagMeaning::Fault);
    let text = table.text("text").unwrap_or_else(|| format!("the device's status says {meaning}"));
    Some(Flag { test: *tests.first()?, meaning, text })
}
