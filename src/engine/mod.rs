//! The engine turns the devices' samples into readings, alarm states, cycles and events.
//!
//! The engine does no I/O and reads no clock. Its caller passes in each sample and the time. The
//! engine answers by filling an `Effects` with what must be published and stored.
//!
//! - `channel/` keeps one channel's inputs and makes its readings. It passes them on to the next
//!   three.
//! - `derive/` calculates fields, such as relative saturation (RS), from the inputs.
//! - `alarm/` has the alarm rules, each alarm's state, and the operators' commands.
//! - `cycle/` finds a chamber's cycles and judges them against a recipe.
//! - `chamber.rs` joins a chamber's cycles to its PLC's points, its alarms and its probes.
//! - `methods.rs` says how each input is measured, which must not change during a cycle.
//! - `notes.rs` puts an operator's note on the right cycle.
//! - `probes/` knows which probe is at each device, and whether it passes the site's checks.
//! - `settings.rs` is the engine's part of the config, and `saved.rs` is the state that survives a
//!   restart.
//! - `trust.rs` marks a value as good or doubtful.
//! - `test_rig.rs` drives the engine in tests.

mod alarm;
mod chamber;
mod channel;
mod cycle;
mod derive;
mod methods;
mod notes;
mod probes;
mod saved;
mod settings;
#[cfg(test)]
mod test_rig;
mod trust;

use std::collections::HashMap;
use std::sync::Arc;

pub use alarm::{Limit, ProbeFault, Quantity, Rule, is_about_saturation};
pub use cycle::{
    CycleSettings, DetectedPhase, MAX_LIST_LEN, MIN_PRESSURE_HPA, Marking, PlaceSettings, PpmMarks,
    Recipes, Replay, Unpublished, extremes_of, widen,
};
pub use derive::{Basis, Derivation, Derived, HORIZON_SECONDS, Input, Inputs, Slot, Tolerance};
pub use methods::fingerprint;
pub use probes::check_finding;
pub use saved::{Save, Saved};
pub use settings::{
    Binding, ChamberSettings, ChannelSettings, InputSource, PointRef, ProbeChecks, ProbeSettings,
    ProbeTells, Role, Settings,
};

use self::alarm::Annunciator;
use self::chamber::Chamber;
use self::channel::{ChamberLink, Channel, StepContext};
use self::probes::Probes;
use crate::model::{
    AlarmCommand, AlarmStatus, BusMessage, ChamberStatus, ChannelStatus, Condition, Cycle, Event,
    EventKind, GATEWAY_CHANNEL, GatewayFault, Keyword, Name, NoteCommand, ProbeAnswers,
    ProbeCommand, ProbeInfo, ProbeListing, Reading, Renumbering, Sample, Stamp, Timed,
};

/// What the engine asks its caller to publish and store. The caller empties it after each step.
#[derive(Debug, Default)]
pub struct Effects {
    pub readings: Vec<Arc<Reading>>,
    /// The alarm states that have changed. They are published at once.
    pub alarms: Vec<Timed<AlarmStatus>>,
    /// Updates on cycles that have limits: their progress while they run, and their final record.
    pub cycles: Vec<Timed<Cycle>>,
    pub events: Vec<Event>,
    /// Changes to the saved state. They must be committed together with the events.
    pub saves: Vec<Save>,
}

impl Effects {
    fn event(&mut self, at: Stamp, kind: EventKind) {
        self.events.push(Timed::new(at, kind));
    }
}

/// The state that all channels and chambers share.
struct EngineContext {
    probes: Probes,
    config_hash: String,
    last_cycle_id: cycle::LastId,
    /// The value of `last_cycle_id` at the start. It is too low if the store could not be read.
    assumed_cycle_id: u64,
    /// Changes with each boot of the machine, which tells a reboot from a restart of peroxd.
    boot_id: String,
}

/// The indices of the channels and chambers that use one device's samples.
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
    /// For each channel, the chamber that it belongs to, if any.
    memberships: Vec<Option<Membership>>,
    users: HashMap<Name, DeviceUsers>,
    /// The gateway's own alarms.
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
            probes: Probes::restore(&saved),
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

    /// Merges in the saved state that could not be read at the start.
    ///
    /// Cycles that have started since then may have ids that the record already uses. Their ids
    /// move up past the record's last one, and the result says by how much.
    pub fn merge_saved(
        &mut self,
        mut saved: Saved,
        now: Stamp,
        effects: &mut Effects,
    ) -> Renumbering {
        let recorded = saved.take::<cycle::LastId>("").unwrap_or_default();
        let after = self.context.assumed_cycle_id;
        let renumbering = Renumbering { after, by: recorded.id.saturating_sub(after) };
        self.context.last_cycle_id.id += renumbering.by;
        effects.saves.push(Save::of("", &self.context.last_cycle_id));
        self.context.probes.merge_saved(&saved, now, effects);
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
        self.context.probes.configure(&settings.probes, now, effects);
        for chamber in &self.chambers {
            chamber.save_into(&mut saved);
        }
        self.users.clear();
        self.configure_channels(&settings.channels, &mut saved, now);
        self.configure_chambers(&settings.chambers, &mut saved, now);
        alarm::close_orphaned(&mut saved, now, effects);
        channel::means::forget_orphaned(&saved, effects);
        notes::withdraw_orphaned(&mut saved, now, effects);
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
            let members: Vec<_> =
                settings.cycles.places.iter().map(|it| numbers[&it.name]).collect();
            let mut settings = settings.clone();
            let channels = members.iter().map(|&member| self.channels[member].settings());
            settings.cycles.methods = methods::of_chamber(&settings, channels);
            let mut chamber = Chamber::new(settings, old, saved, &self.context, now);
            chamber.members = members;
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

    pub fn take(&mut self, message: &BusMessage, effects: &mut Effects) {
        match message {
            BusMessage::Sample(sample) => self.sample(sample, effects),
            BusMessage::Answers(at, answers) => self.take_answers(answers, *at, effects),
        }
    }

    /// Takes what a probe has said about itself.
    pub fn take_answers(&mut self, answers: &ProbeAnswers, at: Stamp, effects: &mut Effects) {
        let devices = self.context.probes.take_answers(answers, at, effects);
        self.recheck(&devices, at, effects);
    }

    /// Declares a probe or enters its certificate. Returns the probe as it is now listed.
    pub fn probe_command(
        &mut self,
        command: &ProbeCommand,
        via: &str,
        now: Stamp,
        effects: &mut Effects,
    ) -> Result<ProbeListing, String> {
        let (listing, devices) = self.context.probes.command(command, via, now, effects)?;
        self.recheck(&devices, now, effects);
        Ok(listing)
    }

    /// Tells the channels and the cycles that more is known of these devices' probes.
    fn recheck(&mut self, devices: &[Name], now: Stamp, effects: &mut Effects) {
        let Self { channels, chambers, memberships, users, context, .. } = self;
        for (device, users) in devices.iter().filter_map(|device| users.get_key_value(device)) {
            for &index in &users.channels {
                let first = effects.events.len();
                let chamber = link(chambers, memberships[index]);
                channels[index].recheck(
                    device,
                    now,
                    &mut StepContext { chamber, context, effects },
                );
                if let Some(Membership { chamber, .. }) = memberships[index] {
                    chambers[chamber].follow_up(first, channels, context, now, effects);
                }
            }
        }
    }

    /// Takes one poll of a device.
    ///
    /// Chambers take the sample before channels do. So values that come in the same sample as a
    /// PLC's marker count for the phase that the marker shows.
    pub fn sample(&mut self, sample: &Sample, effects: &mut Effects) {
        if sample.is_unidentified {
            self.context.probes.forget(&sample.device, sample.at, effects);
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
                && effects.events.len() > first
            {
                chambers[chamber].follow_up(first, channels, context, sample.at, effects);
            }
        }
    }

    /// Lets time pass, even if no bus answers. Silent inputs are noticed here, alarm delays run
    /// out, and shelved alarms come back.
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

    /// Saves the means and the running cycles, which are otherwise saved only at intervals.
    pub fn stop(&mut self, effects: &mut Effects) {
        for channel in &self.channels {
            channel.save(effects);
        }
        for chamber in &mut self.chambers {
            chamber.tracker.save(effects);
        }
    }

    /// Tells one of the gateway's own alarms whether its cause is present.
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
        // Without a rule, a chamber's name stands for its channels too.
        let is_named = |chamber: &&Chamber| {
            command.rule.is_none() && command.channel.as_deref() == Some(&**chamber.name())
        };
        let members: Vec<Name> =
            self.chambers.iter().filter(is_named).flat_map(Chamber::channels).cloned().collect();
        alarm::run_command(command, &members, via, self.annunciators(), now, effects)
    }

    /// Adds an operator's note to a cycle. Returns the cycle's id, or `None` if the note waits for
    /// the next cycle.
    ///
    /// If the command names a cycle that has ended, `ended_in` is that cycle's chamber.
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

    /// Returns the alarms that are not normal, each with its latest value.
    pub fn live_alarms(&self, now: Stamp) -> impl Iterator<Item = AlarmStatus> {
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

    /// Returns the status and the active alarms of the channel at `index` in the settings.
    pub fn channel_with_alarms(
        &self,
        index: usize,
        now: Stamp,
    ) -> (ChannelStatus, Vec<&AlarmStatus>) {
        let channel = &self.channels[index];
        (channel.status(None, now), channel.alarms.active().collect())
    }

    /// Returns the status and the phase code of the chamber at `index` in the settings.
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
        self.context.probes.state(device).map(|state| &state.info).filter(|info| !info.is_empty())
    }
}

fn link(chambers: &mut [Chamber], membership: Option<Membership>) -> Option<ChamberLink<'_>> {
    membership.map(|Membership { chamber, place }| ChamberLink {
        tracker: &mut chambers[chamber].tracker,
        place,
    })
}
