//! The state machine of one alarm, after ISA-18.2.
//!
//! An alarm rises once its value has been beyond the limit for `on_delay`. It clears once good data
//! have been clear of the deadband for `off_delay`. Missing data restart the wait to clear, but not
//! the wait to raise. A latched alarm stays active until an operator resets it.
//!
//! The published state follows from three flags: whether the cause is present, whether the alarm is
//! latched, and whether it is acknowledged. Shelving or disabling an alarm replaces the state, but
//! `active` still follows the flags.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::advice::annotate;
use super::rule::{Comparison, Evidence, Limit, Quantity, Rule};
use crate::engine::saved::Persistent;
use crate::model::{Action, AlarmState, AlarmStatus, Change, Name, Stamp, Timed};

pub const MAX_SHELF: Duration = Duration::from_secs(24 * 3600);
/// The least time between two changes of an active alarm's message.
const REWORD_EVERY: Duration = Duration::from_secs(5);

/// The part of an alarm's state that survives a restart.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SavedAlarm {
    pub status: Timed<AlarmStatus>,
    /// Whether the cause is present, after the rule's deadband and delays.
    condition: bool,
    latched: bool,
    /// The alarm rose while a recipe intended condensation, and nothing was waiting for an
    /// operator. If it clears while that is still intended, it needs no acknowledgement.
    #[serde(default)]
    excused: bool,
}

impl Persistent for SavedAlarm {
    const PREFIX: &'static str = "alarm/";
}

#[derive(Debug)]
pub struct Alarm {
    pub rule: Rule,
    pub persistent: SavedAlarm,
    /// The time since which the evidence has disagreed with `condition`. The delays count from
    /// here.
    contrary_since: Option<Duration>,
    latest: Evidence,
    shelf_ends: Option<Duration>,
    /// When the evidence last turned. While the alarm is clear, this is when its cause went.
    cause_gone_at: Option<Duration>,
    /// The least wait before the next clear, because the cause came back within `chatter_window`.
    extra_off_delay: Duration,
    /// When the message was last set or checked.
    worded_at: Duration,
    /// The message has changed. That is published, but it makes no event.
    pub reworded: bool,
    intended: bool,
}

impl Alarm {
    pub fn new(channel: Name, rule: Rule, saved: Option<SavedAlarm>, now: Stamp) -> Self {
        let status = AlarmStatus {
            channel,
            rule: rule.name.clone(),
            severity: rule.severity,
            active: false,
            acknowledged: true,
            state: AlarmState::Normal,
            suppressed: false,
            value: None,
            limit: None,
            message: None,
            shelved_until: None,
            quantity: None,
            unit: None,
            place: None,
            advice: None,
        };
        let mut persistent = saved.unwrap_or(SavedAlarm {
            status: Timed::new(now, status),
            condition: false,
            latched: false,
            excused: false,
        });
        let Timed { time: changed, body: status, .. } = &mut persistent.status;
        // A state that was rebuilt from the events does not know that it has latched.
        persistent.latched |= rule.latch && status.active;
        status.severity = rule.severity;
        status.limit = rule.limit.map(Limit::value);
        annotate(status, &rule);
        // A clock that has gone back must not stretch the shelf.
        let shelf_ends = status
            .shelved_until
            .map(|until| now.mono + until.since(now.wall.max(*changed)).min(MAX_SHELF));
        Self {
            rule,
            persistent,
            contrary_since: None,
            latest: Evidence::default(),
            shelf_ends,
            cause_gone_at: None,
            extra_off_delay: Duration::ZERO,
            worded_at: now.mono,
            reworded: false,
            intended: false,
        }
    }

    /// A reload does not restart the delays of a rule that it leaves alone.
    pub fn inherit(&mut self, old: &Self) {
        self.contrary_since = old.contrary_since;
        self.latest = old.latest.clone();
        self.shelf_ends = old.shelf_ends;
        self.cause_gone_at = old.cause_gone_at;
        self.extra_off_delay = old.extra_off_delay;
    }

    /// Merges in the saved state that could not be read at the start.
    pub fn merge_saved(&mut self, earlier: SavedAlarm, now: Stamp) {
        let earlier =
            Self::new(self.status().channel.clone(), self.rule.clone(), Some(earlier), now);
        if self.status().state == AlarmState::Normal {
            *self = earlier;
            return;
        }
        self.persistent.latched |= earlier.persistent.latched;
        self.persistent.status.body.acknowledged &= earlier.status().acknowledged;
        if earlier.is_put_aside() && !self.is_put_aside() {
            let status = &mut self.persistent.status.body;
            status.state = earlier.status().state;
            status.shelved_until = earlier.status().shelved_until;
            self.shelf_ends = earlier.shelf_ends;
        }
        self.update_status(self.is_put_aside().then_some(self.status().state), now);
    }

    pub fn status(&self) -> &AlarmStatus {
        &self.persistent.status.body
    }

    /// Returns the status to put into words. It has the latest value and place, while the stored
    /// status has those from when the alarm rose.
    pub fn live_status(&self, is_stale: bool) -> AlarmStatus {
        let mut status = self.status().clone();
        let latest = &self.latest;
        if !self.has_cause() {
            status.state = if status.active { AlarmState::Latched } else { status.state };
            status.advice = None;
        } else if self.rule.limit.is_some()
            && (is_stale || latest.comparison == Comparison::Unknown)
        {
            // What is left of the data may look harmless, and must not be shown as the truth.
            let then = status.words();
            status.message = Some(format!(
                "Inputs are missing or in doubt, so it cannot clear. When it rose: {then}"
            ));
        } else if latest.value.is_some() {
            status.value = latest.value;
            status.place = latest.place.clone();
            status.message.clone_from(&latest.message);
            annotate(&mut status, &self.rule);
        }
        status
    }

    /// Active, and not put aside by an operator.
    pub fn demands_attention(&self) -> bool {
        self.status().active && !self.is_put_aside()
    }

    pub fn has_cause(&self) -> bool {
        self.persistent.condition
    }

    /// Says whether a recipe intends this alarm's cause. If so, an alarm that comes and goes needs
    /// no acknowledgement.
    pub fn intend(&mut self, intended: bool) {
        self.intended = intended;
        self.persistent.excused &= intended;
    }

    pub fn is_intended(&self) -> bool {
        self.intended
    }

    fn is_put_aside(&self) -> bool {
        self.status().state.is_put_aside()
    }

    pub fn observe(&mut self, evidence: Evidence, now: Stamp) -> Option<Change> {
        let raised = self.persistent.condition;
        let contrary =
            evidence.comparison == if raised { Comparison::Clear } else { Comparison::Beyond };
        if contrary {
            self.contrary_since.get_or_insert(now.mono);
        } else if raised || evidence.comparison != Comparison::Unknown {
            // Missing data restarts the wait to clear, but never the wait to raise.
            self.contrary_since = None;
        }
        self.latest = evidence;
        if raised && self.latest.message.is_some() && now.mono >= self.worded_at + REWORD_EVERY {
            self.reword(now.mono);
        }
        contrary.then(|| self.flip_if_due(now)).flatten()
    }

    /// Updates an active alarm's message if its cause has changed. A message that differs only in
    /// its figures is left as it is. A digit in a name, as in `wall2`, is no figure.
    fn reword(&mut self, now: Duration) {
        let is_figure = |word: &&str| {
            word.chars().find(|c| c.is_alphanumeric()).is_some_and(|first| first.is_numeric())
        };
        let words = |message: &Option<String>| {
            let all = message.iter().flat_map(|text| text.split_whitespace());
            all.filter(|word| !is_figure(word)).collect::<String>()
        };
        let message = &mut self.persistent.status.body.message;
        // A probe's serial number and its dates are figures that matter, and they seldom change.
        let has_changed = match self.rule.quantity {
            Quantity::Probe(_) => *message != self.latest.message,
            _ => words(message) != words(&self.latest.message),
        };
        if has_changed {
            message.clone_from(&self.latest.message);
            self.reworded = true;
        }
        self.worded_at = now;
    }

    /// Time alone can raise an alarm or end a shelf. Only fresh evidence can clear.
    pub fn tick(&mut self, now: Stamp) -> Option<Change> {
        if self.shelf_ends.is_some_and(|end| now.mono >= end) {
            return self.act(Action::Unshelve, Duration::ZERO, now).ok();
        }
        (self.latest.comparison == Comparison::Beyond && !self.persistent.condition)
            .then(|| self.flip_if_due(now))
            .flatten()
    }

    /// Raises or clears the alarm if its delay has passed.
    fn flip_if_due(&mut self, now: Stamp) -> Option<Change> {
        let raising = !self.persistent.condition;
        let delay = if raising {
            self.rule.on_delay
        } else {
            self.rule.off_delay.max(self.extra_off_delay)
        };
        if now.mono < self.contrary_since? + delay {
            return None;
        }
        if raising {
            let away = self.cause_gone_at.map(|since| now.mono.saturating_sub(since));
            let returned = away.filter(|&away| away < self.rule.chatter_window);
            self.extra_off_delay =
                returned.map_or(Duration::ZERO, |away| (2 * away).min(self.rule.chatter_window));
        }
        self.cause_gone_at = self.contrary_since.take();
        self.worded_at = now.mono;
        self.persistent.condition = raising;
        if raising {
            let had_nothing_pending = self.status().acknowledged && !self.persistent.latched;
            self.persistent.excused = self.intended && had_nothing_pending;
        } else if std::mem::take(&mut self.persistent.excused) && self.intended {
            self.persistent.latched = false;
            self.persistent.status.body.acknowledged = true;
        }
        self.persistent.latched |= raising && self.rule.latch;
        let status = &mut self.persistent.status.body;
        status.acknowledged &= !raising;
        status.value = self.latest.value;
        if raising {
            status.place.clone_from(&self.latest.place);
        }
        if raising || !self.persistent.latched {
            status.message = self.latest.message.take();
        }
        self.update_status(self.is_put_aside().then_some(self.status().state), now);
        Some(if raising { Change::Raised } else { Change::Cleared })
    }

    /// Refuses, with the reason, an action that the present state does not allow.
    pub fn act(
        &mut self,
        action: Action,
        shelf: Duration,
        now: Stamp,
    ) -> Result<Change, &'static str> {
        let state = self.status().state;
        // A gateway alarm's off delay only keeps chatter out of the record. An operator may reset
        // the alarm as soon as its cause has gone.
        let has_gone = matches!(self.rule.quantity, Quantity::Gateway(_))
            && self.latest.comparison == Comparison::Clear;
        let mut aside = self.is_put_aside().then_some(state);
        let SavedAlarm { status: Timed { body: status, .. }, condition, latched, .. } =
            &mut self.persistent;
        let change = match action {
            Action::Ack if status.acknowledged => return Err("has nothing to acknowledge"),
            Action::Reset if !*latched => return Err("is not latched"),
            Action::Reset if *condition && !has_gone => {
                return Err("cannot be reset while its cause lasts");
            }
            Action::Shelve if state == AlarmState::OutOfService => return Err("is out of service"),
            Action::Unshelve if state != AlarmState::Shelved => return Err("is not shelved"),
            Action::Disable if state == AlarmState::OutOfService => {
                return Err("is already out of service");
            }
            Action::Enable if state != AlarmState::OutOfService => {
                return Err("is already in service");
            }
            Action::Ack => {
                status.acknowledged = true;
                Change::Acknowledged
            }
            Action::Reset => {
                *condition = false;
                *latched = false;
                self.contrary_since = None;
                status.acknowledged = true;
                status.message = None;
                Change::Reset
            }
            Action::Shelve => {
                aside = Some(AlarmState::Shelved);
                self.shelf_ends = Some(now.mono + shelf);
                status.shelved_until = Some(now.wall.plus(shelf));
                Change::Shelved
            }
            Action::Disable => {
                aside = Some(AlarmState::OutOfService);
                Change::Disabled
            }
            Action::Unshelve | Action::Enable => {
                // What is still active is announced afresh; what came and went meanwhile is not.
                aside = None;
                status.acknowledged = !status.active;
                if action == Action::Enable { Change::Enabled } else { Change::Unshelved }
            }
        };
        self.update_status(aside, now);
        Ok(change)
    }

    pub fn suppress(&mut self, suppressed: bool) -> Option<Change> {
        let status = &mut self.persistent.status.body;
        (std::mem::replace(&mut status.suppressed, suppressed) != suppressed)
            .then_some(if suppressed { Change::Suppressed } else { Change::Unsuppressed })
    }

    /// Works out the published state from the flags. `aside` is the state of an alarm that is
    /// shelved or out of service.
    fn update_status(&mut self, aside: Option<AlarmState>, now: Stamp) {
        let SavedAlarm { status, condition, latched, .. } = &mut self.persistent;
        status.time = now.wall;
        status.time_suspect = now.suspect;
        let status = &mut status.body;
        status.active = *condition || *latched;
        status.state = aside.unwrap_or(match (*condition, *latched, status.acknowledged) {
            (true, _, false) => AlarmState::Unacknowledged,
            (true, _, true) => AlarmState::Acknowledged,
            (false, true, _) => AlarmState::Latched,
            (false, false, false) => AlarmState::Returned,
            (false, false, true) => AlarmState::Normal,
        });
        annotate(status, &self.rule);
        if status.state != AlarmState::Shelved {
            self.shelf_ends = None;
            status.shelved_until = None;
        }
    }
}
