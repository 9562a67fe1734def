//! The group of alarms that belongs to one channel, one chamber or the gateway.
//!
//! The annunciator passes evidence, time and operators' commands to each alarm. It marks an alarm
//! as suppressed while a worse one is active, or while a recipe intends condensation. It publishes
//! and saves each change of state, and makes an event of it.

use std::time::Duration;

use super::rule::{Evidence, Quantity, Rule, is_about_saturation};
use super::state::{Alarm, MAX_SHELF, SavedAlarm};
use crate::engine::{Effects, Save, Saved};
use crate::model::{
    Action, AlarmCommand, AlarmState, AlarmStatus, Change, EventKind, Name, Operation, Stamp,
    Timed, parse_duration,
};

const DEFAULT_SHELF: Duration = Duration::from_secs(3600);

#[derive(Debug)]
pub struct Annunciator {
    channel: Name,
    alarms: Vec<Alarm>,
    /// Suppression must be worked out again at the next step, even if no alarm changes.
    needs_suppression_check: bool,
    intends_condensation: bool,
}

fn saved_name(channel: &str, rule: &str) -> String {
    format!("{channel}/{rule}")
}

impl Annunciator {
    pub fn new(channel: Name, rules: &[Rule], saved: &mut Saved, now: Stamp) -> Self {
        let restore = |rule: &Rule| {
            Alarm::new(
                channel.clone(),
                rule.clone(),
                saved.take(&saved_name(&channel, &rule.name)),
                now,
            )
        };
        let alarms = rules.iter().map(restore).collect();
        Self { alarms, channel, needs_suppression_check: true, intends_condensation: false }
    }

    pub fn inherit(&mut self, old: &Self) {
        for alarm in &mut self.alarms {
            if let Some(earlier) = old.alarms.iter().find(|earlier| earlier.rule == alarm.rule) {
                alarm.inherit(earlier);
            }
        }
    }

    /// Merges in the saved states that could not be read at the start.
    pub fn merge_saved(&mut self, saved: &mut Saved, now: Stamp, effects: &mut Effects) {
        for alarm in &mut self.alarms {
            if let Some(earlier) = saved.take(&saved_name(&self.channel, &alarm.rule.name)) {
                alarm.merge_saved(earlier, now);
                alarm.intend(self.intends_condensation && is_about_saturation(&alarm.rule.name));
                publish_and_save(&alarm.persistent, effects);
            }
        }
        self.needs_suppression_check = true;
    }

    pub fn save_into(&self, saved: &mut Saved) {
        for alarm in &self.alarms {
            saved.apply(Save::of(&saved_name(&self.channel, &alarm.rule.name), &alarm.persistent));
        }
    }

    pub fn statuses(&self) -> impl Iterator<Item = Timed<AlarmStatus>> + '_ {
        self.alarms.iter().map(|alarm| alarm.persistent.status.clone())
    }

    /// Returns the alarms that are not normal, each with its latest value.
    pub fn live_statuses(&self, is_stale: bool) -> impl Iterator<Item = AlarmStatus> {
        let is_abnormal = |alarm: &&Alarm| alarm.status().state != AlarmState::Normal;
        self.alarms.iter().filter(is_abnormal).map(move |alarm| alarm.live_status(is_stale))
    }

    pub fn active(&self) -> impl Iterator<Item = &AlarmStatus> {
        self.alarms.iter().map(|alarm| alarm.status()).filter(|status| status.active)
    }

    pub fn is_active(&self, quantity: &Quantity) -> bool {
        self.alarms.iter().any(|alarm| alarm.rule.quantity == *quantity && alarm.status().active)
    }

    /// Whether an alarm on this quantity has its cause. A latched alarm can be active without it.
    pub fn has_cause(&self, quantity: &Quantity) -> bool {
        self.alarms.iter().any(|alarm| alarm.has_cause() && alarm.rule.quantity == *quantity)
    }

    /// Starts or ends the suppression of the saturation alarms, from the next step on. Returns
    /// whether that is a change.
    pub fn intend_condensation(&mut self, is_intended: bool) -> bool {
        let has_changed =
            std::mem::replace(&mut self.intends_condensation, is_intended) != is_intended;
        if has_changed {
            for alarm in &mut self.alarms {
                alarm.intend(is_intended && is_about_saturation(&alarm.rule.name));
            }
            self.needs_suppression_check = true;
        }
        has_changed
    }

    /// Gives each rule the evidence that `evidence` has for it, if any.
    pub fn judge(
        &mut self,
        now: Stamp,
        effects: &mut Effects,
        mut evidence: impl FnMut(&Rule) -> Option<Evidence>,
    ) {
        self.step(now, None, effects, |alarm| alarm.observe(evidence(&alarm.rule)?, now));
    }

    pub fn tick(&mut self, now: Stamp, effects: &mut Effects) {
        self.step(now, None, effects, |alarm| alarm.tick(now));
    }

    fn step(
        &mut self,
        now: Stamp,
        by: Option<&Operation>,
        effects: &mut Effects,
        mut step: impl FnMut(&mut Alarm) -> Option<Change>,
    ) {
        let mut changes = Vec::new();
        for (index, alarm) in self.alarms.iter_mut().enumerate() {
            if let Some(change) = step(alarm) {
                changes.push((index, change, by));
            }
            if std::mem::take(&mut alarm.reworded) {
                publish_and_save(&alarm.persistent, effects);
            }
        }
        if !std::mem::take(&mut self.needs_suppression_check) && changes.is_empty() {
            return;
        }
        // Suppression is settled before anything is announced, so a lesser alarm never rings first.
        for index in 0..self.alarms.len() {
            let lesser = &self.alarms[index];
            let outranked = lesser.status().state != AlarmState::Normal
                && self.alarms.iter().any(|worse| {
                    Some(&worse.rule.name) == lesser.rule.suppressed_by.as_ref()
                        && worse.demands_attention()
                });
            let suppressed = outranked || lesser.is_intended();
            if let Some(change) = self.alarms[index].suppress(suppressed)
                && changes.iter().all(|&(changed, ..)| changed != index)
            {
                changes.push((index, change, None));
            }
        }
        for (index, change, by) in changes {
            let persistent = &self.alarms[index].persistent;
            let status = persistent.status.body.clone();
            publish_and_save(persistent, effects);
            effects.event(now, EventKind::Alarm { change, status, by: by.cloned() });
        }
    }
}

fn publish_and_save(alarm: &SavedAlarm, effects: &mut Effects) {
    let status = &alarm.status.body;
    effects.alarms.push(alarm.status.clone());
    effects.saves.push(Save::of(&saved_name(&status.channel, &status.rule), alarm));
}

/// Closes the record of saved alarms whose rule or channel is gone.
pub fn close_orphaned(saved: &mut Saved, now: Stamp, effects: &mut Effects) {
    for name in saved.names::<SavedAlarm>() {
        effects.saves.push(Save::forget::<SavedAlarm>(&name));
        let status = saved.take::<SavedAlarm>(&name).map(|alarm| alarm.status.body);
        if let Some(status) = status.filter(|status| status.state != AlarmState::Normal) {
            effects.event(now, EventKind::Alarm { change: Change::Removed, status, by: None });
        }
    }
}

/// Applies an operator's command to each alarm that it matches, at its own channel and at
/// `more_channels`. Returns how many changed.
pub fn run_command<'a>(
    command: &AlarmCommand,
    more_channels: &[Name],
    via: &str,
    annunciators: impl Iterator<Item = &'a mut Annunciator>,
    now: Stamp,
    effects: &mut Effects,
) -> Result<usize, String> {
    let by = Operation::new(command.operator.as_deref(), via, command.comment.as_deref())?;
    let shelf = command.duration.as_deref().map_or(Ok(DEFAULT_SHELF), parse_duration)?;
    if !(Duration::from_secs(1)..=MAX_SHELF).contains(&shelf) {
        return Err(
            "an alarm can be shelved for 1s to 24h; for longer, take it out of service".into()
        );
    }
    let named = command.channel.as_ref().zip(command.rule.as_ref());
    if named.is_none() && !matches!(command.action, Action::Ack | Action::Reset) {
        return Err(format!("{} needs a channel and a rule", command.action));
    }
    let matches =
        |wanted: &Option<String>, name: &str| wanted.as_deref().is_none_or(|wanted| wanted == name);
    let mut changed = 0;
    let mut refusal = None;
    for annunciator in annunciators
        .filter(|it| matches(&command.channel, &it.channel) || more_channels.contains(&it.channel))
    {
        annunciator.step(now, Some(&by), effects, |alarm| {
            let outcome = matches(&command.rule, &alarm.rule.name)
                .then(|| alarm.act(command.action, shelf, now))?;
            match outcome {
                Ok(_) => changed += 1,
                Err(reason) => refusal = Some(reason),
            }
            outcome.ok()
        });
    }
    match (changed, refusal, named) {
        (0, None, _) => {
            Err("no alarm has that channel and rule; `peroxd alarm list --all` shows them".into())
        }
        (0, Some(reason), Some((channel, rule))) => Err(format!("{channel} {rule} {reason}")),
        _ => Ok(changed),
    }
}
