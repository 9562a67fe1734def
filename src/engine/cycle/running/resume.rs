//! Carries a running cycle across a restart, a reload or an upgrade of peroxd.
//!
//! A restart is always a gap. The gap is of unknown length if the machine rebooted or the clock
//! cannot be trusted. An upgrade from the store's format 1 is such a gap too, and so is a reload
//! that changes what the cycle relies on. No cycle with a gap of unknown length can pass.

use super::RunningCycle;
use crate::engine::cycle::CycleSettings;
use crate::engine::cycle::coverage::RESTARTED;
use crate::engine::cycle::gaps::WHOLE_CHAMBER;
use crate::engine::cycle::timeline::{Moment, from_seconds, millis};
use crate::model::{Cycle, Extremes, Stamp};

impl RunningCycle {
    /// Carries on after a restart. The time away is a gap, however short.
    pub fn resume(&mut self, settings: &CycleSettings, now: Stamp, boot_id: &str) {
        self.upgrade(Some(settings));
        // Without a battery, a gateway's clock resumes from wherever it last was.
        let rebooted = std::mem::replace(&mut self.boot_id, boot_id.into()) != boot_id;
        if rebooted || now.suspect || now.wall <= self.latest_wall {
            let reason = "the gateway was restarted, and its clock cannot be trusted for how long";
            self.add_unknown_gap(WHOLE_CHAMBER, self.latest_wall, reason);
        }
        let left = self.now();
        let at = left.at + millis(now.wall.since(left.wall)).max(1);
        self.add_gap(WHOLE_CHAMBER, left.at, at, &RESTARTED.into());
        self.advance(Moment { at, due: at, wall: now.wall });
        self.interrupt_all();
    }

    /// Converts a cycle that was saved in format 1, and leaves any other alone. `settings` is
    /// `None` if the cycle's chamber has left the config.
    pub fn upgrade(&mut self, settings: Option<&CycleSettings>) {
        if self.required_config.is_empty() {
            let alone = CycleSettings::of_one(&self.cycle.channel, &self.cycle.label);
            *self = std::mem::take(self).upgraded(settings.unwrap_or(&alone));
        }
    }

    /// Format 1 kept neither the limits nor what was earned, so such a cycle can fail but not pass.
    fn upgraded(self, settings: &CycleSettings) -> Self {
        let old = self.cycle;
        let start = Moment { at: 0, due: 0, wall: old.start };
        let latest = from_seconds(old.duration_s);
        let mut new =
            Self::new(old.id, settings, settings.recipes.usual.clone(), start, &self.boot_id);
        new.begin(&[]);
        new.latest = latest;
        new.latest_wall = self.latest_wall;
        new.phase_detector = self.phase_detector;
        new.plc_phase = self.plc_phase;
        if let Some(phase) = old.phases.last() {
            let now = new.now();
            new.branches.main.enter(&phase.name, &new.recipe.limits, now);
            new.branches.main.ended = None;
            new.is_phase_list_full = true;
        }
        if let Some(totals) =
            new.channel_totals.iter_mut().find(|totals| totals.name == old.channel)
        {
            totals.own.figures.dose_ppm_min = Some(old.dose_ppm_min);
            totals.own.time_above.clone_from(&old.time_above);
        }
        let Cycle { peak_ppm, peak_rs_pct, min_dew_margin_k, .. } = old;
        let extremes = Extremes { peak_ppm, peak_rs_pct, min_dew_margin_k };
        new.take_extremes(&old.channel, extremes, extremes, None);
        new.judge_recorded_extremes(&old.channel, extremes);
        new.add_unknown_gap(WHOLE_CHAMBER, self.latest_wall, "peroxd was upgraded in mid-cycle");
        new.cycle =
            Cycle { recipe: new.cycle.recipe, critical_alarms: old.count_critical_alarms(), ..old };
        new
    }

    /// Adds a gap of unknown length if the config has lost or changed a setting that the cycle
    /// relies on. The rest of the cycle would be judged on something else than its start.
    pub fn check_config(&mut self, settings: &CycleSettings, config_hash: &str) {
        let present = settings.required_config();
        let differs =
            |(subject, method): &(&String, &String)| settings.methods.get(*subject) != Some(method);
        let is_same_file = self.cycle.config_hashes.last().is_none_or(|last| last == config_hash);
        let reason = if let Some(gone) = self.required_config.difference(&present).next() {
            format!("the config changed in mid-cycle, and no longer has {gone}")
        } else if let Some((subject, _)) = self.methods.iter().find(differs) {
            format!("the config changed {subject} in mid-cycle")
        } else if self.methods.is_empty() && !is_same_file {
            "peroxd was upgraded in mid-cycle, and its config changed".into()
        } else {
            if self.methods.is_empty() {
                self.methods.clone_from(&settings.methods);
            }
            return;
        };
        self.add_unknown_gap(WHOLE_CHAMBER, self.latest_wall, &reason);
        self.required_config = present;
        self.methods.clone_from(&settings.methods);
    }
}
