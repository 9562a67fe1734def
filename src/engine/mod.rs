//! Samples and time in; readings, alarm states and events out. No I/O and no clock.

mod alarm;
mod channel;
mod cycle;
mod derive;
mod probes;
#[cfg(test)]
mod rig;
mod saved;
mod settings;
mod trust;

use std::collections::HashMap;
use std::sync::Arc;

pub use alarm::{Limit, Quantity, Rule};
pub use cycle::{CycleLimit, CycleSettings};
pub use derive::{Basis, Derivation, Input, Inputs, Slot, Tolerance};
pub use saved::{Save, Saved};
pub use settings::{Binding, ChannelSettings, PointRef, ProbeLimits, Role, Settings, Source};

use self::alarm::Annunciator;
use self::channel::Channel;
use self::probes::Probes;
use crate::model::{
    AlarmStatus, ChannelStatus, Command, Condition, Event, EventKind, GATEWAY_CHANNEL,
    GatewayFault, Keyword, Name, ProbeInfo, Reading, Sample, Stamp, Timed,
};

/// What the engine wants done. Its caller empties this after each step.
#[derive(Debug, Default)]
pub struct Effects {
    pub readings: Vec<Arc<Reading>>,
    /// To publish at once.
    pub alarms: Vec<Timed<AlarmStatus>>,
    pub events: Vec<Event>,
    /// To commit together with the events.
    pub saves: Vec<Save>,
}

impl Effects {
    fn event(&mut self, at: Stamp, kind: EventKind) {
        self.events.push(Timed::new(at, kind));
    }
}

/// What every channel needs of the engine around it.
struct Context {
    probes: Probes,
    config_hash: String,
    last_cycle_id: cycle::LastId,
    /// Differs after each start of the machine.
    boot_id: String,
}

pub struct Engine {
    channels: Vec<Channel>,
    /// The channels that use each device.
    users: HashMap<Name, Vec<usize>>,
    gateway: Annunciator,
    context: Context,
}

impl Engine {
    /// Resumes from what an earlier run saved.
    pub fn new(
        settings: &Settings,
        mut saved: Saved,
        boot_id: String,
        now: Stamp,
        effects: &mut Effects,
    ) -> Self {
        let context = Context {
            probes: Probes::restore(&mut saved),
            config_hash: String::new(),
            boot_id,
            last_cycle_id: saved.take("").unwrap_or_default(),
        };
        let rules: Vec<Rule> =
            GatewayFault::ALL.iter().map(|&fault| Rule::for_gateway(fault)).collect();
        let gateway = Annunciator::new(GATEWAY_CHANNEL.into(), &rules, &mut saved, now);
        let mut engine = Self { channels: Vec::new(), users: HashMap::new(), gateway, context };
        engine.configure(settings, saved, now, effects);
        engine
    }

    /// Takes a new config. Alarms and cycles carry on wherever their names remain.
    pub fn reconfigure(&mut self, settings: &Settings, now: Stamp, effects: &mut Effects) {
        self.configure(settings, Saved::default(), now, effects);
    }

    fn configure(
        &mut self,
        settings: &Settings,
        mut saved: Saved,
        now: Stamp,
        effects: &mut Effects,
    ) {
        self.context.config_hash.clone_from(&settings.config_hash);
        self.context.probes.limits.clone_from(&settings.probes);
        let mut before = HashMap::new();
        for channel in self.channels.drain(..) {
            if !settings.channels.contains(channel.settings()) {
                channel.save_into(&mut saved);
            }
            before.insert(channel.settings().name.clone(), channel);
        }
        self.users.clear();
        for (index, settings) in settings.channels.iter().enumerate() {
            self.channels.push(match before.remove(&settings.name) {
                Some(untouched) if untouched.settings() == settings => untouched,
                old => {
                    let mut channel = Channel::new(settings.clone(), &mut saved, now);
                    old.into_iter().for_each(|old| channel.inherit(old));
                    channel
                }
            });
            self.channels[index].mind_standing_fault(now);
            for device in settings.devices() {
                self.users.entry(device).or_default().push(index);
            }
        }
        alarm::retire(&mut saved, now, effects);
        channel::means::retire(&saved, effects);
        cycle::retire(&mut saved, now, effects);
    }

    pub fn sample(&mut self, sample: &Sample, effects: &mut Effects) {
        if let Some(probe) = &sample.probe {
            self.context.probes.observe(&sample.device, probe, sample.at, effects);
        }
        for &index in self.users.get(&sample.device).into_iter().flatten() {
            self.channels[index].sample(sample, &mut self.context, effects);
        }
    }

    /// Lets time pass: silence, delays and shelves all end here, whether or not any bus answers.
    pub fn tick(&mut self, now: Stamp, effects: &mut Effects) {
        for channel in self.channels.iter_mut().filter(|channel| channel.needs_tick(now)) {
            channel.tick(now, &mut self.context, effects);
        }
        self.gateway.tick(now, effects);
    }

    /// Saves what is otherwise saved only now and then.
    pub fn stop(&self, effects: &mut Effects) {
        self.channels.iter().for_each(|channel| channel.save(effects));
    }

    pub fn report(
        &mut self,
        fault: GatewayFault,
        condition: &Condition,
        now: Stamp,
        effects: &mut Effects,
    ) {
        let judge =
            |rule: &Rule| (rule.quantity == Quantity::Gateway(fault)).then(|| condition.into());
        self.gateway.judge(now, effects, judge);
    }

    /// Carries out an operator's command, and returns how many alarms it changed.
    pub fn command(
        &mut self,
        command: &Command,
        via: &str,
        now: Stamp,
        effects: &mut Effects,
    ) -> Result<usize, String> {
        let panels =
            self.channels.iter_mut().map(|channel| &mut channel.alarms).chain([&mut self.gateway]);
        alarm::carry_out(command, via, panels, now, effects)
    }

    pub fn alarms(&self) -> impl Iterator<Item = Timed<AlarmStatus>> + '_ {
        self.channels
            .iter()
            .map(|channel| &channel.alarms)
            .chain([&self.gateway])
            .flat_map(Annunciator::statuses)
    }

    pub fn channels(&self, now: Stamp) -> Vec<ChannelStatus> {
        self.channels.iter().map(|channel| channel.status(now)).collect()
    }

    pub fn probe(&self, device: &str) -> Option<&ProbeInfo> {
        self.context.probes.get(device)
    }
}
