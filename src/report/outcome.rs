//! The report's first sections: the verdict, the summary of figures, the result of each limit, the
//! recipe, and the table that compares the probes.

use super::document::{Element, Text, Tone, heading, plain};
use super::wording::{channel_label, figure, limit_label, seconds};
use crate::model::{
    Condensation, Cycle, Extremes, Gap, KeyChange, LimitCheck, Verdict, Zone, lots_of,
};
use crate::store::RecipeChange;

pub fn verdict(cycle: &Cycle) -> Element {
    let words = match cycle.verdict {
        Some(Verdict::Pass) => "PASS: within every acceptance limit",
        Some(Verdict::Fail) => "FAIL: outside an acceptance limit",
        Some(Verdict::Incomplete) => "INCOMPLETE: data is missing, so the limits cannot be judged",
        None => "No acceptance limits are set",
    };
    let line = match (cycle.verdict.map_or(Tone::Strong, Tone::of), cycle.caveat()) {
        (Tone::Strong, Some(caveat)) => Tone::Doubt.text(format!("{words}, {caveat}")),
        (tone, Some(caveat)) => tone.text(format!("{words}, {caveat}")),
        (tone, None) => tone.text(words),
    };
    let against = cycle.checks_in_order().filter(|check| check.verdict != Verdict::Pass);
    let mut reasons: Vec<_> = against.map(|it| format!("{}: {}", it.name, finding(it))).collect();
    if reasons.is_empty()
        && let Some(reason) = cycle.reason()
    {
        reasons.push(reason);
    }
    Element::Verdict(line, reasons)
}

/// Returns the text that explains a check's result. Format 1 stored no such text, so then the value
/// and the limit are shown.
fn finding(check: &LimitCheck) -> String {
    match &*check.text {
        "" => format!("{} against {}", figure(check.value, 2, "").trim_end(), check.limit),
        text => text.into(),
    }
}

/// Returns the cycle's lots. If a note changed them after a signature, the text says so, because the
/// signature did not cover that change.
fn lot(cycle: &Cycle) -> Option<Text> {
    let sorted = |mut lots: Vec<String>| {
        lots.sort();
        lots
    };
    let present = sorted(cycle.lots.clone());
    let words = if present.is_empty() { "none".into() } else { cycle.lots.join(", ") };
    let notes = cycle.notes();
    let mut signed =
        cycle.signatures.iter().map(|it| sorted(lots_of(&notes[..it.body.notes.min(notes.len())])));
    let given = match signed.find(|signed| *signed != present) {
        None => return (!present.is_empty()).then(|| plain(words)),
        Some(signed) if signed.is_empty() => "with no lot".into(),
        Some(signed) => format!("for lot {}", signed.join(", ")),
    };
    Some(Tone::Doubt.text(format!("{words}, noted after a signature, which was given {given}")))
}

pub fn summary(cycle: &Cycle, gateway: &str, zone: &Zone) -> Vec<Element> {
    let is_chamber = !cycle.channel_names().contains(&&cycle.channel);
    let missing = match &cycle.gaps[..] {
        [] => "none".into(),
        gaps if gaps.iter().any(Gap::is_of_unknown_length) => "an unknown time; see Gaps".into(),
        _ => format!("{}; see Gaps", seconds(cycle.gap_s)),
    };
    let worst = |key: &str, figure: String| {
        let name = cycle.worst.get(key);
        let own = name.map_or(cycle.channels.values().next(), |name| cycle.channels.get(name));
        let surface =
            own.and_then(|own| own.coldest_surface.as_ref()).filter(|_| key == "peak_rs_pct");
        let channel = name.map(|name| format!(", at {name}")).unwrap_or_default();
        Some(plain(figure + &channel + &surface.map(|it| format!(" ({it})")).unwrap_or_default()))
    };
    let facts = [
        ("Signed", Some(super::review::signature_summary(cycle))),
        ("Gateway", Some(plain(gateway))),
        (if is_chamber { "Chamber" } else { "Channel" }, Some(plain(&cycle.channel))),
        ("Lot", lot(cycle)),
        ("Start", Some(plain(zone.show(cycle.start)))),
        ("End", Some(plain(zone.show(cycle.end.unwrap_or_default())))),
        ("Duration", Some(plain(seconds(cycle.duration_s)))),
        ("Data missing", Some(plain(missing))),
        ("Dose", worst("dose_ppm_min", figure(Some(cycle.dose_ppm_min), 1, "ppm·min"))),
        ("Peak H₂O₂", worst("peak_ppm", figure(cycle.peak_ppm, 1, "ppm"))),
        ("Peak RS, coldest place", worst("peak_rs_pct", figure(cycle.peak_rs_pct, 1, "%RS"))),
        ("Least dew margin", worst("min_dew_margin_k", figure(cycle.min_dew_margin_k, 2, "K"))),
    ];
    let facts = facts.into_iter().filter_map(|(label, value)| Some((label.to_owned(), value?)));
    let above = cycle.time_above.iter().map(|above| {
        (
            format!("At or above {} {}", above.threshold, above.quantity.unit()),
            plain(seconds(above.seconds)),
        )
    });
    let doubts = cycle.channels.iter().filter_map(|(name, own)| {
        let text = worse(own.at_worst?, own.figures.extremes)?;
        Some(Tone::Doubt.paragraph(format!(
            "Going by doubtful or partial data, or the probe's own RS, {name} reached {text}."
        )))
    });
    [Element::Facts(facts.chain(above).collect())].into_iter().chain(doubts).collect()
}

/// Describes the worst-case extremes that differ from the published ones. It leaves out differences
/// that two sound sensors could have.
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

pub fn checks(cycle: &Cycle, zone: &Zone) -> Vec<Element> {
    if cycle.checks.is_empty() {
        return Vec::new();
    }
    let row = |check: &LimitCheck| {
        let time = check.time.map(|time| zone.show(time)).unwrap_or_default();
        let result = Tone::of(check.verdict).text(check.verdict);
        vec![plain(limit_label(&check.name)), result, plain(time), plain(finding(check))]
    };
    let rows = cycle.checks_in_order().map(row).collect();
    vec![
        heading("Acceptance limits"),
        Element::Table(vec!["Limit", "Result", "Decided", "By"], rows),
    ]
}

pub fn recipe(cycle: &Cycle, last_change: Option<RecipeChange>, zone: &Zone) -> Vec<Element> {
    let Some(recipe) = &cycle.recipe else { return Vec::new() };
    let limits = recipe.limits.iter().map(|limit| {
        (&*limit.name, Some(format!("{}, at {}", limit.demand(), limit.channels.join(", "))))
    });
    let others = [
        ("max_gap", Some(seconds(recipe.max_gap_s))),
        (
            "max_gap_in",
            recipe
                .max_gap_in_s
                .iter()
                .map(|(phase, &it)| format!("{} in {phase}", seconds(it)))
                .reduce(|all, next| format!("{all}, {next}")),
        ),
        ("max_duration", recipe.max_duration_s.map(seconds)),
        ("require_lot", recipe.require_lot.then(|| "yes".into())),
        ("abort", (!recipe.abort.is_empty()).then(|| format!("{:?}", recipe.abort))),
        (
            "condensation",
            (recipe.condensation == Condensation::Intended).then(|| "intended".into()),
        ),
    ];
    let facts = limits.chain(others).filter_map(|(key, value)| Some((key.into(), plain(value?))));
    let facts = facts.chain([("Last change".into(), describe_change(last_change, zone))]);
    let name = recipe.name.as_ref().map(|name| format!(" {name}")).unwrap_or_default();
    vec![heading(format!("Recipe{name}, as it was at the start")), Element::Facts(facts.collect())]
}

fn describe_change(change: Option<RecipeChange>, zone: &Zone) -> Text {
    const MAX_LISTED: usize = 10;
    let Some(RecipeChange { time, changes, by }) = change else {
        return plain("none is on record");
    };
    let mut words: Vec<_> = changes.iter().take(MAX_LISTED).map(KeyChange::words).collect();
    words.extend(
        (changes.len() > MAX_LISTED).then(|| format!("and {} more", changes.len() - MAX_LISTED)),
    );
    let author = match by {
        None => "with no name and no reason".into(),
        Some(by) if by.time == time => by.body.attribution(),
        Some(by) => {
            format!("across a restart; explained {} {}", zone.show(by.time), by.body.attribution())
        }
    };
    plain(format!("{}, {author}. {}", zone.show(time), words.join("; ")))
}

pub fn probes(cycle: &Cycle) -> Vec<Element> {
    if cycle.channels.len() < 2 {
        return Vec::new();
    }
    let number = |value: Option<f64>, decimals: usize| {
        value.map_or("–".into(), |it| format!("{it:.decimals$}"))
    };
    let columns =
        [("dose_ppm_min", 1), ("peak_ppm", 1), ("peak_rs_pct", 1), ("min_dew_margin_k", 2)];
    let mut rows = Vec::new();
    for (name, own) in &cycle.channels {
        let Extremes { peak_ppm, peak_rs_pct, min_dew_margin_k } = own.figures.extremes;
        let extremes = [peak_ppm, peak_rs_pct, min_dew_margin_k].map(|it| it.map(f64::from));
        let mut row = vec![plain(channel_label(cycle, name))];
        for (value, (key, decimals)) in
            [own.figures.dose_ppm_min].into_iter().chain(extremes).zip(columns)
        {
            let tone = if cycle.worst.get(key) == Some(name) { Tone::Strong } else { Tone::Plain };
            row.push(tone.text(number(value, decimals)));
        }
        row.push(plain(seconds(own.gap_s)));
        rows.push(row);
    }
    let spread =
        columns.map(|(key, decimals)| plain(number(cycle.spread.get(key).copied(), decimals)));
    rows.push([&[plain("Spread")], &spread[..], &[plain("")]].concat());
    let headings =
        vec!["Channel", "Dose, ppm·min", "Peak, ppm", "Peak, %RS", "Least margin, K", "Missing"];
    vec![
        heading("Probes"),
        Element::Table(headings, rows),
        Tone::Soft.paragraph("The worst of each is bold."),
    ]
}
