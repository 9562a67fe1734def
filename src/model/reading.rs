//! A reading: one channel's values at one moment, with their quality and any faults.
//!
//! This file also writes a reading as the JSON that MQTT, the API and `export` share.

use std::borrow::Cow;

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{Field, Keyword, Name, Values, WallTime, keywords};

/// Stored readings are compared with this text, so it must not change.
const CLIPPED: &str = "a lower bound: it is under the probe's clipping limit of ";

keywords! {
    /// The store keeps a quality by its position, so the order must not change.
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
        ReadingJson { reading: self, gateway }
    }

    /// Returns the same JSON as bytes, faster. Most readings have only fields, whose keys need no
    /// escaping.
    pub fn json_bytes(&self, gateway: &str) -> Vec<u8> {
        fn put(bytes: &mut Vec<u8>, key: &str, value: &(impl Serialize + ?Sized)) {
            bytes.extend_from_slice(key.as_bytes());
            serde_json::to_writer(bytes, value).expect("writing to a Vec cannot fail");
        }
        let mut bytes = Vec::with_capacity(640);
        let mut values = self.values.iter();
        let is_plain = !self.time_suspect && self.extras.is_empty() && self.faults.is_empty();
        let Some((first, value)) = values.next().filter(|_| is_plain) else {
            put(&mut bytes, "", &self.json(gateway));
            return bytes;
        };
        put(&mut bytes, r#"{"time":"#, &self.time);
        put(&mut bytes, r#","gateway":"#, gateway);
        put(&mut bytes, r#","channel":"#, &*self.channel);
        put(&mut bytes, r#","quality":"#, self.quality.name());
        bytes.extend_from_slice(br#","values":{"#);
        put(&mut bytes, &first.json_key()[1..], &value);
        for (field, value) in values {
            put(&mut bytes, field.json_key(), &value);
        }
        bytes.extend_from_slice(b"}}");
        bytes
    }

    /// Whether a surface is missing or in doubt, so that the coldest place may be colder than it
    /// seems. A surface's fault is recognized by the dot in its key.
    pub fn lacks_surface(&self) -> bool {
        self.quality == Quality::Uncertain && self.faults.iter().any(|(key, _)| key.contains('.'))
    }

    /// The entry in `faults` for a ppm that is under the probe's clipping limit. It leaves the
    /// reading good, because the value is right as a lower bound.
    pub fn clipping_fault(limit_ppm: f32) -> (Name, Cow<'static, str>) {
        (Field::H2o2Ppm.name().into(), format!("{CLIPPED}{limit_ppm} ppm").into())
    }

    /// The clipping limit, if the ppm is under it.
    pub fn clipping_ppm(&self) -> Option<f32> {
        let limit = |reason: &str| reason.strip_prefix(CLIPPED)?.strip_suffix(" ppm")?.parse().ok();
        self.faults.iter().find_map(|(_, reason)| limit(reason))
    }

    /// The inverse of `fault_summary`. A reason may itself hold "; ", but no input's name has a space.
    pub fn parse_faults(summary: &str) -> Vec<(Name, Cow<'static, str>)> {
        let mut faults: Vec<(Name, Cow<'static, str>)> = Vec::new();
        for part in summary.split("; ").filter(|part| !part.is_empty()) {
            match (part.split_once(": ").filter(|(name, _)| !name.contains(' ')), faults.last_mut())
            {
                (Some((name, reason)), _) => faults.push((name.into(), reason.to_owned().into())),
                (None, Some((_, reason))) => *reason = format!("{reason}; {part}").into(),
                (None, None) => faults.push(("".into(), part.to_owned().into())),
            }
        }
        faults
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

struct ReadingJson<'a> {
    reading: &'a Reading,
    gateway: &'a str,
}

struct JsonValues<'a>(&'a Reading);
struct JsonFaults<'a>(&'a Reading);

impl Serialize for ReadingJson<'_> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_those_that_serde_gives() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..500 {
            let mut reading = crate::testing::reading("a\"b", random.i64(0..1 << 42), f64::NAN);
            for &field in &Field::ALL[..random.usize(..=Field::ALL.len())] {
                let value = if random.bool() { f32::from_bits(random.u32(..)) } else { f32::NAN };
                reading.values.set(field, value.into());
            }
            match random.u8(..8) {
                0 => reading.time_suspect = true,
                1 => reading.extras.push(("door".into(), 1.0)),
                2 => reading.faults.push(("rh".into(), "gone".into())),
                _ => reading.quality = random.choice(Quality::ALL).copied().unwrap(),
            }
            assert_eq!(
                reading.json_bytes("g\\w"),
                serde_json::to_vec(&reading.json("g\\w")).unwrap()
            );
        }
    }
}
