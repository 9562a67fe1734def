//! A stand-in text instrument, in Vaisala's form with a state letter.

use super::faults::{Kind, Place};
use super::site::Role;
use super::unit_response::Answer;
use super::world::World;

pub fn speak(world: &World, unit: usize) -> Answer {
    let mut line =
        String::from(if world.strikes(Place::Unit(unit), Kind::Purge) { "H 0" } else { "N 0" });
    for index in world.site.points_of(unit) {
        let (point, value) = (&world.site.points[index], world.sense(index));
        let number = if value.is_nan() { "****".into() } else { value.to_string() };
        let unit = match point.role {
            Role::Temperature => "'C",
            Role::Rh => "%RH",
            _ => "ppm",
        };
        line += &format!(" {}= {number} {unit}", point.name);
    }
    Answer { unit, reply: Some((line + "\r\n").into_bytes()), hangs_up: false, exception: None }
}
