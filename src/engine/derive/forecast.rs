//! Predicts how long it will take the coldest place to saturate, if the present trend goes on.
//!
//! RS is far from linear in ppm, so a line through RS only decides whether there is a trend. The
//! projection extends straight lines through the water pressure (Pw), the H₂O₂ pressure (Ph) and
//! the coldest temperature. It then searches for the time at which these give 100 %RS, up to
//! 30 minutes ahead.

use std::collections::VecDeque;
use std::time::Duration;

use crate::core::{Pressure, Temperature, Vapor};

/// Readings are averaged into this many slots a window, so the work does not grow with the rate.
const SLOTS: u32 = 30;
/// A slow ramp hides in one window's noise, so up to this many are used while it stays straight.
const MAX_WINDOWS: f64 = 4.0;
/// Three parts of three points: the fewest that can tell a ramp from a step.
const MIN_POINTS: usize = 9;
/// The slope of RS, in standard errors, that starts a forecast, and that keeps one going.
const T_TO_START: f64 = 6.0;
const T_TO_KEEP: f64 = 3.0;
pub const HORIZON_SECONDS: f64 = 1800.0;

/// The quantities that are projected. The pressures are those of the ideal gas with the same RS.
#[derive(Debug, Clone, Copy)]
pub struct ForecastInput {
    pub water_pa: f64,
    pub peroxide_pa: f64,
    pub coldest_c: f64,
}

/// The slot being filled.
#[derive(Debug, Default)]
struct OpenSlot {
    /// The sum of the times, and then the sum of each of a `SlotMean`'s values.
    sums: [f64; 5],
    count: f64,
    end: f64,
}

/// The mean of one slot's readings. `time` is in seconds. `values` are Pw, Ph, the coldest °C and
/// RS.
#[derive(Debug, Clone, Copy, Default)]
struct SlotMean {
    time: f64,
    values: [f32; 4],
}

/// The index of RS in `SlotMean::values`.
const RS: usize = 3;

#[derive(Debug)]
pub struct Forecast {
    slot_seconds: f64,
    window_seconds: f64,
    points: VecDeque<SlotMean>,
    open: OpenSlot,
    /// When saturation is due; infinite without a trend, `None` without enough data.
    due: Option<f64>,
}

impl Forecast {
    pub fn new(window: Duration, interval: Duration) -> Self {
        let window = window.max(interval * (MIN_POINTS as u32 + 1));
        Self {
            slot_seconds: (window / SLOTS).as_secs_f64(),
            window_seconds: window.as_secs_f64(),
            points: VecDeque::new(),
            open: OpenSlot::default(),
            due: None,
        }
    }

    /// Seconds to saturation: infinite without a trend, `None` until there is enough to judge by.
    pub fn observe(
        &mut self,
        at: Duration,
        ForecastInput { water_pa, peroxide_pa, coldest_c }: ForecastInput,
        rs: f32,
    ) -> Option<f64> {
        let now = at.as_secs_f64();
        let OpenSlot { sums, count, end } = &mut self.open;
        if now - *end > self.window_seconds / 3.0 {
            *sums = [0.0; 5];
            *count = 0.0;
        }
        for (sum, value) in sums.iter_mut().zip([now, water_pa, peroxide_pa, coldest_c, rs.into()])
        {
            *sum += value;
        }
        *count += 1.0;
        // The slack keeps a poll that comes a moment early from being merged with the next.
        if now >= *end - self.slot_seconds / 20.0 {
            let [time, values @ ..] = sums.map(|sum| sum / *count);
            self.open = OpenSlot { end: now + self.slot_seconds, ..OpenSlot::default() };
            self.points.retain(|point| time - point.time < MAX_WINDOWS * self.window_seconds);
            self.points.push_back(SlotMean { time, values: values.map(|value| value as f32) });
            self.due = self.project(now);
        }
        self.remaining(at)
    }

    /// Returns the seconds to saturation by the last projection, without taking a new reading.
    pub fn remaining(&self, at: Duration) -> Option<f64> {
        self.due.map(|due| (due - at.as_secs_f64()).max(0.0))
    }

    /// Returns the time at which saturation is due, in the form of `due`.
    fn project(&mut self, now: f64) -> Option<f64> {
        let needed = if self.due.is_some_and(f64::is_finite) { T_TO_KEEP } else { T_TO_START };
        let all = &*self.points.make_contiguous();
        let last = |windows: f64| {
            &all[all.partition_point(|point| now - point.time >= windows * self.window_seconds)..]
        };
        let mut points = last(1.0);
        if points.len() < MIN_POINTS || now - points[0].time < self.window_seconds / 2.0 {
            return None;
        }
        let recent = Fit::of(points, RS);
        let mut trend = recent;
        for longer in [last(MAX_WINDOWS / 2.0), last(MAX_WINDOWS)] {
            let line = Fit::of(longer, RS);
            if line.slope <= 0.0
                || (line.slope - recent.slope).abs() > 3.5 * recent.error + 0.15 * line.slope
                || !keeps_rising(longer, line, 3)
            {
                break;
            }
            points = longer;
            trend = line;
        }
        if trend.slope <= needed * trend.error || !keeps_rising(points, trend, 2) {
            return Some(f64::INFINITY);
        }
        let lines = [0, 1, 2].map(|column| Fit::of(points, column));
        let saturated = |ahead: f64| {
            let [water_pa, peroxide_pa, coldest_c] = lines.map(|line| line.at(now + ahead));
            is_saturated(ForecastInput { water_pa, peroxide_pa, coldest_c }).unwrap_or(false)
        };
        let mut ahead =
            std::iter::successors(Some(HORIZON_SECONDS / 1024.0), |ahead| Some(ahead * 2.0))
                .take(11);
        let Some(mut late) = ahead.find(|&ahead| saturated(ahead)) else {
            return Some(f64::INFINITY);
        };
        let mut early = 0.0;
        for _ in 0..10 {
            let middle = (early + late) / 2.0;
            if saturated(middle) {
                late = middle;
            } else {
                early = middle;
            }
        }
        Some(now + early)
    }
}

/// Whether the last `thirds` of the points each share in the trend. A step, or a ramp that has
/// levelled off, also has a slope, but not all along.
fn keeps_rising(points: &[SlotMean], trend: Fit, thirds: usize) -> bool {
    points.rchunks(points.len() / 3).take(thirds).all(|part| {
        let part = Fit::of(part, RS);
        part.slope + 3.0 * part.error >= trend.slope / 2.0
    })
}

fn is_saturated(forecast_input: ForecastInput) -> Option<bool> {
    let pressure = |pascals: f64| Pressure::from_pascals(pascals.max(0.0)).ok();
    let coldest = Temperature::from_celsius(forecast_input.coldest_c).ok()?;
    let vapor = Vapor::new(
        coldest,
        pressure(Pressure::TOTAL.max * 100.0)?,
        pressure(forecast_input.water_pa)?,
        pressure(forecast_input.peroxide_pa)?,
    );
    Some(vapor.ok()?.relative_saturation().percent() >= 100.0)
}

/// A least-squares line, with its slope's standard error.
#[derive(Clone, Copy)]
struct Fit {
    mean_x: f64,
    mean_y: f64,
    slope: f64,
    error: f64,
}

impl Fit {
    fn of(points: &[SlotMean], column: usize) -> Self {
        let n = points.len() as f64;
        let pairs = || points.iter().map(|point| (point.time, f64::from(point.values[column])));
        let (sum_x, sum_y) =
            pairs().fold((0.0, 0.0), |(sum_x, sum_y), (x, y)| (sum_x + x, sum_y + y));
        let mean_x = sum_x / n;
        let mean_y = sum_y / n;
        let (xx, xy, yy) = pairs().fold((0.0, 0.0, 0.0), |(xx, xy, yy), (x, y)| {
            let x = x - mean_x;
            let y = y - mean_y;
            (xx + x * x, xy + x * y, yy + y * y)
        });
        let slope = xy / xx;
        Self { mean_x, mean_y, slope, error: ((yy - slope * xy).max(0.0) / (n - 2.0) / xx).sqrt() }
    }

    fn at(self, time: f64) -> f64 {
        self.mean_y + self.slope * (time - self.mean_x)
    }
}
