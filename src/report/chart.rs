//! Draws two charts from a channel's history, for the report and for the web server's `/chart`
//! routes.
//!
//! The trend shows values against time. The saturation chart shows peroxide against humidity, with
//! the line at which the vapor condenses. Data lines are grey. Colour is kept for limits, for a
//! point that has passed one, and for missing data.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

pub use super::picture::Picture;
use crate::core::{Pressure, RelativeHumidity, Temperature, Vapor};
use crate::model::{Field, FieldSet, Phase, Severity, Values, WallTime};
use crate::store::History;

pub type ChartError = DrawingAreaErrorKind<std::convert::Infallible>;
type Area<'a> = DrawingArea<&'a mut Picture, Shift>;
type Plot<'a, 'b> = ChartContext<'a, &'b mut Picture, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

const INK: RGBColor = RGBColor(0x22, 0x27, 0x2b);
const MIDDLE: RGBColor = RGBColor(0x5f, 0x67, 0x6e);
const PALE: RGBColor = RGBColor(0x98, 0xa0, 0xa7);
const GRID: RGBColor = RGBColor(0xe3, 0xe5, 0xe7);
const GAP: RGBColor = RGBColor(0xd9, 0xcf, 0xe8);
const MISSING: RGBColor = RGBColor(0x7a, 0x5c, 0xa8);
const WARNING: RGBColor = RGBColor(0xc7, 0x77, 0x00);
const CRITICAL: RGBColor = RGBColor(0xc0, 0x1c, 0x1c);
/// The choices for the seconds between two ticks on a time axis.
const TIME_STEPS: [i64; 18] = [
    1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10_800, 21_600, 43_200, 86_400,
    604_800,
];

#[derive(Debug, Clone, Copy)]
pub struct ChartOptions {
    pub width: u32,
    pub height: u32,
    /// The time axis shows local time, this many minutes east of UTC.
    pub zone_minutes: i32,
}

fn text(colour: RGBColor) -> TextStyle<'static> {
    ("sans-serif", 15).into_font().color(&colour)
}

fn draw(
    options: ChartOptions,
    paint: impl FnOnce(&Area<'_>) -> Result<(), ChartError>,
) -> Result<Picture, ChartError> {
    let mut picture = Picture { width: options.width, height: options.height, shapes: Vec::new() };
    let area = (&mut picture).into_drawing_area();
    paint(&area)?;
    area.present()?;
    drop(area);
    Ok(picture)
}

/// Draws axes and a grid, under a row of captions that is also the legend.
fn plot<'a, 'b>(
    area: &'a Area<'b>,
    captions: &[(String, RGBColor)],
    x: Range<f64>,
    y: Range<f64>,
    x_labels: usize,
) -> Result<Plot<'a, 'b>, ChartError> {
    let mut left = 46;
    for (caption, colour) in captions {
        area.draw_text(caption, &text(*colour), (left, 4))?;
        left += 16 + 7 * caption.chars().count() as i32;
    }
    let mut plot = ChartBuilder::on(area)
        .margin_top(22)
        .margin_right(14)
        .x_label_area_size(20)
        .y_label_area_size(46)
        .build_cartesian_2d(x, y)?;
    let brief = |value: &f64| {
        if value.abs() >= 1e4 {
            format!("{}k", crate::core::brief(value / 1e3))
        } else {
            crate::core::brief(*value + 0.0)
        }
    };
    plot.configure_mesh()
        .x_labels(x_labels)
        .y_labels((area.dim_in_pixel().1 / 36).clamp(3, 8) as usize)
        .max_light_lines(0)
        .bold_line_style(GRID)
        .axis_style(PALE)
        .label_style(text(MIDDLE))
        .x_label_formatter(&brief)
        .y_label_formatter(&brief)
        .draw()?;
    Ok(plot)
}

/// A range that holds these values with a little room, and is never empty.
fn padded_range(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) = values
        .fold(None, |found: Option<(f64, f64)>, value| {
            Some(found.map_or((value, value), |(low, high)| (low.min(value), high.max(value))))
        })
        .unwrap_or((0.0, 1.0));
    let room = ((high - low) * 0.06).max(high.abs() * 0.01).max(0.1);
    (if low == 0.0 { 0.0 } else { low - room })..high + room
}

/// Returns the fields that a history needs for [`trend`].
pub fn trend_fields(lower: Field) -> FieldSet {
    FieldSet::of(&[Field::Rh, Field::Rs, Field::ColdestRs, lower])
}

/// Draws the trend: saturation and humidity in the upper plot, and the field `lower` in the lower
/// one.
pub fn trend(
    history: &History,
    lower: Field,
    limits: &[(Field, f32, Severity)],
    phases: &[Phase],
    options: ChartOptions,
) -> Result<Picture, ChartError> {
    let mut upper = vec![
        TrendLine::new(history, Field::ColdestRs, "%RS, coldest", INK),
        TrendLine::new(history, Field::Rs, "%RS, air", MIDDLE),
        TrendLine::new(history, Field::Rh, "%RH", PALE),
    ];
    if history.runs(Field::Rs) == history.runs(Field::ColdestRs) {
        upper.remove(1);
        upper[0].label = "%RS".into();
    }
    draw(options, |area| {
        let (top, bottom) = area.split_vertically(options.height * 55 / 100);
        draw_trend_plot(&top, history, &upper, limits, &[], options)?;
        draw_trend_plot(
            &bottom,
            history,
            &[TrendLine::new(history, lower, &format!("{}, {}", lower.label(), lower.unit()), INK)],
            limits,
            phases,
            options,
        )
    })
}

/// Draws the temperatures of the air and of the coldest place. Each slice of the history gives those of
/// its reading that was nearest to saturation.
pub fn temperatures(
    history: &History,
    limits: &[(Field, f32, Severity)],
    options: ChartOptions,
) -> Result<Picture, ChartError> {
    let line = |field, label: &str, colour| TrendLine {
        field,
        label: label.into(),
        colour,
        runs: history.trail_runs(field),
    };
    let lines =
        [line(Field::Coldest, "°C, coldest place", INK), line(Field::Temperature, "°C, air", PALE)];
    draw(options, |area| draw_trend_plot(area, history, &lines, limits, &[], options))
}

/// One line of the trend chart.
struct TrendLine {
    field: Field,
    label: String,
    colour: RGBColor,
    runs: Vec<Vec<(WallTime, f32)>>,
}

impl TrendLine {
    fn new(history: &History, field: Field, label: &str, colour: RGBColor) -> Self {
        Self { field, label: label.into(), colour, runs: history.runs(field) }
    }
}

fn draw_trend_plot(
    area: &Area<'_>,
    history: &History,
    lines: &[TrendLine],
    limits: &[(Field, f32, Severity)],
    phases: &[Phase],
    options: ChartOptions,
) -> Result<(), ChartError> {
    let seconds = |time: WallTime| time.0 as f64 / 1000.0;
    let x = seconds(history.times.start)..seconds(history.times.end);
    let limits: Vec<_> =
        limits.iter().filter(|(field, ..)| lines.iter().any(|line| line.field == *field)).collect();
    let runs: Vec<_> = lines.iter().map(|line| &line.runs).collect();
    let values = runs
        .iter()
        .copied()
        .flatten()
        .flatten()
        .map(|&(_, value)| value)
        .chain(limits.iter().map(|&&(_, value, _)| value));
    let from_zero =
        matches!(lines[0].field, Field::ColdestRs | Field::H2o2Ppm).then_some([0.0, 20.0]);
    let y = padded_range(values.map(f64::from).chain(from_zero.into_iter().flatten()));
    let mut captions: Vec<_> =
        lines.iter().map(|line| (format!("— {}", line.label), line.colour)).collect();
    if !history.gaps.is_empty() {
        captions.push(("■ no data".into(), MISSING));
    }
    let partial = if lines[0].field == Field::ColdestRs { &history.partial[..] } else { &[] };
    if !partial.is_empty() {
        captions.push(("●● a surface was missing".into(), MISSING));
    }
    let mut plot = plot(area, &captions, x.clone(), y.clone(), 0)?;
    let pixel = (x.end - x.start) / f64::from(options.width);
    let shade = |gap: &Range<WallTime>| {
        let start = seconds(gap.start);
        Rectangle::new(
            [(start, y.start), (seconds(gap.end).max(start + 2.0 * pixel), y.end)],
            GAP.filled(),
        )
    };
    plot.draw_series(history.gaps.iter().map(shade))?;
    for (at, label) in time_ticks(&x, options) {
        plot.draw_series([PathElement::new([(at, y.start), (at, y.end)], GRID)])?;
        let (left, bottom) = plot.backend_coord(&(at, y.start));
        let position = (left - 3 * label.len() as i32, bottom + 6 - area.get_base_pixel().1);
        if position.0 + 7 * (label.len() as i32) < options.width as i32 {
            area.draw_text(&label, &text(MIDDLE), position)?;
        }
    }
    for (index, phase) in phases.iter().enumerate() {
        let at = seconds(phase.start);
        plot.draw_series(DashedLineSeries::new([(at, y.start), (at, y.end)], 2, 3, MIDDLE.into()))?;
        let room = (phases.get(index + 1).map_or(x.end, |next| seconds(next.start)) - at) / pixel;
        let label = String::from_iter(phase.name.chars().take((room / 8.0) as usize));
        plot.draw_series([
            EmptyElement::at((at, y.start)) + Text::new(label, (4, -16), text(MIDDLE))
        ])?;
    }
    for &&(_, limit, severity) in &limits {
        let colour = match severity {
            Severity::Critical => CRITICAL,
            Severity::Warning => WARNING,
            Severity::Info => MIDDLE,
        };
        plot.draw_series(DashedLineSeries::new(
            [(x.start, limit.into()), (x.end, limit.into())],
            6,
            4,
            colour.into(),
        ))?;
    }
    for (line, runs) in lines.iter().zip(runs.iter().copied()).rev() {
        for run in runs {
            let points = run.iter().map(|&(time, value)| (seconds(time), f64::from(value)));
            plot.draw_series(
                LineSeries::new(points, line.colour.stroke_width(2))
                    .point_size(u32::from(run.len() == 1)),
            )?;
        }
    }
    let margin = (pixel * 2000.0) as i64;
    let is_partial = |time: WallTime| {
        partial.iter().any(|it| (it.start().0 - margin..=it.end().0 + margin).contains(&time.0))
    };
    let dots = runs[0].iter().flatten().filter(|&&(time, _)| is_partial(time));
    plot.draw_series(
        dots.map(|&(time, value)| Circle::new((seconds(time), value.into()), 3, MISSING.filled())),
    )?;
    Ok(())
}

/// Returns round local times within the range, with their labels. They are at least 90 pixels
/// apart.
fn time_ticks(range: &Range<f64>, options: ChartOptions) -> impl Iterator<Item = (f64, String)> {
    let zone = i64::from(options.zone_minutes) * 60;
    let least = (range.end - range.start) * 90.0 / f64::from(options.width);
    let step = TIME_STEPS
        .into_iter()
        .find(|&step| step as f64 >= least)
        .unwrap_or((least / 86_400.0).ceil() as i64 * 86_400);
    let format = match step {
        ..60 => "%H:%M:%S",
        60..21_600 => "%H:%M",
        21_600..86_400 => "%a %H:%M",
        _ => "%Y-%m-%d",
    };
    let first = (range.start.ceil() as i64 + zone + step - 1).div_euclid(step);
    let last = (range.end as i64 + zone).div_euclid(step);
    (first..=last).map(move |tick| {
        (
            (tick * step - zone) as f64,
            WallTime(tick * step * 1000).timestamp().strftime(format).to_string(),
        )
    })
}

/// Draws ppm against the air's RH, with the line on which the coldest place saturates.
///
/// That line depends on the temperatures. They are taken from `present`, or else from the reading
/// nearest saturation. The same reading is marked with a dot.
pub fn saturation(
    history: &History,
    present: Option<&Values>,
    options: ChartOptions,
) -> Result<Picture, ChartError> {
    let position_of = |values: &Values| {
        Some((
            f64::from(values.get(Field::Rh)?).clamp(0.0, 100.0),
            f64::from(values.get(Field::H2o2Ppm)?).max(0.0),
        ))
    };
    let rs = |values: &Values| values.get(Field::ColdestRs).unwrap_or(0.0);
    let present = present.filter(|values| values.get(Field::ColdestRs).is_some());
    let marked = present.or(history.trail.iter().flatten().max_by(|a, b| rs(a).total_cmp(&rs(b))));
    let curve = |share: f64| {
        Vec::from_iter(
            (0..=100)
                .filter_map(|rh| Some((f64::from(rh), ppm_at(marked?, f64::from(rh) / share)?))),
        )
    };
    let saturated = curve(1.0);
    let trail =
        Vec::from_iter(history.trail.iter().flatten().chain(present).filter_map(position_of));
    let highest = trail
        .iter()
        .map(|(_, ppm)| ppm * 1.1)
        .chain(saturated.get(20).map(|&(_, ppm)| ppm))
        .fold(20.0, f64::max);
    draw(options, |area| {
        let dot = if present.is_some() { "● now" } else { "● peak" };
        let captions =
            [("ppm against %RH".into(), INK), ("— 100 %RS".into(), CRITICAL), (dot.into(), INK)];
        let mut plot = plot(
            area,
            &captions[..if options.width < 380 { 2 } else { 3 }],
            0.0..100.0,
            0.0..highest,
            6,
        )?;
        let within_chart = |curve: Vec<(f64, f64)>| {
            curve.into_iter().filter(|&(_, ppm)| ppm <= highest).collect::<Vec<_>>()
        };
        plot.draw_series(DashedLineSeries::new(within_chart(curve(0.9)), 6, 4, WARNING.into()))?;
        plot.draw_series(LineSeries::new(within_chart(saturated), CRITICAL.stroke_width(2)))?;
        plot.draw_series(LineSeries::new(trail, PALE.stroke_width(2)))?;
        let colour = match marked.map(rs) {
            Some(100.0..) => CRITICAL,
            Some(90.0..) => WARNING,
            _ => INK,
        };
        plot.draw_series(
            marked.and_then(position_of).map(|point| Circle::new(point, 6, colour.filled())),
        )
        .map(drop)
    })
}

/// Returns the peroxide that saturates the coldest place when the air has this RH. Returns `None`
/// if water alone would be past saturation there.
fn ppm_at(values: &Values, rh: f64) -> Option<f64> {
    let celsius = |field| Temperature::from_celsius(values.get(field)?.into()).ok();
    let air = celsius(Field::Temperature)?;
    let water = RelativeHumidity::from_percent(rh).ok()?.partial_pressure(air).ok()?;
    let total = Pressure::from_hectopascals(values.get(Field::Pressure)?.into()).ok()?;
    let vapor =
        Vapor::new(celsius(Field::Coldest).unwrap_or(air), total, water, Pressure::ZERO).ok()?;
    (vapor.relative_humidity().percent() <= 101.0)
        .then(|| vapor.max_peroxide())
        .flatten()
        .map(|ppm| ppm.get())
}
