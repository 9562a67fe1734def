//! Decides which column of a logger's file gives which input, and in which unit.
//!
//! `find_columns` makes the first pass over the file. It returns a `ColumnMap`, or fails with all
//! the questions that the user must answer. This file also chooses the decimal mark.
//!
//! - `statistics.rs` gathers the range and the mean of each column's numbers.
//! - `candidate.rs` joins those to the heading, and says what the column could be.
//! - `matching.rs` matches columns to inputs and surfaces.
//! - `units.rs` decides the unit of a matched column.
//! - `sources.rs` runs the matching, and turns each match into a source of values or a question.

mod candidate;
mod matching;
mod sources;
mod statistics;
mod units;

use anyhow::{Context, Result};

use self::candidate::CandidateColumn;
pub use self::candidate::input_kind;
pub use self::sources::ValueSource;
use self::sources::{InputSources, find_sources};
use self::statistics::{CellStatistics, gather_statistics};
pub use self::units::is_reinterpreted;
use super::cross_check::CrossCheck;
use super::flags::ColumnOptions;
use super::heading::vocabulary::{ELSEWHERE, INSIDE, PEROXIDE, PRESSURE, SETTING, SURFACE, Words};
use super::heading::{self, Meaning};
use super::number::{DecimalMark, starts_with_number};
use super::questions::quoted;
use super::table::{LoggerRow, LoggerTable, Separator};
use crate::core::brief;
use crate::core::unit::Dimension;
use crate::engine::{Basis, Derivation, Input, Inputs, Slot};
use crate::model::usage_error::usage;
use crate::model::{Field, FieldSet, Keyword};

/// The first headings of a file from `peroxd export`. In such a file, a column that is not a field
/// is an extra point, and never an input.
const OUR_EXPORT: [&str; 4] = ["time", "gateway", "channel", "quality"];
/// `describe` lists at most this many sources, and this many unused columns.
const MAX_DESCRIBED: usize = 30;

/// How to read the rows of one file: the source of each input, and the form of the numbers.
pub struct ColumnMap {
    pub headings: Vec<String>,
    pub basis: Basis,
    pub sources: Vec<(Slot, ValueSource)>,
    pub cross_checks: Vec<CrossCheck>,
    pub marks: DecimalMark,
    pub warnings: Vec<String>,
    pub may_have_short_rows: bool,
    pub units_follow: Vec<bool>,
    is_input: Vec<bool>,
    /// Further assumptions, for `describe` to tell the user.
    remarks: Vec<String>,
}

/// Reads the whole table, and rewinds it. Also returns the first rows, as a sample. The error is a
/// `Questions` if the user must answer some.
pub fn find_columns(
    table: &mut LoggerTable<'_>,
    flags: &ColumnOptions,
    progress: impl FnMut(Option<f64>),
) -> Result<(ColumnMap, Vec<LoggerRow>)> {
    let ignored = flags.ignored_columns(&table.headings, table.is_pivoted())?;
    let (all_statistics, sample) = gather_statistics(table, progress)?;
    let headings = &table.headings;
    let separator = table.heading_line.separator;
    let is_ours = headings.iter().map(String::as_str).take(4).eq(OUR_EXPORT);
    let has_channels = headings.iter().any(|text| Words::of(text).has("ch1 ch2 ch3 ch5"));
    let column = |(index, statistics): (usize, &CellStatistics)| {
        let mut heading = heading::parse_with_cell_unit(
            &heading_with_group(table, index, has_channels),
            statistics.unit.as_deref(),
        );
        if is_ours && Field::from_name(&headings[index]).is_none() {
            heading.meaning = Meaning::Irrelevant;
            heading.names_peroxide = false;
        }
        CandidateColumn {
            index,
            text: &headings[index],
            heading,
            numbers: statistics.numbers(DecimalMark::Unknown),
        }
    };
    let mut columns: Vec<_> = all_statistics.iter().enumerate().map(column).collect();
    // The matching runs twice. The first run finds the input columns, whose cells show the decimal
    // mark. The second run uses the values as they read with that mark.
    let first = find_sources(table, &columns, &ignored, flags)?;
    let marks = flags.decimal_mark.map_or_else(
        || find_decimal_mark(&first, &all_statistics, separator),
        DecimalMark::FromFlag,
    );
    for (column, statistics) in columns.iter_mut().zip(&all_statistics) {
        column.numbers = statistics.numbers(marks);
    }
    let mut found = find_sources(table, &columns, &ignored, flags)?;
    let ambiguous = column_sources(&found.sources)
        .find_map(|(_, index, _)| all_statistics[index].ambiguous.as_ref());
    if let Some((cell, line)) = ambiguous.filter(|_| marks == DecimalMark::Unknown) {
        let text = format!(
            "line {line}: `{cell}` could have a decimal mark or a thousands separator; say which is the decimal mark, with --decimal point or --decimal comma"
        );
        found.questions.ask(text, "--decimal", "MARK");
    }
    let InputSources { basis, sources, cross_checks, dismissed, mut warnings, questions } = found;
    if !questions.is_empty() {
        return Err(questions.into());
    }
    let mut is_input = vec![false; headings.len()];
    for (slot, index, _) in column_sources(&sources) {
        is_input[index] = true;
        let column = &columns[index];
        let name = slot.name().to_uppercase();
        if matches!(slot, Slot::Input(Input::Rh | Input::Rs))
            && column.numbers.max > 0.0
            && column.numbers.max <= 1.1
        {
            warnings.push(format!("every {name} in {column} is below 1, or about 1. It is taken as percent; if it is a fraction, multiply it by 100"));
        }
    }
    let is_assumed = !flags.inputs.contains_key(&Input::Pressure)
        && column_sources(&sources).all(|(slot, ..)| slot != Slot::Input(Input::Pressure));
    let names_height = |text: &String| Words::of(text).has("altitude elevation");
    let has_hint = headings.iter().chain([&table.context]).any(names_height)
        || Words::of(&table.context).has(PRESSURE);
    if is_assumed && has_hint && basis.is_some_and(|basis| basis.peroxide.is_some()) {
        warnings.push("the file speaks of a pressure or an altitude, but 1013.25 hPa is assumed; give the true one with --pressure".into());
    }
    let unused = dismissed
        .iter()
        .chain(&ignored)
        .filter(|&&index| !is_input[index] && cross_checks.iter().all(|it| it.index != index));
    let mut remarks = Vec::new();
    if table.heading_line.line > 0 {
        remarks.push(format!("the headings are on line {}", table.heading_line.line + 1));
    }
    if table.is_pivoted() {
        remarks.push("its rows, one for each field, are joined by their times".into());
    }
    remarks
        .extend(unused.take(MAX_DESCRIBED).map(|&index| format!("{} is not used", columns[index])));
    let headings = headings.clone();
    let may_have_short_rows = table.may_have_short_rows();
    let basis = basis.context("the columns fix no vapour state")?;
    Ok((
        ColumnMap {
            headings,
            basis,
            sources,
            cross_checks,
            marks,
            warnings,
            may_have_short_rows,
            units_follow: table.units_follow(),
            is_input,
            remarks,
        },
        sample,
    ))
}

/// A heading with the label above it, if that label names a place, a surface, a setting or
/// peroxide. For example, `Room` above `Temp` gives `Room Temp`.
fn heading_with_group(table: &LoggerTable<'_>, index: usize, has_channels: bool) -> String {
    let is_meaningful = |group: &&String| {
        [INSIDE, ELSEWHERE, SURFACE, SETTING, PEROXIDE]
            .iter()
            .any(|list| Words::of(group).has(list))
    };
    let group = table.groups.get(index).filter(is_meaningful).map(|group| format!("{group} "));
    let text = group.unwrap_or_default() + &table.headings[index];
    // `Ch4` is the logger's fourth channel, and must not be taken for methane.
    let spellings = if has_channels { &["Ch4", "CH4", "ch4"][..] } else { &["Ch4"] };
    spellings.iter().fold(text, |text, spelling| text.replace(spelling, "Ch 4th"))
}

/// Lists the inputs and surfaces that come from a column, each with the column's index and the
/// dimension of its unit.
fn column_sources(
    sources: &[(Slot, ValueSource)],
) -> impl Iterator<Item = (Slot, usize, Dimension)> {
    sources.iter().filter_map(|&(slot, source)| match source {
        ValueSource::Column { index, unit } => Some((slot, index, unit.dimension())),
        ValueSource::Constant(_) => None,
    })
}

/// Chooses the decimal mark. The evidence, best first, is the input columns' cells, the separator,
/// the size of a temperature or humidity, and the cells of all the columns.
fn find_decimal_mark(
    found: &InputSources,
    all_statistics: &[CellStatistics],
    separator: Separator,
) -> DecimalMark {
    // No temperature or humidity reaches a thousand, so in `20,125` the comma is a decimal mark.
    let by_size = || {
        let mut small = column_sources(&found.sources).filter(|(.., dimension)| {
            matches!(dimension, Dimension::Temperature | Dimension::Percent)
        });
        let (cell, _) = small.find_map(|(_, index, _)| all_statistics[index].ambiguous.as_ref())?;
        cell.chars().find(|c| ".,".contains(*c)).map(DecimalMark::FromCells)
    };
    mark_proven_by(column_sources(&found.sources).map(|(_, index, _)| &all_statistics[index]))
        // Where commas separate the cells, decimals are points.
        .or((separator == Separator::Byte(b',')).then_some(DecimalMark::FromCells('.')))
        .or_else(by_size)
        .or_else(|| mark_proven_by(all_statistics.iter()))
        .unwrap_or(DecimalMark::Unknown)
}

/// Returns `None` if no cell of these columns proves a mark, and `Unknown` if they prove both.
fn mark_proven_by<'a>(columns: impl Iterator<Item = &'a CellStatistics>) -> Option<DecimalMark> {
    let mut proves_point = false;
    let mut proves_comma = false;
    for column in columns {
        proves_point |= column.proves_point;
        proves_comma |= column.proves_comma;
    }
    match (proves_point, proves_comma) {
        (true, false) => Some(DecimalMark::FromCells('.')),
        (false, true) => Some(DecimalMark::FromCells(',')),
        (true, true) => Some(DecimalMark::Unknown),
        (false, false) => None,
    }
}

impl ColumnMap {
    fn input_columns(&self) -> impl Iterator<Item = usize> + '_ {
        column_sources(&self.sources).map(|(_, index, _)| index)
    }

    pub fn is_input(&self, index: usize) -> bool {
        self.is_input[index]
    }

    pub fn has_surfaces(&self) -> bool {
        self.sources.iter().any(|(slot, _)| matches!(slot, Slot::Surface(_)))
    }

    /// The fields that can be derived from these columns.
    pub fn fields(&self, derivation: &Derivation) -> FieldSet {
        self.basis.fields(self.has_surfaces(), !derivation.tolerances.is_empty())
    }

    /// Whether the row is a second row of headings that differs from the first. That happens where
    /// two logs were joined, and the units or the order of the columns may change there.
    pub fn is_changed_heading_row(&self, row: &LoggerRow) -> bool {
        let names_an_input = |cell: &str| {
            cell.len() < 200
                && !cell.is_empty()
                && !starts_with_number(cell)
                && heading::parse(cell).is_certain()
        };
        self.input_columns().any(|index| {
            let cell = row.cell(index);
            let own = &self.headings[index];
            names_an_input(cell) && !own.starts_with(cell) && !own.ends_with(&format!("({cell})"))
        })
    }

    /// Whether an input column is headed with this field's name, so that the field need not be
    /// appended.
    pub fn already_has(&self, field: Field) -> bool {
        let is_probes = field == Field::Rs && self.basis.has_probe_rs;
        !is_probes
            && self
                .input_columns()
                .any(|index| self.headings[index].eq_ignore_ascii_case(field.name()))
    }

    /// Fails if the derivation refuses a constant that the user has given.
    pub fn check_constants(&self, derivation: &Derivation) -> Result<()> {
        let mut inputs = Inputs::default();
        for (slot, source) in &self.sources {
            inputs.set(
                *slot,
                if let ValueSource::Constant(measure) = source { Some(*measure) } else { None },
            );
        }
        derivation
            .derive(&inputs)
            .refused
            .first()
            .map_or(Ok(()), |(slot, reason)| Err(usage(format!("{}: {reason}", slot.name()))))
    }

    /// Tells the user where each input comes from, so that no assumption is silent.
    pub fn describe(&self) -> String {
        let source = |(slot, source): &(Slot, ValueSource)| match source {
            ValueSource::Column { index, unit } => {
                format!("{} from {} in {unit}", slot.name(), quoted(&self.headings[*index]))
            }
            ValueSource::Constant(measure) => {
                format!("{} taken as {} {}", slot.name(), brief(measure.value), measure.unit)
            }
        };
        let mut parts: Vec<String> = self.sources.iter().take(MAX_DESCRIBED).map(source).collect();
        if self.sources.len() > MAX_DESCRIBED {
            parts.push("and more surfaces".into());
        }
        if self.basis.peroxide.is_none() {
            parts.push("no H₂O₂".into());
        }
        [parts, self.remarks.clone()].concat().join("; ")
    }
}
