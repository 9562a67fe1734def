//! Adds to an alarm's status the quantity that it watches, its unit, and advice for the operator.
//!
//! The advice of every built-in rule is written here. A rule's own `advice` replaces it.

use super::rule::{ProbeFault, Quantity, Rule};
use crate::model::{AlarmState, AlarmStatus, GatewayFault, Keyword, Name};

/// Sets the quantity, the unit and the advice to suit the alarm's state and place.
pub fn annotate(status: &mut AlarmStatus, rule: &Rule) {
    let (quantity, unit) = match &rule.quantity {
        Quantity::Field(field) => (Some(field.name()), Some(field.unit())),
        Quantity::Extra(name) => (Some(&**name), None),
        Quantity::ProbeDrift => (Some("difference from the probe's own RS"), Some("%RS")),
        Quantity::ProbePressure => (Some("difference in pressure"), Some("%")),
        Quantity::Vitality => (Some("vitality"), Some("%")),
        _ => (None, None),
    };
    status.unit = unit.filter(|_| status.value.is_some()).map(Name::from);
    if status.state == AlarmState::Normal {
        status.quantity = None;
        status.place = None;
        status.advice = None;
        return;
    }
    status.quantity = quantity.map(Name::from);
    let own = rule.advice.as_deref().map(String::from);
    status.advice = own.or_else(|| built_in(rule, status.place.as_deref()));
}

fn built_in(rule: &Rule, place: Option<&str>) -> Option<String> {
    let warm = place.map_or("the chamber".into(), |place| format!("the {place}"));
    let advice = match (&rule.quantity, &*rule.name) {
        (Quantity::Field(_), "saturation") => {
            return Some(format!("Vapour is condensing. Stop the injection, or warm {warm}."));
        }
        (Quantity::Field(_), "near_saturation" | "saturation_forecast") => {
            return Some(format!("Slow the injection, or warm {warm}."));
        }
        (Quantity::Field(_) | Quantity::Extra(_), _) => return None,
        (Quantity::InputFault, _) => "Do not rely on these values. Check the sensor and its cable.",
        (Quantity::Vitality, _) => "Plan to replace the H₂O₂ sensor.",
        (Quantity::Probe(fault), _) => for_probe(*fault),
        (Quantity::ProbeDrift, _) => "Check the channel's pressure, and the probe's calibration.",
        (Quantity::ProbePressure, _) => "Have a technician correct the pressure.",
        (Quantity::CycleCannotPass, _) => "Consider aborting the cycle, and running it again.",
        (Quantity::LotMissing, _) => "Enter the lot as a note.",
        (Quantity::Gateway(fault), _) => for_gateway(*fault),
    };
    Some(advice.into())
}

fn for_probe(fault: ProbeFault) -> &'static str {
    match fault {
        ProbeFault::CalibrationExpired => "Have the probe calibrated, or swap it.",
        ProbeFault::CalibrationDue => "Plan the calibration. No cycle passes after that date.",
        ProbeFault::Unverified | ProbeFault::CorrectionMismatch => {
            "No cycle passes on this probe until then. Call a technician."
        }
        ProbeFault::Settings => "Do not rely on these values. Call a technician.",
    }
}

/// Returns advice for the operator. The alarm's message has the cause and the technician's remedy.
fn for_gateway(fault: GatewayFault) -> &'static str {
    use GatewayFault::*;
    match fault {
        StoreFault | StoreFull | StoreDamaged => {
            "The record may have a hole. Call a technician, and tell the quality engineer."
        }
        ClockUnset => "Have the clock set before the next cycle.",
        MqttRefused | MqttLimited | MqttUnreachable | SparkplugFault => {
            "Alarms may not reach other screens. Watch this one, and call a technician."
        }
        InfluxRefused | InfluxRejected | InfluxUnreachable => {
            "Dashboards may lack data. Call a technician."
        }
        Overloaded => "Values and alarms may come late. Call a technician.",
        WebFault => "The page cannot be reached. Call a technician.",
        ConfigUnexplained => "Limits may have changed. Tell the quality engineer.",
        ReportDirFault => "Reports are not being filed. Call a technician.",
        ModbusServerFault => "The PLC gets no values. Call a technician.",
    }
}
