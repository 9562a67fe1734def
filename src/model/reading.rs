//! One channel at one moment.

use std::borrow::Cow;

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{Keyword, Name, Values, WallTime, keywords};

keywords! {
    /// Stored by position.
    Quality {
        Good = "good",
        /// The vapour state is known, but a surface, an extra point or a calibration is not.
        Uncertain = "uncertain",
        /// An input that fixes the vapour state is missing.
        Bad = "bad",
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Reading {
    pub time: WallTime,
    pub time_suspect: bool,
    pub channel: Name,
    pub quality: Quality,
    pub values: Values,
    /// Points published as they are.
    pub extras: Vec<(Name, f64)>,
    /// Each input that is less than good, with the reason.
    pub faults: Vec<(Name, Cow<'static, str>)>,
}

impl Reading {
    /// Keys beside the fields in a line or a row, which an extra point must not take.
    pub const RESERVED: [&'static str; 7] =
        ["time", "time_suspect", "gateway", "channel", "quality", "faults", "seq"];

    /// The form that MQTT, the API and `export` share.
    pub fn json<'a>(&'a self, gateway: &'a str) -> impl Serialize + 'a {
        Json { reading: self, gateway }
    }

    /// A surface is missing or in doubt, so the coldest place may be colder. Only their names have a dot.
    pub fn lacks_surface(&self) -> bool {
        self.quality == Quality::Uncertain && self.faults.iter().any(|fault| fault.0.contains('.'))
    }

    /// `input: reason; input: reason`.
    pub fn fault_summary(&self) -> String {
        self.faults
            .iter()
            .map(|(input, reason)| format!("{input}: {reason}"))
            .collect::<Vec<_>>()
            .join("; ")
    }
}

struct Json<'a> {
    reading: &'a Reading,
    gateway: &'a str,
}

struct JsonValues<'a>(&'a Reading);
struct JsonFaults<'a>(&'a Reading);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let reading = self.reading;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("time", &reading.time)?;
        if reading.time_suspect {
            map.serialize_entry("time_suspect", &true)?;
        }
        map.serialize_entry("gateway", self.gateway)?;
        map.serialize_entry("channel", &reading.channel)?;
        map.serialize_entry("quality", &reading.quality)?;
        map.serialize_entry("values", &JsonValues(reading))?;
        if !reading.faults.is_empty() {
            map.serialize_entry("faults", &JsonFaults(reading))?;
        }
        map.end()
    }
}

impl Serialize for JsonValues<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for (field, value) in self.0.values.iter() {
            map.serialize_entry(field.name(), &value)?;
        }
        for (name, value) in &self.0.extras {
            map.serialize_entry(name, value)?;
        }
        map.end()
    }
}

impl Serialize for JsonFaults<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.faults.iter().map(|(input, reason)| (input, reason)))
    }
}
