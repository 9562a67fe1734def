//! Applies the checks on a channel's probes to its inputs.
//!
//! This is the one place where a check on a probe turns into doubt. It gives an input a caveat. The
//! reading's quality, the alarms and the cycle then all take their trust from that input, and the
//! outputs take theirs from the reading. The same step finds the causes of the probes' alarms.

use super::input_state::InputState;
use super::inputs::{ChannelInputs, ChannelValues};
use crate::core::unit::{Dimension, Unit};
use crate::engine::alarm::Annunciator;
use crate::engine::derive::at_clipping_limit;
use crate::engine::probes::{Check, ProbeState, Probes};
use crate::engine::{Input, Limit, PointRef, ProbeFault, Quantity, Role, Rule};
use crate::model::{Caveat, Condition, Field, FieldSet, Keyword, Measurand, Stamp};

/// What is known about the cause of each `ProbeFault` at one channel.
#[derive(Debug, Clone)]
pub struct ProbeConditions([Condition; ProbeFault::ALL.len()]);

impl Default for ProbeConditions {
    fn default() -> Self {
        Self([const { Condition::Absent }; ProbeFault::ALL.len()])
    }
}

impl ProbeConditions {
    pub fn get(&self, fault: ProbeFault) -> &Condition {
        &self.0[fault as usize]
    }

    pub fn add(&mut self, fault: ProbeFault, condition: Condition) {
        let own = &mut self.0[fault as usize];
        *own = std::mem::take(own).or(condition);
    }
}

/// The checks on one input.
struct InputChecker<'a> {
    input: &'a mut InputState,
    probe: &'a ProbeState,
    conditions: &'a mut ProbeConditions,
}

/// Sets each input's caveat anew, from all checks that do not depend on the values.
pub fn apply(
    inputs: &mut ChannelInputs,
    rules: &[Rule],
    probes: &Probes,
    now: Stamp,
) -> ProbeConditions {
    let rule = |quantity| rules.iter().find(|rule| rule.quantity == quantity);
    let pressure_rule = rule(Quantity::ProbePressure);
    let settings_rule = rule(Quantity::Probe(ProbeFault::Settings));
    let mut conditions = ProbeConditions::default();
    for input in inputs.iter_mut().filter(|input| input.binding.role != Role::Signal) {
        input.clear_probe_caveat();
        let Some(probe) = input.binding.point().and_then(|it| probes.state(&it.device)) else {
            continue;
        };
        let mut checker = InputChecker { input, probe, conditions: &mut conditions };
        checker.check_calibration(now);
        checker.check_correction();
        if let Some(rule) = settings_rule {
            checker.check_settings(rule);
        }
        if let Some(rule) = pressure_rule.filter(|rule| rule.is_configured) {
            checker.require_pressure(rule);
        }
    }
    conditions
}

/// Adds the caveats of the two alarms that compare a probe with the channel. They are judged before
/// this, so that their own caveats do not keep them from clearing.
pub fn apply_comparisons(inputs: &mut ChannelInputs, alarms: &Annunciator) {
    for (quantity, caveat) in [
        (Quantity::ProbePressure, Caveat::ProbePressure),
        (Quantity::ProbeDrift, Caveat::ProbeDrift),
    ] {
        if alarms.has_cause(&quantity) {
            for input in inputs.iter_mut().filter(|it| it.binding.role == Role::Input(Input::H2o2))
            {
                input.add_probe_caveat(caveat);
            }
        }
    }
}

/// Notes if the ppm is under the probe's clipping limit, and if that limit keeps an alarm from rising.
pub fn apply_clipping(
    inputs: &ChannelInputs,
    computed: &mut ChannelValues,
    rules: &[Rule],
    probes: &Probes,
    conditions: &mut ProbeConditions,
) -> Option<()> {
    let point = inputs.get(Input::H2o2)?.binding.point()?;
    let own = probes.state(&point.device)?.clipping_ppm?;
    // The probe clips its own value, before any correction.
    let correction = point.correction.filter(|_| point.unit == Some(Unit::PPM));
    let limit = correction.map_or(own, |it| own.max(it.apply(own.into()) as f32));
    let values = &computed.believed.values;
    computed.clipped_under = values.get(Field::H2o2Ppm).filter(|&ppm| ppm < limit).map(|_| limit);
    let at_limit = at_clipping_limit(&values.only(FieldSet::ALL.without(FieldSet::MEANS)), limit);
    for rule in rules {
        if let (Quantity::Field(field), Some(Limit::Above(above))) = (&rule.quantity, rule.limit)
            && Measurand::Field(*field).is_peroxide()
            && at_limit.get(*field).is_some_and(|hidden| hidden > above)
        {
            let message = format!(
                "{} shows nothing under its clipping limit of {own} ppm, so the alarm {} would come late; lower that limit in the probe",
                point.device, rule.name
            );
            conditions.add(ProbeFault::Settings, Condition::Present(message));
        }
    }
    Some(())
}

impl InputChecker<'_> {
    /// Takes the answer of the check that `fault` stands for. If it has failed, the input gets `caveat`.
    fn take(&mut self, check: Check, fault: ProbeFault, caveat: Caveat) {
        match check {
            Check::Passed => {}
            Check::Failed(message) => {
                self.input.add_probe_caveat(caveat);
                self.conditions.add(fault, Condition::Present(message));
            }
            Check::CannotTell(message) => {
                self.conditions.add(fault, Condition::Unknown);
                self.cannot_tell(message);
            }
        }
    }

    fn cannot_tell(&mut self, message: String) {
        self.input.add_probe_caveat(Caveat::ProbeUnverified);
        // A probe that is away has `input_fault`, and one that is back is about to be asked.
        let condition =
            if self.probe.is_asked { Condition::Present(message) } else { Condition::Unknown };
        self.conditions.add(ProbeFault::Unverified, condition);
    }

    fn check_calibration(&mut self, now: Stamp) {
        if let Check::CannotTell(message) = self.probe.identity() {
            self.cannot_tell(message);
        }
        let check = self.probe.calibration(now);
        let due_soon = match check {
            Check::Passed => {
                self.probe.due_soon(now.wall).map_or(Condition::Absent, Condition::Present)
            }
            Check::Failed(_) => Condition::Absent,
            Check::CannotTell(_) => Condition::Unknown,
        };
        self.conditions.add(ProbeFault::CalibrationDue, due_soon);
        let is_expired = matches!(check, Check::Failed(_));
        self.take(check, ProbeFault::CalibrationExpired, Caveat::CalibrationExpired);
        let flagged = match self.input.is_flagged_expired() {
            Some(true) if !is_expired => {
                Condition::Present(format!("{} is due for calibration", self.device()))
            }
            Some(_) => return,
            None => Condition::Unknown,
        };
        self.conditions.add(ProbeFault::CalibrationExpired, flagged);
    }

    fn device(&self) -> &str {
        self.input.binding.point().map_or("", |point| &point.device)
    }

    fn check_correction(&mut self) {
        let Some(point) = self.input.binding.point() else { return };
        self.take(
            self.probe.correction(&point.point),
            ProbeFault::CorrectionMismatch,
            Caveat::CorrectionMismatch,
        );
    }

    fn check_settings(&mut self, rule: &Rule) {
        let ProbeState { info, settings, .. } = self.probe;
        let binding = &self.input.binding;
        let is_peroxide = binding.role == Role::Input(Input::H2o2);
        let needs_temperature = settings.tells.given_temperature
            && binding.point().is_some_and(|point| rests_on_temperature(binding.role, point));
        let is_untold = (needs_temperature && info.uses_given_temperature.is_none())
            || (is_peroxide && settings.tells.clipping_limit && info.clipping_ppm.is_none());
        let check = if needs_temperature && self.probe.uses_given_temperature {
            Check::Failed(format!(
                "{} uses a given temperature in place of its own sensor's, which falsifies RH and RS; turn that off in the probe",
                self.device()
            ))
        } else if is_untold && rule.is_configured {
            Check::CannotTell(self.untold("its settings", rule))
        } else {
            if is_untold && !self.probe.has_told_settings {
                self.conditions.add(ProbeFault::Settings, Condition::Unknown);
            }
            Check::Passed
        };
        self.take(check, ProbeFault::Settings, Caveat::GivenTemperature);
    }

    fn require_pressure(&mut self, rule: &Rule) {
        if self.input.binding.role == Role::Input(Input::H2o2)
            && self.probe.info.pressure_hpa.is_none()
        {
            self.cannot_tell(self.untold("the pressure that it assumes", rule));
        }
    }

    fn untold(&self, what: &str, rule: &Rule) -> String {
        format!(
            "{} has not told {what}, which [alarm.{}] asks for; check the probe, or leave this channel out of that table",
            self.device(),
            rule.name
        )
    }
}

/// Whether the probe works this value out from the temperature that it uses. Its ppm do not depend
/// on that, and nor does a temperature point under another name.
fn rests_on_temperature(role: Role, point: &PointRef) -> bool {
    matches!(role, Role::Input(Input::Rh | Input::Rs))
        || ["temperature", "rh", "rs"].contains(&&*point.point)
        || point.unit.is_some_and(|unit| unit.dimension() == Dimension::Concentration)
}
