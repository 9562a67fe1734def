//! Draws what goes wrong, where and when.

use fastrand::Rng;

use super::Millis;
use super::site::{PointRole, Site, Wiring, pick};

/// Every fault has ended by then.
pub const CALM_FROM: Millis = 45_000;
pub const KIND_COUNT: usize = 29;
/// Replies can be on their way for this long after a fault has ended.
const IN_FLIGHT_TIME: Millis = 6000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum EpisodeKind {
    // Of one point.
    SilentRegister,
    RefusedRegister(u8),
    RegisterHangsUp,
    DeadSensor,
    WetSensor,
    FrozenSensor,
    WildSensor,
    // Of one unit.
    Purge,
    Off,
    Lost,
    /// Later requests wait their turn.
    Late,
    /// Every reply takes this many tenths of a timeout, and later requests wait their turn.
    Slow(u64),
    /// The same, but the delay is on the way, so requests do not wait for each other.
    Distant(u64),
    /// Later requests are answered first.
    Overtaken,
    Repeated,
    Cut,
    Padded,
    Corrupt,
    Unasked,
    Exception,
    ExceptionThenReply,
    // Of one bus.
    StrayBytes,
    HangUp,
    HangUpAfterEach,
    Unplugged,
    SecondMaster,
    // Of the gateway.
    Reload,
    Restart,
    ClockStep,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FaultTarget {
    Point(usize),
    Unit(usize),
    Bus(usize),
    Gateway,
}

#[derive(Debug, Clone, Copy)]
pub struct Episode {
    pub kind: EpisodeKind,
    pub target: FaultTarget,
    pub from: Millis,
    pub until: Millis,
    /// Of the occasions on which it could strike.
    pub share: f64,
}

impl Episode {
    /// By then all is well again, going by docs/alarms.md.
    pub fn recovered_at(&self, site: &Site) -> Millis {
        self.until
            + match self.kind {
                EpisodeKind::Reload
                | EpisodeKind::Restart
                | EpisodeKind::ClockStep
                | EpisodeKind::Purge
                | EpisodeKind::DeadSensor => 2 * site.slowest() + 3000,
                EpisodeKind::Unasked | EpisodeKind::SecondMaster => 120_000 + 12 * site.slowest(),
                _ => 60_000 + 12 * site.slowest(),
            }
    }

    pub fn covers(&self, site: &Site, point: usize) -> bool {
        let unit = site.points[point].unit;
        [
            FaultTarget::Point(point),
            FaultTarget::Unit(unit),
            FaultTarget::Bus(site.units[unit].bus),
            FaultTarget::Gateway,
        ]
        .contains(&self.target)
    }

    /// The points whose replies it can get mixed up with.
    pub fn reaches(&self, site: &Site, point: usize) -> bool {
        let is_text = site.bus_of(point).wiring.is_text();
        let unit = site.points[point].unit;
        let is_near = |other: usize| {
            other == unit || (is_text && site.units[other].bus == site.units[unit].bus)
        };
        (0..site.points.len())
            .any(|other| self.covers(site, other) && is_near(site.points[other].unit))
    }
}

pub fn draw(site: &Site, max_episodes: usize, random: &mut Rng) -> Vec<Episode> {
    let mut episodes: Vec<Episode> = Vec::new();
    for _ in 0..random.usize(..=max_episodes) {
        let new = draw_one(site, random);
        if is_possible(site, &new) && episodes.iter().all(|old| may_coincide(site, old, &new)) {
            episodes.push(new);
        }
    }
    episodes
}

fn draw_one(site: &Site, random: &mut Rng) -> Episode {
    use EpisodeKind::*;
    let refused = RefusedRegister(pick(random, &[1, 2, 2, 3, 4, 5, 6, 7, 8, 10, 11]));
    let tenths = random.u64(7..30);
    let (target, kinds): (FaultTarget, &[EpisodeKind]) = match random.u8(..10) {
        0..3 => (
            FaultTarget::Point(random.usize(..site.points.len())),
            &[
                SilentRegister,
                refused,
                RegisterHangsUp,
                DeadSensor,
                WetSensor,
                FrozenSensor,
                WildSensor,
            ],
        ),
        3..7 => (
            FaultTarget::Unit(random.usize(..site.units.len())),
            &[
                Purge,
                Off,
                Lost,
                Late,
                Slow(tenths),
                Distant(tenths),
                Overtaken,
                Repeated,
                Cut,
                Padded,
                Corrupt,
                Unasked,
                Exception,
                ExceptionThenReply,
            ],
        ),
        7..9 => (
            FaultTarget::Bus(random.usize(..site.buses.len())),
            &[StrayBytes, HangUp, HangUpAfterEach, Unplugged, SecondMaster],
        ),
        _ => (FaultTarget::Gateway, &[Reload, Restart, ClockStep]),
    };
    let kind = pick(random, kinds);
    let share = match kind {
        WildSensor | Lost | Late | Overtaken | Repeated | Cut | Padded | Corrupt | Unasked
        | Exception | ExceptionThenReply => pick(random, &[0.05, 0.3, 1.0]),
        HangUp => 0.1,
        _ => 1.0,
    };
    let length = match kind {
        Reload | ClockStep => 0,
        Restart => random.u64(..3000),
        _ => pick(random, &[1500, 8000, 20_000, 40_000]),
    };
    let from = random.u64(..CALM_FROM - length).saturating_sub(2000);
    Episode { kind, target, from, until: from + length, share }
}

fn is_possible(site: &Site, episode: &Episode) -> bool {
    use EpisodeKind::*;
    let point = (0..site.points.len()).find(|&point| episode.covers(site, point)).unwrap();
    let wiring = site.bus_of(point).wiring;
    let point = &site.points[point];
    match episode.kind {
        SilentRegister | RefusedRegister(_) | Exception | ExceptionThenReply => !wiring.is_text(),
        RegisterHangsUp | HangUpAfterEach => wiring.is_socket() && !wiring.is_text(),
        HangUp => wiring.is_socket(),
        SecondMaster => matches!(wiring, Wiring::Rtu | Wiring::RtuOverTcp | Wiring::Ascii),
        Late | Overtaken | Unasked => wiring != Wiring::StreamedText,
        Slow(_) | Distant(_) => !wiring.is_text(),
        WetSensor => point.role == PointRole::Rh,
        // Without `stuck_after`, a frozen sensor is a steady one.
        FrozenSensor => point.stuck_after.is_some(),
        WildSensor => point.is_float && point.role != PointRole::Tag,
        Purge => site.units[point.unit].is_probe,
        _ => true,
    }
}

/// Keeps the world just inside the conditions that docs/replies.md states.
fn may_coincide(site: &Site, a: &Episode, b: &Episode) -> bool {
    let overlap = a.from < b.until + IN_FLIGHT_TIME && b.from < a.until + IN_FLIGHT_TIME;
    // A hang-up takes with it whatever other units were still to send.
    let reaches = |episode: &Episode, point: usize| match episode.target {
        FaultTarget::Point(own) if episode.kind == EpisodeKind::RegisterHangsUp => {
            site.units[site.points[own].unit].bus == site.units[site.points[point].unit].bus
        }
        _ => episode.reaches(site, point),
    };
    let mut shared = (0..site.points.len()).filter(|&point| reaches(a, point) && reaches(b, point));
    !overlap
        || shared.all(|point| {
            let wiring = site.bus_of(point).wiring;
            !cannot_be_told_apart(wiring, a.kind, b.kind)
                && !cannot_be_told_apart(wiring, b.kind, a.kind)
        })
}

fn cannot_be_told_apart(wiring: Wiring, first: EpisodeKind, second: EpisodeKind) -> bool {
    use EpisodeKind::*;
    let is_foreign = matches!(first, Unasked | SecondMaster | Overtaken)
        || (wiring == Wiring::PolledText && first == Late);
    let loses_own_reply = matches!(
        second,
        SilentRegister
            | RegisterHangsUp
            | Off
            | Lost
            | Late
            | Slow(_)
            | Distant(_)
            | Overtaken
            | Cut
            | Corrupt
            | ExceptionThenReply
            | HangUp
            | HangUpAfterEach
            | Unplugged
    );
    // A new bus does not know what its predecessor was owed, or had heard.
    let makes_foreign_frames = matches!(first, Reload | Restart)
        && matches!(second, Late | Slow(_) | Distant(_) | ExceptionThenReply | Repeated);
    match wiring {
        // It has no checksum.
        Wiring::Tcp => {
            first == Cut
                && matches!(second, StrayBytes | Padded | Late | Slow(_) | Distant(_) | Overtaken)
        }
        _ => (is_foreign && loses_own_reply) || makes_foreign_frames,
    }
}
