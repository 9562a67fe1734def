//! The Modbus server's register map: what lies at each address. PLC programs rely on it, so it only ever grows.

use serde::Serialize;

use crate::acquire::ByteOrder;
use crate::model::{Field, GatewayFault, Keyword, Name};

pub const VERSION: u16 = 1;
pub const TEST_FLOAT: f32 = 123.45;
/// The rules with a bit of their own. The next is for all others.
pub const RULES: [&str; 4] =
    ["saturation", "near_saturation", "saturation_forecast", "input_fault"];
pub const CHAMBER_RULES: [&str; 2] = ["input_fault", "cycle_cannot_pass"];
/// Each with what it is multiplied by for its 16-bit form.
const FIELDS: [(Field, f32); 11] = [
    (Field::ColdestRs, 100.0),
    (Field::Rs, 100.0),
    (Field::DewMargin, 100.0),
    (Field::H2o2Ppm, 10.0),
    (Field::H2o2Milligrams, 10.0),
    (Field::MixtureDewPoint, 100.0),
    (Field::Temperature, 100.0),
    (Field::Rh, 100.0),
    (Field::H2o2MaxPpm, 1.0),
    (Field::TimeToSaturation, 1.0),
    (Field::Dose, 0.1),
];

#[derive(Debug, Clone, PartialEq)]
pub struct RegisterMap {
    /// Of 32-bit values.
    pub order: ByteOrder,
    /// By address, and without overlaps.
    pub blocks: Vec<RegisterBlock>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct RegisterBlock {
    pub first: u16,
    pub name: Name,
    pub owner: BlockOwner,
}

/// With its place in the engine's settings.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum BlockOwner {
    Gateway,
    Channel(usize),
    Chamber(usize),
}

#[derive(Debug, Clone, Copy)]
pub enum RegisterKind {
    Version,
    Heartbeat,
    /// One register of the gateway's alarms, with this number in [`gateway_alarm_words`].
    GatewayAlarms(usize),
    TestFloat,
    IsOk,
    Quality,
    Alarms,
    Age,
    Float(Field),
    Scaled(Field, f32),
    CycleId,
    Phase,
    CanPass,
    Dose,
    Hold,
    LastId,
    LastVerdict,
    ChamberAlarms,
}

/// One line of `peroxd registers`.
#[derive(Serialize)]
pub struct RegisterRow {
    pub tag: String,
    pub address: u16,
    /// As 4xxxx, or 4xxxxx where that is too short.
    pub number: u32,
    #[serde(rename = "type")]
    pub data_type: &'static str,
    /// The value is the register times this.
    pub scale: f32,
    pub unit: &'static str,
    pub description: String,
}

/// The gateway's alarms, 16 to a register, from bit 0 up. Addresses 2 and 3 are kept for them.
pub fn gateway_alarm_words() -> std::slice::Chunks<'static, GatewayFault> {
    const { assert!(GatewayFault::ALL.len() <= 2 * 16) };
    GatewayFault::ALL.chunks(16)
}

impl BlockOwner {
    /// With room to grow.
    pub fn length(self) -> u16 {
        if matches!(self, Self::Channel(_)) { 60 } else { 20 }
    }

    /// By offset.
    pub fn items(self) -> Vec<(u16, RegisterKind)> {
        use RegisterKind::*;
        match self {
            Self::Gateway => {
                let alarms = (2..).zip((0..gateway_alarm_words().len()).map(GatewayAlarms));
                [(0, Version), (1, Heartbeat)]
                    .into_iter()
                    .chain(alarms)
                    .chain([(4, TestFloat)])
                    .collect()
            }
            Self::Chamber(_) => vec![
                (0, CycleId),
                (2, Phase),
                (3, CanPass),
                (4, Dose),
                (6, Hold),
                (8, LastId),
                (10, LastVerdict),
                (11, ChamberAlarms),
            ],
            Self::Channel(_) => {
                let floats = (4..).step_by(2).zip(FIELDS.map(|it| Float(it.0)));
                let scaled = (40..).zip(FIELDS.map(|it| Scaled(it.0, it.1)));
                (0..).zip([IsOk, Quality, Alarms, Age]).chain(floats).chain(scaled).collect()
            }
        }
    }
}

impl RegisterBlock {
    pub fn addresses(&self) -> std::ops::Range<u32> {
        self.first.into()..u32::from(self.first) + u32::from(self.owner.length())
    }
}

impl RegisterKind {
    /// Its name, type, scale, unit and meaning.
    fn describe(self) -> (String, &'static str, f32, &'static str, String) {
        let plain = |name: &str, data_type, unit, text: &str| {
            (name.to_owned(), data_type, 1.0, unit, text.to_owned())
        };
        let bits = |names: &mut dyn Iterator<Item = &str>| {
            let each: Vec<_> =
                names.enumerate().map(|(bit, name)| format!("{bit} {name}")).collect();
            format!("active alarms, by bit: {}", each.join(", "))
        };
        match self {
            Self::Version => plain("map_version", "u16", "", &VERSION.to_string()),
            Self::Heartbeat => {
                plain("heartbeat", "u16", "", "counts ten times a second, and wraps")
            }
            Self::GatewayAlarms(word) => {
                let name = if word == 0 { "alarms".into() } else { format!("alarms_{}", word + 1) };
                let faults = gateway_alarm_words().nth(word).unwrap_or_default();
                plain(&name, "u16", "", &bits(&mut faults.iter().map(|it| it.name())))
            }
            Self::TestFloat => {
                plain("test_float", "f32", "", &format!("{TEST_FLOAT}, if the word order is right"))
            }
            Self::IsOk => plain(
                "ok",
                "u16",
                "",
                "1 only while the reading is fresh and good, and no warning or critical alarm is active",
            ),
            Self::Quality => plain("quality", "u16", "", "0 good, 1 uncertain, 2 bad, 3 stale"),
            Self::Alarms => {
                plain("alarms", "u16", "", &bits(&mut RULES.into_iter().chain(["any other"])))
            }
            Self::ChamberAlarms => {
                plain("alarms", "u16", "", &bits(&mut CHAMBER_RULES.into_iter()))
            }
            Self::Age => (
                "age_s".into(),
                "u16",
                0.1,
                "s",
                "of the reading; 65535 at most, and without one".into(),
            ),
            Self::Float(field) => plain(
                field.name(),
                "f32",
                field.unit(),
                &format!("{}; NaN when missing or stale", field.label()),
            ),
            Self::Scaled(field, factor) => (
                format!("{field}_i16"),
                "i16",
                1.0 / factor,
                field.unit(),
                format!("{}; -32768 when missing or stale", field.label()),
            ),
            Self::CycleId => plain("cycle_id", "u32", "", "of the running cycle, or 0"),
            Self::Phase => plain(
                "phase",
                "u16",
                "",
                "the marker's code; without one, 1 injection, 2 dwell, 3 aeration; 0 idle",
            ),
            Self::CanPass => plain(
                "can_pass",
                "u16",
                "",
                "1 while a running cycle has limits, and has lost none",
            ),
            Self::Dose => plain(
                "dose_ppm_min",
                "f32",
                "ppm·min",
                "the least of its channels'; NaN without a cycle",
            ),
            Self::Hold => plain(
                "hold_s",
                "f32",
                "s",
                "how long its recipe's first hold has been held; NaN without one",
            ),
            Self::LastId => plain(
                "last_cycle_id",
                "u32",
                "",
                "of the last cycle with a verdict since peroxd started, or 0",
            ),
            Self::LastVerdict => {
                plain("last_verdict", "u16", "", "0 none, 1 pass, 2 fail, 3 incomplete")
            }
        }
    }
}

impl RegisterMap {
    pub fn rows(&self) -> Vec<RegisterRow> {
        let is_long = self.blocks.iter().any(|block| block.addresses().end > 9999);
        let mut rows = Vec::new();
        for block in &self.blocks {
            // A channel that has cycles of its own may have both kinds of block.
            let infix = if matches!(block.owner, BlockOwner::Chamber(_)) { "_chamber" } else { "" };
            for (offset, item) in block.owner.items() {
                let (name, data_type, scale, unit, description) = item.describe();
                let address = block.first + offset;
                let number = u32::from(address) + if is_long { 400_001 } else { 40_001 };
                rows.push(RegisterRow {
                    tag: format!("{}{infix}_{name}", block.name),
                    address,
                    number,
                    data_type,
                    scale,
                    unit,
                    description,
                });
            }
        }
        rows
    }
}
