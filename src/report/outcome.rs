//! The report's first part: the verdict, and what it rests on.

use maud::{Markup, html};

use super::text::{figure, limit_label, place, seconds};
use crate::model::{Condensation, Cycle, Extremes, Gap, Verdict};

pub fn summary(cycle: &Cycle, gateway: &str) -> Markup {
    let at =
        |key: &str| cycle.worst.get(key).map(|name| format!(", at {name}")).unwrap_or_default();
    let is_chamber = !cycle.channel_names().contains(&&cycle.channel);
    html! {
        p.verdict.(cycle.verdict.map_or("none".into(), |verdict| verdict.to_string())) {
            @match cycle.verdict {
                Some(Verdict::Pass) => "PASS: within every acceptance limit",
                Some(Verdict::Fail) => "FAIL: outside an acceptance limit",
                Some(Verdict::Incomplete) => "INCOMPLETE: data is missing, so the limits cannot be judged",
                None => "No acceptance limits are set",
            }
            @if let Some(caveat) = cycle.caveat() { span.fail { ", " (caveat) } }
            @if let Some(reason) = cycle.reason() { small { (reason) } }
        }
        div.columns {
            table.facts {
                tr { th { "Gateway" } td { (gateway) } }
                tr { th { @if is_chamber { "Chamber" } @else { "Channel" } } td { (cycle.channel) } }
                @if let Some(lot) = cycle.lot() { tr { th { "Lot" } td { (lot) } } }
                tr { th { "Start" } td { (cycle.start) } }
                tr { th { "End" } td { (cycle.end.unwrap_or_default()) } }
                tr { th { "Duration" } td { (seconds(cycle.duration_s)) } }
                tr { th { "Data missing" } td {
                    @if cycle.gaps.is_empty() { "none" }
                    @else if cycle.gaps.iter().any(Gap::is_of_unknown_length) { "an unknown time; see Gaps" }
                    @else { (seconds(cycle.gap_s)) "; see Gaps" }
                } }
            }
            table.facts {
                tr { th { "Dose" } td { (figure(Some(cycle.dose_ppm_min), 1, "ppm·min")) (at("dose_ppm_min")) } }
                tr { th { "Peak H₂O₂" } td { (figure(cycle.peak_ppm, 1, "ppm")) (at("peak_ppm")) } }
                tr { th { "Peak RS, coldest place" } td { (figure(cycle.peak_rs_pct, 1, "%RS")) (at("peak_rs_pct")) } }
                tr { th { "Least dew margin" } td { (figure(cycle.min_dew_margin_k, 2, "K")) (at("min_dew_margin_k")) } }
                @for above in &cycle.time_above {
                    tr { th { "At or above " (above.threshold) " " (above.quantity.unit()) } td { (seconds(above.seconds)) } }
                }
            }
        }
        @for (name, own) in &cycle.channels {
            @if let Some(text) = own.at_worst.and_then(|worst| worse(worst, own.figures.extremes)) {
                p.incomplete { "Going by doubtful or partial data, or the probe's own RS, " (name) " reached " (text) "." }
            }
        }
    }
}

/// Leaves out what differs by no more than two sound sensors do.
fn worse(worst: Extremes, published: Extremes) -> Option<String> {
    let each = [
        (worst.peak_ppm, published.peak_ppm, 10.0, "ppm"),
        (worst.peak_rs_pct, published.peak_rs_pct, 2.0, "%RS"),
        (worst.min_dew_margin_k, published.min_dew_margin_k, 0.2, "K of dew margin"),
    ];
    let text = |(worst, published, noise, unit): (Option<f32>, Option<f32>, f32, &str)| {
        let worst = worst.filter(|worst| published.is_none_or(|it| (worst - it).abs() > noise))?;
        Some(figure(Some(worst), 1, unit))
    };
    each.into_iter().filter_map(text).reduce(|all, next| format!("{all}, {next}"))
}

pub fn checks(cycle: &Cycle) -> Markup {
    html! {
        @if !cycle.checks.is_empty() {
            h2 { "Acceptance limits" }
            table {
                tr { th { "Limit" } th { "Result" } th { "Decided" } th { "By" } }
                @for check in &cycle.checks {
                    tr {
                        td { (limit_label(&check.name)) }
                        td.(check.verdict.to_string()) { (check.verdict) }
                        td { @if let Some(time) = check.time { (time) } }
                        td { @if check.text.is_empty() { (figure(check.value, 2, "")) " against " (check.limit) } @else { (check.text) } }
                    }
                }
            }
        }
    }
}

pub fn notes(cycle: &Cycle) -> Markup {
    html! {
        @if !cycle.notes().is_empty() {
            h2 { "Notes" }
            table {
                tr { th { "Time" } th { "By" } th { "Note" } }
                @for note in cycle.notes() {
                    tr {
                        td { (note.time) @if note.body.later { div.incomplete { "after the cycle" } } }
                        td.wraps { (note.body.by.operator) " (" (note.body.by.via) ")" }
                        td { (note.body.summary()) }
                    }
                }
            }
        }
    }
}

pub fn recipe(cycle: &Cycle) -> Markup {
    html! {
        @if let Some(recipe) = &cycle.recipe {
            h2 { "Recipe" @if let Some(name) = &recipe.name { " " (name) } ", as it was at the start" }
            table.facts {
                @for limit in &recipe.limits { tr { th { (limit.name) } td { (limit.demand()) ", at " (limit.channels.join(", ")) } } }
                tr { th { "max_gap" } td { (seconds(recipe.max_gap_s)) } }
                @if let Some(most) = recipe.max_duration_s { tr { th { "max_duration" } td { (seconds(most)) } } }
                @if !recipe.abort.is_empty() { tr { th { "abort" } td { (format!("{:?}", recipe.abort)) } } }
                @if recipe.condensation == Condensation::Intended { tr { th { "condensation" } td { "intended" } } }
            }
        }
    }
}

pub fn probes(cycle: &Cycle) -> Markup {
    let cell = |value: Option<f64>, decimals: usize| {
        value.map_or("–".into(), |it| format!("{it:.decimals$}"))
    };
    let columns =
        [("dose_ppm_min", 1), ("peak_ppm", 1), ("peak_rs_pct", 1), ("min_dew_margin_k", 2)];
    html! {
        @if cycle.channels.len() > 1 {
            h2 { "Probes" }
            table {
                tr { th { "Channel" } th { "Dose, ppm·min" } th { "Peak, ppm" } th { "Peak, %RS" } th { "Least margin, K" } th { "Missing" } }
                @for (name, own) in &cycle.channels {
                    @let Extremes { peak_ppm, peak_rs_pct, min_dew_margin_k } = own.figures.extremes;
                    @let extremes = [peak_ppm, peak_rs_pct, min_dew_margin_k].map(|it| it.map(f64::from));
                    tr {
                        td.wraps { (place(cycle, name)) }
                        @for (value, (key, decimals)) in [own.figures.dose_ppm_min].into_iter().chain(extremes).zip(columns) {
                            td { @if cycle.worst.get(key) == Some(name) { b { (cell(value, decimals)) } } @else { (cell(value, decimals)) } }
                        }
                        td { (seconds(own.gap_s)) }
                    }
                }
                tr { th { "Spread" } @for (key, decimals) in columns { td { (cell(cycle.spread.get(key).copied(), decimals)) } } td {} }
            }
            p.note { "The worst of each is bold." }
        }
    }
}
