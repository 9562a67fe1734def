//! Checks `judge` on what a simulated run has left: each stored cycle, and the export of all readings.
//!
//! A stored cycle that did not pass live must not pass now. An export has no record of its cycles, so
//! its passes are checked against the truth.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;

use super::check_verdicts::reason_not_to_pass_export;
use super::gateway::{GatewayHistory, load};
use super::world::World;
use super::{CheckResult, Millis, ensure};
use crate::clock;
use crate::core::WaterModel;
use crate::engine::{Derivation, Marking};
use crate::import::{
    ColumnOptions, LoggerFile, LoggerTable, RowReader, TimeOptions, TimeReader, find_columns,
};
use crate::judge::{CycleBounds, LoggedChannels, StoredCycle, judge_logger_files};
use crate::model::{Cycle, FieldSet, Reading, Verdict, WallTime};
use crate::report::readings_csv::{CsvColumns, ReadingsCsv};

/// The store finds a cycle's readings by their numbers. These bounds stand in for those.
const STORED_BEFORE: Millis = 10_000;
const STORED_AFTER: Millis = 2000;

pub fn check(
    world: &World,
    history: &GatewayHistory,
    results: &mut BTreeMap<String, u64>,
) -> CheckResult {
    let mut count = |kind: &str| *results.entry(kind.into()).or_default() += 1;
    for reported in &history.cycles {
        let Some(record) = &reported.cycle else { continue };
        let stored = reported.from.saturating_sub(STORED_BEFORE)..reported.until + STORED_AFTER;
        let source = |times: Range<WallTime>, visit: &mut dyn FnMut(Reading)| {
            let own = history
                .readings
                .iter()
                .filter(|(at, it)| stored.contains(at) && times.contains(&it.time));
            own.for_each(|(_, reading)| visit(Reading::clone(reading)));
            Ok(())
        };
        let judged = StoredCycle::new(record, &source)
            .and_then(|it| it.judge(record.recipe.as_ref().unwrap()));
        if judged.is_ok_and(|cycle| cycle.verdict == Some(Verdict::Pass)) {
            ensure!(
                record.verdict == Some(Verdict::Pass),
                "judge passes the cycle at {stored:?}, which had {:?}",
                record.reason()
            );
            count("stored passes");
        }
    }
    // An export has no phases, and the checker cannot follow a clock that steps.
    if world.chamber.as_ref().unwrap().end_delay.is_none()
        || world.episodes.iter().any(|it| it.kind.is_of_clock())
    {
        return Ok(());
    }
    for cycle in judge_export(world, history).unwrap_or_default() {
        let elapsed = |time: WallTime| time.since(clock::simulated::START).as_millis() as Millis;
        let times = elapsed(cycle.start)..elapsed(cycle.end.unwrap());
        if cycle.verdict == Some(Verdict::Pass) {
            let reason = reason_not_to_pass_export(world, history, &times);
            ensure!(reason.is_none(), "the export's pass at {times:?} is unearned: {reason:?}");
            count("exported passes");
        }
    }
    Ok(())
}

/// Writes every reading as `export` does, and judges that file by the first recipe.
fn judge_export(world: &World, history: &GatewayHistory) -> Result<Vec<Cycle>> {
    let mut columns = CsvColumns::default();
    history.readings.iter().for_each(|(_, reading)| columns.add(reading));
    let mut bytes = Vec::new();
    let mut csv = ReadingsCsv::start(columns, &mut bytes)?;
    history.readings.iter().try_for_each(|(_, reading)| csv.write(reading, "gateway"))?;
    csv.finish()?;
    let export = tempfile::NamedTempFile::new().unwrap();
    // The import tries each of the first 200 lines as the headings, which is quick for blank ones.
    let text = String::from_utf8(bytes)?.replacen('\n', &"\n".repeat(201), 1);
    std::fs::write(&export, text).unwrap();

    let options = ColumnOptions {
        expected: vec!["door".into()],
        takes_peroxide_alone: true,
        ..ColumnOptions::default()
    };
    let file = LoggerFile::open(export.path(), None, None)?;
    let mut table = LoggerTable::open(&file, |it| options.names(it), |it| options.ignores(it))?;
    let (columns, sample) = find_columns(&mut table, &options, |_| ())?;
    let times =
        TimeReader::new(&columns.headings, &sample, columns.marks, &TimeOptions::default())?;
    let derivation = Derivation {
        basis: columns.basis,
        model: WaterModel::default(),
        wanted: FieldSet::USUAL,
        noisy: true,
        is_low_level_sensor: false,
        tolerances: Vec::new(),
    };
    let config = load(world, Default::default());
    let recipe = &config.recipes["r0"];
    let mut log = LoggedChannels::new(BTreeMap::new(), true);
    log.read(
        &"export".into(),
        &mut table,
        (RowReader::new(columns, derivation), times),
        None,
        recipe,
    )?;
    let Marking::Ppm(marks) = config.engine.chambers[0].cycles.marking else { unreachable!() };
    judge_logger_files(log, recipe, CycleBounds::Ppm(marks))
}
