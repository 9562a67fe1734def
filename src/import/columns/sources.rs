//! Turns the matched columns into a source for each input.

use anyhow::Result;

use super::candidate::{Column, kind_of};
use super::matching::{Binder, Choice, flag, match_columns};
use super::units::{doubt_pressure, is_reread, unit_as};
use crate::core::unit::{Measure, Unit};
use crate::engine::{Basis, Input, Role, Slot};
use crate::import::cross_check::Witness;
use crate::import::flags::{Choices, Pick};
use crate::import::heading::Holds;
use crate::import::questions::{OPEN_UNIT, Questions, typed};
use crate::import::table::Table;
use crate::model::Keyword;

#[derive(Debug, Clone, Copy)]
pub enum Origin {
    Column { index: usize, unit: Unit },
    Constant(Measure),
}

pub struct Binding {
    /// `None` only with a question.
    pub basis: Option<Basis>,
    pub origins: Vec<(Slot, Origin)>,
    pub witnesses: Vec<Witness>,
    /// Those that could have mattered, and that a flag has dismissed.
    pub dismissed: Vec<usize>,
    pub warnings: Vec<String>,
    pub questions: Questions,
}

pub fn bind(
    table: &Table<'_>,
    columns: &[Column<'_>],
    ignored: &[usize],
    flags: &Choices,
) -> Result<Binding> {
    let matched = match_columns(table, columns, ignored, flags)?;
    let basis = matched.basis;
    let air = matched.air();
    let witnesses = basis.map_or_else(Vec::new, |basis| find_witnesses(&matched, columns, basis));
    let mut found = Binding {
        basis,
        origins: Vec::new(),
        witnesses,
        dismissed: matched.dismissed,
        warnings: Vec::new(),
        questions: matched.questions,
    };
    for (&input, choice) in Input::ALL.iter().zip(matched.inputs) {
        let Some(choice) = choice.filter(|_| basis.is_none_or(|basis| basis.uses(input))) else {
            continue;
        };
        let is_mixed = basis.is_some_and(|it| it.water == Some(input) && it.peroxide.is_some());
        let origin = match choice.pick {
            Pick::Column(index, _)
                if input == Input::DewPoint && is_mixed && !choice.is_flagged =>
            {
                found.ask_whose_dew_point(&columns[index])
            }
            _ => found.origin(
                columns,
                Role::Input(input),
                choice,
                air.filter(|_| input != Input::Temperature),
            ),
        };
        found.origins.push((Slot::Input(input), origin));
    }
    if found.origins.iter().all(|(slot, _)| *slot != Slot::Input(Input::Pressure)) {
        let standard = Measure { value: 1013.25, unit: Unit::HECTOPASCAL };
        found.origins.push((Slot::Input(Input::Pressure), Origin::Constant(standard)));
    }
    for (index, choice) in matched.surfaces.into_iter().enumerate() {
        let origin = found.origin(columns, Role::Surface, choice, air);
        found.origins.push((Slot::Surface(index), origin));
    }
    found.questions.ask_to_ignore(matched.doubted);
    Ok(found)
}

fn find_witnesses(matched: &Binder<'_>, columns: &[Column<'_>], basis: Basis) -> Vec<Witness> {
    let air_unit =
        matched.column_of(Input::Temperature).and_then(|column| column.heading.known_unit());
    let mut witnesses = Vec::new();
    for input in [Input::Rs, Input::DewPoint, Input::FrostPoint, Input::MixtureDewPoint, Input::H2o]
    {
        let is_own =
            |index: &&usize| columns[**index].heading.holds == Holds::Surely(Role::Input(input));
        let dismissed = matched.dismissed.iter().find(is_own).map(|&index| &columns[index]);
        let chosen = matched.column_of(input);
        let Some(column) = chosen.or(dismissed).filter(|_| !basis.rests_on(input)) else {
            continue;
        };
        let unsaid = if input == Input::H2o { None } else { input.implied_unit().or(air_unit) };
        if let Some(unit) = column.heading.known_unit().or(unsaid) {
            witnesses.push(Witness { input, index: column.index, unit });
        }
    }
    witnesses
}

impl Binding {
    fn ask_whose_dew_point(&mut self, column: &Column<'_>) -> Origin {
        let unit = unit_as(column, Role::Input(Input::DewPoint), None, false).ok();
        let value = column.number() + if unit.is_some() { "" } else { ":UNIT" };
        let text = format!(
            "beside H₂O₂, is the dew point {column} the mixture's or the water's? Add --mixture-dew-point '{value}' or --dew-point '{value}'"
        );
        // Either could be far off, so this has no likeliest answer.
        self.questions.ask(text, "--WHICH-dew-point", &value);
        Origin::Column { index: column.index, unit: Unit::CELSIUS }
    }

    /// Asks whatever is in doubt about it.
    fn origin(
        &mut self,
        columns: &[Column<'_>],
        role: Role,
        Choice { pick, is_flagged, mut doubts, is_open }: Choice,
        air: Option<f64>,
    ) -> Origin {
        let (column, told) = match pick {
            Pick::Constant(measure) => return Origin::Constant(measure),
            Pick::Column(index, told) => (&columns[index], told),
        };
        let unit = told.map_or_else(|| unit_as(column, role, air, is_flagged), Ok);
        if let (true, Ok(unit)) = (is_flagged, &unit) {
            self.warnings.extend(against_flag(role, column, *unit, told.is_some()));
        }
        let mut answer = if is_open { "COLUMN".into() } else { column.number() };
        if let Err(doubt) = &unit {
            doubts.push(format!("column {column}: {}", doubt.reason));
            answer +=
                &format!(":{}", doubt.likely.filter(|_| !is_open).map_or(OPEN_UNIT.into(), typed));
        }
        if !doubts.is_empty() {
            self.questions.ask(doubts.join(". And "), &flag(role), &answer);
        }
        Origin::Column { index: column.index, unit: unit.unwrap_or(kind_of(role).usual_unit()) }
    }
}

/// A flag stands, but not in silence where the file speaks against it.
fn against_flag(role: Role, column: &Column<'_>, unit: Unit, is_told: bool) -> Option<String> {
    let is_other = |own: &Unit| *own != unit && !is_reread(*own, unit);
    match (role, column.heading.holds) {
        (Role::Input(Input::Rh), Holds::Surely(Role::Input(Input::Rs))) => {
            Some(format!("{column} says RS, and is taken as RH"))
        }
        (Role::Input(Input::Rs), Holds::Surely(Role::Input(Input::Rh))) => {
            Some(format!("{column} says RH, and is taken as RS"))
        }
        (Role::Input(Input::Pressure), _) if !is_told => {
            Some(format!("column {column}: {}", doubt_pressure(column, unit)?.reason))
        }
        _ => Some(format!(
            "{column} says {}, and is taken as {unit}",
            column.heading.known_unit().filter(is_other)?
        )),
    }
}
