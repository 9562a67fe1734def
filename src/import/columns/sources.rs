//! Turns the matches from `matching.rs` into a source of values for each input and surface.
//!
//! A source is a column with its unit, or a constant. Without a source for the pressure, 1013.25
//! hPa is assumed. The doubts about one match and its unit become one question. Where a flag
//! contradicts a heading, the flag wins and the user gets a warning.

use anyhow::Result;

use super::candidate::{CandidateColumn, input_kind};
use super::matching::{ColumnMatcher, InputMatch, match_columns};
use super::units::{infer_unit, is_reinterpreted, pressure_unit_doubt};
use crate::core::unit::{Measure, Unit};
use crate::engine::{Basis, Input, Role, Slot};
use crate::import::cross_check::CrossCheck;
use crate::import::flags::{ColumnOptions, ColumnOrConstant};
use crate::import::heading::Meaning;
use crate::import::questions::{Questions, UNIT_PLACEHOLDER, ascii_spelling, flag_for};
use crate::import::table::LoggerTable;
use crate::model::Keyword;

#[derive(Debug, Clone, Copy)]
pub enum ValueSource {
    Column { index: usize, unit: Unit },
    Constant(Measure),
}

pub struct InputSources {
    /// This is `None` only if there is a question.
    pub basis: Option<Basis>,
    pub sources: Vec<(Slot, ValueSource)>,
    pub cross_checks: Vec<CrossCheck>,
    /// Columns that could have given an input, but that a flag has overruled.
    pub dismissed: Vec<usize>,
    pub warnings: Vec<String>,
    pub questions: Questions,
}

pub fn find_sources(
    table: &LoggerTable<'_>,
    columns: &[CandidateColumn<'_>],
    ignored: &[usize],
    flags: &ColumnOptions,
) -> Result<InputSources> {
    let matcher = match_columns(table, columns, ignored, flags)?;
    let basis = matcher.basis;
    let gas_celsius = matcher.gas_celsius();
    let cross_checks =
        basis.map_or_else(Vec::new, |basis| find_cross_checks(&matcher, columns, basis));
    let mut result = InputSources {
        basis,
        sources: Vec::new(),
        cross_checks,
        dismissed: matcher.dismissed,
        warnings: Vec::new(),
        questions: matcher.questions,
    };
    for (&input, found) in Input::ALL.iter().zip(matcher.inputs) {
        let Some(found) = found.filter(|_| basis.is_none_or(|basis| basis.uses(input))) else {
            continue;
        };
        let is_mixed = basis.is_some_and(|it| it.water == Some(input) && it.peroxide.is_some());
        let source = match found.source {
            ColumnOrConstant::Column(index, _)
                if input == Input::DewPoint && is_mixed && !found.is_flagged =>
            {
                result.ask_which_dew_point(&columns[index])
            }
            _ => result.resolve(
                columns,
                Role::Input(input),
                found,
                gas_celsius.filter(|_| input != Input::Temperature),
            ),
        };
        result.sources.push((Slot::Input(input), source));
    }
    if result.sources.iter().all(|(slot, _)| *slot != Slot::Input(Input::Pressure)) {
        let standard = Measure { value: 1013.25, unit: Unit::HECTOPASCAL };
        result.sources.push((Slot::Input(Input::Pressure), ValueSource::Constant(standard)));
    }
    for (index, found) in matcher.surfaces.into_iter().enumerate() {
        let source = result.resolve(columns, Role::Surface, found, gas_celsius);
        result.sources.push((Slot::Surface(index), source));
    }
    result.questions.ask_to_ignore(matcher.to_ignore);
    Ok(result)
}

/// Finds the logger's own RS, dew points and water that the derivation does not rest on. Each can
/// be compared with the derived value.
fn find_cross_checks(
    matcher: &ColumnMatcher<'_>,
    columns: &[CandidateColumn<'_>],
    basis: Basis,
) -> Vec<CrossCheck> {
    let gas_unit =
        matcher.column_of(Input::Temperature).and_then(|column| column.heading.known_unit());
    let mut cross_checks = Vec::new();
    for input in [Input::Rs, Input::DewPoint, Input::FrostPoint, Input::MixtureDewPoint, Input::H2o]
    {
        let is_own = |index: &&usize| {
            columns[**index].heading.meaning == Meaning::Certain(Role::Input(input))
        };
        let dismissed = matcher.dismissed.iter().find(is_own).map(|&index| &columns[index]);
        let chosen = matcher.column_of(input);
        let Some(column) = chosen.or(dismissed).filter(|_| !basis.depends_on(input)) else {
            continue;
        };
        let default_unit =
            if input == Input::H2o { None } else { input.implied_unit().or(gas_unit) };
        if let Some(unit) = column.heading.known_unit().or(default_unit) {
            cross_checks.push(CrossCheck { input, index: column.index, unit });
        }
    }
    cross_checks
}

impl InputSources {
    /// With peroxide in the gas, a dew point may be that of the mixture or that of the water alone.
    fn ask_which_dew_point(&mut self, column: &CandidateColumn<'_>) -> ValueSource {
        let unit = infer_unit(column, Role::Input(Input::DewPoint), None, false).ok();
        let value = column.number() + if unit.is_some() { "" } else { ":UNIT" };
        let text = format!(
            "beside H₂O₂, is the dew point {column} the mixture's or the water's? Add --mixture-dew-point '{value}' or --dew-point '{value}'"
        );
        // The wrong choice could put RS far off, so no answer is suggested.
        self.questions.ask(text, "--WHICH-dew-point", &value);
        ValueSource::Column { index: column.index, unit: Unit::CELSIUS }
    }

    /// Returns the source for one match, and asks about any doubt in the match or in its unit. With
    /// a question, the source is only provisional.
    fn resolve(
        &mut self,
        columns: &[CandidateColumn<'_>],
        role: Role,
        InputMatch { source, is_flagged, mut doubts, needs_choice }: InputMatch,
        gas_celsius: Option<f64>,
    ) -> ValueSource {
        let (column, flag_unit) = match source {
            ColumnOrConstant::Constant(measure) => return ValueSource::Constant(measure),
            ColumnOrConstant::Column(index, flag_unit) => (&columns[index], flag_unit),
        };
        let unit = flag_unit.map_or_else(|| infer_unit(column, role, gas_celsius, is_flagged), Ok);
        if is_flagged
            && let Ok(unit) = &unit
            && let Some(warning) = flag_conflict_warning(role, column, *unit, flag_unit.is_some())
        {
            self.warnings.push(warning);
        }
        let mut answer = if needs_choice { "COLUMN".into() } else { column.number() };
        if let Err(doubt) = &unit {
            doubts.push(format!("column {column}: {}", doubt.reason));
            answer += &format!(
                ":{}",
                doubt
                    .likely
                    .filter(|_| !needs_choice)
                    .map_or(UNIT_PLACEHOLDER.into(), ascii_spelling)
            );
        }
        if !doubts.is_empty() {
            self.questions.ask(doubts.join(". And "), &flag_for(role), &answer);
        }
        ValueSource::Column {
            index: column.index,
            unit: unit.unwrap_or(input_kind(role).usual_unit()),
        }
    }
}

/// Warns where the file contradicts a flag, as when `--rh` names a column that is headed `RS`.
fn flag_conflict_warning(
    role: Role,
    column: &CandidateColumn<'_>,
    unit: Unit,
    flag_has_unit: bool,
) -> Option<String> {
    let is_other = |own: &Unit| *own != unit && !is_reinterpreted(*own, unit);
    match (role, column.heading.meaning) {
        (Role::Input(Input::Rh), Meaning::Certain(Role::Input(Input::Rs))) => {
            Some(format!("{column} says RS, and is taken as RH"))
        }
        (Role::Input(Input::Rs), Meaning::Certain(Role::Input(Input::Rh))) => {
            Some(format!("{column} says RH, and is taken as RS"))
        }
        (Role::Input(Input::Pressure), _) if !flag_has_unit => {
            Some(format!("column {column}: {}", pressure_unit_doubt(column, unit)?.reason))
        }
        _ => Some(format!(
            "{column} says {}, and is taken as {unit}",
            column.heading.known_unit().filter(is_other)?
        )),
    }
}
