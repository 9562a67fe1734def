//! Judges data loggers' files, as the channels of one chamber.
//!
//! `LoggedChannels::read` turns the rows of each file into readings, and holds them in memory. A file is one
//! channel, unless it has a column headed `channel`. `judge_logger_files` then merges the channels by time,
//! and replays them through the cycle tracker.
//!
//! A column of phases marks the cycles, if there is one. Otherwise the tracker finds them from the
//! ppm, or `--whole` takes all the rows as one cycle.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};

use super::chamber_settings::{ObservedChannel, chamber_settings};
use super::export_faults;
use crate::engine::{Marking, PpmMarks, Replay, Slot, Unpublished};
use crate::import::{LoggerRow, LoggerTable, RowContent, RowReader, TimeReader, column_named};
use crate::model::usage_error::usage;
use crate::model::{
    Cycle, LimitKind, Measurand, Name, Quality, Reading, Recipe, RecipeLimit, Values, WallTime,
};

/// All rows are held in memory, at about 400 bytes each.
const MAX_ROWS: usize = 2_000_000;
const MAX_CHANNELS: usize = 1000;
const MAX_PHASES: usize = 200;
/// A phase that a file gives by a new name gets a code from here up, above any code of a PLC.
const FIRST_NAMED_PHASE_CODE: i64 = 1 << 40;

/// One row of a file, ready for the replay.
struct LoggedReading {
    reading: Reading,
    unpublished: Unpublished,
    /// The phase code, if the file has a column of phases. Code 0 is idle.
    code: Option<i64>,
}

struct LoggedChannel {
    observed: ObservedChannel,
    entries: Vec<LoggedReading>,
}

/// How a cycle's start and end are found if no column gives the phases.
pub enum CycleBounds {
    Ppm(PpmMarks),
    WholeFile,
}

/// The readings of all the files, by channel.
#[derive(Default)]
pub struct LoggedChannels {
    channels: Vec<LoggedChannel>,
    /// The names of the phase codes: the PLC's from the config, and then those found in the files.
    phases: BTreeMap<i64, Name>,
    /// There is one file, and the user gave it no channel name. It then stands for every channel
    /// that a limit names.
    is_unnamed: bool,
}

impl LoggedChannels {
    pub fn new(phases: BTreeMap<i64, Name>, is_unnamed: bool) -> Self {
        Self { phases, is_unnamed, ..Self::default() }
    }

    /// Adds the rows of one file. They belong to the channel `name`, unless a column is headed
    /// `channel`.
    pub fn read(
        &mut self,
        name: &Name,
        file: &mut LoggerTable<'_>,
        (mut reader, mut time_reader): (RowReader, TimeReader),
        phase_column: Option<&str>,
        recipe: &Recipe,
    ) -> Result<()> {
        let headings = reader.columns.headings.clone();
        let column = |name: &str| column_named(&headings, name);
        let phase = match phase_column {
            Some(name) => Some(column(name).ok_or(usage(format!("no column is headed `{name}`")))?),
            None => column("phase"),
        };
        let extra = |limit: &RecipeLimit| match &limit.quantity {
            Measurand::Extra(name) => Some((name.clone(), column(name)?)),
            _ => None,
        };
        let extras: BTreeMap<Name, usize> = recipe.limits.iter().filter_map(extra).collect();
        let channel = column("channel");
        let quality = column("quality");
        let faults = column("faults").filter(|_| quality.is_some());
        let first = self.channels.len();
        self.is_unnamed &= channel.is_none();
        let mut rows = self.channels.iter().map(|channel| channel.entries.len()).sum::<usize>();
        while let Some(row) = file.next_row()? {
            let at_line = || format!("line {}", row.line);
            let content = reader.read(&row).with_context(at_line)?;
            if matches!(content, RowContent::Summary) || row.cells == headings {
                continue;
            }
            rows += 1;
            if rows > MAX_ROWS {
                bail!(
                    "there are over {MAX_ROWS} rows; cut the file down to the cycles of interest"
                );
            }
            let own = channel.map_or(name.clone(), |index| row.cell(index).into());
            let time = time_reader.time_of(&row).with_context(at_line)?;
            let mut entry = logged_reading(own, time, content, &reader);
            let value = |(name, &index): (&Name, &usize)| {
                Some((name.clone(), reader.columns.marks.read(row.cell(index)).ok()?.0))
            };
            entry.reading.extras = extras.iter().filter_map(value).collect();
            let is_doubted =
                quality.is_some_and(|index| ["uncertain", "bad"].contains(&row.cell(index)));
            if is_doubted {
                entry.unpublished.doubt.get_or_insert("the file says that it is not good".into());
            }
            if let Some(index) = faults {
                export_faults::add(row.cell(index), &mut entry.reading, &mut entry.unpublished);
            }
            entry.code = phase.and_then(|index| self.phase_code_in(&row, index, &reader));
            self.add(entry, first)?;
        }
        if self.channels.len() == first {
            bail!("it has no rows");
        }
        let fields =
            reader.columns.fields(&reader.derivation).intersection(reader.derivation.wanted);
        for LoggedChannel { observed, entries } in &mut self.channels[first..] {
            ensure_oldest_first(entries)?;
            for entry in entries {
                observed.observe(&entry.reading);
            }
            if observed.interval().is_zero() {
                bail!(
                    "most rows share their time with another; give --interval, or one file for each probe"
                );
            }
            if channel.is_none() {
                observed.fields = fields;
                observed.extras.extend(extras.keys().cloned());
            }
        }
        Ok(())
    }

    /// Fails if the files are named for some of the `needed` channels, but not for all of them.
    pub fn require(&self, needed: &[&Name]) -> Result<()> {
        let has = |name: &Name| self.channels.iter().any(|channel| channel.observed.name == *name);
        match needed.iter().find(|name| !has(name)) {
            Some(name) if !self.is_unnamed && needed.iter().any(|name| has(name)) => {
                bail!("the chamber's limits need {name} too; give {name}=FILE")
            }
            _ => Ok(()),
        }
    }

    /// The channels before the index `first` came from earlier files.
    fn add(&mut self, entry: LoggedReading, first: usize) -> Result<()> {
        let name = &entry.reading.channel;
        match self.channels.iter().position(|channel| channel.observed.name == *name) {
            Some(index) if index < first => {
                bail!("two files give the channel `{name}`; write NAME=FILE for each")
            }
            Some(index) => self.channels[index].entries.push(entry),
            None if self.channels.len() >= MAX_CHANNELS => {
                bail!("there are over {MAX_CHANNELS} channels")
            }
            None => self.channels.push(LoggedChannel {
                observed: ObservedChannel::new(name.clone()),
                entries: vec![entry],
            }),
        }
        Ok(())
    }

    /// Reads a phase as a number or as a name. An empty cell means idle.
    fn phase_code_in(&mut self, row: &LoggerRow, index: usize, reader: &RowReader) -> Option<i64> {
        let cell = row.cell(index);
        if let Ok((code, "")) = reader.columns.marks.read(cell) {
            return Some(code.round() as i64);
        } else if cell.is_empty() || cell.eq_ignore_ascii_case("idle") {
            return Some(0);
        }
        let known = self.phases.iter().find(|(_, name)| name.eq_ignore_ascii_case(cell));
        let code =
            known.map_or(FIRST_NAMED_PHASE_CODE + self.phases.len() as i64, |(&code, _)| code);
        if known.is_none() && self.phases.len() >= MAX_PHASES {
            return None;
        }
        self.phases.entry(code).or_insert_with(|| cell.to_lowercase().into());
        Some(code)
    }
}

fn logged_reading(
    channel: Name,
    time: WallTime,
    content: RowContent,
    reader: &RowReader,
) -> LoggedReading {
    let mut reading = Reading {
        time,
        time_suspect: false,
        channel,
        quality: Quality::Good,
        values: Values::default(),
        extras: Vec::new(),
        faults: Vec::new(),
    };
    let RowContent::Measurement(derived) = content else {
        let doubt = Some("a row's cells do not match the headings".into());
        return LoggedReading {
            reading,
            unpublished: Unpublished { doubt, ..Unpublished::default() },
            code: None,
        };
    };
    let min_rs = reader.min_saturation(&derived).map(|rs| rs as f32);
    let name = |slot: Slot| {
        if let Slot::Surface(index) = slot {
            format!("surface {}", index + 1)
        } else {
            slot.name().into()
        }
    };
    reading.faults = derived
        .refused
        .into_iter()
        .map(|(slot, reason)| (name(slot).into(), reason.into()))
        .collect();
    reading.values = derived.values;
    let unpublished =
        Unpublished { impossible: derived.impossible, min_rs, ..Unpublished::default() };
    LoggedReading { reading, unpublished, code: None }
}

/// Reverses the rows of a logger that writes its newest row first. It fails if the times still go
/// back anywhere.
fn ensure_oldest_first(entries: &mut [LoggedReading]) -> Result<()> {
    if entries
        .first()
        .zip(entries.last())
        .is_some_and(|(first, last)| first.reading.time > last.reading.time)
    {
        entries.reverse();
    }
    match entries.windows(2).find(|pair| pair[1].reading.time < pair[0].reading.time) {
        Some(pair) => bail!(
            "its times go back from {} to {}; if the logger's clock was set, give --interval",
            pair[0].reading.time,
            pair[1].reading.time
        ),
        None => Ok(()),
    }
}

/// Replays the readings, and returns each cycle in them with its verdict.
pub fn judge_logger_files(
    log: LoggedChannels,
    recipe: &Recipe,
    extent: CycleBounds,
) -> Result<Vec<Cycle>> {
    let (channels, entries): (Vec<_>, Vec<_>) =
        log.channels.into_iter().map(|it| (it.observed, it.entries)).unzip();
    let mut entries: Vec<LoggedReading> = entries.into_iter().flatten().collect();
    entries.sort_by_key(|entry| entry.reading.time);
    let has_codes = entries.iter().any(|it| it.code.is_some());
    let is_whole = matches!(extent, CycleBounds::WholeFile);
    let marking = match extent {
        CycleBounds::Ppm(marks) if !has_codes => Marking::Ppm(marks),
        _ => Marking::Point {
            source: "the file".into(),
            interval: Replay::MARKER_INTERVAL,
            phases: log.phases,
        },
    };
    let choose = |limit: &RecipeLimit| {
        Ok(Some(limit.channels.clone()).filter(|it| !it.is_empty() && !log.is_unnamed))
    };
    let name = if let [only] = &channels[..] { only.name.clone() } else { "files".into() };
    let settings = chamber_settings(&name, &channels, marking, recipe, choose)?;
    let mut limits = settings.recipes.usual.limits.iter();
    if let Some(limit) = limits.find(|it| it.kind == LimitKind::Spread && it.channels.len() < 2) {
        bail!("limit `{}` compares channels, and the data have only one", limit.name);
    }
    let Some((first, last)) = entries.first().zip(entries.last()) else { return Ok(Vec::new()) };
    let first = first.reading.time;
    let last = last.reading.time;
    let mut replay = Replay::new(settings, first);
    if is_whole {
        // The first rows are given before the cycle starts too, so that it has values at its start.
        for entry in entries.iter().take_while(|it| it.reading.time == first) {
            replay.take(&entry.reading, &entry.unpublished);
        }
        replay.mark(0, first);
    }
    for together in entries.chunk_by(|a, b| a.reading.time == b.reading.time) {
        if let Some(code) =
            together.iter().find_map(|it| it.code).or((is_whole && !has_codes).then_some(1))
        {
            replay.mark(code, together[0].reading.time);
        }
        for entry in together {
            replay.take(&entry.reading, &entry.unpublished);
        }
    }
    if is_whole {
        replay.mark(0, last);
    }
    Ok(replay.finish(last))
}
