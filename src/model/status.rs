//! A snapshot of the running daemon, for `peroxd status`, the page and the outputs.
//!
//! It has each channel's latest reading, each chamber's cycle and the alarms. It also has the
//! health of the devices, the outputs and the store. This file writes the snapshot as JSON.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    AlarmStatus, ChainLink, Cycle, Field, Name, Note, ProbeInfo, Quality, Reading, Severity, Timed,
    Verdict, WallTime, Zone, keywords,
};

/// Everything that `status` and the page show.
#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    pub time: WallTime,
    pub gateway: Name,
    pub zone: Zone,
    pub channels: Vec<ChannelStatus>,
    /// A channel that has cycles of its own is listed here too, as a chamber of one with the same
    /// name.
    pub chambers: Vec<ChamberStatus>,
    pub alarms: Vec<Timed<AlarmStatus>>,
    /// The alarms that are not normal, each with its latest value.
    pub live_alarms: Vec<AlarmStatus>,
    pub health: Health,
}

#[derive(Debug, Clone)]
pub struct ChannelStatus {
    pub name: Name,
    pub label: String,
    pub has_peroxide: bool,
    /// The channel measures only H₂O₂.
    pub is_low_level: bool,
    pub reading: Option<Arc<Reading>>,
    /// The reading is too old to stand for the present.
    pub stale: bool,
    /// The channel's probes have been asked for their identity, so the alarms that depend on it are
    /// up to date.
    pub is_identified: bool,
    pub age: Option<std::time::Duration>,
    pub limits: Vec<(Field, f32, Severity)>,
    /// The chamber whose cycles the channel takes part in.
    pub chamber: Option<Name>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChamberStatus {
    pub name: Name,
    pub label: String,
    pub channels: Vec<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cycle: Option<Cycle>,
    /// The notes that wait for the next cycle.
    pub notes: Vec<Timed<Note>>,
    pub has_limits: bool,
    /// The last cycle that has ended since peroxd started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last: Option<LastCycle>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LastCycle {
    pub id: u64,
    pub verdict: Verdict,
    /// The verdict with what must be said beside it.
    pub result: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl LastCycle {
    /// `None` for one without a verdict.
    pub fn of(cycle: &Cycle) -> Option<Self> {
        let (verdict, result) = cycle.verdict.zip(cycle.result())?;
        Some(Self { id: cycle.id, verdict, result, reason: cycle.reason() })
    }
}

impl ChamberStatus {
    /// A lone channel without limits or notes is not listed, because its channel status says
    /// everything.
    fn is_worth_listing(&self) -> bool {
        self.channels.first() != Some(&self.name) || self.has_limits || !self.notes.is_empty()
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Health {
    pub version: String,
    pub uptime_s: u64,
    pub config_hash: String,
    pub readings: u64,
    pub devices: Vec<DeviceHealth>,
    pub outputs: Vec<OutputHealth>,
    #[serde(default)]
    pub services: Vec<ServiceHealth>,
    pub store: StoreHealth,
}

keywords! {
    /// Why a request to a device gave nothing, or what was skipped on the way to its answer.
    ErrorKind {
        Link = "link",
        Timeout = "timeout",
        Checksum = "checksum",
        ShortReply = "short_reply",
        WrongUnit = "wrong_unit",
        WrongTransaction = "wrong_transaction",
        Malformed = "malformed",
        Noise = "noise",
        LateReply = "late_reply",
        UnaskedReply = "unasked_reply",
        Exception = "exception",
        Gateway = "gateway",
    }
}

pub type ErrorCounts = BTreeMap<ErrorKind, u64>;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DeviceHealth {
    pub name: Name,
    pub bus: Name,
    pub online: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    pub polls: u64,
    /// Polls skipped because the bus was still busy.
    pub overruns: u64,
    pub errors: ErrorCounts,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probe: Option<ProbeInfo>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct OutputHealth {
    pub name: String,
    pub connected: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Worth knowing, and no fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// Stored, but not yet acknowledged.
    pub backlog_readings: u64,
    pub backlog_events: u64,
    pub delivered: u64,
    /// Records that the server will never take.
    pub rejected: u64,
}

/// The health of an output that gives only live values, and so has no backlog.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ServiceHealth {
    pub name: String,
    pub up: bool,
    pub state: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Counters and gauges by name. One whose name ends in `_total` only grows.
    pub figures: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct StoreHealth {
    pub bytes: u64,
    /// How many days of readings `max_store` has room for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub days_held: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retention_days: Option<f64>,
    /// Readings in memory, awaiting their commit.
    pub queued: u64,
    /// Readings and events lost since the start.
    pub dropped: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    pub events_head: ChainLink,
    pub readings_head: ChainLink,
}

impl Health {
    /// The figures that `peroxd_health` and the MQTT `health` topic carry.
    pub fn totals(&self) -> Vec<(String, u64)> {
        let sum = |count: fn(&DeviceHealth) -> u64| self.devices.iter().map(count).sum();
        let mut totals: Vec<(String, u64)> = [
            ("uptime_s", self.uptime_s),
            ("readings", self.readings),
            ("devices_offline", sum(|device| u64::from(!device.online))),
            ("polls", sum(|device| device.polls)),
            ("poll_errors", sum(|device| device.errors.values().sum())),
            ("overruns", sum(|device| device.overruns)),
            ("store_bytes", self.store.bytes),
            ("dropped", self.store.dropped),
        ]
        .map(|(name, value)| (name.to_owned(), value))
        .into();
        for output in &self.outputs {
            totals.push((
                format!("{}_backlog", output.name),
                output.backlog_readings + output.backlog_events,
            ));
            totals.push((format!("{}_rejected", output.name), output.rejected));
        }
        totals
    }
}

impl Snapshot {
    /// Each channel as its reading, with its label and limits. A stale reading loses its values.
    pub fn channels_json(&self) -> Value {
        let running =
            self.chambers.iter().map(|chamber| Some((&chamber.name, chamber.cycle.as_ref()?)));
        let cycles: BTreeMap<_, _> = running.flatten().collect();
        let describe = |channel: &ChannelStatus| {
            let mut json = json!({"gateway": self.gateway, "channel": channel.name, "quality": Quality::Bad, "values": {}});
            if let Some(reading) = &channel.reading {
                json = exact_json(&reading.json(&self.gateway));
            }
            if channel.stale {
                json["quality"] = json!(Quality::Bad);
                json["values"] = json!({});
            }
            let limit = |(field, limit, severity): &(Field, f32, Severity)| json!({"quantity": field, "limit": exact_json(limit), "severity": severity});
            json["label"] = json!(channel.label);
            json["stale"] = json!(channel.stale);
            json["has_h2o2"] = json!(channel.has_peroxide);
            json["low_level"] = json!(channel.is_low_level);
            json["limits"] = channel.limits.iter().map(limit).collect();
            if let Some(chamber) = &channel.chamber {
                json["chamber"] = json!(chamber);
            }
            if let Some(cycle) = cycles.get(&channel.name) {
                json["cycle"] = exact_json(cycle);
            }
            json
        };
        self.channels.iter().map(describe).collect()
    }

    /// Each alarm as on its MQTT topic, and with its present state in words.
    pub fn alarms_json(&self) -> Value {
        let live_alarms: BTreeMap<_, _> =
            self.live_alarms.iter().map(|it| ((&it.channel, &it.rule), it)).collect();
        let describe = |alarm: &Timed<AlarmStatus>| {
            let mut json = exact_json(alarm);
            json["gateway"] = json!(self.gateway);
            if let Some(now) = live_alarms.get(&(&alarm.body.channel, &alarm.body.rule)) {
                let advice = now.advice.clone();
                json["text"] =
                    json!(format!("{} {}", now.words(), advice.unwrap_or_default()).trim());
            }
            json
        };
        self.alarms.iter().map(describe).collect()
    }

    pub fn json(&self) -> Value {
        let mut json =
            json!({"time": self.time, "gateway": self.gateway, "health": exact_json(&self.health)});
        json["channels"] = self.channels_json();
        json["alarms"] = self.alarms_json();
        if let Some(zone) = self.zone.name() {
            json["time_zone"] = json!(zone);
        }
        let chambers = self.chambers.iter().filter(|chamber| chamber.is_worth_listing());
        json["chambers"] = chambers.map(exact_json).collect();
        json
    }
}

/// Goes through text, because `serde_json::to_value` would turn 92.344 into 92.34400177001953.
pub fn exact_json(value: &impl Serialize) -> Value {
    serde_json::to_string(value).and_then(|text| serde_json::from_str(&text)).unwrap_or_default()
}
