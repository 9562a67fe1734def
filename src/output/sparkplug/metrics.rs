//! The Sparkplug node's and devices' metrics, and which births, data and deaths a host has yet to get.
//!
//! Only the latest of each value is kept, so a slow link costs readings and never memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::payload::{BD_SEQ, Metric, MetricValue, Quality, REBIRTH};
use crate::engine::{ChannelSettings, Role};
use crate::model::{
    self, AlarmStatus, Field, GATEWAY_CHANNEL, Keyword, Name, Reading, Stamp, Timed, WallTime,
    stale_timeout,
};

/// A lost device dies this long after its stale timeout, so that its `input_fault` is reported first.
const DEATH_DELAY: Duration = Duration::from_millis(300);

pub struct NodeMessage {
    pub kind: &'static str,
    pub device: Option<Name>,
    pub metrics: Vec<Metric>,
}

/// By the start of their metrics' names.
#[derive(Default)]
struct Alarms(BTreeMap<String, AlarmMetrics>);

struct AlarmMetrics {
    active: bool,
    state: &'static str,
    is_reported: bool,
}

impl Alarms {
    fn set(&mut self, prefix: String, alarm: &AlarmStatus) {
        let active = alarm.active;
        let state = alarm.state.name();
        let old = self.0.get(&prefix);
        let is_reported =
            old.is_some_and(|it| it.is_reported && it.active == active && it.state == state);
        self.0.insert(prefix, AlarmMetrics { active, state, is_reported });
    }

    fn have_changed(&self) -> bool {
        self.0.values().any(|alarm| !alarm.is_reported)
    }

    fn take(&mut self, all: bool, now: WallTime) -> Vec<Metric> {
        let mut metrics = Vec::new();
        for (prefix, alarm) in self.0.iter_mut().filter(|(_, alarm)| all || !alarm.is_reported) {
            alarm.is_reported = true;
            let each = [
                ("active", MetricValue::Flag(alarm.active)),
                ("state", MetricValue::Word(alarm.state)),
            ];
            metrics.extend(each.map(|(leaf, value)| {
                Metric::new(&format!("{prefix}/{leaf}"), value, now).with(Quality::Good, None)
            }));
        }
        metrics
    }
}

struct DeviceMetrics {
    fields: Vec<Field>,
    extras: Vec<Name>,
    main_device: Name,
    stale_timeout: Duration,
    alarms: Alarms,
    /// With when it came.
    reading: Option<(Arc<Reading>, Duration)>,
    lost_since: Option<Duration>,
    has_changed: bool,
    /// What a host knows of its values; `None` while the host has it for dead.
    reported: Option<Vec<(MetricValue, Quality)>>,
    is_reported_stale: bool,
}

impl DeviceMetrics {
    fn new(channel: &ChannelSettings) -> Self {
        let extras = channel.bindings.iter().filter(|binding| binding.role == Role::Extra);
        Self {
            fields: channel.published.iter().collect(),
            extras: extras.map(|binding| binding.name.clone()).collect(),
            main_device: channel.main_device.clone(),
            stale_timeout: stale_timeout(channel.interval),
            alarms: Alarms::default(),
            reading: None,
            lost_since: None,
            has_changed: false,
            reported: None,
            is_reported_stale: false,
        }
    }

    fn fresh(&self, now: Stamp) -> Option<&Reading> {
        self.reading.as_ref().filter(|it| now.mono < it.1 + self.stale_timeout).map(|it| &*it.0)
    }

    /// All of them for a birth, and else those that have changed.
    fn take_values(&mut self, now: Stamp) -> Vec<Metric> {
        let fresh = self.fresh(now);
        let quality = |has_value: bool| match fresh {
            None => Quality::Stale,
            Some(reading) if has_value && reading.quality == model::Quality::Good => Quality::Good,
            Some(_) => Quality::Bad,
        };
        let fields = self.fields.iter().map(|&field| {
            let value = fresh.and_then(|it| it.values.get(field));
            (field.name(), Some(field.unit()), MetricValue::Float(value), quality(value.is_some()))
        });
        let extras = self.extras.iter().map(|name| {
            let value =
                fresh.and_then(|it| it.extras.iter().find(|it| it.0 == *name)).map(|it| it.1);
            (&**name, None, MetricValue::Double(value), quality(value.is_some()))
        });
        let word = (
            "quality",
            None,
            MetricValue::Word(fresh.map_or("stale", |it| it.quality.name())),
            Quality::Good,
        );
        let all: Vec<_> = fields.chain(extras).chain([word]).collect();
        let time = fresh.map_or(now.wall, |it| it.time);
        let reported = self.reported.as_ref();
        let changes = all
            .iter()
            .enumerate()
            .filter(|(index, it)| reported.is_none_or(|reported| reported[*index] != (it.2, it.3)));
        let metrics = changes
            .map(|(_, &(name, unit, value, quality))| {
                Metric::new(name, value, time).with(quality, unit.filter(|_| reported.is_none()))
            })
            .collect();
        self.is_reported_stale = fresh.is_none();
        self.reported = Some(all.iter().map(|it| (it.2, it.3)).collect());
        self.has_changed = false;
        metrics
    }

    /// The kind of its next message, and its metrics.
    fn next(&mut self, now: Stamp) -> Option<(&'static str, Vec<Metric>)> {
        let is_lost = self
            .lost_since
            .is_some_and(|since| now.mono >= since + self.stale_timeout + DEATH_DELAY);
        // Even a lost one is born for long enough to tell of an alarm.
        if self.reported.is_none() {
            return (!is_lost || self.alarms.have_changed()).then(|| self.birth(now));
        }
        let has_changed = self.has_changed || self.is_reported_stale != self.fresh(now).is_none();
        let mut metrics = self.alarms.take(false, now.wall);
        if is_lost && metrics.is_empty() {
            self.reported = None;
            return Some(("DDEATH", metrics));
        } else if has_changed {
            metrics.extend(self.take_values(now));
        }
        (!metrics.is_empty()).then_some(("DDATA", metrics))
    }

    fn birth(&mut self, now: Stamp) -> (&'static str, Vec<Metric>) {
        self.reported = None;
        ("DBIRTH", [self.take_values(now), self.alarms.take(true, now.wall)].concat())
    }
}

#[derive(Default)]
pub struct MetricSet {
    devices: BTreeMap<Name, DeviceMetrics>,
    /// The gateway's and the chambers'.
    alarms: Alarms,
    /// The metrics are no longer those of the last births.
    pub needs_births: bool,
    /// Devices that a host has for alive, and that have left the config.
    departed: Vec<Name>,
}

impl MetricSet {
    pub fn configure(
        &mut self,
        channels: &[ChannelSettings],
        has_reading: impl Fn(&Name) -> bool,
        alarms: impl Iterator<Item = Timed<AlarmStatus>>,
    ) {
        let mut new = Self {
            devices: channels.iter().map(|it| (it.name.clone(), DeviceMetrics::new(it))).collect(),
            ..Self::default()
        };
        alarms.for_each(|alarm| new.set_alarm(&alarm.body));
        let has_same_rules = |a: &Alarms, b: &Alarms| a.0.keys().eq(b.0.keys());
        new.needs_births = self.needs_births
            || !new.devices.keys().eq(self.devices.keys())
            || !has_same_rules(&new.alarms, &self.alarms);
        new.departed = std::mem::take(&mut self.departed);
        for (name, old) in std::mem::take(&mut self.devices) {
            let Some(device) = new.devices.get_mut(&name) else {
                new.departed.extend(old.reported.map(|_| name));
                continue;
            };
            let is_same = device.fields == old.fields
                && device.extras == old.extras
                && has_same_rules(&device.alarms, &old.alarms);
            new.needs_births |= !is_same;
            device.reading = old.reading.filter(|_| has_reading(&name));
            device.lost_since = old.lost_since;
            device.has_changed = true;
            device.reported = old.reported.filter(|_| is_same);
        }
        *self = new;
    }

    pub fn set_alarm(&mut self, alarm: &AlarmStatus) {
        let AlarmStatus { channel, rule, .. } = alarm;
        match self.devices.get_mut(channel) {
            Some(device) => device.alarms.set(format!("alarm/{rule}"), alarm),
            None if **channel == *GATEWAY_CHANNEL => {
                self.alarms.set(format!("alarm/{rule}"), alarm)
            }
            None => self.alarms.set(format!("chamber/{channel}/alarm/{rule}"), alarm),
        }
    }

    pub fn has_alarm_changes(&self) -> bool {
        self.alarms.have_changed()
            || self.devices.values().any(|device| device.alarms.have_changed())
    }

    pub fn set_reading(&mut self, reading: &Arc<Reading>, now: Duration) {
        if let Some(device) = self.devices.get_mut(&reading.channel) {
            device.reading = Some((reading.clone(), now));
            device.has_changed = true;
            device.lost_since.take_if(|_| reading.quality != model::Quality::Bad);
        }
    }

    pub fn set_lost(&mut self, is_lost: impl Fn(&Name) -> bool, now: Duration) {
        for device in self.devices.values_mut() {
            device.lost_since =
                device.lost_since.or(Some(now)).filter(|_| is_lost(&device.main_device));
        }
    }

    /// The deaths that must come before new births.
    pub fn take_departed(&mut self) -> Vec<NodeMessage> {
        let death = |name| NodeMessage { kind: "DDEATH", device: Some(name), metrics: Vec::new() };
        self.departed.drain(..).map(death).collect()
    }

    /// The node's, and then each device's.
    pub fn births(&mut self, bd_seq: u64, now: Stamp) -> Vec<NodeMessage> {
        self.needs_births = false;
        self.departed = Vec::new();
        let own = [
            (BD_SEQ, MetricValue::Long(bd_seq)),
            (REBIRTH, MetricValue::Flag(false)),
            ("Properties/Version", MetricValue::Word(env!("CARGO_PKG_VERSION"))),
        ];
        let own = own.map(|(name, value)| Metric::new(name, value, now.wall)).to_vec();
        let node = NodeMessage {
            kind: "NBIRTH",
            device: None,
            metrics: [own, self.alarms.take(true, now.wall)].concat(),
        };
        let devices = self.devices.iter_mut().map(|(name, device)| {
            let (kind, metrics) = device.birth(now);
            NodeMessage { kind, device: Some(name.clone()), metrics }
        });
        [node].into_iter().chain(devices).collect()
    }

    /// What has changed since the births, or since the last call.
    pub fn changes(&mut self, now: Stamp) -> Vec<NodeMessage> {
        let metrics = self.alarms.take(false, now.wall);
        let node =
            (!metrics.is_empty()).then_some(NodeMessage { kind: "NDATA", device: None, metrics });
        let devices = self.devices.iter_mut().filter_map(|(name, device)| {
            device.next(now).map(|(kind, metrics)| NodeMessage {
                kind,
                device: Some(name.clone()),
                metrics,
            })
        });
        node.into_iter().chain(devices).collect()
    }
}
