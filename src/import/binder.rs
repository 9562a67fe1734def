//! Accounts for every column: it gives an input, or it is known not to matter, or it is asked about.
//!
//! A question's likeliest answer is taken for the time being, so that all that follows from it
//! can be asked in the same breath.

use anyhow::Result;

use super::choices::{Choices, Pick, listing, resolve};
use super::column::{Column, kind_of};
use super::heading::{Holds, Place};
use super::question::{OPEN_UNIT, Questions, typed};
use super::table::Table;
use super::vocabulary::{SEA_LEVEL, WET, Words};
use super::witness::Witness;
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{Basis, Input, Role, Slot};
use crate::model::{Field, Keyword};

const OPEN_COLUMN: &str = "COLUMN:UNIT";
const H2O2: Role = Role::Input(Input::H2o2);

#[derive(Debug, Clone, Copy)]
pub enum Origin {
    Column { index: usize, unit: Unit },
    Constant(Measure),
}

#[derive(Default)]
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

struct Choice {
    pick: Pick,
    is_flagged: bool,
    doubts: Vec<String>,
    /// Nothing makes it likelier than another, so the answer is left to the user.
    is_open: bool,
}

impl Choice {
    fn found(index: usize, doubt: Option<String>) -> Self {
        Self {
            pick: Pick::Column(index, None),
            is_flagged: false,
            doubts: Vec::from_iter(doubt),
            is_open: false,
        }
    }
}

struct Binder<'a> {
    headings: &'a [String],
    context: &'a str,
    columns: &'a [Column<'a>],
    is_settled: Vec<bool>,
    inputs: [Option<Choice>; Input::ALL.len()],
    surfaces: Vec<Choice>,
    /// Those to be dismissed, with the question for each.
    doubted: Vec<(usize, String)>,
    /// What must be there, and that no column gives.
    lacking: Vec<Input>,
    out: Binding,
}

pub fn bind(
    table: &Table<'_>,
    columns: &[Column<'_>],
    ignored: &[usize],
    flags: &Choices,
) -> Result<Binding> {
    let mut binder = Binder {
        headings: &table.headings,
        context: &table.context,
        columns,
        is_settled: vec![false; columns.len()],
        inputs: Default::default(),
        surfaces: Vec::new(),
        doubted: Vec::new(),
        lacking: Vec::new(),
        out: Binding::default(),
    };
    ignored.iter().for_each(|&index| binder.is_settled[index] = true);
    binder.take_flags(flags)?;
    binder.take_sure();
    binder.take_likely();
    binder.take_unknown();
    let basis = binder.choose_basis(flags.takes_peroxide_alone);
    binder.mind_places(basis);
    Ok(binder.finish(basis))
}

fn noun(role: Role) -> String {
    match role {
        H2O2 => "the H₂O₂".into(),
        Role::Input(Input::Pressure) => "the total pressure".into(),
        Role::Input(Input::Temperature) => "the temperature of the gas".into(),
        Role::Input(input) => format!("the {}", input.name().replace('_', " ")),
        _ => "a surface that may be cold".into(),
    }
}

fn flag(role: Role) -> String {
    if let Role::Input(input) = role { input.flag() } else { "--surface".into() }
}

impl<'a> Binder<'a> {
    fn choice(&self, input: Input) -> Option<&Choice> {
        self.inputs[input as usize].as_ref()
    }

    fn column_of(&self, input: Input) -> Option<&'a Column<'a>> {
        if let Pick::Column(index, _) = self.choice(input)?.pick {
            self.columns.get(index)
        } else {
            None
        }
    }

    /// A flag for the water outranks every column that could give it.
    fn is_flagged(&self, input: Input) -> bool {
        let own = |input: &Input| self.choice(*input).is_some_and(|choice| choice.is_flagged);
        own(&input)
            || (Input::WATER.contains(&input)
                && Input::WATER.iter().chain([&Input::MixtureDewPoint]).any(own))
    }

    fn has_peroxide(&self) -> bool {
        [Input::H2o2, Input::Rs, Input::MixtureDewPoint].iter().any(|&it| self.choice(it).is_some())
    }

    fn open(&self, test: impl Fn(&Column<'_>) -> bool) -> Vec<&'a Column<'a>> {
        self.columns
            .iter()
            .filter(|column| !self.is_settled[column.index] && test(column))
            .collect()
    }

    fn take(&mut self, role: Role, choice: Choice) {
        if let Pick::Column(index, _) = choice.pick {
            self.is_settled[index] = true;
        }
        match role {
            Role::Input(input) => self.inputs[input as usize] = Some(choice),
            _ => self.surfaces.push(choice),
        }
    }

    fn take_flags(&mut self, flags: &Choices) -> Result<()> {
        let inputs = flags.inputs.iter().map(|(&input, text)| (Role::Input(input), text));
        let mut is_surface = vec![false; self.columns.len()];
        // Of two for one surface, the later is the answer to a question on the earlier.
        for (role, text) in
            inputs.chain(flags.surfaces.iter().rev().map(|text| (Role::Surface, text)))
        {
            match resolve(self.headings, kind_of(role), &flag(role), text)? {
                Pick::Column(index, _)
                    if role == Role::Surface && std::mem::replace(&mut is_surface[index], true) => {
                }
                pick => self.take(
                    role,
                    Choice { pick, is_flagged: true, doubts: Vec::new(), is_open: false },
                ),
            }
        }
        Ok(())
    }

    fn take_sure(&mut self) {
        for &input in Input::ALL {
            let mut found =
                self.open(|column| column.heading.holds == Holds::Surely(Role::Input(input)));
            found.iter().for_each(|column| self.is_settled[column.index] = true);
            if self.is_flagged(input) {
                self.out.dismissed.extend(found.iter().map(|column| column.index));
                continue;
            }
            // In our own export, rs_pct is derived and probe_rs_pct is the probe's.
            found.sort_by_key(|it| {
                let is_mass = it
                    .heading
                    .known_unit()
                    .is_some_and(|unit| unit.dimension() == Dimension::Concentration);
                (
                    !it.has_numbers(),
                    it.is_small_overpressure(),
                    it.heading.place,
                    input == Input::Pressure && !it.heading.is_absolute,
                    is_mass,
                    it.text != Field::ProbeRs.name(),
                )
            });
            let Some((best, rest)) = found.split_first() else { continue };
            // Beside a station's pressure, the barometric one is reduced to sea level.
            let is_reduced = |it: &Column<'_>| {
                best.heading.is_absolute && Words::of(it.text).has("baro barometric")
            };
            let is_rival = |it: &&&Column<'_>| {
                it.has_numbers()
                    && !it.is_small_overpressure()
                    && !it.repeats(best)
                    && !is_reduced(it)
            };
            let names = [best].into_iter().chain(rest.iter().filter(is_rival)).take(8);
            let names: Vec<_> = names.map(|it| format!("{it} ({})", it.number())).collect();
            let more = if input == Input::Temperature {
                ", and name a cold spot with --surface"
            } else {
                ""
            };
            let doubt = format!(
                "{} could each be the {input}; choose with {}{more}",
                names.join(" and "),
                input.flag()
            );
            let is_open =
                rest.iter().filter(is_rival).any(|it| it.heading.place == best.heading.place);
            // `Tw` is a wall as often as a wet bulb.
            if input == Input::WetBulb
                && self.has_peroxide()
                && self.choice(Input::Rh).is_some()
                && !Words::of(best.text).has(WET)
            {
                self.suggest(Role::Surface, best, "");
                continue;
            }
            self.take(
                Role::Input(input),
                Choice { is_open, ..Choice::found(best.index, (names.len() > 1).then_some(doubt)) },
            );
        }
        for column in self.open(|it| it.heading.holds == Holds::Surely(Role::Surface)) {
            if column.has_numbers() || column.heading.known_unit().is_some() {
                self.take(Role::Surface, Choice::found(column.index, None));
            }
        }
    }

    fn suggest(&mut self, role: Role, column: &Column<'_>, otherwise: &str) {
        let (noun, flag, number) = (noun(role), flag(role), column.number());
        let doubt = format!(
            "is {column} {noun}? If so, name it with {flag} '{number}'; {otherwise}if it has no bearing, --ignore '{number}'"
        );
        self.take(role, Choice::found(column.index, Some(doubt)));
    }

    fn doubt(&mut self, column: &Column<'_>, could_be: &str) {
        let number = column.number();
        self.is_settled[column.index] = true;
        self.doubted.push((column.index, format!("could {column} be {could_be}? If so, give '{number}' to that flag; if not, --ignore '{number}'")));
    }

    fn leave_open(&mut self, input: Input, doubt: String) {
        if let Some(choice) = self.inputs[input as usize].as_mut().filter(|it| !it.is_flagged) {
            choice.doubts.push(doubt);
            choice.is_open = true;
        }
    }

    /// Those whose heading suggests an input, but does not settle it.
    fn take_likely(&mut self) {
        let mut found = self.open(|column| {
            matches!(column.heading.holds, Holds::Perhaps(_)) && column.has_numbers()
        });
        found.sort_by_key(|column| (!column.heading.names_peroxide, column.heading.place));
        for column in found {
            let Holds::Perhaps(role) = column.heading.holds else { continue };
            let (input, is_elsewhere) =
                (kind_of(role), matches!(column.heading.place, Place::Elsewhere(_)));
            match (role, self.choice(input)) {
                (Role::Input(Input::Temperature), None) => {
                    let others = self.open(|it| {
                        it.index != column.index
                            && it
                                .heading
                                .known_unit()
                                .is_some_and(|unit| unit.dimension() == Dimension::Temperature)
                    });
                    let other = others
                        .first()
                        .map(|it| format!("if that is {it} instead, name '{}'; ", it.number()));
                    self.suggest(role, column, &other.unwrap_or_default());
                }
                (Role::Input(Input::Temperature), Some(_)) if is_elsewhere => {
                    self.doubt(column, "the gas (--temperature), or a cold spot (--surface)")
                }
                (Role::Input(Input::Temperature) | Role::Surface, _) => {
                    self.suggest(Role::Surface, column, "if it is the gas, use --temperature; ")
                }
                _ if self.is_flagged(input) => self.out.dismissed.push(column.index),
                (Role::Input(Input::Pressure), None) if Words::of(column.text).has(SEA_LEVEL) => {
                    let doubt = format!(
                        "{column} may be reduced to sea level; name it with --pressure, or give the pressure at the probe"
                    );
                    self.take(
                        role,
                        Choice { is_open: true, ..Choice::found(column.index, Some(doubt)) },
                    );
                }
                (_, None) => self.suggest(role, column, ""),
                (H2O2, Some(_))
                    if self
                        .column_of(input)
                        .is_some_and(|it| it.figures.most < column.figures.most) =>
                {
                    self.is_settled[column.index] = true;
                    self.leave_open(input, format!("{column} ({}) has higher values than the H₂O₂ that was found; choose with --h2o2", column.number()));
                }
                (Role::Input(Input::Pressure), _) if Words::of(column.text).has(SEA_LEVEL) => {}
                (Role::Input(Input::Rh), _) => {
                    self.doubt(column, "the humidity (--rh), or the saturation (--rs)")
                }
                (Role::Input(Input::H2o2 | Input::Pressure | Input::Rs), _) => {
                    self.doubt(column, &format!("{} ({})", noun(role), flag(role)))
                }
                _ => {}
            }
        }
    }

    /// The gas's mean temperature, if it has a unit.
    fn air(&self) -> Option<f64> {
        match self.choice(Input::Temperature)?.pick {
            Pick::Constant(measure) => Some(measure.base()),
            Pick::Column(index, told) => {
                let column = &self.columns[index];
                Some(column.mean_in(told.or(column.heading.known_unit())?))
                    .filter(|mean| mean.is_finite())
            }
        }
    }

    /// Those whose heading says nothing, which leaves their values.
    fn take_unknown(&mut self) {
        let unknown = self.open(|it| {
            it.heading.holds == Holds::Unknown
                && it.has_numbers()
                && !it.figures.are_bookkeeping(it.index == 0)
        });
        let (air, lacks_peroxide) = (self.air(), !self.has_peroxide());
        let has_water = Input::WATER.iter().any(|&it| self.choice(it).is_some());
        let is_complete = air.is_some() && (has_water || !lacks_peroxide);
        if let ([only], true) = (&unknown[..], lacks_peroxide && is_complete) {
            return self.suggest(
                H2O2,
                only,
                "if it is a cold spot or the pressure, use --surface or --pressure; ",
            );
        }
        for column in &unknown {
            let is_pressure = self.choice(Input::Pressure).is_none() && column.could_be_pressure();
            match column.could_be_surface(air) {
                _ if !is_complete || lacks_peroxide => {
                    self.doubt(column, "an input, or a cold spot (--surface)")
                }
                true => self.suggest(
                    Role::Surface,
                    column,
                    if is_pressure { "if it is the pressure, use --pressure; " } else { "" },
                ),
                false if is_pressure => self.suggest(Role::Input(Input::Pressure), column, ""),
                false => {}
            }
        }
        let evidence = self.open(|column| column.heading.names_peroxide);
        let cause = match (evidence.first(), unknown.first()) {
            (Some(column), _) => format!("{column} may have to do with peroxide"),
            _ if Words::name_peroxide(self.context) => "the file speaks of peroxide".into(),
            (None, Some(column)) => format!("{column} is unexplained"),
            (None, None) => return,
        };
        if lacks_peroxide {
            let text = format!(
                "{cause}, and no column is known to give the H₂O₂. Name it with --h2o2, or add --h2o2 0ppm if there is none"
            );
            self.out.questions.ask(text, "--h2o2", OPEN_COLUMN);
            self.lacking.push(Input::H2o2);
        }
    }

    fn choose_basis(&mut self, takes_peroxide_alone: bool) -> Option<Basis> {
        let own = Input::ALL.iter().copied().filter(|&input| self.choice(input).is_some());
        let mut offered: Vec<Input> = own.chain(self.lacking.iter().copied()).collect();
        if let Some(alone) = Basis::low_level(&offered).filter(|_| takes_peroxide_alone) {
            return Some(alone);
        }
        for _ in 0..3 {
            let reason = match Basis::choose(&offered, Input::flag) {
                Ok(basis) => return Some(basis),
                Err(reason) => reason,
            };
            let has_water =
                Basis::choose(&[&offered[..], &[Input::Temperature]].concat(), Input::flag).is_ok();
            let (needed, answer) =
                if has_water { (Input::Temperature, OPEN_COLUMN) } else { (Input::Rh, "COLUMN") };
            let text = format!(
                "{reason}, with its column's heading or a constant. {}",
                listing(self.headings)
            );
            self.out.questions.ask(text, &needed.flag(), answer);
            offered.push(needed);
        }
        None
    }

    /// Values from two places make a state that was nowhere.
    fn mind_places(&mut self, basis: Option<Basis>) {
        let Some(basis) = basis else { return };
        let used = [Some(Input::Temperature), basis.water, basis.peroxide].into_iter().flatten();
        let placed: Vec<_> =
            used.filter_map(|input| Some((input, self.column_of(input)?))).collect();
        for &(input, column) in
            placed.iter().filter(|it| matches!(it.1.heading.place, Place::Elsewhere(_)))
        {
            let is_apart = |other: &&(Input, &Column<'_>)| match other.1.heading.place {
                Place::Unsaid => basis.peroxide.is_some(),
                place => place != column.heading.place,
            };
            if let Some((_, other)) = placed.iter().find(is_apart) {
                let (number, flag) = (column.number(), input.flag());
                self.leave_open(input, format!("is {column} ({number}) measured where {other} is? Give {flag} that column, another, or a constant"));
            }
        }
    }

    fn finish(mut self, basis: Option<Basis>) -> Binding {
        let air = self.air();
        self.find_witnesses(basis);
        for (&input, choice) in Input::ALL.iter().zip(std::mem::take(&mut self.inputs)) {
            let Some(choice) = choice.filter(|_| basis.is_none_or(|basis| basis.uses(input)))
            else {
                continue;
            };
            let is_mixed = basis.is_some_and(|it| it.water == Some(input) && it.peroxide.is_some());
            let origin = match choice.pick {
                Pick::Column(index, _)
                    if input == Input::DewPoint && is_mixed && !choice.is_flagged =>
                {
                    self.ask_whose_dew_point(index)
                }
                _ => self.origin(
                    Role::Input(input),
                    choice,
                    air.filter(|_| input != Input::Temperature),
                ),
            };
            self.out.origins.push((Slot::Input(input), origin));
        }
        if self.out.origins.iter().all(|origin| origin.0 != Slot::Input(Input::Pressure)) {
            let standard = Measure { value: 1013.25, unit: Unit::HECTOPASCAL };
            self.out.origins.push((Slot::Input(Input::Pressure), Origin::Constant(standard)));
        }
        for (index, choice) in std::mem::take(&mut self.surfaces).into_iter().enumerate() {
            let origin = self.origin(Role::Surface, choice, air);
            self.out.origins.push((Slot::Surface(index), origin));
        }
        self.out.questions.ask_to_ignore(self.doubted);
        Binding { basis, ..self.out }
    }

    fn find_witnesses(&mut self, basis: Option<Basis>) {
        let Some(basis) = basis else { return };
        let air_unit =
            self.column_of(Input::Temperature).and_then(|column| column.heading.known_unit());
        for input in
            [Input::Rs, Input::DewPoint, Input::FrostPoint, Input::MixtureDewPoint, Input::H2o]
        {
            let is_own = |index: &&usize| {
                self.columns[**index].heading.holds == Holds::Surely(Role::Input(input))
            };
            let dismissed =
                self.out.dismissed.iter().find(is_own).map(|&index| &self.columns[index]);
            let chosen = self.column_of(input);
            let Some(column) = chosen.or(dismissed).filter(|_| !basis.rests_on(input)) else {
                continue;
            };
            let unsaid = if input == Input::H2o { None } else { input.implied_unit().or(air_unit) };
            let unit = column.heading.known_unit().or(unsaid);
            self.out.witnesses.extend(unit.map(|unit| Witness {
                input,
                index: column.index,
                unit,
            }));
        }
    }

    fn ask_whose_dew_point(&mut self, index: usize) -> Origin {
        let column = &self.columns[index];
        let unit = column.unit_as(Role::Input(Input::DewPoint), None, false).ok();
        let value = column.number() + if unit.is_some() { "" } else { ":UNIT" };
        let text = format!(
            "beside H₂O₂, is the dew point {column} the mixture's or the water's? Add --mixture-dew-point '{value}' or --dew-point '{value}'"
        );
        // Either could be far off, so this has no likeliest answer.
        self.out.questions.ask(text, "--WHICH-dew-point", &value);
        Origin::Column { index, unit: Unit::CELSIUS }
    }

    /// Asks whatever is in doubt about it.
    fn origin(
        &mut self,
        role: Role,
        Choice { pick, is_flagged, mut doubts, is_open }: Choice,
        air: Option<f64>,
    ) -> Origin {
        let (column, told) = match pick {
            Pick::Constant(measure) => return Origin::Constant(measure),
            Pick::Column(index, told) => (&self.columns[index], told),
        };
        let unit = told.map_or_else(|| column.unit_as(role, air, is_flagged), Ok);
        if let (true, Ok(unit)) = (is_flagged, &unit) {
            self.out.warnings.extend(against_flag(role, column, *unit, told.is_some()));
        }
        let mut answer = if is_open { "COLUMN".into() } else { column.number() };
        if let Err(doubt) = &unit {
            doubts.push(format!("column {column}: {}", doubt.reason));
            answer +=
                &format!(":{}", doubt.likely.filter(|_| !is_open).map_or(OPEN_UNIT.into(), typed));
        }
        if !doubts.is_empty() {
            self.out.questions.ask(doubts.join(". And "), &flag(role), &answer);
        }
        Origin::Column { index: column.index, unit: unit.unwrap_or(kind_of(role).usual_unit()) }
    }
}

/// A flag stands, but not in silence where the file speaks against it.
fn against_flag(role: Role, column: &Column<'_>, unit: Unit, is_told: bool) -> Option<String> {
    let is_other = |own: &Unit| *own != unit && !super::rows::is_reread(*own, unit);
    match (role, column.heading.holds) {
        (Role::Input(Input::Rh), Holds::Surely(Role::Input(Input::Rs))) => {
            Some(format!("{column} says RS, and is taken as RH"))
        }
        (Role::Input(Input::Rs), Holds::Surely(Role::Input(Input::Rh))) => {
            Some(format!("{column} says RH, and is taken as RS"))
        }
        (Role::Input(Input::Pressure), _) if !is_told => {
            Some(format!("column {column}: {}", column.doubt_pressure(unit)?.reason))
        }
        _ => Some(format!(
            "{column} says {}, and is taken as {unit}",
            column.heading.known_unit().filter(is_other)?
        )),
    }
}
