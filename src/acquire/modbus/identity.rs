//! Reads what a probe says about itself: its product name, serial number, calibration date, vitality
//! and pressure setting.

use super::master::Master;
use super::request::Station;
use super::settings::IdentityLocations;
use crate::acquire::{Failure, Point};
use crate::core::Pressure;
use crate::model::ProbeInfo;

/// Asks a probe about itself. It stops at the first object that meets silence, which is returned
/// with what it has.
pub async fn identify(
    identity: &IdentityLocations,
    station: Station,
    master: &mut Master,
) -> (ProbeInfo, Option<Failure>) {
    let vitality = number(&identity.vitality, station, master).await;
    let mut probe = ProbeInfo {
        vitality_pct: vitality.ok().flatten(),
        pressure_hpa: pressure(identity, station, master).await.ok().flatten(),
        ..ProbeInfo::default()
    };
    let mut silence = None;
    for (id, text) in [
        (identity.serial_number, &mut probe.serial_number),
        (identity.calibration_date, &mut probe.calibration_date),
        (identity.product, &mut probe.product),
    ] {
        let Some(id) = id.filter(|_| silence.is_none()) else { continue };
        match master.object(station, id).await {
            Ok(answer) => *text = answer,
            Err(failure) if failure.is_refusal() => {}
            Err(failure) => silence = Some(failure),
        }
    }
    (probe, silence)
}

async fn pressure(
    identity: &IdentityLocations,
    station: Station,
    master: &mut Master,
) -> Result<Option<f32>, Failure> {
    let Some(set) = number(&identity.pressure, station, master).await? else { return Ok(None) };
    let is_off = number(&identity.pressure_in_use, station, master).await? == Some(0.0);
    Ok(Some(if is_off { Pressure::STANDARD.hectopascals() as f32 } else { set }))
}

/// `None` if the probe has no such value.
async fn number(
    point: &Option<Point>,
    station: Station,
    master: &mut Master,
) -> Result<Option<f32>, Failure> {
    let Some((point, register)) = point.as_ref().and_then(|point| Some((point, point.register()?)))
    else {
        return Ok(None);
    };
    match master.read(station, register.span).await {
        Ok(words) => Ok(point.decode(register, &words).ok().map(|value| value.number as f32)),
        Err(failure) if failure.is_refusal() => Ok(None),
        Err(failure) => Err(failure),
    }
}
