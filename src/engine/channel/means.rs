//! The rolling 15-minute and 8-hour means of H₂O₂, weighted by time.
//!
//! Time that was not measured counts as 0 ppm. So a mean is only a lower bound while its window has
//! a gap. For example, 5 minutes at 9 ppm after a first start give a 15-minute mean of at least
//! 3 ppm. The windows are saved, and survive a restart.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::engine::saved::Persistent;
use crate::engine::trust::{RatedValue, Trust};
use crate::engine::{Effects, Save, Saved};
use crate::model::{Field, FieldSet, Name, Stamp, Values, WallTime, as_gap};

/// A crash loses up to this much, which then counts as part of the gap.
const SAVE_EVERY: Duration = Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
struct Window {
    seconds: f64,
    slice_seconds: f64,
    /// ppm·s in each slice, newest first. The newest is still filling, and the oldest is leaving.
    slices: VecDeque<f32>,
    /// The seconds of the newest slice that are filled.
    into_newest: f64,
    /// The seconds since the last gap or doubtful value.
    since_gap: f64,
}

impl Window {
    fn new(field: Field) -> Self {
        let (seconds, slice_seconds) =
            if field == Field::H2o2Mean8h { (28_800.0, 60.0) } else { (900.0, 5.0) };
        let slices = vec![0.0; (seconds / slice_seconds) as usize + 1].into();
        Self { seconds, slice_seconds, slices, into_newest: 0.0, since_gap: 0.0 }
    }

    fn advance(&mut self, seconds: f64, ppm: RatedValue) {
        self.since_gap = if ppm.trust == Trust::Good { self.since_gap + seconds } else { 0.0 };
        let mut left = seconds.min(2.0 * self.seconds);
        while left > 0.0 {
            let room = self.slice_seconds - self.into_newest;
            self.slices[0] += ppm.value * left.min(room) as f32;
            if left < room {
                self.into_newest += left;
            } else {
                self.slices.pop_back();
                self.slices.push_front(0.0);
                self.into_newest = 0.0;
            }
            left -= room;
        }
    }

    fn mean(&self) -> f64 {
        let oldest = self.slices.back().copied().unwrap_or_default();
        let gone = f64::from(oldest) * self.into_newest / self.slice_seconds;
        (self.slices.iter().copied().map(f64::from).sum::<f64>() - gone).max(0.0) / self.seconds
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Windows {
    /// The time at which the windows end.
    time: WallTime,
    time_suspect: bool,
    by_field: BTreeMap<Field, Window>,
}

impl Persistent for Windows {
    const PREFIX: &'static str = "means/";
}

const UNMEASURED: RatedValue = RatedValue { value: 0.0, trust: Trust::Doubtful };

pub struct Means {
    channel: Name,
    windows: Windows,
    /// The monotonic time at which the windows end.
    end: Duration,
    /// The ppm at that time.
    last: Option<RatedValue>,
    saved_at: Duration,
}

impl Means {
    /// `None` if no mean is wanted.
    pub fn new(channel: &Name, wanted: FieldSet, saved: &mut Saved, now: Stamp) -> Option<Self> {
        let wanted = wanted.intersection(FieldSet::MEANS);
        wanted.iter().next()?;
        let mut windows: Windows = saved.take(channel).unwrap_or_default();
        windows.by_field.retain(|&field, _| wanted.contains(field));
        // A clock that cannot be trusted must not push an exposure out of its window.
        let is_timed = !now.suspect && !windows.time_suspect;
        let away = if is_timed { now.wall.since(windows.time) } else { Duration::ZERO };
        for field in wanted.iter() {
            let window = windows.by_field.entry(field).or_insert_with(|| Window::new(field));
            window.advance(away.as_secs_f64(), UNMEASURED);
        }
        windows.time = now.wall;
        windows.time_suspect = now.suspect;
        let channel = channel.clone();
        Some(Self { channel, windows, end: now.mono, last: None, saved_at: now.mono })
    }

    /// Takes over the windows from before a reload, so that the reload makes no gap.
    pub fn inherit(&mut self, mut old: Self) {
        for (field, window) in &mut self.windows.by_field {
            if let Some(earlier) = old.windows.by_field.remove(field) {
                *window = earlier;
            }
        }
        self.end = old.end;
        self.last = old.last;
    }

    /// Takes a reading's ppm.
    pub fn observe(&mut self, ppm: Option<RatedValue>, at: Stamp, interval: Duration) {
        let step = at.mono.saturating_sub(self.end);
        let ppm = ppm.map(|ppm| RatedValue { value: ppm.value.max(0.0), ..ppm });
        let between = match (self.last.filter(|_| as_gap(step, interval).is_none()), ppm) {
            // One missing value is no gap yet, and the next poll may bridge it.
            (Some(_), None) => return,
            (Some(last), Some(ppm)) => RatedValue {
                value: (last.value + ppm.value) / 2.0,
                trust: Trust::of(last.trust == Trust::Good && ppm.trust == Trust::Good),
            },
            (None, _) => UNMEASURED,
        };
        for window in self.windows.by_field.values_mut() {
            window.advance(step.as_secs_f64(), between);
        }
        self.windows.time = at.wall;
        self.windows.time_suspect = at.suspect;
        self.end = at.mono.max(self.end);
        self.last = ppm;
    }

    pub fn fill_in(&self, values: &mut Values) {
        for (&field, window) in &self.windows.by_field {
            values.set(field, window.mean());
        }
    }

    /// Returns the means whose window has a gap.
    pub fn lower_bounds(&self) -> impl Iterator<Item = Field> + '_ {
        let windows = self.windows.by_field.iter();
        windows.filter(|(_, window)| window.since_gap < window.seconds).map(|(&field, _)| field)
    }

    pub fn save_if_due(&mut self, now: Stamp, effects: &mut Effects) {
        if now.mono >= self.saved_at + SAVE_EVERY {
            self.saved_at = now.mono;
            self.save(effects);
        }
    }

    pub fn save(&self, effects: &mut Effects) {
        effects.saves.push(Save::of(&self.channel, &self.windows));
    }
}

/// Forgets the means that no channel wants any more.
pub fn forget_orphaned(saved: &Saved, effects: &mut Effects) {
    for name in saved.names::<Windows>() {
        effects.saves.push(Save::forget::<Windows>(&name));
    }
}

#[cfg(test)]
mod tests {
    use crate::engine::test_rig::{Rig, assert_near};
    use crate::model::Field::{H2o2Mean8h, H2o2Mean15min};

    const BOTH: &str = "publish = ['h2o2_15min_ppm', 'h2o2_8h_ppm']\n";

    fn expose(rig: &mut Rig, ppm: f64, minutes: u32) {
        (0..60 * minutes).for_each(|_| rig.poll(25.0, 30.0, ppm));
    }

    /// OSHA's example, 29 CFR 1910.1000(d)(1)(ii).
    #[test]
    fn the_eight_hour_mean_is_oshas_across_a_restart_and_a_reload() {
        let mut rig = Rig::new(BOTH);
        expose(&mut rig, 150.0, 120);
        expose(&mut rig, 75.0, 60);
        rig.step(|engine, _, effects| engine.stop(effects));
        rig.restart(0);
        expose(&mut rig, 75.0, 60);
        rig.reload(&format!("{BOTH}label = 'other'"));
        expose(&mut rig, 50.0, 240);
        assert_near(rig.value(H2o2Mean8h), 81.25, 0.01);
        assert_near(rig.value(H2o2Mean15min), 50.0, 0.001);
        let faults = rig.reading.as_ref().unwrap().fault_summary();
        assert!(faults.starts_with("h2o2_8h_ppm: a lower bound") && !faults.contains("15min"));
        expose(&mut rig, 50.0, 120);
        assert_near(rig.value(H2o2Mean8h), 56.25, 0.01);
    }

    #[test]
    fn a_mean_with_a_gap_raises_its_alarm_but_does_not_clear_it() {
        let mut rig = Rig::new("[alarm.stel]\nquantity = 'h2o2_15min_ppm'\nabove = 2");
        expose(&mut rig, 9.0, 3);
        assert!(!rig.alarm("stel").active);
        expose(&mut rig, 9.0, 1);
        assert!(rig.alarm("stel").active);
        expose(&mut rig, f64::NAN, 14);
        expose(&mut rig, 0.0, 14);
        assert!(rig.alarm("stel").active);
        expose(&mut rig, 0.0, 2);
        assert!(!rig.alarm("stel").active);
    }

    #[test]
    fn time_spent_stopped_leaves_the_window_unless_the_clock_cannot_tell_it() {
        for (seconds, expected) in [(600, 10.0), (-86_400, 30.0)] {
            let mut rig = Rig::new(BOTH);
            expose(&mut rig, 30.0, 20);
            rig.step(|engine, _, effects| engine.stop(effects));
            rig.restart(seconds);
            rig.poll(25.0, 30.0, 0.0);
            assert_near(rig.value(H2o2Mean15min), expected, 0.05);
        }
    }
}
