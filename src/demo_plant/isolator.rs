//! A model of an isolator that runs decontamination cycles, one after another.
//!
//! A cycle dries the air, injects peroxide solution, dwells near saturation, and aerates. Each step
//! is a mass balance on the water and the peroxide. It counts injection, air flow, decomposition,
//! and condensation on a window that is 3 K colder than the air.

use crate::core::Species::{Peroxide, Water};
use crate::core::{Error, Pressure, RelativeHumidity, Solution, Temperature, Vapor};

const AIR_CELSIUS: f64 = 23.0;
const WINDOW_CELSIUS: f64 = 20.0;
const ROOM_RH: f64 = 32.0;
const SOLUTION_PERCENT: f64 = 35.0;
/// Pascals of vapour each second. That is about 1.4 g of solution a minute into 2 m³.
const FULL_INJECTION: f64 = 1.3;
/// This rate and the next three are fractions for each second.
const FAST_FLOW: f64 = 1.0 / 100.0;
const LEAK: f64 = 1.0 / 3000.0;
const DECOMPOSITION: f64 = 1.0 / 900.0;
const CONDENSATION: f64 = 1.0 / 40.0;
/// Injection ends at this %RS at the window. It overshoots on purpose, so that the demo shows every
/// saturation alarm.
const INJECT_TO_RS: f64 = 103.0;
const DWELL_RS: f64 = 95.0;

const IDLE_SECONDS: f64 = 240.0;

/// Where a probe stands.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ProbePosition {
    Inlet,
    /// Behind the load. In some cycles the load is packed too close, so less peroxide gets here.
    Corner,
    Exhaust,
}

/// The phases, with the codes that the simulated PLC reports.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum PlcPhase {
    Idle = 0,
    Dry = 1,
    Inject = 2,
    Dwell = 3,
    Aerate = 4,
}

#[derive(Debug)]
pub struct Isolator {
    pub phase: PlcPhase,
    seconds_in_phase: f64,
    /// This and the next three are partial pressures in Pa. The water is the same everywhere.
    water: f64,
    /// The peroxide at the inlet.
    peroxide: f64,
    /// The peroxide in the corner.
    corner: f64,
    /// The peroxide in the exhaust.
    exhaust: f64,
    /// How many cycles have started.
    pub cycles: u32,
    /// The load is packed too close in each cycle whose count is a multiple of this.
    packed_close_every: u32,
    air: Temperature,
    pub window: Temperature,
}

impl Isolator {
    pub fn new() -> Result<Self, Error> {
        let air = Temperature::from_celsius(AIR_CELSIUS)?;
        let window = Temperature::from_celsius(WINDOW_CELSIUS)?;
        Ok(Self {
            phase: PlcPhase::Dry,
            seconds_in_phase: 0.0,
            water: water_at(ROOM_RH, air)?,
            peroxide: 0.0,
            corner: 0.0,
            exhaust: 0.0,
            cycles: 1,
            packed_close_every: 2,
            air,
            window,
        })
    }

    /// The H₂O₂ note's worked example: 20 °C, 42 %RH and 500 ppm.
    pub fn worked_example() -> Result<Self, Error> {
        let air = Temperature::from_celsius(20.0)?;
        Ok(Self {
            phase: PlcPhase::Dwell,
            seconds_in_phase: 0.0,
            water: water_at(42.0, air)?,
            peroxide: 500e-6 * Pressure::STANDARD.pascals(),
            window: air,
            air,
            ..Self::new()?
        })
    }

    /// Starts idle for `seconds`, so that the user sees the first cycle begin.
    pub fn starting_in(seconds: f64, packed_close_every: u32) -> Result<Self, Error> {
        let phase = PlcPhase::Idle;
        let seconds_in_phase = IDLE_SECONDS - seconds;
        Ok(Self { phase, seconds_in_phase, cycles: 0, packed_close_every, ..Self::new()? })
    }

    pub fn vapor(&self, position: ProbePosition) -> Result<Vapor, Error> {
        let peroxide = match position {
            ProbePosition::Inlet => self.peroxide,
            ProbePosition::Corner => self.corner,
            ProbePosition::Exhaust => self.exhaust,
        };
        Vapor::new(
            self.air,
            Pressure::STANDARD,
            Pressure::from_pascals(self.water)?,
            Pressure::from_pascals(peroxide)?,
        )
    }

    /// Advances by `seconds`, which should be a few at most.
    pub fn step(&mut self, seconds: f64) -> Result<(), Error> {
        let vapor = self.vapor(ProbePosition::Inlet)?;
        let at_window = vapor.relative_saturation_at(self.window)?.percent();
        let (injection, flow, supply_rh) = match self.phase {
            PlcPhase::Idle => (0.0, FAST_FLOW, ROOM_RH),
            PlcPhase::Dry => (0.0, FAST_FLOW, 10.0),
            PlcPhase::Inject => (FULL_INJECTION, LEAK, 10.0),
            PlcPhase::Dwell => (
                (0.4 + 0.2 * (DWELL_RS - at_window)).clamp(0.0, 1.0) * FULL_INJECTION,
                3.0 * LEAK,
                10.0,
            ),
            PlcPhase::Aerate => (0.0, FAST_FLOW, ROOM_RH),
        };
        let share = Solution::from_mass_percent(SOLUTION_PERCENT)?.mole_fraction();
        let decomposed = DECOMPOSITION * self.peroxide;
        let mut water = injection * (1.0 - share)
            + decomposed
            + flow * (water_at(supply_rh, self.air)? - self.water);
        let mut peroxide = injection * share - decomposed - flow * self.peroxide;
        if let Some(dew) = vapor.dew_point().filter(|_| at_window > 100.0) {
            // Vapour condenses on the window in proportion to its excess over the vapour pressure
            // of the condensate there.
            let excess = |species| {
                Ok::<_, Error>(
                    vapor.partial_pressure(species).pascals()
                        - dew.condensate().vapor_pressure(species, self.window)?.pascals(),
                )
            };
            water -= CONDENSATION * excess(Water)? / 10.0;
            peroxide -= CONDENSATION * excess(Peroxide)?;
        }
        self.water += water * seconds;
        self.peroxide = (self.peroxide + peroxide * seconds).max(0.0);
        // Gas reaches the other places late, and loses some peroxide to their surfaces.
        let follow = |own: f64, delay: f64, loss: f64| {
            own + seconds * ((self.peroxide - own) / delay - loss * own)
        };
        let is_packed_close = self.cycles.is_multiple_of(self.packed_close_every);
        let (delay, loss) = if is_packed_close { (60.0, 1.0 / 100.0) } else { (20.0, 1.0 / 200.0) };
        self.corner = follow(self.corner, delay, loss);
        self.exhaust = follow(self.exhaust, 10.0, 1.0 / 300.0);
        self.seconds_in_phase += seconds;
        let next = match self.phase {
            PlcPhase::Dry if self.seconds_in_phase > 120.0 => PlcPhase::Inject,
            PlcPhase::Inject if at_window > INJECT_TO_RS || self.seconds_in_phase > 900.0 => {
                PlcPhase::Dwell
            }
            PlcPhase::Dwell if self.seconds_in_phase > 240.0 => PlcPhase::Aerate,
            PlcPhase::Aerate if self.seconds_in_phase > 480.0 => PlcPhase::Idle,
            PlcPhase::Idle if self.seconds_in_phase > IDLE_SECONDS => {
                self.cycles += 1;
                PlcPhase::Dry
            }
            _ => return Ok(()),
        };
        self.phase = next;
        self.seconds_in_phase = 0.0;
        Ok(())
    }
}

fn water_at(rh: f64, air: Temperature) -> Result<f64, Error> {
    Ok(RelativeHumidity::from_percent(rh)?.partial_pressure(air)?.pascals())
}
