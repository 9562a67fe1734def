//! Files with one row for each field and time, as InfluxDB and historians export them.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, bail};

use super::csv_rows::LoggerRow;
use crate::import::heading;
use crate::import::heading::vocabulary::{WordList, Words};

const VALUE: WordList = "value val reading state wert messwert valeur";
/// The better first.
const NAME: WordList = "field parameter variable quantity metric tagname tag entityid signal item property name type measurement sensor point channel";
const TIME: WordList = "time timestamp date datetime zeit* datum changed updated";
/// They differ from field to field without telling of another place.
const BOOKKEEPING: WordList = "result table start stop id no index row unit units uom quality status measurement type domain description";
const MAX_FIELDS: usize = 1000;

pub struct PivotPlan {
    value: usize,
    /// The columns that may name the field.
    names: Vec<usize>,
    unit: Option<usize>,
    /// Those that may tell one moment and place from another.
    keys: Vec<usize>,
}

impl PivotPlan {
    pub fn find(headings: &[String]) -> Option<Self> {
        let words: Vec<Words> = headings.iter().map(|text| Words::of(text)).collect();
        let headed = |list: WordList| {
            let columns =
                list.split(' ').filter_map(|name| words.iter().position(|it| it.joined == name));
            columns.collect::<Vec<_>>()
        };
        let value = *headed(VALUE).first()?;
        let names = headed(NAME);
        let bookkeeping = headed(BOOKKEEPING);
        let is_key = |index: &usize| {
            *index != value && !bookkeeping.contains(index) && !headings[*index].is_empty()
        };
        let is_timed = words.iter().any(|it| it.has(TIME));
        let is_wide = headings.iter().any(|text| heading::parse(text).is_certain());
        (is_timed && !is_wide && !names.is_empty()).then(|| Self {
            value,
            names,
            unit: headed("unit units uom einheit").first().copied(),
            keys: (0..headings.len()).filter(is_key).collect(),
        })
    }

    /// What the columns that may name a field have in them.
    pub fn dropped_words(&self, rows: &[LoggerRow]) -> String {
        let cells = rows.iter().flat_map(|row| self.names.iter().map(|&name| row.cell(name)));
        Vec::from_iter(cells.collect::<BTreeSet<_>>()).join(" ")
    }

    /// Gives one row for each time and place, under new headings. `is_ignored` keeps a column from telling rows apart.
    pub fn pivot(
        mut self,
        headings: &[String],
        mut rows: Vec<LoggerRow>,
        is_ignored: impl Fn(&str) -> bool,
    ) -> Result<(Vec<String>, Vec<LoggerRow>)> {
        rows.retain(|row| !row.cell(0).starts_with('#') && row.cells != headings);
        if let Some(row) = rows.iter().find(|row| {
            row.cells.len() > headings.len() || row.cells.contains(&headings[self.value])
        }) {
            bail!(
                "line {}: the columns change here; convert each part of the file by itself",
                row.line
            );
        }
        let name = self.name_column(&rows);
        self.keys.retain(|&key| key != name && !is_ignored(&headings[key]));
        let mut wide_headings: Vec<String> =
            self.keys.iter().map(|&key| headings[key].clone()).collect();
        let mut fields = HashMap::new();
        let mut row_indexes = HashMap::new();
        let mut wide = Vec::<LoggerRow>::new();
        for row in rows {
            let field = match self.unit.map(|unit| row.cell(unit)).filter(|unit| !unit.is_empty()) {
                Some(unit) => format!("{} ({unit})", row.cell(name)),
                None => row.cell(name).to_owned(),
            };
            let column = *fields.entry(field).or_insert_with_key(|field| {
                wide_headings.push(field.clone());
                wide_headings.len() - 1
            });
            if fields.len() > MAX_FIELDS {
                bail!("`{:.60}` names over {MAX_FIELDS} fields", headings[name]);
            }
            let key: Vec<String> = self.keys.iter().map(|&key| row.cell(key).into()).collect();
            let row_index = *row_indexes.entry(key).or_insert_with_key(|key| {
                wide.push(LoggerRow { line: row.line, cells: key.clone() });
                wide.len() - 1
            });
            let cells = &mut wide[row_index].cells;
            let value = row.cell(self.value);
            cells.resize(cells.len().max(column + 1), String::new());
            // Two values for one moment are no number, and neither is lost.
            if cells[column].is_empty() {
                cells[column] = value.into();
            } else if cells[column] != value {
                cells[column] += &format!(" | {value}");
            }
        }
        Ok((wide_headings, wide))
    }

    /// The one that has the most kinds of input among its cells.
    fn name_column(&self, rows: &[LoggerRow]) -> usize {
        let inputs = |&column: &usize| {
            let mut seen = std::collections::HashSet::new();
            let distinct = rows
                .iter()
                .map(|row| row.cell(column))
                .filter(|cell| seen.insert(*cell))
                .take(MAX_FIELDS);
            let sure: Vec<bool> = distinct.map(|cell| heading::parse(cell).is_certain()).collect();
            (sure.iter().filter(|&&is_certain| is_certain).count(), sure.len() > 1)
        };
        self.names.iter().copied().rev().max_by_key(inputs).unwrap_or(0)
    }
}
