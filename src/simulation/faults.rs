//! Draws the faults of a simulated run: what goes wrong, where and when.
//!
//! An `Episode` is one kind of fault at one target for a span of time. Episodes may overlap, except
//! in the combinations that docs/replies.md says no master can detect.
//!
//! To add a kind of fault, add it to `EpisodeKind` and `draw_one`, and raise `KIND_COUNT`. Then
//! give it its effect in `world.rs`, `wire.rs`, `gateway.rs` or one of the stand-in units.

use fastrand::Rng;

use super::Millis;
use super::site::{PointRole, Site, Wiring, pick};

/// Every fault has ended by this time.
pub const CALM_FROM: Millis = 45_000;
/// The number of variants of `EpisodeKind` that every world can have, and of those that only a chamber
/// has. The tests check that every one of them occurs.
pub const KIND_COUNT: usize = 29;
pub const CHAMBER_KIND_COUNT: usize = 7;
/// Replies can be on their way for this long after a fault has ended.
const IN_FLIGHT_TIME: Millis = 6000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum EpisodeKind {
    // Faults of one point.
    SilentRegister,
    /// A read of the register gets this Modbus exception code.
    RefusedRegister(u8),
    RegisterHangsUp,
    DeadSensor,
    /// The sensor reads far above 100 %RH.
    WetSensor,
    FrozenSensor,
    /// The sensor gives absurd values, such as -9999.
    WildSensor,
    // Faults of one unit.
    Purge,
    Off,
    Lost,
    /// Later requests wait their turn.
    Late,
    /// Every reply takes this many tenths of a timeout, and later requests wait their turn.
    Slow(u64),
    /// Like `Slow`, but the delay is in the network, so requests do not wait for each other.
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
    // Faults of one bus.
    StrayBytes,
    HangUp,
    HangUpAfterEach,
    Unplugged,
    SecondMaster,
    // Faults of the gateway.
    Reload,
    Restart,
    ClockStep,
    // Only a chamber has the rest.
    /// The unit is off, and comes back with another probe.
    Swap,
    /// The unit has another probe from one poll to the next.
    QuickSwap,
    /// The probe gives its values, but does not answer a question about itself.
    LostAnswer,
    /// The serial number or the date comes as other text, in a sound frame.
    GarbledAnswer,
    /// The probe is set to use a given temperature.
    GivenTemperature,
    /// A reload changes a point's scale.
    Remeasure,
    /// The gateway's clock says 1970.
    UnsetClock,
}

impl EpisodeKind {
    pub fn is_swap(self) -> bool {
        matches!(self, Self::Swap | Self::QuickSwap)
    }

    pub fn is_of_clock(self) -> bool {
        matches!(self, Self::ClockStep | Self::UnsetClock)
    }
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
    /// The probability that the fault strikes, each time that it could.
    pub share: f64,
}

impl Episode {
    /// The time by which the gateway must have recovered, according to docs/alarms.md.
    pub fn recovered_at(&self, site: &Site) -> Millis {
        self.until
            + match self.kind {
                EpisodeKind::Reload
                | EpisodeKind::Restart
                | EpisodeKind::ClockStep
                | EpisodeKind::Remeasure
                | EpisodeKind::UnsetClock
                | EpisodeKind::Purge
                | EpisodeKind::DeadSensor => 2 * site.slowest() + 3000,
                EpisodeKind::Swap => 12_000 + 6 * site.slowest(),
                EpisodeKind::Unasked | EpisodeKind::SecondMaster => 120_000 + 12 * site.slowest(),
                _ => 60_000 + 12 * site.slowest(),
            }
    }

    /// Whether the fault can keep the gateway from asking a probe, or from noticing its outage.
    pub fn can_delay_answers(&self) -> bool {
        use EpisodeKind::*;
        !matches!(self.kind, QuickSwap | GivenTemperature | ClockStep | UnsetClock | Swap)
    }

    /// Whether the fault's target is this point, its unit, its bus or the gateway.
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

    /// Whether the fault can get mixed up with this point's replies. That is so within one unit,
    /// and on a text bus it is so for all the units.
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

pub fn draw(site: &Site, has_chamber: bool, random: &mut Rng) -> Vec<Episode> {
    // With more faults in a chamber, hardly any cycle would pass.
    let (of_wires, of_probes) = if has_chamber {
        (random.usize(..=4), random.usize(..=2))
    } else {
        (random.usize(..=14), 0)
    };
    let mut episodes: Vec<Episode> = Vec::new();
    for index in 0..of_probes + of_wires {
        let new =
            if index < of_probes { draw_for_chamber(site, random) } else { draw_one(site, random) };
        if is_possible(site, &new) && episodes.iter().all(|old| may_coincide(site, old, &new)) {
            episodes.push(new);
        }
    }
    episodes
}

fn draw_for_chamber(site: &Site, random: &mut Rng) -> Episode {
    use EpisodeKind::*;
    let kind = pick(
        random,
        &[
            Swap,
            Swap,
            Swap,
            Swap,
            QuickSwap,
            LostAnswer,
            LostAnswer,
            GarbledAnswer,
            GivenTemperature,
            Remeasure,
            UnsetClock,
        ],
    );
    let unit = site.channels[random.usize(..site.channels.len())].probe;
    let target = if matches!(kind, Remeasure | UnsetClock) {
        FaultTarget::Gateway
    } else {
        FaultTarget::Unit(unit)
    };
    let length = match kind {
        QuickSwap | Remeasure => 0,
        Swap => site.outage_time(unit) + random.u64(..3000),
        GivenTemperature => pick(random, &[20_000, 200_000]),
        _ => pick(random, &[1500, 8000, 20_000, 40_000]),
    };
    let is_from_start = length > 0 && kind != Swap && random.bool();
    let from = if is_from_start {
        0
    } else {
        1 + random.u64(..CALM_FROM.saturating_sub(length).max(10_000))
    };
    let share = if matches!(kind, LostAnswer | GarbledAnswer) {
        pick(random, &[0.3, 0.6, 1.0])
    } else {
        1.0
    };
    Episode { kind, target, from, until: from + length, share }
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
        QuickSwap | LostAnswer | GarbledAnswer | GivenTemperature => !wiring.is_text(),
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

/// Whether two faults may both be in one run. This keeps the run just inside the conditions that
/// docs/replies.md states.
fn may_coincide(site: &Site, a: &Episode, b: &Episode) -> bool {
    let overlap = a.from < b.until + IN_FLIGHT_TIME && b.from < a.until + IN_FLIGHT_TIME;
    // A clock that is unset forgets how far it had come, so it cannot know that it has stepped back.
    if a.kind.is_of_clock()
        && b.kind.is_of_clock()
        && [a.kind, b.kind].contains(&EpisodeKind::UnsetClock)
    {
        return false;
    }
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

/// Whether these two faults together can make a wrong reply that looks like the right one.
fn cannot_be_told_apart(wiring: Wiring, first: EpisodeKind, second: EpisodeKind) -> bool {
    use EpisodeKind::*;
    let is_foreign = matches!(first, Unasked | SecondMaster | Overtaken)
        || (wiring == Wiring::PolledText && first == Late);
    let loses_own_reply = matches!(
        second,
        SilentRegister
            | RegisterHangsUp
            | Off
            | Swap
            | LostAnswer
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
    // After a reload or a restart, the bus does not know which replies were outstanding, or which
    // it had already received.
    let makes_foreign_frames = matches!(first, Reload | Remeasure | Restart)
        && matches!(second, Late | Slow(_) | Distant(_) | ExceptionThenReply | Repeated);
    match wiring {
        // Modbus TCP has no checksum, so other bytes can make up for the end of a cut reply.
        Wiring::Tcp => {
            first == Cut
                && matches!(second, StrayBytes | Padded | Late | Slow(_) | Distant(_) | Overtaken)
        }
        _ => (is_foreign && loses_own_reply) || makes_foreign_frames,
    }
}
