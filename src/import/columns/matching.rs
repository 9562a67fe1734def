//! Matches the columns of a logger's file to the inputs, such as RH, and to the surfaces.
//!
//! Every column must give an input, or be known not to matter, or be asked about. `match_columns`
//! takes the evidence in this order, and a column that one step has handled is left out of the
//! next:
//!
//! 1. The user's flags.
//! 2. Headings that certainly name an input, such as `RH (%)`.
//! 3. Headings that only suggest one, such as `Sensor 2 (%)`.
//! 4. The values of columns whose headings give no hint.
//!
//! It then chooses the basis, which is the set of inputs that the derivation rests on. Last, it
//! checks that those inputs were measured in one place.
//!
//! A doubt does not stop the matching. The likeliest answer is assumed, and the doubt is kept with
//! the match, so that the user gets all the questions in one run. `sources.rs` asks them.

use anyhow::Result;

use super::candidate::{CandidateColumn, input_kind};
use crate::core::unit::Dimension;
use crate::engine::{Basis, Input, Role};
use crate::import::flags::{ColumnOptions, ColumnOrConstant, list_headings, resolve};
use crate::import::heading::vocabulary::{SEA_LEVEL, WET, Words};
use crate::import::heading::{Meaning, NamedLocation};
use crate::import::questions::{Questions, flag_for, role_in_words};
use crate::import::table::LoggerTable;
use crate::model::{Field, Keyword};

const COLUMN_AND_UNIT_PLACEHOLDER: &str = "COLUMN:UNIT";
const H2O2: Role = Role::Input(Input::H2o2);

/// The column or constant that is matched to one input or surface.
pub struct InputMatch {
    pub source: ColumnOrConstant,
    /// One of the user's flags made this match.
    pub is_flagged: bool,
    /// What the user must be asked about this match.
    pub doubts: Vec<String>,
    /// No column is likelier than the others, so the suggested command leaves the column blank.
    pub needs_choice: bool,
}

impl InputMatch {
    fn from_column(index: usize, doubt: Option<String>) -> Self {
        Self {
            source: ColumnOrConstant::Column(index, None),
            is_flagged: false,
            doubts: Vec::from_iter(doubt),
            needs_choice: false,
        }
    }
}

pub struct ColumnMatcher<'a> {
    headings: &'a [String],
    context: &'a str,
    columns: &'a [CandidateColumn<'a>],
    is_handled: Vec<bool>,
    pub inputs: [Option<InputMatch>; Input::ALL.len()],
    pub surfaces: Vec<InputMatch>,
    /// The indexes of columns that the user should probably `--ignore`, each with its question.
    pub to_ignore: Vec<(usize, String)>,
    /// Inputs that no column gives, and that the user has been asked for.
    missing: Vec<Input>,
    /// Columns that could have given an input, but that a flag has overruled.
    pub dismissed: Vec<usize>,
    pub questions: Questions,
    pub basis: Option<Basis>,
}

pub fn match_columns<'a>(
    table: &'a LoggerTable<'_>,
    columns: &'a [CandidateColumn<'a>],
    ignored: &[usize],
    flags: &ColumnOptions,
) -> Result<ColumnMatcher<'a>> {
    let mut matcher = ColumnMatcher {
        headings: &table.headings,
        context: &table.context,
        columns,
        is_handled: vec![false; columns.len()],
        inputs: Default::default(),
        surfaces: Vec::new(),
        to_ignore: Vec::new(),
        missing: Vec::new(),
        dismissed: Vec::new(),
        questions: Questions::default(),
        basis: None,
    };
    for &index in ignored {
        matcher.is_handled[index] = true;
    }
    matcher.match_flags(flags)?;
    matcher.match_certain_headings();
    matcher.match_possible_headings();
    matcher.match_unknown_headings();
    matcher.basis = matcher.choose_basis(flags.takes_peroxide_alone);
    matcher.check_locations();
    Ok(matcher)
}

impl<'a> ColumnMatcher<'a> {
    fn match_for(&self, input: Input) -> Option<&InputMatch> {
        self.inputs[input as usize].as_ref()
    }

    pub fn column_of(&self, input: Input) -> Option<&'a CandidateColumn<'a>> {
        if let ColumnOrConstant::Column(index, _) = self.match_for(input)?.source {
            self.columns.get(index)
        } else {
            None
        }
    }

    /// Whether a flag has settled this input. A flag for one measure of the water, such as `--rh`,
    /// settles all the others too.
    fn is_flagged(&self, input: Input) -> bool {
        let own = |input: &Input| self.match_for(*input).is_some_and(|found| found.is_flagged);
        own(&input)
            || (Input::WATER.contains(&input)
                && Input::WATER.iter().chain([&Input::MixtureDewPoint]).any(own))
    }

    fn has_peroxide(&self) -> bool {
        [Input::H2o2, Input::Rs, Input::MixtureDewPoint]
            .iter()
            .any(|&it| self.match_for(it).is_some())
    }

    fn unhandled(
        &self,
        test: impl Fn(&CandidateColumn<'_>) -> bool,
    ) -> Vec<&'a CandidateColumn<'a>> {
        self.columns
            .iter()
            .filter(|column| !self.is_handled[column.index] && test(column))
            .collect()
    }

    fn assign(&mut self, role: Role, found: InputMatch) {
        if let ColumnOrConstant::Column(index, _) = found.source {
            self.is_handled[index] = true;
        }
        match role {
            Role::Input(input) => self.inputs[input as usize] = Some(found),
            _ => self.surfaces.push(found),
        }
    }

    fn match_flags(&mut self, flags: &ColumnOptions) -> Result<()> {
        let inputs = flags.inputs.iter().map(|(&input, text)| (Role::Input(input), text));
        let mut is_surface = vec![false; self.columns.len()];
        // If two flags name the same surface, the later one wins, because it answers a question
        // about the earlier one.
        for (role, text) in
            inputs.chain(flags.surfaces.iter().rev().map(|text| (Role::Surface, text)))
        {
            match resolve(self.headings, input_kind(role), &flag_for(role), text)? {
                ColumnOrConstant::Column(index, _)
                    if role == Role::Surface && std::mem::replace(&mut is_surface[index], true) => {
                }
                source => self.assign(
                    role,
                    InputMatch {
                        source,
                        is_flagged: true,
                        doubts: Vec::new(),
                        needs_choice: false,
                    },
                ),
            }
        }
        Ok(())
    }

    fn match_certain_headings(&mut self) {
        for &input in Input::ALL {
            let mut columns = self
                .unhandled(|column| column.heading.meaning == Meaning::Certain(Role::Input(input)));
            for column in &columns {
                self.is_handled[column.index] = true;
            }
            if self.is_flagged(input) {
                self.dismissed.extend(columns.iter().map(|column| column.index));
                continue;
            }
            // The best column sorts first, since `false` sorts before `true`. The last key is for
            // peroxd's own export, where `rs_pct` is derived and `probe_rs_pct` is measured.
            columns.sort_by_key(|it| {
                let is_mass = it
                    .heading
                    .known_unit()
                    .is_some_and(|unit| unit.dimension() == Dimension::Concentration);
                (
                    !it.has_numbers(),
                    it.is_small_overpressure(),
                    it.heading.location,
                    input == Input::Pressure && !it.heading.is_absolute,
                    is_mass,
                    it.text != Field::ProbeRs.name(),
                )
            });
            let Some((best, rest)) = columns.split_first() else { continue };
            // Next to an absolute pressure, a barometric one is taken to be reduced to sea level.
            let is_reduced = |it: &CandidateColumn<'_>| {
                best.heading.is_absolute && Words::of(it.text).has("baro barometric")
            };
            let is_competitor = |it: &&&CandidateColumn<'_>| {
                it.has_numbers()
                    && !it.is_small_overpressure()
                    && !it.is_duplicate_of(best)
                    && !is_reduced(it)
            };
            let names = [best].into_iter().chain(rest.iter().filter(is_competitor)).take(8);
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
            let needs_choice = rest
                .iter()
                .filter(is_competitor)
                .any(|it| it.heading.location == best.heading.location);
            // `Tw` means a wall's temperature as often as a wet bulb's.
            if input == Input::WetBulb
                && self.has_peroxide()
                && self.match_for(Input::Rh).is_some()
                && !Words::of(best.text).has(WET)
            {
                self.suggest(Role::Surface, best, "");
                continue;
            }
            self.assign(
                Role::Input(input),
                InputMatch {
                    needs_choice,
                    ..InputMatch::from_column(best.index, (names.len() > 1).then_some(doubt))
                },
            );
        }
        for column in self.unhandled(|it| it.heading.meaning == Meaning::Certain(Role::Surface)) {
            if column.has_numbers() || column.heading.known_unit().is_some() {
                self.assign(Role::Surface, InputMatch::from_column(column.index, None));
            }
        }
    }

    /// Matches the column to `role`, and asks the user to confirm that. `otherwise` is text that
    /// offers another answer.
    fn suggest(&mut self, role: Role, column: &CandidateColumn<'_>, otherwise: &str) {
        let noun = role_in_words(role);
        let flag = flag_for(role);
        let number = column.number();
        let doubt = format!(
            "is {column} {noun}? If so, name it with {flag} '{number}'; {otherwise}if it has no bearing, --ignore '{number}'"
        );
        self.assign(role, InputMatch::from_column(column.index, Some(doubt)));
    }

    /// Leaves the column unused, and asks the user whether it could matter.
    fn ask_if_relevant(&mut self, column: &CandidateColumn<'_>, could_be: &str) {
        let number = column.number();
        self.is_handled[column.index] = true;
        self.to_ignore.push((column.index, format!("could {column} be {could_be}? If so, give '{number}' to that flag; if not, --ignore '{number}'")));
    }

    /// Makes the user choose the column for this input, unless a flag has chosen it.
    fn require_choice(&mut self, input: Input, doubt: String) {
        if let Some(found) = self.inputs[input as usize].as_mut().filter(|it| !it.is_flagged) {
            found.doubts.push(doubt);
            found.needs_choice = true;
        }
    }

    /// Handles the columns whose heading suggests an input, but is not certain.
    fn match_possible_headings(&mut self) {
        let mut columns = self.unhandled(|column| {
            matches!(column.heading.meaning, Meaning::Possible(_)) && column.has_numbers()
        });
        columns.sort_by_key(|column| (!column.heading.names_peroxide, column.heading.location));
        for column in columns {
            let Meaning::Possible(role) = column.heading.meaning else { continue };
            let input = input_kind(role);
            let is_elsewhere = matches!(column.heading.location, NamedLocation::Elsewhere(_));
            match (role, self.match_for(input)) {
                (Role::Input(Input::Temperature), None) => {
                    let others = self.unhandled(|it| {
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
                (Role::Input(Input::Temperature), Some(_)) if is_elsewhere => self
                    .ask_if_relevant(column, "the gas (--temperature), or a cold spot (--surface)"),
                (Role::Input(Input::Temperature) | Role::Surface, _) => {
                    self.suggest(Role::Surface, column, "if it is the gas, use --temperature; ")
                }
                _ if self.is_flagged(input) => self.dismissed.push(column.index),
                (Role::Input(Input::Pressure), None) if Words::of(column.text).has(SEA_LEVEL) => {
                    let doubt = format!(
                        "{column} may be reduced to sea level; name it with --pressure, or give the pressure at the probe"
                    );
                    self.assign(
                        role,
                        InputMatch {
                            needs_choice: true,
                            ..InputMatch::from_column(column.index, Some(doubt))
                        },
                    );
                }
                (_, None) => self.suggest(role, column, ""),
                (H2O2, Some(_))
                    if self
                        .column_of(input)
                        .is_some_and(|it| it.numbers.max < column.numbers.max) =>
                {
                    self.is_handled[column.index] = true;
                    self.require_choice(input, format!("{column} ({}) has higher values than the H₂O₂ that was found; choose with --h2o2", column.number()));
                }
                (Role::Input(Input::Pressure), _) if Words::of(column.text).has(SEA_LEVEL) => {}
                (Role::Input(Input::Rh), _) => {
                    self.ask_if_relevant(column, "the humidity (--rh), or the saturation (--rs)")
                }
                (Role::Input(Input::H2o2 | Input::Pressure | Input::Rs), _) => self
                    .ask_if_relevant(
                        column,
                        &format!("{} ({})", role_in_words(role), flag_for(role)),
                    ),
                _ => {}
            }
        }
    }

    /// The mean temperature of the gas, if it is matched and its unit is known.
    pub fn gas_celsius(&self) -> Option<f64> {
        match self.match_for(Input::Temperature)?.source {
            ColumnOrConstant::Constant(measure) => Some(measure.base()),
            ColumnOrConstant::Column(index, flag_unit) => {
                let column = &self.columns[index];
                Some(column.mean_in(flag_unit.or(column.heading.known_unit())?))
                    .filter(|mean| mean.is_finite())
            }
        }
    }

    /// Handles the columns whose heading gives no hint, by their values. Then it asks for the H₂O₂,
    /// if none is matched and the file may have some.
    fn match_unknown_headings(&mut self) {
        let unknown = self.unhandled(|it| {
            it.heading.meaning == Meaning::Unknown
                && it.has_numbers()
                && !it.numbers.are_flags_counters_or_times(it.index == 0)
        });
        let gas_celsius = self.gas_celsius();
        let lacks_peroxide = !self.has_peroxide();
        let has_water = Input::WATER.iter().any(|&it| self.match_for(it).is_some());
        let is_complete = gas_celsius.is_some() && (has_water || !lacks_peroxide);
        if let [only] = &unknown[..]
            && lacks_peroxide
            && is_complete
        {
            return self.suggest(
                H2O2,
                only,
                "if it is a cold spot or the pressure, use --surface or --pressure; ",
            );
        }
        for column in &unknown {
            let is_pressure =
                self.match_for(Input::Pressure).is_none() && column.could_be_pressure();
            match column.could_be_surface(gas_celsius) {
                _ if !is_complete || lacks_peroxide => {
                    self.ask_if_relevant(column, "an input, or a cold spot (--surface)")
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
        let naming_peroxide = self.unhandled(|column| column.heading.names_peroxide);
        let cause = match (naming_peroxide.first(), unknown.first()) {
            (Some(column), _) => format!("{column} may have to do with peroxide"),
            _ if Words::name_peroxide(self.context) => "the file speaks of peroxide".into(),
            (None, Some(column)) => format!("{column} is unexplained"),
            (None, None) => return,
        };
        if lacks_peroxide {
            let text = format!(
                "{cause}, and no column is known to give the H₂O₂. Name it with --h2o2, or add --h2o2 0ppm if there is none"
            );
            self.questions.ask(text, "--h2o2", COLUMN_AND_UNIT_PLACEHOLDER);
            self.missing.push(Input::H2o2);
        }
    }

    /// Asks for each input that the basis lacks, and goes on as if the user had given it.
    fn choose_basis(&mut self, takes_peroxide_alone: bool) -> Option<Basis> {
        let own = Input::ALL.iter().copied().filter(|&input| self.match_for(input).is_some());
        let mut offered: Vec<Input> = own.chain(self.missing.iter().copied()).collect();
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
            let (needed, answer) = if has_water {
                (Input::Temperature, COLUMN_AND_UNIT_PLACEHOLDER)
            } else {
                (Input::Rh, "COLUMN")
            };
            let text = format!(
                "{reason}, with its column's heading or a constant. {}",
                list_headings(self.headings)
            );
            self.questions.ask(text, &needed.flag(), answer);
            offered.push(needed);
        }
        None
    }

    /// Asks about inputs from different places, such as a room's H₂O₂ and a chamber's humidity.
    /// Together they would describe a gas that exists nowhere.
    fn check_locations(&mut self) {
        let Some(basis) = self.basis else { return };
        let used = [Some(Input::Temperature), basis.water, basis.peroxide].into_iter().flatten();
        let placed: Vec<_> =
            used.filter_map(|input| Some((input, self.column_of(input)?))).collect();
        for &(input, column) in &placed {
            if !matches!(column.heading.location, NamedLocation::Elsewhere(_)) {
                continue;
            }
            let is_apart = |other: &&CandidateColumn<'_>| match other.heading.location {
                NamedLocation::Unstated => basis.peroxide.is_some(),
                location => location != column.heading.location,
            };
            if let Some(other) = placed.iter().map(|&(_, other)| other).find(is_apart) {
                let number = column.number();
                let flag = input.flag();
                self.require_choice(input, format!("is {column} ({number}) measured where {other} is? Give {flag} that column, another, or a constant"));
            }
        }
    }
}
