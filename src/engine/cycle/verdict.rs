//! Turns a running cycle into its record: the checks and the verdict at the end, and the progress
//! until then.
//!
//! A limit fails if it is broken, or if it was not reached and missing data do not explain that. It
//! passes if it is met, unless gaps that the recipe does not allow could have hidden a breach of it.
//! Otherwise it is incomplete. A cycle with gaps also has the check `max_gap`. The worst check is the
//! verdict. `max_duration`, an abort and doubt about the recipe are checked here too.

use super::gap_allowance::{GapAllowance, GapUse};
use super::gaps::Gaps;
use super::limit_result::{CycleSituation, LimitResult, LimitStatus, evaluate, part_of};
use super::phase_branches::Branch;
use super::running::RunningCycle;
use super::timeline::{Millis, Moment, duration, from_seconds, seconds};
use super::{MAX_LIST_LEN, figures};
use crate::model::{
    Cycle, Gap, LimitCheck, LimitKind, LimitProgress, ProgressState, Verdict, format_duration,
};

/// Returns the record of a cycle that has ended.
pub fn conclude(mut running: RunningCycle, end: Moment) -> Cycle {
    running.advance(end);
    for (limit_state, limit) in
        running.branches.main.limit_states.iter_mut().zip(&running.recipe.limits)
    {
        limit_state.close(limit, end);
    }
    let branch = &running.branches.main;
    let situation = situation(&running, branch, end, true);
    let is_complete = situation.allowance.holds(None);
    let mut checks = Vec::new();
    for (index, result) in results(&running, branch, &situation).into_iter().enumerate() {
        let is_proven = is_complete || is_clear_of_gaps(&running, index);
        checks.push(check(result, &branch.gaps, is_proven));
    }
    if let Some(result) = gap_result(&running, situation.allowance).filter(|_| !checks.is_empty()) {
        checks.push(check(result, &branch.gaps, true));
    }
    let verdict = checks.iter().map(|check| check.verdict).max();
    Cycle { end: Some(end.wall), checks, verdict, ..describe(running, end.at) }
}

fn situation<'a>(
    running: &'a RunningCycle,
    branch: &'a Branch,
    now: Moment,
    is_over: bool,
) -> CycleSituation<'a> {
    let allowance = GapAllowance { recipe: &running.recipe, branch };
    CycleSituation {
        now,
        gaps: &branch.gaps,
        allowance,
        channels: &running.channel_totals,
        is_over,
    }
}

/// Whether no gap can bear on a check that is met. Good data prove a hold, a peak or a least total,
/// whatever is missing beside them. A gap of unknown length puts even those data in doubt.
fn is_clear_of_gaps(running: &RunningCycle, index: usize) -> bool {
    let Branch { limit_states, gaps, .. } = &running.branches.main;
    let Some((limit, limit_state)) = running.recipe.limits.get(index).zip(limit_states.get(index))
    else {
        return gaps.are_within(Millis::MAX, None);
    };
    let needs_every_value = match limit.kind {
        LimitKind::Throughout | LimitKind::Spread => true,
        LimitKind::Total => limit.max.is_some(),
        LimitKind::Hold | LimitKind::Peak | LimitKind::AtStart | LimitKind::AtEnd => false,
    };
    let needed = match limit_state.period.filter(|_| needs_every_value) {
        Some(period) => period.first..period.until.map_or(Millis::MAX, |until| until.due),
        None => 0..0,
    };
    limit.channels.iter().all(|channel| gaps.are_outside(channel, &needed))
}

/// Returns the result of the check `max_gap`, if the cycle has a gap.
fn gap_result(running: &RunningCycle, allowance: GapAllowance<'_>) -> Option<LimitResult> {
    let gap = worst_gap(allowance.gaps(), None)?;
    let GapUse { phase, length, allowed } = allowance.tightest(None);
    let phase = phase.map(|phase| format!(" in {phase}")).unwrap_or_default();
    let mut text = gap_text(&gap);
    if !gap.length_unknown {
        text += &format!("; in all {} allowed{phase}", part_of(length, allowed));
    }
    Some(LimitResult {
        name: "max_gap".into(),
        status: if allowance.holds(None) { LimitStatus::Met } else { LimitStatus::Missed },
        limit: seconds(allowed),
        value: Some(seconds(length)),
        channel: gap.channel.unwrap_or(running.cycle.channel.clone()),
        time: gap.start,
        text,
    })
}

/// Returns the record so far of a running cycle, with its progress.
pub fn snapshot(running: RunningCycle) -> Cycle {
    let mut each = running.branches.iter().map(|branch| progress(&running, branch));
    let mut progress = each.next().unwrap_or_default();
    // A limit is lost only if it is so whichever phase this turns out to be.
    for fork in each {
        for (own, other) in progress.iter_mut().zip(fork) {
            if own.state == ProgressState::Lost && other.state != ProgressState::Lost {
                own.state = ProgressState::Pending;
            }
        }
    }
    // An abort explains whatever else is lost.
    progress.sort_by_key(|limit| limit.name != "abort");
    let now = running.latest;
    Cycle { progress, ..describe(running, now) }
}

/// Fills in the record's figures, duration and gaps.
fn describe(mut running: RunningCycle, now: Millis) -> Cycle {
    let phase_figures = std::mem::take(&mut running.branches.main.phase);
    running.describe_last_phase(&phase_figures, now);
    let mut cycle = running.cycle;
    let gaps = &running.branches.main.gaps;
    figures::fill_in(&mut cycle, &running.channel_totals);
    for (name, channel) in &mut cycle.channels {
        channel.gap_s = seconds(gaps.length(Some(name)));
    }
    cycle.duration_s = seconds((now - running.start.at).max(0));
    cycle.tail_start = running.end_detector.tail_start;
    cycle.gap_s += seconds(gaps.length(None));
    cycle.gaps.extend(gaps.list(None));
    // Gaps of unknown length are few and matter most, so the others are dropped first.
    while cycle.gaps.len() > MAX_LIST_LEN {
        let last_known = cycle.gaps.iter().rposition(|gap| !gap.length_unknown);
        cycle.gaps.remove(last_known.unwrap_or(MAX_LIST_LEN));
        cycle.unlisted += 1;
    }
    cycle.unlisted += gaps.unlisted();
    cycle
}

/// Returns each limit's result in the recipe's order, and then the results for the cycle as a
/// whole.
fn results(
    running: &RunningCycle,
    branch: &Branch,
    situation: &CycleSituation<'_>,
) -> Vec<LimitResult> {
    let each = running.recipe.limits.iter().zip(&branch.limit_states);
    let mut results: Vec<_> =
        each.map(|(limit, limit_state)| evaluate(limit, limit_state, situation)).collect();
    let general = |name: &str, status, text| LimitResult {
        name: name.into(),
        status,
        limit: 0.0,
        value: None,
        channel: running.cycle.channel.clone(),
        time: situation.now.wall,
        text,
    };
    if let Some(limit) = running.recipe.max_duration_s {
        let length = situation.now.due - running.start.due;
        let most = from_seconds(limit);
        let status = if length > most { LimitStatus::Broken } else { LimitStatus::Met };
        let result = general("max_duration", status, format!("ran {}", part_of(length, most)));
        let time = situation.now.wall_at(situation.now.at - (length - most).max(0));
        results.push(LimitResult { limit, value: Some(seconds(length)), time, ..result });
    }
    if let Some((code, time)) = running.aborted {
        let result =
            general("abort", LimitStatus::Broken, format!("the PLC gave abort code {code}"));
        results.push(LimitResult { value: Some(code as f64), time, ..result });
    }
    if let Some(doubt) = &running.recipe_doubt {
        let result = general("recipe", LimitStatus::Missed, doubt.clone());
        results.push(LimitResult { time: running.start.wall, ..result });
    }
    results
}

fn check(result: LimitResult, gaps: &Gaps, is_proven: bool) -> LimitCheck {
    let LimitResult { name, status, limit, value, mut channel, mut time, mut text } = result;
    let verdict = match status {
        LimitStatus::Broken | LimitStatus::Short => Verdict::Fail,
        LimitStatus::Met if is_proven => Verdict::Pass,
        _ => Verdict::Incomplete,
    };
    if verdict == Verdict::Incomplete && status != LimitStatus::Missed {
        let own = (status == LimitStatus::Unproven).then(|| worst_gap(gaps, Some(&channel)));
        if let Some(gap) = own.flatten().or_else(|| worst_gap(gaps, None)) {
            text += &format!("; but {}", gap_text(&gap));
            channel = gap.channel.unwrap_or(channel);
            time = gap.start;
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

fn progress(running: &RunningCycle, branch: &Branch) -> Vec<LimitProgress> {
    let situation = situation(running, branch, running.now(), false);
    let mut results = results(running, branch, &situation);
    if !results.is_empty() {
        results.extend(gap_result(running, situation.allowance));
    }
    let mut all = Vec::new();
    for (index, result) in results.into_iter().enumerate() {
        let LimitResult { name, status, limit, value, channel, mut text, .. } = result;
        let state = match status {
            LimitStatus::Met => ProgressState::Met,
            LimitStatus::Broken | LimitStatus::Missed => ProgressState::Lost,
            LimitStatus::Short | LimitStatus::Unproven => {
                match out_of_reach(running, branch, index) {
                    Some(why) => {
                        text += &format!(", and {why}");
                        ProgressState::Lost
                    }
                    None => ProgressState::Pending,
                }
            }
        };
        all.push(LimitProgress { name, state, limit, value, channel, text });
    }
    all
}

/// Returns why a limit that is not met yet can no longer be met, or `None` if it still can.
fn out_of_reach(running: &RunningCycle, branch: &Branch, index: usize) -> Option<&'static str> {
    let limit = running.recipe.limits.get(index)?;
    let limit_state = &branch.limit_states[index];
    if limit.phase.is_some() && running.in_last_phase && !limit_state.applies() {
        return Some("the cycle is in its last phase");
    }
    let is_holding = limit_state.channels.iter().all(|channel| channel.stretch.is_some());
    let needs_peroxide = limit.quantity.is_peroxide() && limit.min.is_some();
    let needs_high_value = match limit.kind {
        LimitKind::Total | LimitKind::Peak => true,
        LimitKind::Hold => !is_holding,
        _ => false,
    };
    if running.end_detector.tail_start.is_some() && needs_peroxide && needs_high_value {
        return Some("the peroxide is gone");
    }
    let deadline = running.start.due + from_seconds(running.recipe.max_duration_s?);
    let since = limit_state.earliest_hold_start(running.latest);
    (since + from_seconds(limit.for_s?) > deadline).then_some("max_duration leaves too little time")
}
