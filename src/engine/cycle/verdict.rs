//! Turns a running cycle into its record: the checks and the verdict at the end, and the progress
//! until then.
//!
//! A limit fails if it is broken, or if it was not reached and missing data do not explain that. It
//! passes if it is met and the cycle's gaps are within `max_gap`. Otherwise it is incomplete. The
//! worst check is the verdict. `max_duration`, an abort and doubt about the recipe are checked here
//! too.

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
    let gaps = &running.branches.main.gaps;
    let max_gap = from_seconds(running.recipe.max_gap_s);
    let situation = CycleSituation { now: end, gaps, max_gap, is_over: true };
    let is_complete = gaps.are_within(max_gap, None);
    let check = |result: LimitResult| check(result, gaps, is_complete);
    let results = results(&running, &running.branches.main, &situation);
    let checks: Vec<_> = results.into_iter().map(check).collect();
    let verdict = checks.iter().map(|check| check.verdict).max();
    Cycle { end: Some(end.wall), checks, verdict, ..describe(running, end.at) }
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

fn check(result: LimitResult, gaps: &Gaps, is_complete: bool) -> LimitCheck {
    let LimitResult { name, status, limit, value, mut channel, mut time, mut text } = result;
    let verdict = match status {
        LimitStatus::Broken | LimitStatus::Short => Verdict::Fail,
        LimitStatus::Met if is_complete => Verdict::Pass,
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
    let now = running.now();
    let gaps = &branch.gaps;
    let recipe = &running.recipe;
    let max_gap = from_seconds(recipe.max_gap_s);
    let situation = CycleSituation { now, gaps, max_gap, is_over: false };
    let mut all = Vec::new();
    for (index, result) in results(running, branch, &situation).into_iter().enumerate() {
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
    let is_judged = !all.is_empty();
    if let Some(gap) = worst_gap(gaps, None).filter(|_| is_judged) {
        all.push(LimitProgress {
            name: "max_gap".into(),
            state: if gaps.are_within(max_gap, None) {
                ProgressState::Met
            } else {
                ProgressState::Lost
            },
            limit: recipe.max_gap_s,
            value: Some(seconds(gaps.length(None))),
            channel: gap.channel.clone().unwrap_or(running.cycle.channel.clone()),
            text: gap_text(&gap),
        });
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
