//! Reads the command-line flags that name a column of a logger's file, or give a constant.
//!
//! A flag's value is a heading (`--rh Feuchte`), a column's number (`--rh '#3'`), one of those with
//! a unit (`--h2o2 '#4:ppm'`), or a constant (`--pressure 950hPa`).

use std::collections::BTreeMap;

use anyhow::Result;

use super::questions::quoted;
use crate::core::unit::{Measure, Unit};
use crate::engine::Input;
use crate::model::usage_error::usage;

/// What the user's flags say about the columns. Each text is a flag's value, as it was typed.
#[derive(Default)]
pub struct ColumnOptions {
    pub inputs: BTreeMap<Input, String>,
    pub surfaces: Vec<String>,
    pub ignored: Vec<String>,
    /// Headings that the command reads itself, such as the time. They are not asked about, and they
    /// need not exist.
    pub expected: Vec<String>,
    pub decimal_mark: Option<char>,
    /// The command can use H₂O₂ even if no column gives the water.
    pub takes_peroxide_alone: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum ColumnOrConstant {
    /// The column's index, and its unit if a flag gives one.
    Column(usize, Option<Unit>),
    Constant(Measure),
}

impl ColumnOptions {
    /// Whether the user has given no flag about the columns.
    pub fn is_empty(&self) -> bool {
        self.inputs.is_empty()
            && self.surfaces.is_empty()
            && self.ignored.is_empty()
            && self.decimal_mark.is_none()
    }

    /// Whether the flag of an input or a surface names this heading.
    pub fn names(&self, heading: &str) -> bool {
        let without_unit = |name: &str| {
            name.rsplit_once(':').is_some_and(|(start, _)| start.eq_ignore_ascii_case(heading))
        };
        self.inputs
            .values()
            .chain(&self.surfaces)
            .any(|name| name.eq_ignore_ascii_case(heading) || without_unit(name))
    }

    pub fn ignores(&self, heading: &str) -> bool {
        self.ignored.iter().any(|name| name.eq_ignore_ascii_case(heading))
    }

    /// The indexes of the ignored and the expected columns. An unknown name is an error, except in
    /// a pivoted file, which has already lost the columns that were ignored by name.
    pub fn ignored_columns(&self, headings: &[String], is_pivoted: bool) -> Result<Vec<usize>> {
        let mut all =
            Vec::from_iter(self.expected.iter().filter_map(|name| position(headings, name)));
        for text in &self.ignored {
            let listed = || text.split(',').map(|name| position(headings, name.trim())).collect();
            match position(headings, text).map(|only| vec![only]).or_else(listed) {
                Some(columns) => all.extend(columns),
                None if is_pivoted && !text.starts_with('#') => {}
                None => {
                    return Err(usage(format!(
                        "--ignore: no column is headed {}. {}",
                        quoted(text),
                        list_headings(headings)
                    )));
                }
            }
        }
        Ok(all)
    }
}

pub fn list_headings(headings: &[String]) -> String {
    let each = headings
        .iter()
        .take(30)
        .zip(1..)
        .map(|(text, number)| format!("#{number} {}", quoted(text)));
    format!(
        "The headings are: {}{}",
        each.collect::<Vec<_>>().join(", "),
        if headings.len() > 30 { ", …" } else { "" }
    )
}

fn position(headings: &[String], name: &str) -> Option<usize> {
    let numbered =
        name.strip_prefix('#').and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
    // The user may type `Temp` for `Temp (°C)`, whose unit was joined on from the next row.
    let is_it = |heading: &String| {
        let start = heading.split(" (").next().unwrap_or("");
        [heading.as_str(), start].iter().any(|own| own.eq_ignore_ascii_case(name.trim()))
    };
    numbered
        .filter(|&index| index < headings.len())
        .or_else(|| headings.iter().position(|heading| heading == name))
        .or_else(|| headings.iter().position(is_it))
}

/// Reads `text`, the value of `flag`, as a column or as a constant for `input`.
pub fn resolve(
    headings: &[String],
    input: Input,
    flag: &str,
    text: &str,
) -> Result<ColumnOrConstant> {
    let refuse = |reason: String| usage(format!("{flag}: {reason}"));
    if let Some(index) = position(headings, text) {
        return Ok(ColumnOrConstant::Column(index, None));
    }
    if let Some((index, unit)) =
        text.rsplit_once(':').and_then(|(name, unit)| Some((position(headings, name)?, unit)))
    {
        let unit = input.check_spelling(unit).and_then(|()| Unit::parse(unit)).map_err(refuse)?;
        let is_share = unit == Unit::PERCENT && matches!(input, Input::H2o | Input::H2o2);
        let unit = if is_share { Unit::PERCENT_BY_VOLUME } else { unit };
        return input
            .check_unit(unit)
            .map(|()| ColumnOrConstant::Column(index, Some(unit)))
            .map_err(refuse);
    }
    let constant = input.check_spelling(text).and_then(|()| Measure::parse(text, None));
    constant.map(ColumnOrConstant::Constant).map_err(|error| {
        refuse(format!(
            "no column is headed {}, and as a constant, {error}. {}",
            quoted(text),
            list_headings(headings)
        ))
    })
}
