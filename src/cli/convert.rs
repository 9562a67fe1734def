//! `peroxd convert` appends the derived fields to each row of a logger's file, and writes CSV.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::import_flags::{ImportNeeds, LoggerFlags};
use super::print::{ProgressLine, print_stderr};
use super::usage;
use crate::import::{Converter, LoggerTable, RowReader};
use crate::model::{Field, FieldSet, Keyword};

#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "Columns are found by their headings, such as `T (°C)`, `RH [%]` or `h2o2_ppm`. To say otherwise, give an \
    input's flag a heading (--rh Feuchte), a heading and its unit (--temperature 'Probe 2:degF'), a column's number \
    (--h2o2 '#3:ppm'), or a constant with its unit (--pressure 950hPa)."
)]
pub struct Arguments {
    /// The CSV file or workbook, or - for standard input
    file: PathBuf,
    /// The file to write, whole or not at all [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Append these fields too, such as wet_bulb_c,pms_pa
    #[arg(long, value_delimiter = ',', value_name = "FIELDS", value_parser = |name: &str| Field::from_name(name).ok_or("not a field"))]
    publish: Vec<Field>,
    #[command(flatten)]
    reading: LoggerFlags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    let output = arguments.output.as_deref().filter(|path| *path != Path::new("-"));
    if output.and_then(identity).is_some_and(|own| identity(&arguments.file) == Some(own)) {
        return Err(usage("--output would replace the logger's own file; name another"));
    }
    let fields = FieldSet::of(&arguments.publish);
    arguments.reading.read(
        &arguments.file,
        ImportNeeds { fields, ..ImportNeeds::default() },
        |table, reader, _| {
            if let Some(field) =
                fields.without(reader.columns.fields(&reader.derivation)).iter().next()
            {
                return Err(usage(format!("these inputs do not give {field}")));
            }
            match output {
                None => convert(table, reader, std::io::stdout().lock()),
                Some(path) => write_atomically(path, |file| convert(table, reader, file))
                    .with_context(|| format!("{} was not written", path.display())),
            }
        },
    )
}

fn write_atomically(path: &Path, write: impl FnOnce(&File) -> Result<()>) -> Result<()> {
    let old = path.metadata().ok();
    let path = path.canonicalize().unwrap_or(path.into());
    // A device or a pipe must not be replaced.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(&File::options().write(true).open(path)?);
    }
    let directory = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
    let mode = old.map_or(Permissions::from_mode(0o666), |old| old.permissions());
    let temporary =
        tempfile::Builder::new().prefix(".peroxd-").permissions(mode).tempfile_in(directory)?;
    write(temporary.as_file())?;
    Ok(temporary.persist(path).map(drop)?)
}

fn convert(table: &mut LoggerTable<'_>, reader: RowReader, out: impl Write) -> Result<()> {
    let mut converter = Converter::start(reader, out)?;
    let mut progress = ProgressLine::new();
    while let Some(row) = table.next_row().context("the output is cut short")? {
        converter
            .write_row(&row)
            .with_context(|| format!("the output is cut short at line {}", row.line))?;
        if row.line % 1024 == 0 {
            progress.show_percent("converting", table.file.share_read().unwrap_or(0.0));
        }
    }
    let tally = converter.finish()?;
    drop(progress);
    tally.remarks().for_each(print_stderr);
    match (tally.rows, tally.usable) {
        (0, _) => bail!("it has headings, but no rows"),
        (_, 0) => bail!("no row is usable"),
        _ => Ok(()),
    }
}
