//! As much of Sparkplug B's payload as peroxd needs, by the specification's field numbers.

use prost::Message;

use crate::model::WallTime;

pub const BD_SEQ: &str = "bdSeq";
pub const REBIRTH: &str = "Node Control/Rebirth";

#[derive(Clone, PartialEq, Message)]
pub struct Payload {
    #[prost(uint64, optional, tag = "1")]
    pub timestamp: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(uint64, optional, tag = "3")]
    pub seq: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Metric {
    #[prost(string, optional, tag = "1")]
    name: Option<String>,
    #[prost(uint64, optional, tag = "3")]
    timestamp: Option<u64>,
    #[prost(uint32, optional, tag = "4")]
    datatype: Option<u32>,
    #[prost(bool, optional, tag = "7")]
    is_null: Option<bool>,
    #[prost(message, optional, tag = "9")]
    properties: Option<PropertySet>,
    #[prost(uint64, optional, tag = "11")]
    long_value: Option<u64>,
    #[prost(float, optional, tag = "12")]
    float_value: Option<f32>,
    #[prost(double, optional, tag = "13")]
    double_value: Option<f64>,
    #[prost(bool, optional, tag = "14")]
    boolean_value: Option<bool>,
    #[prost(string, optional, tag = "15")]
    string_value: Option<String>,
}

#[derive(Clone, PartialEq, Message)]
struct PropertySet {
    #[prost(string, repeated, tag = "1")]
    keys: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    values: Vec<PropertyValue>,
}

#[derive(Clone, PartialEq, Message)]
struct PropertyValue {
    #[prost(uint32, optional, tag = "1")]
    datatype: Option<u32>,
    #[prost(uint32, optional, tag = "3")]
    int_value: Option<u32>,
    #[prost(string, optional, tag = "8")]
    string_value: Option<String>,
}

const INT32: u32 = 3;
const INT64: u32 = 4;
const FLOAT: u32 = 9;
const DOUBLE: u32 = 10;
const BOOLEAN: u32 = 11;
const STRING: u32 = 12;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum MetricValue {
    Long(u64),
    Float(Option<f32>),
    Double(Option<f64>),
    Flag(bool),
    Word(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Quality {
    Bad = 0,
    Good = 192,
    Stale = 500,
}

pub fn millis(time: WallTime) -> Option<u64> {
    Some(time.0.max(0) as u64)
}

impl Metric {
    /// Its datatype goes in data too, since some hosts cannot decode it without.
    pub fn new(name: &str, value: MetricValue, time: WallTime) -> Self {
        let named = |datatype| Self {
            name: Some(name.into()),
            timestamp: millis(time),
            datatype: Some(datatype),
            ..Self::default()
        };
        match value {
            MetricValue::Long(number) => Self { long_value: Some(number), ..named(INT64) },
            MetricValue::Float(float_value) => {
                Self { float_value, is_null: float_value.is_none().then_some(true), ..named(FLOAT) }
            }
            MetricValue::Double(double_value) => Self {
                double_value,
                is_null: double_value.is_none().then_some(true),
                ..named(DOUBLE)
            },
            MetricValue::Flag(flag) => Self { boolean_value: Some(flag), ..named(BOOLEAN) },
            MetricValue::Word(text) => Self { string_value: Some(text.into()), ..named(STRING) },
        }
    }

    fn add(&mut self, key: &str, value: PropertyValue) {
        let properties = self.properties.get_or_insert_default();
        properties.keys.push(key.into());
        properties.values.push(value);
    }

    pub fn with(mut self, quality: Quality, unit: Option<&str>) -> Self {
        self.add(
            "Quality",
            PropertyValue {
                datatype: Some(INT32),
                int_value: Some(quality as u32),
                string_value: None,
            },
        );
        if let Some(unit) = unit {
            self.add(
                "engUnit",
                PropertyValue {
                    datatype: Some(STRING),
                    int_value: None,
                    string_value: Some(unit.into()),
                },
            );
        }
        self
    }
}

impl Payload {
    /// The will, and what is published on leaving.
    pub fn death(bd_seq: u64, now: WallTime) -> bytes::Bytes {
        let metrics = vec![Metric::new(BD_SEQ, MetricValue::Long(bd_seq), now)];
        Self { timestamp: millis(now), metrics, seq: None }.encode_to_vec().into()
    }

    pub fn asks_for_rebirth(bytes: &[u8]) -> bool {
        let is_it =
            |it: &Metric| it.name.as_deref() == Some(REBIRTH) && it.boolean_value == Some(true);
        Self::decode(bytes).is_ok_and(|payload| payload.metrics.iter().any(is_it))
    }
}
