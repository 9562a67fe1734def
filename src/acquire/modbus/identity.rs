//! What a probe says about itself.

use super::Modbus;
use crate::acquire::{Failure, Identity};
use crate::model::ProbeInfo;

/// Asks a probe about itself. It stops at the first silence, which is returned with what it has.
pub async fn identify(
    identity: &Identity,
    unit: u8,
    modbus: &mut Modbus,
) -> (ProbeInfo, Option<Failure>) {
    let mut probe = ProbeInfo::default();
    if let Some((point, register)) =
        identity.vitality.as_ref().and_then(|point| Some((point, point.register()?)))
    {
        let words = modbus.read(unit, register.span).await.ok();
        probe.vitality_pct = words
            .and_then(|words| point.decode(register, &words).ok())
            .map(|value| value.number as f32);
    }
    let mut silence = None;
    for (id, text) in [
        (identity.serial_number, &mut probe.serial_number),
        (identity.calibration_date, &mut probe.calibration_date),
        (identity.product, &mut probe.product),
    ] {
        let Some(id) = id.filter(|_| silence.is_none()) else { continue };
        match modbus.object(unit, id).await {
            Ok(answer) => *text = answer,
            Err(failure) => silence = Some(failure).filter(|failure| !failure.is_refusal()),
        }
    }
    (probe, silence)
}
