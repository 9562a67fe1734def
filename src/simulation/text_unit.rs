//! A stand-in text instrument for the simulation.
//!
//! It prints a line in Vaisala's form, such as `N 0 rh= 25.01 %RH`. The first letter is its state,
//! which is `H` during a purge and otherwise `N`.

use super::faults::{EpisodeKind, FaultTarget};
use super::site::PointRole;
use super::unit_response::UnitResponse;
use super::world::World;

pub fn measurement_line(world: &World, unit: usize) -> UnitResponse {
    let mut line = String::from(if world.strikes(FaultTarget::Unit(unit), EpisodeKind::Purge) {
        "H 0"
    } else {
        "N 0"
    });
    for index in world.site.points_of(unit) {
        let point = &world.site.points[index];
        let value = world.sensor_value(index);
        let number = if value.is_nan() { "****".into() } else { value.to_string() };
        let unit = match point.role {
            PointRole::Temperature => "'C",
            PointRole::Rh => "%RH",
            _ => "ppm",
        };
        line += &format!(" {}= {number} {unit}", point.name);
    }
    UnitResponse {
        unit,
        reply: Some((line + "\r\n").into_bytes()),
        hangs_up: false,
        exception: None,
    }
}
