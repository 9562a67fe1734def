//! Samples and time in; readings, alarm states and events out. No I/O and no clock.

mod alarm;
mod chamber;
mod channel;
mod cycle;
mod derive;
mod notes;
mod probes;
#[cfg(test)]
mod rig;
mod saved;
mod settings;
mod trust;

use std::collections::HashMap;
use std::sync::Arc;

pub use alarm::{Limit, Quantity, Rule, is_about_saturation};
pub use cycle::{
    CycleSettings, DetectedPhase as Shape, LONGEST_LIST, MIN_PRESSURE_HPA, Marking, PlaceSettings,
    PpmMarks, Recipes, Replay,
};
pub use derive::{Basis, Derivation, Derived, HORIZON_SECONDS, Input, Inputs, Slot, Tolerance};
pub use saved::{Save, Saved};
pub use settings::{
    Binding, ChamberSettings, ChannelSettings, InputSource, PointRef, ProbeLimits, Role, Settings,
};

use self::alarm::Annunciator;
use self::chamber::Chamber;
use self::channel::{ChamberLink, Channel, StepContext};
use self::probes::Probes;
use crate::model::{
    AlarmCommand, AlarmStatus, ChamberStatus, ChannelStatus, Condition, Cycle, Event, EventKind,
    GATEWAY_CHANNEL, GatewayFault, Keyword, Name, NoteCommand, ProbeInfo, Reading, Renumbering,
    Sample, Stamp, Timed,
};

/// What the engine wants done. Its caller empties this after each step.
#[derive(Debug, Default)]
pub struct Effects {
    pub readings: Vec<Arc<Reading>>,
    /// To publish at once.
    pub alarms: Vec<Timed<AlarmStatus>>,
    /// The latest of each chamber's cycles that have limits, running or ended.
    pub cycles: Vec<Timed<Cycle>>,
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
struct EngineContext {
    probes: Probes,
    config_hash: String,
    last_cycle_id: cycle::LastId,
    /// What that was taken to be at the start.
    assumed_cycle_id: u64,
    /// Differs after each start of the machine.
    boot_id: String,
}

/// Those that use one device.
#[derive(Default)]
struct DeviceUsers {
    channels: Vec<usize>,
    chambers: Vec<usize>,
}

/// Says which chamber a channel belongs to.
#[derive(Clone, Copy)]
struct Membership {
    /// An index into the engine's chambers.
    chamber: usize,
    /// An index into that chamber's places.
    place: usize,
}

pub struct Engine {
    channels: Vec<Channel>,
    chambers: Vec<Chamber>,
    /// Each channel's chamber, and its place there.
    memberships: Vec<Option<Membership>>,
    users: HashMap<Name, DeviceUsers>,
    gateway: Annunciator,
    context: EngineContext,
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
        let last_cycle_id: cycle::LastId = saved.take("").unwrap_or_default();
        let context = EngineContext {
            probes: Probes::restore(&mut saved),
            config_hash: String::new(),
            boot_id,
            assumed_cycle_id: last_cycle_id.id,
            last_cycle_id,
        };
        let rules: Vec<Rule> =
            GatewayFault::ALL.iter().map(|&fault| Rule::for_gateway(fault)).collect();
        let gateway = Annunciator::new(GATEWAY_CHANNEL.into(), &rules, &mut saved, now);
        let mut engine = Self {
            channels: Vec::new(),
            chambers: Vec::new(),
            memberships: Vec::new(),
            users: HashMap::new(),
            gateway,
            context,
        };
        engine.configure(settings, saved, now, effects);
        engine
    }

    /// Takes in what an earlier run saved, when that could not be read at the start. The cycles
    /// since then move up past the record's last, as the result says.
    pub fn recall(&mut self, mut saved: Saved, now: Stamp, effects: &mut Effects) -> Renumbering {
        let recorded = saved.take::<cycle::LastId>("").unwrap_or_default();
        let after = self.context.assumed_cycle_id;
        let renumbering = Renumbering { after, by: recorded.id.saturating_sub(after) };
        self.context.last_cycle_id.id += renumbering.by;
        effects.saves.push(Save::of("", &self.context.last_cycle_id));
        cycle::close_orphaned(
            &mut saved,
            "peroxd was restarted, and could not read its store",
            now,
            effects,
        );
        for annunciator in self.annunciators() {
            annunciator.merge_saved(&mut saved, now, effects);
        }
        alarm::close_orphaned(&mut saved, now, effects);
        for chamber in &mut self.chambers {
            chamber.merge_saved(&mut saved, renumbering, effects);
        }
        renumbering
    }

    fn annunciators(&mut self) -> impl Iterator<Item = &mut Annunciator> {
        let channels = self.channels.iter_mut().map(|channel| &mut channel.alarms);
        let chambers = self.chambers.iter_mut().map(|chamber| &mut chamber.alarms);
        channels.chain(chambers).chain([&mut self.gateway])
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
        for chamber in &self.chambers {
            chamber.save_into(&mut saved);
        }
        self.users.clear();
        self.configure_channels(&settings.channels, &mut saved, now);
        self.configure_chambers(&settings.chambers, &mut saved, now);
        alarm::close_orphaned(&mut saved, now, effects);
        channel::means::forget_orphaned(&saved, effects);
        chamber::forget_orphaned_notes(&saved, effects);
        cycle::close_orphaned(
            &mut saved,
            "the channel or its cycles left the config",
            now,
            effects,
        );
        for chamber in &mut self.chambers {
            chamber.follow_up(
                effects.events.len(),
                &mut self.channels,
                &self.context,
                now,
                effects,
            );
        }
    }

    fn configure_channels(&mut self, all: &[ChannelSettings], saved: &mut Saved, now: Stamp) {
        let mut before = HashMap::new();
        for channel in self.channels.drain(..) {
            if !all.contains(channel.settings()) {
                channel.alarms.save_into(saved);
            }
            before.insert(channel.settings().name.clone(), channel);
        }
        for (index, settings) in all.iter().enumerate() {
            self.channels.push(match before.remove(&settings.name) {
                Some(untouched) if untouched.settings() == settings => untouched,
                old => {
                    let mut channel = Channel::new(settings.clone(), saved, now);
                    if let Some(old) = old {
                        channel.inherit(old);
                    }
                    channel
                }
            });
            self.channels[index].delay_clearing_input_fault(now);
            for device in settings.devices() {
                self.users.entry(device).or_default().channels.push(index);
            }
        }
    }

    fn configure_chambers(&mut self, all: &[ChamberSettings], saved: &mut Saved, now: Stamp) {
        let named = |chamber: Chamber| (chamber.name().clone(), chamber);
        let mut before: HashMap<_, _> = self.chambers.drain(..).map(named).collect();
        let names = self.channels.iter().map(|channel| channel.settings().name.clone());
        let numbers: HashMap<Name, usize> = names.zip(0..).collect();
        self.memberships = vec![None; self.channels.len()];
        for (index, settings) in all.iter().enumerate() {
            let old = before.remove(&settings.cycles.name);
            let mut chamber = Chamber::new(settings.clone(), old, saved, &self.context, now);
            chamber.members = settings.cycles.places.iter().map(|it| numbers[&it.name]).collect();
            for (place, &member) in chamber.members.iter().enumerate() {
                self.memberships[member] = Some(Membership { chamber: index, place });
            }
            for device in chamber.devices() {
                self.users.entry(device).or_default().chambers.push(index);
            }
            self.chambers.push(chamber);
        }
        let mut left = Effects::default();
        for gone in before.values_mut() {
            gone.tracker.save(&mut left);
        }
        for save in left.saves {
            saved.apply(save);
        }
        for (channel, membership) in self.channels.iter_mut().zip(&self.memberships) {
            if membership.is_none() {
                channel.alarms.intend_condensation(false);
            }
        }
    }

    /// A marker goes first, so that the values which came with it count for the phase that it shows.
    pub fn sample(&mut self, sample: &Sample, effects: &mut Effects) {
        if let Some(probe) = &sample.probe {
            self.context.probes.observe(&sample.device, probe, sample.at, effects);
        }
        let Self { channels, chambers, memberships, users, context, .. } = self;
        let Some(users) = users.get(&sample.device) else { return };
        for &index in &users.chambers {
            let first = effects.events.len();
            chambers[index].sample(sample, context, effects);
            if effects.events.len() > first {
                chambers[index].follow_up(first, channels, context, sample.at, effects);
            }
        }
        for &index in &users.channels {
            let first = effects.events.len();
            let chamber = link(chambers, memberships[index]);
            channels[index].sample(sample, &mut StepContext { chamber, context, effects });
            if let Some(Membership { chamber, .. }) = memberships[index]
                && (effects.events.len() > first || sample.probe.is_some())
            {
                chambers[chamber].follow_up(first, channels, context, sample.at, effects);
            }
        }
    }

    /// Lets time pass: silence, delays and shelves all end here, whether or not any bus answers.
    pub fn tick(&mut self, now: Stamp, effects: &mut Effects) {
        let Self { channels, chambers, memberships, context, .. } = self;
        for (index, &membership) in memberships.iter().enumerate() {
            let first = effects.events.len();
            channels[index].tick(
                now,
                &mut StepContext { chamber: link(chambers, membership), context, effects },
            );
            if let Some(Membership { chamber, .. }) =
                membership.filter(|_| effects.events.len() > first)
            {
                chambers[chamber].follow_up(first, channels, context, now, effects);
            }
        }
        for chamber in chambers {
            let first = effects.events.len();
            chamber.tick(now, effects);
            if effects.events.len() > first {
                chamber.follow_up(first, channels, context, now, effects);
            }
        }
        self.gateway.tick(now, effects);
    }

    /// Saves what is otherwise saved only now and then.
    pub fn stop(&mut self, effects: &mut Effects) {
        for channel in &self.channels {
            channel.save(effects);
        }
        for chamber in &mut self.chambers {
            chamber.tracker.save(effects);
        }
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
        command: &AlarmCommand,
        via: &str,
        now: Stamp,
        effects: &mut Effects,
    ) -> Result<usize, String> {
        alarm::run_command(command, via, self.annunciators(), now, effects)
    }

    /// `ended_in` is the chamber of the command's cycle, if the record has its end. Returns the
    /// cycle's id, or `None` for the next one.
    pub fn note(
        &mut self,
        command: &NoteCommand,
        via: &str,
        ended_in: Option<Name>,
        now: Stamp,
        effects: &mut Effects,
    ) -> Result<Option<u64>, String> {
        notes::write(command, command.note(via)?, ended_in, &mut self.chambers, now, effects)
    }

    pub fn alarms(&self) -> impl Iterator<Item = Timed<AlarmStatus>> + '_ {
        let channels = self.channels.iter().map(|channel| &channel.alarms);
        channels.chain(self.chamber_and_gateway_annunciators()).flat_map(Annunciator::statuses)
    }

    /// Those that are not normal, with their latest values.
    pub fn alarms_as_they_stand(&self, now: Stamp) -> impl Iterator<Item = AlarmStatus> {
        let channels =
            self.channels.iter().flat_map(move |it| it.alarms.live_statuses(it.is_stale(now)));
        channels.chain(
            self.chamber_and_gateway_annunciators()
                .flat_map(|annunciator| annunciator.live_statuses(false)),
        )
    }

    fn chamber_and_gateway_annunciators(&self) -> impl Iterator<Item = &Annunciator> {
        self.chambers.iter().map(|chamber| &chamber.alarms).chain([&self.gateway])
    }

    pub fn channels(&self, now: Stamp) -> Vec<ChannelStatus> {
        let chamber = |membership: Option<Membership>| {
            Some(self.chambers[membership?.chamber].name().clone())
        };
        self.channels
            .iter()
            .zip(&self.memberships)
            .map(|(channel, &membership)| channel.status(chamber(membership), now))
            .collect()
    }

    pub fn chambers(&self, now: Stamp) -> Vec<ChamberStatus> {
        self.chambers.iter().map(|chamber| chamber.status(now)).collect()
    }

    /// By its place in the settings, with those of its alarms that are active.
    pub fn channel_with_alarms(
        &self,
        index: usize,
        now: Stamp,
    ) -> (ChannelStatus, Vec<&AlarmStatus>) {
        let channel = &self.channels[index];
        (channel.status(None, now), channel.alarms.active().collect())
    }

    /// By its place in the settings, with the code of its phase.
    pub fn chamber_with_phase(&self, index: usize, now: Stamp) -> (ChamberStatus, i64) {
        let chamber = &self.chambers[index];
        (chamber.status(now), chamber.tracker.phase_code())
    }

    pub fn active_chamber_alarms(&self, index: usize) -> impl Iterator<Item = &AlarmStatus> {
        self.chambers[index].alarms.active()
    }

    pub fn active_gateway_alarms(&self) -> impl Iterator<Item = &AlarmStatus> {
        self.gateway.active()
    }

    pub fn probe(&self, device: &str) -> Option<&ProbeInfo> {
        self.context.probes.get(device)
    }
}

fn link(chambers: &mut [Chamber], membership: Option<Membership>) -> Option<ChamberLink<'_>> {
    membership.map(|Membership { chamber, place }| ChamberLink {
        tracker: &mut chambers[chamber].tracker,
        place,
    })
}
