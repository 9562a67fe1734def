//! Draws the probes of a simulated chamber: which one is really at each unit, and which checks the
//! site asks for.
//!
//! Each unit has three probes on the shelf. It starts with the first, and each swap brings another.

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;

use super::Millis;
use super::faults::{Episode, EpisodeKind, FaultTarget};
use super::site::{Site, pick};

/// The site's correction takes 400 ppm as 500, because its own probe reads this share of the truth.
pub const CORRECTED_GAIN: f64 = 0.8;
/// A year and a day, less half an hour. The run begins on 2026-01-02 at 00:00.
const CALIBRATION_INTERVAL_S: u64 = 366 * 86_400 - 1800;
const CLIPPING_PPM: f32 = 10.0;

/// A calibration date as a probe spells it, and the day that it means.
#[derive(Debug, Clone, Copy)]
pub struct TrueDate {
    pub text: &'static str,
    pub day: Option<&'static str>,
    pub is_valid: bool,
}

const fn date(text: &'static str, day: Option<&'static str>, is_valid: bool) -> TrueDate {
    TrueDate { text, day, is_valid }
}

const VALID_DATES: [TrueDate; 2] =
    [date("2025-11-03", Some("2025-11-03"), true), date("20251103", Some("2025-11-03"), true)];
const DOUBTFUL_DATES: [TrueDate; 5] = [
    date("20200101", Some("2020-01-01"), false),
    // It expired half an hour before the run, so a clock that steps back an hour must not revive it.
    date("2025-01-01", Some("2025-01-01"), false),
    date("2031-01-01", None, false),
    date("", None, false),
    date("n/a", None, false),
];

#[derive(Debug, Clone)]
pub struct TrueProbe {
    pub serial_number: String,
    pub date: TrueDate,
    /// The unit's correction belongs to this probe.
    pub owns_correction: bool,
    /// It reads 0 under this many ppm.
    pub clipping_ppm: f32,
}

/// A time for which a unit has one probe.
#[derive(Debug, Clone)]
pub struct Stay {
    pub times: Range<Millis>,
    pub probe: TrueProbe,
    /// No outage came before it, so only a later question can reveal it.
    pub is_unannounced: bool,
}

/// How the gateway can know which probe a unit has.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Identification {
    Told,
    /// The probe cannot tell. A technician enters each certificate, and declares each swap.
    Declared,
    Never,
}

#[derive(Debug)]
pub struct UnitProbes {
    pub unit: usize,
    pub identification: Identification,
    pub has_interval: bool,
    pub has_correction: bool,
    /// The config names the correction's probe.
    names_owner: bool,
    pub stays: Vec<Stay>,
}

#[derive(Debug, Default)]
pub struct Probes {
    pub units: Vec<UnitProbes>,
    /// The site has a table `[alarm.probe_settings]`, so a probe must tell its settings.
    pub requires_settings: bool,
}

impl Probes {
    pub fn draw(site: &Site, episodes: &[Episode], random: &mut Rng) -> Self {
        let has_modbus = site.channels.iter().any(|it| !site.wiring_of(it.probe).is_text());
        let requires_settings = has_modbus && random.bool();
        let draw = |unit| UnitProbes::draw(site, unit, episodes, requires_settings, random);
        Self {
            units: site.channels.iter().map(|it| it.probe).map(draw).collect(),
            requires_settings,
        }
    }

    pub fn of(&self, unit: usize) -> Option<&UnitProbes> {
        self.units.iter().find(|it| it.unit == unit)
    }
}

impl UnitProbes {
    fn draw(
        site: &Site,
        unit: usize,
        episodes: &[Episode],
        requires_settings: bool,
        random: &mut Rng,
    ) -> Self {
        use Identification::*;
        let is_text = site.wiring_of(unit).is_text();
        let mut swaps: Vec<_> = episodes
            .iter()
            .filter(|it| it.target == FaultTarget::Unit(unit) && it.kind.is_swap())
            .collect();
        swaps.sort_by_key(|swap| swap.from);
        let has_quick_swap = swaps.iter().any(|it| it.kind == EpisodeKind::QuickSwap);
        let identification = match is_text || (!has_quick_swap && random.u8(..4) == 0) {
            true => pick(random, &[Declared, Declared, Declared, Never]),
            false => Told,
        };
        let is_checked = identification != Never || random.u8(..3) == 0;
        // Until a quick swap is noticed, nobody could know that the correction is wrong.
        let has_correction = is_checked && !has_quick_swap && random.u8(..3) == 0;
        let probe = |number: usize| TrueProbe {
            serial_number: format!("K{unit}{number}"),
            date: match random.u8(..if number == 0 { 12 } else { 3 }) {
                0 => pick(random, &DOUBTFUL_DATES),
                _ => pick(random, &VALID_DATES),
            },
            owns_correction: has_correction && number == 0,
            clipping_ppm: match requires_settings
                && !is_text
                && !has_quick_swap
                && random.u8(..8) == 0
            {
                true => CLIPPING_PPM,
                false => 0.0,
            },
        };
        let shelf: Vec<_> = (0..3).map(probe).collect();
        let mut number = 0;
        let mut stays =
            vec![Stay { times: 0..Millis::MAX, probe: shelf[0].clone(), is_unannounced: false }];
        for swap in &swaps {
            number = (number + random.usize(1..3)) % 3;
            stays.last_mut().unwrap().times.end = swap.from;
            let is_unannounced = swap.kind == EpisodeKind::QuickSwap;
            stays.push(Stay {
                times: swap.from..Millis::MAX,
                probe: shelf[number].clone(),
                is_unannounced,
            });
        }
        // Without `calibration_serial`, the correction goes to the first probe that the gateway knows.
        let knows_first = identification != Never
            && episodes.iter().all(|it| it.from > 2 * site.slowest() + 3000);
        let names_owner = !knows_first || random.bool();
        Self {
            unit,
            identification,
            has_interval: is_checked && random.bool(),
            has_correction,
            names_owner,
            stays,
        }
    }

    pub fn at(&self, time: Millis) -> &TrueProbe {
        &self.stays.iter().find(|stay| stay.times.contains(&time)).unwrap().probe
    }

    /// Whether the site's checks must doubt this probe.
    pub fn is_unfit(&self, probe: &TrueProbe) -> bool {
        let is_unknown = self.identification == Identification::Never;
        (self.has_interval && (is_unknown || !probe.date.is_valid))
            || (self.has_correction && (is_unknown || !probe.owns_correction))
    }

    /// Writes the device's keys that ask for checks.
    pub fn write_checks(&self, text: &mut String) {
        if self.has_interval {
            writeln!(text, "calibration_interval = '{CALIBRATION_INTERVAL_S}s'").unwrap();
        }
        if self.has_correction && self.names_owner {
            writeln!(text, "calibration_serial = '{}'", self.stays[0].probe.serial_number).unwrap();
        }
    }
}
