//! A file's columns, once each is accounted for.

mod candidate;
mod matching;
mod sources;
mod statistics;
mod units;

use anyhow::{Context, Result};

use self::candidate::Column;
pub use self::candidate::kind_of;
pub use self::sources::Origin;
use self::sources::{Binding, bind};
use self::statistics::{Profile, survey};
pub use self::units::is_reread;
use super::cross_check::Witness;
use super::flags::Choices;
use super::heading::vocabulary::{ELSEWHERE, INSIDE, PEROXIDE, PRESSURE, SETTING, SURFACE, Words};
use super::heading::{self, Holds};
use super::number::{Marks, starts_with_number};
use super::questions::quoted;
use super::table::{Row, Separator, Table};
use crate::core::brief;
use crate::core::unit::Dimension;
use crate::engine::{Basis, Derivation, Input, Inputs, Slot};
use crate::model::usage_error::usage;
use crate::model::{Field, FieldSet, Keyword};

/// How peroxd's own export starts. Its other columns are fields, and points that are no inputs.
const OUR_EXPORT: [&str; 4] = ["time", "gateway", "channel", "quality"];
const MAX_DESCRIBED: usize = 30;

pub struct Columns {
    pub headings: Vec<String>,
    pub basis: Basis,
    pub origins: Vec<(Slot, Origin)>,
    pub witnesses: Vec<Witness>,
    pub marks: Marks,
    pub warnings: Vec<String>,
    pub may_have_short_rows: bool,
    pub units_follow: Vec<bool>,
    is_input: Vec<bool>,
    /// What else was assumed.
    remarks: Vec<String>,
}

/// Reads the whole table, and rewinds it. Also returns its first rows. The error may be [`super::Questions`].
pub fn find_columns(
    table: &mut Table<'_>,
    flags: &Choices,
    progress: impl FnMut(Option<f64>),
) -> Result<(Columns, Vec<Row>)> {
    let ignored = flags.ignored_columns(&table.headings, table.is_pivoted())?;
    let (profiles, sample) = survey(table, progress)?;
    let (headings, separator) = (&table.headings, table.layout.separator);
    let is_ours = headings.iter().map(String::as_str).take(4).eq(OUR_EXPORT);
    let has_channels = headings.iter().any(|text| Words::of(text).has("ch1 ch2 ch3 ch5"));
    let column = |(index, profile): (usize, &Profile)| {
        let mut heading =
            heading::with_cells(&in_context(table, index, has_channels), profile.unit.as_deref());
        if is_ours && Field::from_name(&headings[index]).is_none() {
            (heading.holds, heading.names_peroxide) = (Holds::Other, false);
        }
        Column { index, text: &headings[index], heading, figures: profile.figures(Marks::Unknown) }
    };
    let mut columns: Vec<_> = profiles.iter().enumerate().map(column).collect();
    // The inputs show the decimal mark, and their values depend on it.
    let first = bind(table, &columns, &ignored, flags)?;
    let marks =
        flags.decimal_mark.map_or_else(|| find_marks(&first, &profiles, separator), Marks::Told);
    columns
        .iter_mut()
        .zip(&profiles)
        .for_each(|(column, profile)| column.figures = profile.figures(marks));
    let mut binding = bind(table, &columns, &ignored, flags)?;
    let ambiguous =
        used(&binding.origins).find_map(|(_, index, _)| profiles[index].ambiguous.as_ref());
    if let Some((cell, line)) = ambiguous.filter(|_| marks == Marks::Unknown) {
        let text = format!(
            "line {line}: `{cell}` could have a decimal mark or a thousands separator; say which is the decimal mark, with --decimal point or --decimal comma"
        );
        binding.questions.ask(text, "--decimal", "MARK");
    }
    let Binding { basis, origins, witnesses, dismissed, mut warnings, questions } = binding;
    if !questions.is_empty() {
        return Err(questions.into());
    }
    let mut is_input = vec![false; headings.len()];
    for (slot, index, _) in used(&origins) {
        is_input[index] = true;
        let (column, name) = (&columns[index], slot.name().to_uppercase());
        if matches!(slot, Slot::Input(Input::Rh | Input::Rs))
            && column.figures.most > 0.0
            && column.figures.most <= 1.1
        {
            warnings.push(format!("every {name} in {column} is below 1, or about 1. It is taken as percent; if it is a fraction, multiply it by 100"));
        }
    }
    let is_assumed = !flags.inputs.contains_key(&Input::Pressure)
        && used(&origins).all(|it| it.0 != Slot::Input(Input::Pressure));
    let names_height = |text: &String| Words::of(text).has("altitude elevation");
    let has_hint = headings.iter().chain([&table.context]).any(names_height)
        || Words::of(&table.context).has(PRESSURE);
    if is_assumed && has_hint && basis.is_some_and(|basis| basis.peroxide.is_some()) {
        warnings.push("the file speaks of a pressure or an altitude, but 1013.25 hPa is assumed; give the true one with --pressure".into());
    }
    let unused = dismissed
        .iter()
        .chain(&ignored)
        .filter(|&&index| !is_input[index] && witnesses.iter().all(|it| it.index != index));
    let remarks = (table.layout.line > 0)
        .then(|| format!("the headings are on line {}", table.layout.line + 1))
        .into_iter()
        .chain(
            table
                .is_pivoted()
                .then(|| "its rows, one for each field, are joined by their times".into()),
        )
        .chain(unused.take(MAX_DESCRIBED).map(|&index| format!("{} is not used", columns[index])))
        .collect();
    let (headings, may_have_short_rows) = (headings.clone(), table.may_have_short_rows());
    let basis = basis.context("the columns fix no vapour state")?;
    Ok((
        Columns {
            headings,
            basis,
            origins,
            witnesses,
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

/// A heading with the word above it, if that says where or what.
fn in_context(table: &Table<'_>, index: usize, has_channels: bool) -> String {
    let is_telling = |group: &&String| {
        [INSIDE, ELSEWHERE, SURFACE, SETTING, PEROXIDE]
            .iter()
            .any(|list| Words::of(group).has(list))
    };
    let group = table.groups.get(index).filter(is_telling).map(|group| format!("{group} "));
    let text = group.unwrap_or_default() + &table.headings[index];
    // The fourth channel is no methane.
    let spellings = if has_channels { &["Ch4", "CH4", "ch4"][..] } else { &["Ch4"] };
    spellings.iter().fold(text, |text, spelling| text.replace(spelling, "Ch 4th"))
}

/// The slots that a column gives, each with that column and the dimension of its unit.
fn used(origins: &[(Slot, Origin)]) -> impl Iterator<Item = (Slot, usize, Dimension)> {
    origins.iter().filter_map(|&(slot, origin)| match origin {
        Origin::Column { index, unit } => Some((slot, index, unit.dimension())),
        Origin::Constant(_) => None,
    })
}

fn find_marks(binding: &Binding, profiles: &[Profile], separator: Separator) -> Marks {
    let shown = |each: &mut dyn Iterator<Item = &Profile>| match each
        .fold([false; 2], |all, it| [all[0] | it.proves[0], all[1] | it.proves[1]])
    {
        [true, false] => Some(Marks::Shown('.')),
        [false, true] => Some(Marks::Shown(',')),
        [true, true] => Some(Marks::Unknown),
        [false, false] => None,
    };
    // No temperature or humidity runs into thousands.
    let by_size = || {
        let mut small = used(&binding.origins)
            .filter(|it| matches!(it.2, Dimension::Temperature | Dimension::Percent));
        let (cell, _) = small.find_map(|(_, index, _)| profiles[index].ambiguous.as_ref())?;
        cell.chars().find(|c| ".,".contains(*c)).map(Marks::Shown)
    };
    shown(&mut used(&binding.origins).map(|(_, index, _)| &profiles[index]))
        // Where commas separate the cells, decimals are points.
        .or((separator == Separator::Byte(b',')).then_some(Marks::Shown('.')))
        .or_else(by_size)
        .or_else(|| shown(&mut profiles.iter()))
        .unwrap_or(Marks::Unknown)
}

impl Columns {
    fn input_columns(&self) -> impl Iterator<Item = usize> + '_ {
        used(&self.origins).map(|(_, index, _)| index)
    }

    pub fn is_input(&self, index: usize) -> bool {
        self.is_input[index]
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
            cell.len() < 200
                && !cell.is_empty()
                && !starts_with_number(cell)
                && heading::parse(cell).is_sure()
        };
        self.input_columns().any(|index| {
            let (cell, own) = (row.cell(index), &self.headings[index]);
            names_an_input(cell) && !own.starts_with(cell) && !own.ends_with(&format!("({cell})"))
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
                format!("{} from {} in {unit}", slot.name(), quoted(&self.headings[*index]))
            }
            Origin::Constant(measure) => {
                format!("{} taken as {} {}", slot.name(), brief(measure.value), measure.unit)
            }
        };
        let mut parts: Vec<String> = self.origins.iter().take(MAX_DESCRIBED).map(origin).collect();
        parts.extend((self.origins.len() > MAX_DESCRIBED).then(|| "and more surfaces".into()));
        parts.extend(self.basis.peroxide.is_none().then(|| "no H₂O₂".into()));
        [parts, self.remarks.clone()].concat().join("; ")
    }
}
