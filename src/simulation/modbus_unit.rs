//! A stand-in Modbus unit for the simulation, over RTU, ASCII or TCP.
//!
//! It answers reads of holding registers and questions about its probe, and injects the faults of
//! those. It shares no code with the product's framing, so a mistake there cannot cancel itself out.

use super::faults::{EpisodeKind, FaultTarget};
use super::probes::Identification;
use super::site::{
    CLIPPING_ADDRESS, DATE_OBJECT, GIVEN_TEMPERATURE_ADDRESS, NO_VALUE, PURGING, PointRole,
    SERIAL_NUMBER_OBJECT, STATUS_ADDRESS, VITALITY_ADDRESS, Wiring,
};
use super::unit_response::UnitResponse;
use super::world::{World, elapsed};

fn frame(wiring: Wiring, number: [u8; 2], message: &[u8]) -> Vec<u8> {
    match wiring {
        Wiring::Tcp => [&number[..], &[0, 0, 0, message.len() as u8], message].concat(),
        Wiring::Ascii => {
            let sum = message.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
            format!(":{}{:02X}\r\n", hex::encode_upper(message), sum.wrapping_neg()).into_bytes()
        }
        _ => {
            const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
            [message, &CRC.checksum(message).to_le_bytes()].concat()
        }
    }
}

/// `unit_with` finds the site's unit that has a Modbus unit id on this bus.
pub fn respond(
    world: &World,
    wiring: Wiring,
    request: &[u8],
    unit_with: impl Fn(u8) -> usize,
) -> UnitResponse {
    let message = match wiring {
        Wiring::Tcp => request[6..].to_vec(),
        Wiring::Ascii => hex::decode(request[1..].trim_ascii()).unwrap(),
        _ => request.to_vec(),
    };
    let id = message[0];
    let function = message[1];
    let unit = unit_with(message[0]);
    let framed = |pdu: &[u8]| Some(frame(wiring, [request[0], request[1]], &[&[id], pdu].concat()));
    let refusal = |code| framed(&[function | 0x80, code]);
    let mut response = UnitResponse {
        unit,
        reply: None,
        hangs_up: false,
        exception: refusal(1 + world.below(11) as u8),
    };
    let strikes = |kind| world.strikes(FaultTarget::Unit(unit), kind);
    let probes = world.probes.of(unit);
    if function != 3 {
        let Some(own) = probes.filter(|it| it.identification == Identification::Told) else {
            return UnitResponse { reply: refusal(1), ..response };
        };
        let object = message[4];
        let probe = own.at(elapsed());
        let text = match object {
            SERIAL_NUMBER_OBJECT | DATE_OBJECT if strikes(EpisodeKind::GarbledAnswer) => {
                format!("2025-{}", world.below(1 << 40))
            }
            SERIAL_NUMBER_OBJECT => probe.serial_number.clone(),
            DATE_OBJECT => probe.date.text.into(),
            _ => "HPP272".into(),
        };
        let pdu =
            [&[0x2B, 0x0E, 4, 0x83, 0, 0, 1, object, text.len() as u8], text.as_bytes()].concat();
        return UnitResponse {
            reply: framed(&pdu).filter(|_| !strikes(EpisodeKind::LostAnswer)),
            ..response
        };
    }
    let [first, count] = [2, 4].map(|at| u16::from_be_bytes([message[at], message[at + 1]]));
    let mut data = Vec::new();
    match first {
        STATUS_ADDRESS => {
            let status = if strikes(EpisodeKind::Purge) { PURGING } else { 0 };
            data.extend(status.to_be_bytes());
        }
        VITALITY_ADDRESS => data.extend(97f32.to_be_bytes()),
        GIVEN_TEMPERATURE_ADDRESS | CLIPPING_ADDRESS if strikes(EpisodeKind::LostAnswer) => {
            return response;
        }
        GIVEN_TEMPERATURE_ADDRESS => {
            data.extend(u16::from(strikes(EpisodeKind::GivenTemperature)).to_be_bytes())
        }
        CLIPPING_ADDRESS => data.extend(probes.unwrap().at(elapsed()).clipping_ppm.to_be_bytes()),
        _ => {}
    }
    for point in world
        .site
        .points_of(unit)
        .filter(|&point| (first..first + count).contains(&world.site.points[point].address))
    {
        let is_of_register = |kind| {
            matches!(
                kind,
                EpisodeKind::SilentRegister
                    | EpisodeKind::RefusedRegister(_)
                    | EpisodeKind::RegisterHangsUp
            )
        };
        match world.strike(FaultTarget::Point(point), is_of_register).map(|episode| episode.kind) {
            Some(EpisodeKind::RefusedRegister(code)) => {
                return UnitResponse { reply: refusal(code), ..response };
            }
            Some(kind) => {
                return UnitResponse { hangs_up: kind == EpisodeKind::RegisterHangsUp, ..response };
            }
            None => data.extend(encode(world, point)),
        }
    }
    assert_eq!(data.len(), 2 * usize::from(count), "a read crosses a hole");
    response.reply = framed(&[&[3, data.len() as u8], &data[..]].concat());
    response
}

fn encode(world: &World, index: usize) -> Vec<u8> {
    let point = &world.site.points[index];
    let value = world.sensor_value(index);
    match point.role {
        _ if point.is_float => value.to_be_bytes().into(),
        _ if value.is_nan() => NO_VALUE.to_be_bytes().into(),
        PointRole::Window => ((value * 100.0).round() as u16).to_be_bytes().into(),
        _ => (value as u16).to_be_bytes().into(),
    }
}

/// A reply that the gateway did not ask for. Its value is plausible for every point, so only the
/// guards of the bus can reject it.
pub fn foreign_reply(world: &World, unit: usize) -> Vec<u8> {
    let bus = world.site.units[unit].bus;
    let id = world.site.units[unit].id;
    let float = (55.5 + world.below(2) as f32 * world.below(1000) as f32 / 1e3).to_be_bytes();
    let data = world.pick(&[&float[..], &float[..], &[0x0C, 0x01]]);
    frame(world.site.buses[bus].wiring, [0, 0], &[&[id, 3, data.len() as u8], data].concat())
}
