//! Checks what the gateway gave against the probes that were really there. It knows only what
//! docs/probes.md states.
//!
//! - No reading is good, and no cycle passes, on a probe that the site's checks must doubt.
//! - No cycle passes if the way of measuring changed in it.
//! - No cycle's record names a probe that was not there, and a pass names each checked probe that was.

use std::ops::Range;

use super::faults::{Episode, EpisodeKind, FaultTarget};
use super::gateway::{GatewayHistory, ReportedCycle};
use super::probes::{Identification, Stay, UnitProbes};
use super::world::World;
use super::{CheckResult, Millis, ensure};
use crate::model::{Quality, Verdict};

/// A probe is asked about itself at least every minute.
const ASKED_WITHIN: Millis = 62_000;

fn shared_time(a: &Range<Millis>, b: &Range<Millis>) -> Millis {
    a.end.min(b.end).saturating_sub(a.start.max(b.start))
}

/// Returns the time by which the gateway must know of a change at `time` that takes `usual` to notice.
/// Other faults can put that off until the gateway has recovered from them.
fn known_by(world: &World, unit: usize, time: Millis, usual: Millis) -> Millis {
    let mut known = time + usual;
    let mut faults: Vec<_> = world.episodes.iter().filter(|it| it.can_delay_answers()).collect();
    faults.sort_by_key(|it| it.from);
    for fault in faults.into_iter().filter(|it| world.site.is_on_bus_of(it.target, unit)) {
        let recovered = fault.recovered_at(&world.site);
        if fault.from < known && time < recovered {
            known = known.max(recovered + usual);
        }
    }
    known
}

/// Returns the time from which the gateway must know that the probe before this one has gone.
fn noticed_at(world: &World, unit: usize, stay: &Stay) -> Millis {
    match stay.times.start {
        0 => 0,
        from if stay.is_unannounced => known_by(world, unit, from, ASKED_WITHIN),
        from => known_by(world, unit, from, world.site.outage_time(unit)),
    }
}

/// The times at which the gateway must doubt this unit's values, each with the reason.
fn doubts(world: &World, own: &UnitProbes) -> Vec<(Range<Millis>, String)> {
    let unit = own.unit;
    let unfit = own.stays.iter().filter(|stay| own.is_unfit(&stay.probe));
    let of_probes = unfit
        .map(|stay| (noticed_at(world, unit, stay)..stay.times.end, format!("{:?}", stay.probe)));
    let of_fault = |it: &Episode| match it.kind {
        // A bus may hold a poll back for a moment, with the time that it had before.
        EpisodeKind::UnsetClock if own.has_interval => Some(it.from + 1500..it.until),
        EpisodeKind::GivenTemperature if it.target == FaultTarget::Unit(unit) => {
            // A probe is asked for its settings when the gateway starts.
            let usual = if it.from == 0 { 6 * world.site.slowest() + 2000 } else { ASKED_WITHIN };
            let is_required = it.from == 0 && world.probes.requires_settings;
            Some(if is_required { 0 } else { known_by(world, unit, it.from, usual) }..it.until)
        }
        _ => None,
    };
    let of_faults =
        world.episodes.iter().filter_map(|it| Some((of_fault(it)?, format!("{:?}", it.kind))));
    of_probes.chain(of_faults).collect()
}

/// Says why a cycle at `times` must not pass, if a probe is in doubt for longer than `hidden` in it.
pub fn reason_to_doubt(world: &World, times: &Range<Millis>, hidden: Millis) -> Option<String> {
    let mut all = world.probes.units.iter().flat_map(|own| doubts(world, own));
    all.find(|(doubted, _)| shared_time(doubted, times) > hidden).map(|(_, reason)| reason)
}

/// Whether a reload changed how an input is measured, well inside `times`.
pub fn is_remeasured(world: &World, times: &Range<Millis>) -> bool {
    let is_inside = |it: &Episode| times.start + 1 < it.from && it.from + 1 < times.end;
    // A gateway that is down takes the new config as it starts.
    let is_up = |it: &Episode| {
        world.episodes.iter().all(|other| {
            other.kind != EpisodeKind::Restart || !(other.from..=other.until).contains(&it.from)
        })
    };
    world.episodes.iter().any(|it| it.kind == EpisodeKind::Remeasure && is_inside(it) && is_up(it))
}

/// Whether every probe is fit for all of `times`, and shows every value.
pub fn are_all_sound(world: &World, times: &Range<Millis>) -> bool {
    world.probes.units.iter().all(|own| {
        let mut stays = own.stays.iter().filter(|stay| shared_time(&stay.times, times) > 0);
        stays.all(|stay| !own.is_unfit(&stay.probe) && stay.probe.clipping_ppm == 0.0)
    })
}

pub fn check(world: &World, history: &GatewayHistory) -> CheckResult {
    for own in &world.probes.units {
        let channel = format!("c{}", own.unit);
        let doubts = doubts(world, own);
        let good = history
            .readings
            .iter()
            .filter(|(_, it)| *it.channel == channel && it.quality == Quality::Good);
        for (time, _) in good {
            let doubt = doubts.iter().find(|(times, _)| times.contains(time));
            ensure!(doubt.is_none(), "{channel} is good at {time}, in spite of {doubt:?}");
        }
        history.cycles.iter().try_for_each(|reported| check_record(world, own, reported))?;
    }
    Ok(())
}

fn check_record(world: &World, own: &UnitProbes, reported: &ReportedCycle) -> CheckResult {
    let Some(cycle) = &reported.cycle else { return Ok(()) };
    let device = format!("u{}", own.unit);
    let named: Vec<_> =
        cycle.probes_at(&device).filter_map(|it| it.info.serial_number.as_deref()).collect();
    let times = reported.from..reported.until;
    // A cycle's end is announced a little after it.
    let around = times.start..times.end + world.site.slowest() + 1;
    let ends =
        own.stays.iter().skip(1).map(|next| noticed_at(world, own.unit, next)).chain([Millis::MAX]);
    let believable = own
        .stays
        .iter()
        .zip(ends)
        .filter(|(stay, end)| shared_time(&(stay.times.start..*end), &around) > 0);
    let believable: Vec<_> = believable.map(|(stay, _)| &*stay.probe.serial_number).collect();
    for name in &named {
        ensure!(
            believable.contains(name),
            "the cycle at {times:?} names {name}, but {device} had {believable:?}"
        );
    }
    let is_checked =
        own.identification != Identification::Never && (own.has_interval || own.has_correction);
    for stay in own.stays.iter().filter(|_| is_checked && cycle.verdict == Some(Verdict::Pass)) {
        let known = noticed_at(world, own.unit, stay)..stay.times.end;
        let max_gap = (cycle.recipe.as_ref().unwrap().max_gap_s * 1e3) as Millis;
        let name = &*stay.probe.serial_number;
        ensure!(
            shared_time(&known, &times) <= max_gap + 3 * world.site.slowest() + 1000
                || named.contains(&name),
            "the pass at {times:?} names {named:?}, but not {name}"
        );
    }
    Ok(())
}
