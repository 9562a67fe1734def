//! Finds the headings, and which column or constant gives each input.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, bail};

use super::file::{LoggerFile, Row};
use super::heading::{self, Heading};
use crate::core::brief;
use crate::core::unit::{Dimension, Measure, Unit, split_number};
use crate::engine::{Basis, Derivation, Input, Inputs, Slot};
use crate::model::{Field, FieldSet, Keyword};
use crate::usage::usage;

const DELIMITERS: [u8; 4] = *b",;\t|";
const MOST_TITLE_LINES: usize = 200;

/// What the user has named for an input: a heading, a column's number or a constant.
pub struct Choices {
    pub inputs: BTreeMap<Input, String>,
    pub surfaces: Vec<String>,
    /// H₂O₂ with nothing that gives the water is of use.
    pub takes_peroxide_alone: bool,
}

impl Choices {
    fn get(&self, input: Input) -> Option<&str> {
        self.inputs.get(&input).map(String::as_str)
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Origin {
    Column { index: usize, unit: Unit },
    Constant(Measure),
}

impl Origin {
    fn column(&self) -> Option<usize> {
        if let Self::Column { index, .. } = *self { Some(index) } else { None }
    }
}

pub struct Columns {
    pub headings: Vec<String>,
    pub basis: Basis,
    pub origins: Vec<(Slot, Origin)>,
    titles: usize,
}

/// Starts `file` after the headings. Also returns the first rows, for judging the decimal mark.
pub fn find_columns(file: &mut LoggerFile, flags: &Choices) -> Result<(Columns, Vec<Row>)> {
    let named: Vec<&str> = Input::ALL
        .iter()
        .filter_map(|&input| flags.get(input))
        .chain(flags.surfaces.iter().map(String::as_str))
        .collect();
    let is_named = |cell: &str| {
        named.iter().any(|name| {
            [*name, name.rsplit_once(':').map_or(*name, |split| split.0)]
                .iter()
                .any(|name| name.eq_ignore_ascii_case(cell))
        })
    };
    let is_number = |cell: &String| !split_number(cell).0.is_empty();
    // The row that names the most inputs; failing that, the widest. Rows of numbers come last.
    let rank = |row: &Row| {
        let known = row
            .cells
            .iter()
            .filter(|cell| {
                cell.len() < 200 && (heading::parse(cell).holds.is_some() || is_named(cell))
            })
            .count();
        (known, !row.cells.iter().any(is_number), row.cells.len())
    };
    let starts: Vec<usize> = file.line_starts().take(MOST_TITLE_LINES).collect();
    let tries = starts
        .iter()
        .enumerate()
        .flat_map(|(line, &start)| DELIMITERS.map(|delimiter| (line, start, delimiter)));
    let ranked = tries.filter_map(|(line, start, delimiter)| {
        Some((rank(&file.preview(start, delimiter).next()?), line, start, delimiter))
    });
    let (_, line, start, delimiter) =
        ranked.rev().max_by_key(|entry| entry.0).ok_or_else(|| anyhow!("the file is empty"))?;

    let mut sample: Vec<Row> = file.preview(start, delimiter).collect();
    let mut headings = sample.remove(0).cells;
    if headings.iter().any(is_number)
        && headings.iter().all(|cell| heading::parse(cell).holds.is_none() && !is_named(cell))
    {
        bail!("there is no row of headings; add one, such as `T (°C),RH (%),H2O2 (ppm)`");
    }
    // Some loggers put the units in a row of their own.
    let is_units = |row: &&Row| {
        row.cells.iter().any(|cell| Unit::parse(cell.trim_matches(['[', ']'])).is_ok())
            && !row.cells.iter().any(|cell| cell.starts_with(|c: char| c.is_ascii_digit()))
    };
    let has_units = sample.first().filter(is_units).is_some();
    if has_units {
        for (heading, unit) in headings
            .iter_mut()
            .zip(sample.remove(0).cells)
            .filter(|pair| !pair.1.is_empty() && heading::parse(pair.0).unit.is_none())
        {
            *heading = format!("{heading} ({})", unit.trim_matches(['[', ']', '(', ')']));
        }
    }
    file.begin(start, delimiter, 1 + usize::from(has_units), headings.len())?;
    let (basis, origins) = Binder {
        headings: &headings,
        parsed: headings.iter().map(|text| heading::parse(text)).collect(),
        sample: &sample,
    }
    .bind(flags)?;
    Ok((Columns { headings, basis, origins, titles: line }, sample))
}

struct Binder<'a> {
    headings: &'a [String],
    parsed: Vec<Heading>,
    sample: &'a [Row],
}

impl Binder<'_> {
    fn holding(&self, input: Option<Input>) -> Vec<usize> {
        (0..self.parsed.len()).filter(|&index| self.parsed[index].holds == Some(input)).collect()
    }

    fn bind(&self, flags: &Choices) -> Result<(Basis, Vec<(Slot, Origin)>)> {
        // A flag for the water outranks every column that could give it.
        let water_flagged = Input::WATER
            .iter()
            .chain([&Input::MixtureDewPoint])
            .any(|&water| flags.get(water).is_some());
        let found = |input: Input| {
            !(self.holding(Some(input)).is_empty()
                || (water_flagged && Input::WATER.contains(&input)))
        };
        let offered: Vec<Input> = Input::ALL
            .iter()
            .copied()
            .filter(|&input| flags.get(input).is_some() || found(input))
            .collect();
        let alone = Basis::low_level(&offered).filter(|_| flags.takes_peroxide_alone);
        let basis =
            alone.map_or_else(|| Basis::choose(&offered, Input::flag), Ok).map_err(|reason| {
                anyhow!(
                    "{reason}, with its column's heading or a constant. The headings are: {:.500}",
                    self.headings.join(" | ")
                )
            })?;
        // Without its H₂O₂ or its pressure, a file would still convert, to an RS that is far off.
        if let Some(index) = self
            .overlooked(
                Dimension::Ppm,
                &["h2o2", "perox", "vhp"],
                &["co2", "h2o", "water", "o2", "o3"],
            )
            .filter(|_| basis.peroxide.is_none())
        {
            bail!(
                "is `{}` the H₂O₂? If so, add --h2o2 '#{}:ppm'; if there is none, add --h2o2 0ppm",
                self.headings[index],
                index + 1
            );
        }
        if let Some(index) = self
            .overlooked(
                Dimension::Pressure,
                &["press", "baro", "vacuum"],
                &["diff", "dp", "δ", "delta", "pw", "ph", "pms", "vapo"],
            )
            .filter(|_| !offered.contains(&Input::Pressure))
        {
            bail!(
                "is `{}` the total pressure? If so, add --pressure '#{}'; if not, add --pressure 1013.25hPa",
                self.headings[index],
                index + 1
            );
        }
        if basis.water == Some(Input::DewPoint)
            && basis.peroxide.is_some()
            && flags.get(Input::DewPoint).is_none()
        {
            let number = self.only_column(Input::DewPoint)? + 1;
            bail!(
                "beside H₂O₂, is the dew point the mixture's or the water's? Add --mixture-dew-point '#{number}' or --dew-point '#{number}'"
            );
        }
        let mut origins = Vec::new();
        for input in offered.into_iter().filter(|&input| basis.uses(input)) {
            let origin = match flags.get(input) {
                Some(text) => self.flagged(input, &input.flag(), text)?,
                None => self.column(input, &input.flag(), self.only_column(input)?, None)?,
            };
            origins.push((Slot::Input(input), origin));
        }
        if origins.iter().all(|origin| origin.0 != Slot::Input(Input::Pressure)) {
            origins.push((
                Slot::Input(Input::Pressure),
                Origin::Constant(Measure { value: 1013.25, unit: Unit::HECTOPASCAL }),
            ));
        }
        let mut surfaces: Vec<Origin> = flags
            .surfaces
            .iter()
            .map(|text| self.flagged(Input::Temperature, "--surface", text))
            .collect::<Result<_>>()?;
        for index in self.holding(None) {
            if !surfaces
                .iter()
                .chain(origins.iter().map(|entry| &entry.1))
                .any(|origin| origin.column() == Some(index))
            {
                surfaces.push(self.column(Input::Temperature, "--surface", index, None)?);
            }
        }
        origins.extend(
            surfaces.into_iter().enumerate().map(|(index, origin)| (Slot::Surface(index), origin)),
        );
        Ok((basis, origins))
    }

    /// A column that no input has, though its unit or one of `hints` suggests that one should.
    fn overlooked(&self, dimension: Dimension, hints: &[&str], unless: &[&str]) -> Option<usize> {
        (0..self.headings.len()).filter(|&index| self.parsed[index].holds.is_none()).find(|&index| {
            let heading = self.headings[index].to_lowercase().replace('₂', "2");
            let in_unit = matches!(self.parsed[index].unit, Some(Ok(unit)) if unit.dimension() == dimension);
            // "h2o2" must not be excused as "h2o".
            let rest = hints.iter().fold(heading.clone(), |rest, hint| rest.replace(hint, ""));
            (in_unit || rest != heading) && !unless.iter().any(|word| rest.contains(word))
        })
    }

    /// One quantity in two kinds of unit, ppm and mg/m³, is no real choice; two thermometers are.
    fn only_column(&self, input: Input) -> Result<usize> {
        let mut columns = self.holding(Some(input));
        let in_ppm = |index: &usize| self.parsed[*index].unit == Some(Ok(Unit::PPM));
        if columns.iter().any(in_ppm) {
            columns.retain(in_ppm);
        }
        // In our own export, rs_pct is derived and probe_rs_pct is the probe's.
        if let Some(&own) =
            columns.iter().find(|&&index| self.headings[index] == Field::ProbeRs.name())
        {
            return Ok(own);
        }
        match columns[..] {
            [only] => Ok(only),
            _ => {
                let names: Vec<_> = columns
                    .iter()
                    .map(|&index| format!("`{}` (#{})", self.headings[index], index + 1))
                    .collect();
                bail!(
                    "{} could each be the {input}; choose with {} '#{}'",
                    names.join(" and "),
                    input.flag(),
                    columns[0] + 1
                )
            }
        }
    }

    fn flagged(&self, input: Input, flag: &str, text: &str) -> Result<Origin> {
        let position = |name: &str| {
            let numbered = name
                .strip_prefix('#')
                .and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
            // The heading may have had its unit joined on from the next row.
            let is_it = |heading: &String| {
                [heading.as_str(), heading.split(" (").next().unwrap_or("")]
                    .iter()
                    .any(|own| own.eq_ignore_ascii_case(name.trim()))
            };
            let exact = self.headings.iter().position(|heading| heading == name);
            exact
                .or(self.headings.iter().position(is_it))
                .or(numbered.filter(|&index| index < self.headings.len()))
        };
        if let Some(index) = position(text) {
            return self.column(input, flag, index, None);
        }
        if let Some((index, unit)) =
            text.rsplit_once(':').and_then(|(name, unit)| Some((position(name)?, unit)))
        {
            return self.column(
                input,
                flag,
                index,
                Some(Unit::parse(unit).map_err(|error| usage(format!("{flag}: {error}")))?),
            );
        }
        Measure::parse(text, None).map(Origin::Constant).map_err(|error| {
            usage(format!("{flag}: no column is headed `{text}`, and as a constant, {error}. The headings are: {:.500}", self.headings.join(" | ")))
        })
    }

    fn column(&self, input: Input, flag: &str, index: usize, told: Option<Unit>) -> Result<Origin> {
        let heading = &self.headings[index];
        let in_cells = || {
            self.sample
                .iter()
                .find_map(|row| Measure::parse(row.cell(index), None).ok())
                .map(|measure| measure.unit)
        };
        let unit = told
            .map(Ok)
            .or(self.parsed[index].unit.clone())
            .or(input.implied_unit().or_else(in_cells).map(Ok));
        let unit = unit
            .unwrap_or(Err("it names no unit".into()))
            .and_then(|unit| input.check_unit(unit).map(|()| unit));
        let advice = |reason| {
            anyhow!(
                "column `{heading}`: {reason}. Give the unit like this: {flag} '#{}:{}'",
                index + 1,
                input.usual_unit()
            )
        };
        Ok(Origin::Column { index, unit: unit.map_err(advice)? })
    }
}

impl Columns {
    fn input_columns(&self) -> impl Iterator<Item = usize> + '_ {
        self.origins.iter().filter_map(|entry| entry.1.column())
    }

    pub fn is_input(&self, index: usize) -> bool {
        self.input_columns().any(|column| column == index)
    }

    pub fn input_cells<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = &'a str> {
        self.input_columns().map(|index| row.cell(index))
    }

    pub fn has_surfaces(&self) -> bool {
        self.origins.iter().any(|entry| matches!(entry.0, Slot::Surface(_)))
    }

    /// Those that these columns can give.
    pub fn fields(&self, derivation: &Derivation) -> FieldSet {
        self.basis.fields(self.has_surfaces(), !derivation.tolerances.is_empty())
    }

    /// A joined log repeats its headings. If they differ, so may the units and the order below them.
    pub fn is_other_heading(&self, row: &Row) -> bool {
        let names_an_input = |cell: &str| {
            split_number(cell).0.is_empty()
                && cell.len() < 200
                && heading::parse(cell).holds.is_some()
        };
        self.input_columns().any(|index| {
            names_an_input(row.cell(index)) && !self.headings[index].starts_with(row.cell(index))
        })
    }

    /// Whether an input's column is already this very field.
    pub fn already_has(&self, field: Field) -> bool {
        let is_probes = field == Field::Rs && self.basis.has_probe_rs;
        !is_probes
            && self
                .input_columns()
                .any(|index| self.headings[index].eq_ignore_ascii_case(field.name()))
    }

    pub fn check_constants(&self, derivation: &Derivation) -> Result<()> {
        let mut inputs = Inputs::default();
        for (slot, origin) in &self.origins {
            inputs.set(
                *slot,
                if let Origin::Constant(measure) = origin { Some(*measure) } else { None },
            );
        }
        derivation
            .derive(&inputs)
            .refused
            .first()
            .map_or(Ok(()), |(slot, reason)| Err(usage(format!("{}: {reason}", slot.name()))))
    }

    /// What was taken from where, so that no assumption is silent.
    pub fn describe(&self) -> String {
        let origin = |(slot, origin): &(Slot, Origin)| match origin {
            Origin::Column { index, unit } => {
                format!("{} from `{}` in {unit}", slot.name(), self.headings[*index].escape_debug())
            }
            Origin::Constant(measure) => {
                format!("{} taken as {} {}", slot.name(), brief(measure.value), measure.unit)
            }
        };
        let mut parts: Vec<String> = self.origins.iter().map(origin).collect();
        parts.extend(self.basis.peroxide.is_none().then(|| "no H₂O₂".into()));
        parts.extend(
            (self.titles > 0).then(|| format!("the headings are on line {}", self.titles + 1)),
        );
        let is_temperature = |heading: &str| matches!(heading::parse(heading).unit, Some(Ok(unit)) if unit.dimension() == Dimension::Temperature);
        let unused = self
            .headings
            .iter()
            .enumerate()
            .filter(|(index, heading)| !self.is_input(*index) && is_temperature(heading));
        parts.extend(unused.map(|(_, heading)| {
            format!("`{}` is not used (--surface names a cold spot)", heading.escape_debug())
        }));
        parts.join("; ")
    }
}
