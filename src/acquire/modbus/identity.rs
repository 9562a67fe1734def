//! What a probe says about itself.

use super::{Modbus, Station};
use crate::acquire::{Failure, Identity, Point};
use crate::core::Pressure;
use crate::model::ProbeInfo;

/// Asks a probe about itself. It stops at the first object that meets silence, which is returned
/// with what it has.
pub async fn identify(
    identity: &Identity,
    station: Station,
    modbus: &mut Modbus,
) -> (ProbeInfo, Option<Failure>) {
    let vitality = number(&identity.vitality, station, modbus).await;
    let mut probe = ProbeInfo {
        vitality_pct: vitality.ok().flatten(),
        pressure_hpa: pressure(identity, station, modbus).await.ok().flatten(),
        ..ProbeInfo::default()
    };
    let mut silence = None;
    for (id, text) in [
        (identity.serial_number, &mut probe.serial_number),
        (identity.calibration_date, &mut probe.calibration_date),
        (identity.product, &mut probe.product),
    ] {
        let Some(id) = id.filter(|_| silence.is_none()) else { continue };
        match modbus.object(station, id).await {
            Ok(answer) => *text = answer,
            Err(failure) if failure.is_refusal() => {}
            Err(failure) => silence = Some(failure),
        }
    }
    (probe, silence)
}

async fn pressure(
    identity: &Identity,
    station: Station,
    modbus: &mut Modbus,
) -> Result<Option<f32>, Failure> {
    let Some(set) = number(&identity.pressure, station, modbus).await? else { return Ok(None) };
    let is_off = number(&identity.pressure_in_use, station, modbus).await? == Some(0.0);
    Ok(Some(if is_off { Pressure::STANDARD.hectopascals() as f32 } else { set }))
}

/// `None` if the probe has no such value.
async fn number(
    point: &Option<Point>,
    station: Station,
    modbus: &mut Modbus,
) -> Result<Option<f32>, Failure> {
    let Some((point, register)) = point.as_ref().and_then(|point| Some((point, point.register()?)))
    else {
        return Ok(None);
    };
    match modbus.read(station, register.span).await {
        Ok(words) => Ok(point.decode(register, &words).ok().map(|value| value.number as f32)),
        Err(failure) if failure.is_refusal() => Ok(None),
        Err(failure) => Err(failure),
    }
}
