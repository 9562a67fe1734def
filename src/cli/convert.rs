//! `peroxd convert`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use encoding_rs::Encoding;

use super::inputs::InputFlags;
use super::output::{Progress, note};
use crate::logger::{Converter, LoggerFile, Marks, find_columns};
use crate::model::{Field, FieldSet, Keyword};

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
    let mut file = LoggerFile::open(&arguments.file, arguments.encoding)
        .with_context(|| format!("cannot read {name}"))?;
    let outcome = convert(&mut file, arguments);
    if file.guessed_encoding() {
        note(
            "the file is not UTF-8, and was read as Windows-1252; if its text looks wrong, name its encoding with --encoding",
        );
    }
    outcome
}

fn convert(file: &mut LoggerFile, arguments: &Arguments) -> Result<()> {
    let name = arguments.file.display();
    let (columns, sample) =
        find_columns(file, &arguments.inputs.choices()).with_context(|| name.to_string())?;
    let asked = FieldSet::of(&arguments.publish);
    let derivation = arguments.inputs.derivation(
        columns.basis,
        columns.has_surfaces(),
        FieldSet::USUAL.union(asked),
        true,
    )?;
    if let Some(field) = asked.without(columns.fields(&derivation)).iter().next() {
        return Err(super::usage(format!("these inputs do not give {field}")));
    }
    columns.check_constants(&derivation)?;
    note(columns.describe());
    let marks = match arguments.decimal.as_deref() {
        Some(mark) => Marks::Told(if mark == "comma" { ',' } else { '.' }),
        None => {
            Marks::guess(sample.iter().flat_map(|row| columns.input_cells(row)), file.delimiter())
        }
    };
    let mut converter = Converter::start(columns, derivation, marks, std::io::stdout().lock())?;
    let (mut rows, mut bad, mut first_bad) = (0u64, 0u64, None);
    let mut progress = Progress::new();
    while let Some(row) =
        file.next_row().with_context(|| format!("{name}: the output is cut short"))?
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
                    file.share_read()
                        .map_or(String::new(), |share| format!(", {:.0} %", share * 100.0))
                )
            });
        }
        rows += 1;
    }
    converter.finish()?;
    drop(progress);
    if let Some(line) = first_bad {
        note(format_args!(
            "{bad} of {rows} rows have faults, the first on line {line}; the last column says why"
        ));
    }
    Ok(())
}
