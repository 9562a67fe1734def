//! The node and its devices as they stand, and what a host has yet to be told of them.
//!
//! Only the latest of each value is kept, so a slow link costs readings and never memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::payload::{BD_SEQ, Metric, Quality, REBIRTH, Value};
use crate::engine::{ChannelSettings, Role};
use crate::model::{
    self, AlarmStatus, Field, GATEWAY_CHANNEL, Keyword, Name, Reading, Stamp, Timed, WallTime,
    stale_timeout,
};

/// After its stale timeout, so that its `input_fault` is told before its death.
const LAST_WORDS_TIME: Duration = Duration::from_millis(300);

pub struct Message {
    pub kind: &'static str,
    pub device: Option<Name>,
    pub metrics: Vec<Metric>,
}

/// By the start of their metrics' names: whether each is active, its state, and whether a host knows.
#[derive(Default)]
struct Alarms(BTreeMap<String, (bool, &'static str, bool)>);

impl Alarms {
    fn set(&mut self, stem: String, alarm: &AlarmStatus) {
        let (active, state) = (alarm.active, alarm.state.name());
        let is_told = self.0.get(&stem) == Some(&(active, state, true));
        self.0.insert(stem, (active, state, is_told));
    }

    fn have_news(&self) -> bool {
        self.0.values().any(|alarm| !alarm.2)
    }

    fn take(&mut self, all: bool, now: WallTime) -> Vec<Metric> {
        let mut metrics = Vec::new();
        for (stem, (active, state, is_told)) in self.0.iter_mut().filter(|it| all || !it.1.2) {
            *is_told = true;
            let each = [("active", Value::Flag(*active)), ("state", Value::Word(state))];
            metrics.extend(each.map(|(leaf, value)| {
                Metric::new(&format!("{stem}/{leaf}"), value, now).with(Quality::Good, None)
            }));
        }
        metrics
    }
}

struct Device {
    fields: Vec<Field>,
    extras: Vec<Name>,
    main_device: Name,
    stale_timeout: Duration,
    alarms: Alarms,
    /// With when it came.
    reading: Option<(Arc<Reading>, Duration)>,
    lost_since: Option<Duration>,
    has_news: bool,
    /// What a host knows of its values; `None` while the host has it for dead.
    told: Option<Vec<(Value, Quality)>>,
    is_told_stale: bool,
}

impl Device {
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
            has_news: false,
            told: None,
            is_told_stale: false,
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
            (field.name(), Some(field.unit()), Value::Float(value), quality(value.is_some()))
        });
        let extras = self.extras.iter().map(|name| {
            let value =
                fresh.and_then(|it| it.extras.iter().find(|it| it.0 == *name)).map(|it| it.1);
            (&**name, None, Value::Double(value), quality(value.is_some()))
        });
        let word = (
            "quality",
            None,
            Value::Word(fresh.map_or("stale", |it| it.quality.name())),
            Quality::Good,
        );
        let all: Vec<_> = fields.chain(extras).chain([word]).collect();
        let (time, told) = (fresh.map_or(now.wall, |it| it.time), self.told.as_ref());
        let news = all
            .iter()
            .enumerate()
            .filter(|(index, it)| told.is_none_or(|told| told[*index] != (it.2, it.3)));
        let metrics = news
            .map(|(_, &(name, unit, value, quality))| {
                Metric::new(name, value, time).with(quality, unit.filter(|_| told.is_none()))
            })
            .collect();
        (self.told, self.is_told_stale, self.has_news) =
            (Some(all.iter().map(|it| (it.2, it.3)).collect()), fresh.is_none(), false);
        metrics
    }

    /// The kind of its next message, and its metrics.
    fn next(&mut self, now: Stamp) -> Option<(&'static str, Vec<Metric>)> {
        let is_lost = self
            .lost_since
            .is_some_and(|since| now.mono >= since + self.stale_timeout + LAST_WORDS_TIME);
        // Even a lost one is born for long enough to tell of an alarm.
        if self.told.is_none() {
            return (!is_lost || self.alarms.have_news()).then(|| self.birth(now));
        }
        let has_news = self.has_news || self.is_told_stale != self.fresh(now).is_none();
        let mut metrics = self.alarms.take(false, now.wall);
        if is_lost && metrics.is_empty() {
            self.told = None;
            return Some(("DDEATH", metrics));
        } else if has_news {
            metrics.extend(self.take_values(now));
        }
        (!metrics.is_empty()).then_some(("DDATA", metrics))
    }

    fn birth(&mut self, now: Stamp) -> (&'static str, Vec<Metric>) {
        self.told = None;
        ("DBIRTH", [self.take_values(now), self.alarms.take(true, now.wall)].concat())
    }
}

#[derive(Default)]
pub struct Model {
    devices: BTreeMap<Name, Device>,
    /// The gateway's and the chambers'.
    alarms: Alarms,
    /// The metrics are no longer those of the last births.
    pub needs_births: bool,
    /// Devices that a host has for alive, and that have left the config.
    departed: Vec<Name>,
}

impl Model {
    pub fn configure(
        &mut self,
        channels: &[ChannelSettings],
        has_reading: impl Fn(&Name) -> bool,
        alarms: impl Iterator<Item = Timed<AlarmStatus>>,
    ) {
        let mut new = Self {
            devices: channels.iter().map(|it| (it.name.clone(), Device::new(it))).collect(),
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
                new.departed.extend(old.told.map(|_| name));
                continue;
            };
            let is_same = device.fields == old.fields
                && device.extras == old.extras
                && has_same_rules(&device.alarms, &old.alarms);
            new.needs_births |= !is_same;
            (device.reading, device.lost_since, device.has_news) =
                (old.reading.filter(|_| has_reading(&name)), old.lost_since, true);
            device.told = old.told.filter(|_| is_same);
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

    pub fn has_alarm_news(&self) -> bool {
        self.alarms.have_news() || self.devices.values().any(|device| device.alarms.have_news())
    }

    pub fn set_reading(&mut self, reading: &Arc<Reading>, now: Duration) {
        if let Some(device) = self.devices.get_mut(&reading.channel) {
            (device.reading, device.has_news) = (Some((reading.clone(), now)), true);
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
    pub fn take_departed(&mut self) -> Vec<Message> {
        let death = |name| Message { kind: "DDEATH", device: Some(name), metrics: Vec::new() };
        self.departed.drain(..).map(death).collect()
    }

    /// The node's, and then each device's.
    pub fn births(&mut self, bd_seq: u64, now: Stamp) -> Vec<Message> {
        (self.needs_births, self.departed) = (false, Vec::new());
        let own = [
            (BD_SEQ, Value::Long(bd_seq)),
            (REBIRTH, Value::Flag(false)),
            ("Properties/Version", Value::Word(env!("CARGO_PKG_VERSION"))),
        ];
        let own = own.map(|(name, value)| Metric::new(name, value, now.wall)).to_vec();
        let node = Message {
            kind: "NBIRTH",
            device: None,
            metrics: [own, self.alarms.take(true, now.wall)].concat(),
        };
        let devices = self.devices.iter_mut().map(|(name, device)| {
            let (kind, metrics) = device.birth(now);
            Message { kind, device: Some(name.clone()), metrics }
        });
        [node].into_iter().chain(devices).collect()
    }

    /// What has changed since the births, or since the last call.
    pub fn news(&mut self, now: Stamp) -> Vec<Message> {
        let metrics = self.alarms.take(false, now.wall);
        let node =
            (!metrics.is_empty()).then_some(Message { kind: "NDATA", device: None, metrics });
        let devices = self.devices.iter_mut().filter_map(|(name, device)| {
            device.next(now).map(|(kind, metrics)| Message {
                kind,
                device: Some(name.clone()),
                metrics,
            })
        });
        node.into_iter().chain(devices).collect()
    }
}
