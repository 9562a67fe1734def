//! Pivots a file that has a separate row for each field, as InfluxDB and historians export it.
//!
//! Such a file has headings like `time,field,value`. The rows `08:00,rh,42` and `08:00,h2o2,500`
//! become one row, `08:00,42,500`, under the headings `time,rh,h2o2`. Rows are joined if they agree
//! in the time and in every other tag. The whole file is held in memory.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, bail};

use super::csv_rows::LoggerRow;
use crate::import::heading;
use crate::import::heading::vocabulary::{WordList, Words};

const VALUE: WordList = "value val reading state wert messwert valeur";
/// Headings of the column that names the field. The likelier ones come first.
const NAME: WordList = "field parameter variable quantity metric tagname tag entityid signal item property name type measurement sensor point channel";
const TIME: WordList = "time timestamp date datetime zeit* datum changed updated";
/// These columns may differ between the fields of one measurement, so they do not keep rows apart.
const BOOKKEEPING: WordList = "result table start stop id no index row unit units uom quality status measurement type domain description";
const MAX_FIELDS: usize = 1000;

/// The part that each column plays in the pivot, by its index.
pub struct PivotPlan {
    value: usize,
    /// The columns that may name the field.
    names: Vec<usize>,
    unit: Option<usize>,
    /// The columns that identify a measurement: its time, and tags such as its place.
    keys: Vec<usize>,
}

impl PivotPlan {
    /// Returns `None` if these headings are not those of a file with a row for each field.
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

    /// The distinct texts in the columns that may name a field. They may mention peroxide.
    pub fn dropped_words(&self, rows: &[LoggerRow]) -> String {
        let cells = rows.iter().flat_map(|row| self.names.iter().map(|&name| row.cell(name)));
        Vec::from_iter(cells.collect::<BTreeSet<_>>()).join(" ")
    }

    /// Returns the new headings, and one row for each time and place. A column for which
    /// `is_ignored` is true does not keep rows apart.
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
            // Two different values for one field are both kept, in a cell that is not a number.
            if cells[column].is_empty() {
                cells[column] = value.into();
            } else if cells[column] != value {
                cells[column] += &format!(" | {value}");
            }
        }
        Ok((wide_headings, wide))
    }

    /// Picks the column that names the fields: the one whose cells name the most inputs.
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
