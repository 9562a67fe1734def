//! Writes a list of cycles as CSV, one row each.

use std::io::Write;

use anyhow::Result;

use crate::model::Cycle;
use crate::text_file::spreadsheet::{csv_error, escape_formula};

const HEADINGS: [&str; 18] = [
    "id",
    "channel",
    "label",
    "start",
    "end",
    "duration_s",
    "recipe",
    "lots",
    "verdict",
    "reason",
    "dose_ppm_min",
    "peak_ppm",
    "peak_rs_pct",
    "critical_alarms",
    "gap_s",
    "probes",
    "signed",
    "signed_by",
];

pub struct CyclesCsv<W: Write>(csv::Writer<W>);

impl<W: Write> CyclesCsv<W> {
    /// Writes the headings.
    pub fn start(out: W) -> Result<Self> {
        let mut csv = csv::Writer::from_writer(out);
        csv.write_record(HEADINGS).map_err(csv_error)?;
        Ok(Self(csv))
    }

    pub fn write(&mut self, cycle: &Cycle) -> Result<()> {
        fn cell(value: Option<impl ToString>) -> String {
            value.map(|it| it.to_string()).unwrap_or_default()
        }
        let text = |text: String| escape_formula(&text).into_owned();
        let probes: Vec<_> =
            cycle.probes.values().filter_map(|it| it.info.serial_number.as_deref()).collect();
        let signature = cycle.signatures.last().map(|it| &it.body);
        let cells: [String; HEADINGS.len()] = [
            cycle.id.to_string(),
            cycle.channel.to_string(),
            text(cycle.label.clone()),
            cycle.start.to_string(),
            cell(cycle.end),
            cycle.duration_s.to_string(),
            cell(cycle.recipe.as_ref().and_then(|recipe| recipe.name.as_ref())),
            text(cycle.lots.join("; ")),
            cell(cycle.verdict),
            text(cell(cycle.reason())),
            cycle.dose_ppm_min.to_string(),
            cell(cycle.peak_ppm),
            cell(cycle.peak_rs_pct),
            cycle.count_critical_alarms().to_string(),
            cycle.gap_s.to_string(),
            text(probes.join("; ")),
            cell(signature.map(|it| it.meaning.to_string() + cycle.since_signed(it))),
            text(cell(signature.map(|it| it.signer()))),
        ];
        self.0.write_record(cells).map_err(csv_error)
    }

    pub fn finish(mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
