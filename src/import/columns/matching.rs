//! Accounts for every column: it gives an input, or it is known not to matter, or it is asked about.
//!
//! A question's likeliest answer is taken for the time being, so that all that follows from it
//! can be asked in the same breath.

use anyhow::Result;

use super::candidate::{Column, kind_of};
use crate::core::unit::Dimension;
use crate::engine::{Basis, Input, Role};
use crate::import::flags::{Choices, Pick, listing, resolve};
use crate::import::heading::vocabulary::{SEA_LEVEL, WET, Words};
use crate::import::heading::{Holds, Place};
use crate::import::questions::Questions;
use crate::import::table::Table;
use crate::model::{Field, Keyword};

const OPEN_COLUMN: &str = "COLUMN:UNIT";
const H2O2: Role = Role::Input(Input::H2o2);

pub struct Choice {
    pub pick: Pick,
    pub is_flagged: bool,
    pub doubts: Vec<String>,
    /// Nothing makes it likelier than another, so the answer is left to the user.
    pub is_open: bool,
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

pub struct Binder<'a> {
    headings: &'a [String],
    context: &'a str,
    columns: &'a [Column<'a>],
    is_settled: Vec<bool>,
    pub inputs: [Option<Choice>; Input::ALL.len()],
    pub surfaces: Vec<Choice>,
    /// Those to be dismissed, with the question for each.
    pub doubted: Vec<(usize, String)>,
    /// What must be there, and that no column gives.
    lacking: Vec<Input>,
    pub dismissed: Vec<usize>,
    pub questions: Questions,
    pub basis: Option<Basis>,
}

pub fn match_columns<'a>(
    table: &'a Table<'_>,
    columns: &'a [Column<'a>],
    ignored: &[usize],
    flags: &Choices,
) -> Result<Binder<'a>> {
    let mut binder = Binder {
        headings: &table.headings,
        context: &table.context,
        columns,
        is_settled: vec![false; columns.len()],
        inputs: Default::default(),
        surfaces: Vec::new(),
        doubted: Vec::new(),
        lacking: Vec::new(),
        dismissed: Vec::new(),
        questions: Questions::default(),
        basis: None,
    };
    ignored.iter().for_each(|&index| binder.is_settled[index] = true);
    binder.take_flags(flags)?;
    binder.take_sure();
    binder.take_likely();
    binder.take_unknown();
    binder.basis = binder.choose_basis(flags.takes_peroxide_alone);
    binder.mind_places();
    Ok(binder)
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

pub fn flag(role: Role) -> String {
    if let Role::Input(input) = role { input.flag() } else { "--surface".into() }
}

impl<'a> Binder<'a> {
    fn choice(&self, input: Input) -> Option<&Choice> {
        self.inputs[input as usize].as_ref()
    }

    pub fn column_of(&self, input: Input) -> Option<&'a Column<'a>> {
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
                self.dismissed.extend(found.iter().map(|column| column.index));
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
                _ if self.is_flagged(input) => self.dismissed.push(column.index),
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
    pub fn air(&self) -> Option<f64> {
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
            self.questions.ask(text, "--h2o2", OPEN_COLUMN);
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
            self.questions.ask(text, &needed.flag(), answer);
            offered.push(needed);
        }
        None
    }

    /// Values from two places make a state that was nowhere.
    fn mind_places(&mut self) {
        let Some(basis) = self.basis else { return };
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
}
