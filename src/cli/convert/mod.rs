//! `peroxd convert`: a logger's CSV, through the daemon's own derivation, one row at a time.
//!
//! The output is always plain CSV: UTF-8, commas, decimal points, and the headings first.

mod columns;
mod heading;
mod number;
mod source;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use encoding_rs::Encoding;

use self::columns::{Columns, Origin};
use self::number::{Marks, Unreadable};
use self::source::{Row, Source};
use super::inputs::InputFlags;
use super::output::{Progress, note};
use crate::core::unit::{Measure, Unit};
use crate::encoding::half_width;
use crate::engine::{Inputs, Recipe, Slot};
use crate::model::{Field, FieldSet, Keyword, Values};
use crate::spreadsheet::{csv_error, inert};

/// Loggers end a table with such rows. Their cells come from different moments, so they have no RS.
const SUMMARIES: [&str; 10] =
    ["total", "sum", "min", "max", "minimum", "maximum", "avg", "average", "mean", "std dev"];

#[derive(clap::Args)]
#[command(
    after_help = "Columns are found by their headings, such as `T (°C)`, `RH [%]` or `h2o2_ppm`. To say otherwise, give an \
    input's flag a heading (--rh Feuchte), a heading and its unit (--temperature 'Probe 2:degF'), a column's number \
    (--h2o2 '#3:ppm'), or a constant with its unit (--pressure 950hPa)."
)]
pub struct Arguments {
    /// The CSV file, or - for standard input
    file: PathBuf,
    /// The decimal mark, where the file does not show it
    #[arg(long, value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The file's encoding, such as gbk, shift_jis or windows-1251, if it is not Unicode or Windows-1252
    #[arg(long, value_parser = |label: &str| Encoding::for_label(label.as_bytes()).ok_or("not a known encoding"))]
    encoding: Option<&'static Encoding>,
    /// Append these fields too, such as wet_bulb_c,pms_pa
    #[arg(long, value_delimiter = ',', value_name = "FIELDS", value_parser = |name: &str| Field::from_name(name).ok_or("not a field"))]
    publish: Vec<Field>,
    #[command(flatten)]
    inputs: InputFlags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let name = arguments.file.display();
    let mut source = Source::open(&arguments.file, arguments.encoding)
        .with_context(|| format!("cannot read {name}"))?;
    let outcome = convert(&mut source, arguments);
    if source.guessed_encoding() {
        note(
            "the file is not UTF-8, and was read as Windows-1252; if its text looks wrong, name its encoding with --encoding",
        );
    }
    outcome
}

fn convert(source: &mut Source, arguments: &Arguments) -> Result<()> {
    let name = arguments.file.display();
    let (columns, sample) =
        columns::find(source, &arguments.inputs).with_context(|| name.to_string())?;
    let asked = FieldSet::of(&arguments.publish);
    let recipe = arguments.inputs.recipe(
        columns.basis,
        columns.has_surfaces(),
        FieldSet::USUAL.union(asked),
        true,
    )?;
    let possible = columns.basis.fields(columns.has_surfaces(), !recipe.tolerances.is_empty());
    if let Some(field) = asked.without(possible).iter().next() {
        return Err(super::usage(format!("these inputs do not give {field}")));
    }
    columns.check_constants(&recipe)?;
    note(columns.describe());
    let marks = match arguments.decimal.as_deref() {
        Some(mark) => Marks::Told(if mark == "comma" { ',' } else { '.' }),
        None => {
            Marks::guess(sample.iter().flat_map(|row| columns.input_cells(row)), source.delimiter())
        }
    };
    let fields = possible
        .intersection(recipe.wanted)
        .iter()
        .filter(|&field| !columns.already_has(field))
        .collect();
    let mut converter = Converter {
        columns,
        recipe,
        fields,
        marks,
        inputs: Inputs::default(),
        out: csv::Writer::from_writer(std::io::stdout().lock()),
    };
    converter.write_headings()?;
    let (mut rows, mut bad, mut first_bad) = (0u64, 0u64, None);
    let mut progress = Progress::new();
    while let Some(row) =
        source.next_row().with_context(|| format!("{name}: the output is cut short"))?
    {
        if !converter
            .write_row(&row)
            .with_context(|| format!("{name}: the output is cut short at line {}", row.line))?
        {
            bad += 1;
            first_bad.get_or_insert(row.line);
        }
        if rows % 1024 == 0 {
            progress.show(|| {
                format!(
                    "{rows} rows{}",
                    source
                        .share_read()
                        .map_or(String::new(), |share| format!(", {:.0} %", share * 100.0))
                )
            });
        }
        rows += 1;
    }
    converter.out.flush()?;
    drop(progress);
    if let Some(line) = first_bad {
        note(format_args!(
            "{bad} of {rows} rows have faults, the first on line {line}; the last column says why"
        ));
    }
    Ok(())
}

struct Converter<W: Write> {
    columns: Columns,
    recipe: Recipe,
    /// Those to append.
    fields: Vec<Field>,
    marks: Marks,
    inputs: Inputs,
    out: csv::Writer<W>,
}

impl<W: Write> Converter<W> {
    fn write_headings(&mut self) -> Result<()> {
        let own = &self.columns.headings;
        // A logger's own rs_pct keeps its column, and ours must not be taken for it.
        let free = |name: &str| {
            if own.iter().any(|heading| heading.eq_ignore_ascii_case(name)) {
                format!("derived_{name}")
            } else {
                name.into()
            }
        };
        let added = self.fields.iter().map(|field| field.name()).chain(["faults"]).map(free);
        self.out
            .write_record(own.iter().map(|heading| inert(heading).into_owned()).chain(added))
            .map_err(csv_error)
    }

    /// Returns whether the row is free of faults.
    fn write_row(&mut self, row: &Row) -> Result<bool> {
        if self.columns.is_other_heading(row) {
            bail!("the headings change here; convert each part of the file by itself");
        }
        let (width, mut faults) = (self.columns.headings.len(), Vec::new());
        for (slot, origin) in &self.columns.origins {
            let measure = match *origin {
                Origin::Constant(measure) => Ok(measure),
                Origin::Column { index, unit } => {
                    read_cell(&half_width(row.cell(index)), unit, self.marks)?
                }
            };
            self.inputs.set(*slot, measure.map_err(|reason| faults.push((*slot, reason))).ok());
        }
        let mut derived = self.recipe.derive(&self.inputs);
        faults.append(&mut derived.refused);
        let essential =
            |slot: Slot| matches!(slot, Slot::Input(input) if self.recipe.basis.rests_on(input));
        let mut usable = !faults.iter().any(|fault| essential(fault.0));
        let mut summary = faults
            .iter()
            .map(|(slot, reason)| format!("{}: {reason}", slot.name()))
            .collect::<Vec<_>>()
            .join("; ");
        if row.cells.len() > width {
            // Its cells may have shifted, as when decimal commas are left unquoted.
            summary = format!(
                "the row has {} cells for {width} headings; the rest are: {}",
                row.cells.len(),
                row.cells[width..].join(" | ")
            );
            usable = false;
        }
        if SUMMARIES
            .iter()
            .any(|word| row.cell(0).trim_end_matches([':', '.']).eq_ignore_ascii_case(word))
        {
            (summary, usable) = ("a summary of other rows, not a measurement".into(), false);
        }
        if !usable {
            derived.values = Values::default();
        }
        for index in 0..width {
            let cell = row.cell(index);
            let is_input = self.columns.is_input(index);
            self.out
                .write_field(&*inert(self.marks.rewrite(cell, is_input).as_deref().unwrap_or(cell)))
                .map_err(csv_error)?;
        }
        let mut buffer = ryu::Buffer::new();
        for &field in &self.fields {
            self.out
                .write_field(
                    derived.values.get(field).map_or("", |value| buffer.format_finite(value)),
                )
                .map_err(csv_error)?;
        }
        self.out.write_record([&*inert(&summary)]).map_err(csv_error)?;
        Ok(summary.is_empty())
    }
}

/// The outer error stops the conversion; the inner one faults only this row.
fn read_cell(cell: &str, unit: Unit, marks: Marks) -> Result<Result<Measure, String>> {
    let quoted = || cell.chars().take(40).collect::<String>();
    Ok(match marks.read(cell) {
        _ if cell.is_empty() => Err("empty".into()),
        Ok((value, "")) => Ok(Measure { value, unit }),
        Ok((value, own)) => Unit::parse(own)
            .map(|unit| Measure { value, unit })
            .map_err(|_| format!("`{}` is not a number", quoted())),
        Err(Unreadable::NotANumber) => Err(format!("`{}` is not a number", quoted())),
        Err(Unreadable::Ambiguous) => {
            bail!(
                "`{}` could have a decimal mark or a thousands separator; say which with --decimal point or --decimal comma",
                quoted()
            )
        }
    })
}
