//! From a running cycle to its record: checks and a verdict at the end, and progress until then.

use super::gaps::Gaps;
use super::limit_result::{Finding, Situation, Standing, find, part_of};
use super::phase_branches::Ledger;
use super::running::Running;
use super::timeline::{Millis, Moment, duration, from_seconds, seconds};
use super::{LONGEST_LIST, figures};
use crate::model::{
    Cycle, Gap, LimitCheck, LimitKind, LimitProgress, Prospect, Verdict, format_duration,
};

/// The record of a cycle that has ended.
pub fn conclude(mut running: Running, end: Moment) -> Cycle {
    running.advance(end);
    for (gauge, limit) in running.ledgers.main.gauges.iter_mut().zip(&running.recipe.limits) {
        gauge.close(limit, end);
    }
    let (gaps, max_gap) = (&running.ledgers.main.gaps, from_seconds(running.recipe.max_gap_s));
    let situation = Situation { now: end, gaps, max_gap, is_over: true };
    let is_complete = gaps.are_within(max_gap, None);
    let check = |finding: Finding| check(finding, gaps, is_complete);
    let findings = findings(&running, &running.ledgers.main, &situation);
    let checks: Vec<_> = findings.into_iter().map(check).collect();
    let verdict = checks.iter().map(|check| check.verdict).max();
    Cycle { end: Some(end.wall), checks, verdict, ..describe(running, end.at) }
}

/// A cycle as it stands, with its progress.
pub fn outlook(running: Running) -> Cycle {
    let mut each = running.ledgers.iter().map(|ledger| progress(&running, ledger));
    let mut progress = each.next().unwrap_or_default();
    // A limit is lost only if it is so whichever phase this turns out to be.
    for fork in each {
        for (own, other) in progress.iter_mut().zip(fork) {
            if own.state == Prospect::Lost && other.state != Prospect::Lost {
                own.state = Prospect::Pending;
            }
        }
    }
    let now = running.latest;
    Cycle { progress, ..describe(running, now) }
}

fn describe(mut running: Running, now: Millis) -> Cycle {
    let stage = std::mem::take(&mut running.ledgers.main.phase);
    running.describe_last_phase(&stage, now);
    let (mut cycle, gaps) = (running.cycle, &running.ledgers.main.gaps);
    figures::fill_in(&mut cycle, &running.tallies);
    for (name, channel) in &mut cycle.channels {
        channel.gap_s = seconds(gaps.length(Some(name)));
    }
    cycle.duration_s = seconds((now - running.start.at).max(0));
    cycle.tail_start = running.descent.tail_start;
    cycle.gap_s += seconds(gaps.length(None));
    cycle.gaps.extend(gaps.list(None));
    // Those of unknown length are few, and must not be the ones to go.
    while cycle.gaps.len() > LONGEST_LIST {
        let last_known = cycle.gaps.iter().rposition(|gap| !gap.length_unknown);
        cycle.gaps.remove(last_known.unwrap_or(LONGEST_LIST));
        cycle.unlisted += 1;
    }
    cycle.unlisted += gaps.unlisted();
    cycle
}

/// Each limit's, in the recipe's order, and then those of the cycle as a whole.
fn findings(running: &Running, ledger: &Ledger, situation: &Situation<'_>) -> Vec<Finding> {
    let each = running.recipe.limits.iter().zip(&ledger.gauges);
    let mut findings: Vec<_> = each.map(|(limit, gauge)| find(limit, gauge, situation)).collect();
    let general = |name: &str, standing, text| Finding {
        name: name.into(),
        standing,
        limit: 0.0,
        value: None,
        channel: running.cycle.channel.clone(),
        time: situation.now.wall,
        text,
    };
    if let Some(limit) = running.recipe.max_duration_s {
        let (length, most) = (situation.now.due - running.start.due, from_seconds(limit));
        let standing = if length > most { Standing::Broken } else { Standing::Met };
        let finding = general("max_duration", standing, format!("ran {}", part_of(length, most)));
        let time = situation.now.wall_at(situation.now.at - (length - most).max(0));
        findings.push(Finding { limit, value: Some(seconds(length)), time, ..finding });
    }
    if let Some((code, time)) = running.aborted {
        let finding = general("abort", Standing::Broken, format!("the PLC gave abort code {code}"));
        findings.push(Finding { value: Some(code as f64), time, ..finding });
    }
    if let Some(doubt) = &running.recipe_doubt {
        let finding = general("recipe", Standing::Missed, doubt.clone());
        findings.push(Finding { time: running.start.wall, ..finding });
    }
    findings
}

fn check(finding: Finding, gaps: &Gaps, is_complete: bool) -> LimitCheck {
    let Finding { name, standing, limit, value, mut channel, mut time, mut text } = finding;
    let verdict = match standing {
        Standing::Broken | Standing::Short => Verdict::Fail,
        Standing::Met if is_complete => Verdict::Pass,
        _ => Verdict::Incomplete,
    };
    if verdict == Verdict::Incomplete && standing != Standing::Missed {
        let own = (standing == Standing::Unproven).then(|| worst_gap(gaps, Some(&channel)));
        if let Some(gap) = own.flatten().or_else(|| worst_gap(gaps, None)) {
            text += &format!("; but {}", gap_text(&gap));
            (channel, time) = (gap.channel.unwrap_or(channel), gap.start);
        }
    }
    LimitCheck { name, limit, value, verdict, channel: Some(channel), time: Some(time), text }
}

fn worst_gap(gaps: &Gaps, channel: Option<&str>) -> Option<Gap> {
    let weight = |gap: &Gap| (gap.length_unknown, from_seconds(gap.seconds));
    gaps.list(channel).into_iter().rev().max_by_key(weight)
}

fn gap_text(gap: &Gap) -> String {
    let place = gap.channel.as_ref().map(|channel| format!(" at {channel}")).unwrap_or_default();
    let length = format_duration(duration(from_seconds(gap.seconds)));
    let length = if gap.length_unknown { "an unknown time" } else { &length };
    format!("good data are missing{place} for {length} ({})", gap.reason)
}

fn progress(running: &Running, ledger: &Ledger) -> Vec<LimitProgress> {
    let (now, gaps, recipe) = (running.now(), &ledger.gaps, &running.recipe);
    let max_gap = from_seconds(recipe.max_gap_s);
    let situation = Situation { now, gaps, max_gap, is_over: false };
    let mut all = Vec::new();
    for (index, finding) in findings(running, ledger, &situation).into_iter().enumerate() {
        let Finding { name, standing, limit, value, channel, mut text, .. } = finding;
        let state = match standing {
            Standing::Met => Prospect::Met,
            Standing::Broken | Standing::Missed => Prospect::Lost,
            Standing::Short | Standing::Unproven => match out_of_reach(running, ledger, index) {
                Some(why) => {
                    text += &format!(", and {why}");
                    Prospect::Lost
                }
                None => Prospect::Pending,
            },
        };
        all.push(LimitProgress { name, state, limit, value, channel, text });
    }
    let is_judged = !all.is_empty();
    if let Some(gap) = worst_gap(gaps, None).filter(|_| is_judged) {
        all.push(LimitProgress {
            name: "max_gap".into(),
            state: if gaps.are_within(max_gap, None) { Prospect::Met } else { Prospect::Lost },
            limit: recipe.max_gap_s,
            value: Some(seconds(gaps.length(None))),
            channel: gap.channel.clone().unwrap_or(running.cycle.channel.clone()),
            text: gap_text(&gap),
        });
    }
    all
}

/// Why a limit that is not met yet will not be.
fn out_of_reach(running: &Running, ledger: &Ledger, index: usize) -> Option<&'static str> {
    let (limit, gauge) = (running.recipe.limits.get(index)?, &ledger.gauges[index]);
    if limit.phase.is_some() && running.in_last_phase && !gauge.applies() {
        return Some("the cycle is in its last phase");
    }
    let is_holding = gauge.spots.iter().all(|spot| spot.stretch.is_some());
    let needs_peroxide = limit.quantity.is_peroxide() && limit.min.is_some();
    let is_earned_high = match limit.kind {
        LimitKind::Total | LimitKind::Peak => true,
        LimitKind::Hold => !is_holding,
        _ => false,
    };
    if running.descent.tail_start.is_some() && needs_peroxide && is_earned_high {
        return Some("the peroxide is gone");
    }
    let deadline = running.start.due + from_seconds(running.recipe.max_duration_s?);
    let since = gauge.earliest_hold_start(running.latest);
    (since + from_seconds(limit.for_s?) > deadline).then_some("max_duration leaves too little time")
}
