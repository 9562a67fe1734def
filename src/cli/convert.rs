//! `peroxd convert`.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::logger_flags::LoggerFlags;
use super::output::{Progress, note};
use crate::logger::{Converter, LoggerFile};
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
    /// Append these fields too, such as wet_bulb_c,pms_pa
    #[arg(long, value_delimiter = ',', value_name = "FIELDS", value_parser = |name: &str| Field::from_name(name).ok_or("not a field"))]
    publish: Vec<Field>,
    #[command(flatten)]
    reading: LoggerFlags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    arguments.reading.with_file(&arguments.file, |file| convert(file, arguments))
}

fn convert(file: &mut LoggerFile, arguments: &Arguments) -> Result<()> {
    let (name, asked) = (arguments.file.display(), FieldSet::of(&arguments.publish));
    let (reader, _) = arguments.reading.start(file, &arguments.file, asked, false)?;
    if let Some(field) = asked.without(reader.columns.fields(&reader.derivation)).iter().next() {
        return Err(super::usage(format!("these inputs do not give {field}")));
    }
    let mut converter = Converter::start(reader, std::io::stdout().lock())?;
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
