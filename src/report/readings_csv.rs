//! Writes readings as the rows of a CSV file, with a column for each field and each extra point.

use std::collections::BTreeSet;
use std::io::Write;

use anyhow::Result;

use crate::model::{FieldSet, Keyword, Name, Reading};
use crate::text_file::spreadsheet::{csv_error, escape_formula};

/// The columns that some readings need.
#[derive(Default)]
pub struct CsvColumns {
    fields: FieldSet,
    extras: BTreeSet<Name>,
}

impl CsvColumns {
    pub fn add(&mut self, reading: &Reading) {
        self.fields = self.fields.union(reading.values.present());
        self.extras.extend(reading.extras.iter().map(|(name, _)| name.clone()));
    }
}

pub struct ReadingsCsv<W: Write> {
    columns: CsvColumns,
    csv: csv::Writer<W>,
}

impl<W: Write> ReadingsCsv<W> {
    /// Writes the headings.
    pub fn start(columns: CsvColumns, out: W) -> Result<Self> {
        let mut csv = csv::Writer::from_writer(out);
        let fields = columns.fields.iter().map(|field| field.name() as &str);
        let names = fields.chain(columns.extras.iter().map(|name| &**name));
        let headings = ["time", "gateway", "channel", "quality"].into_iter().chain(names);
        csv.write_record(headings.chain(["faults", "time_suspect"])).map_err(csv_error)?;
        Ok(Self { columns, csv })
    }

    pub fn write(&mut self, reading: &Reading, gateway: &str) -> Result<()> {
        let start = [
            reading.time.to_string(),
            gateway.into(),
            reading.channel.to_string(),
            reading.quality.to_string(),
        ];
        let values = self
            .columns
            .fields
            .iter()
            .map(|field| reading.values.get(field).map(|it| it.to_string()));
        let points = self.columns.extras.iter().map(|name| {
            reading.extras.iter().find(|(own, _)| own == name).map(|(_, value)| value.to_string())
        });
        let end = [
            escape_formula(&reading.fault_summary()).into_owned(),
            if reading.time_suspect { "true".into() } else { String::new() },
        ];
        let cells = values.chain(points).map(Option::unwrap_or_default);
        self.csv.write_record(start.into_iter().chain(cells).chain(end)).map_err(csv_error)
    }

    pub fn finish(mut self) -> Result<()> {
        Ok(self.csv.flush()?)
    }
}
