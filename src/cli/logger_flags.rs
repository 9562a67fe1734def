//! The flags that `convert` and `judge` share: how to read a logger's file.

use std::path::Path;

use anyhow::{Context, Result};
use encoding_rs::Encoding;

use super::inputs::InputFlags;
use super::output::note;
use crate::logger::{Choices, LoggerFile, Marks, Row, RowReader, find_columns};
use crate::model::FieldSet;

#[derive(clap::Args)]
pub struct LoggerFlags {
    /// The decimal mark, where the file does not show it
    #[arg(long, value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The file's encoding, such as gbk, shift_jis or windows-1251, if it is not Unicode or Windows-1252
    #[arg(long, value_parser = |label: &str| Encoding::for_label(label.as_bytes()).ok_or("not a known encoding"))]
    encoding: Option<&'static Encoding>,
    #[command(flatten)]
    inputs: InputFlags,
}

impl LoggerFlags {
    /// Gives `work` the open file.
    pub fn with_file<T>(
        &self,
        path: &Path,
        work: impl FnOnce(&mut LoggerFile) -> Result<T>,
    ) -> Result<T> {
        let mut file = LoggerFile::open(path, self.encoding)
            .with_context(|| format!("cannot read {}", path.display()))?;
        let outcome = work(&mut file);
        if file.guessed_encoding() {
            note(
                "the file is not UTF-8, and was read as Windows-1252; if its text looks wrong, name its encoding with --encoding",
            );
        }
        outcome
    }

    /// Finds the columns, and says what it took from where. Also returns the first rows.
    pub fn start(
        &self,
        file: &mut LoggerFile,
        path: &Path,
        asked: FieldSet,
        takes_peroxide_alone: bool,
    ) -> Result<(RowReader, Vec<Row>)> {
        let choices = Choices { takes_peroxide_alone, ..self.inputs.choices() };
        let (columns, sample) =
            find_columns(file, &choices).with_context(|| path.display().to_string())?;
        let wanted = FieldSet::USUAL.union(asked);
        let derivation =
            self.inputs.derivation(columns.basis, columns.has_surfaces(), wanted, true)?;
        columns.check_constants(&derivation)?;
        note(columns.describe());
        let marks = match self.decimal.as_deref() {
            Some(mark) => Marks::Told(if mark == "comma" { ',' } else { '.' }),
            None => Marks::guess(
                sample.iter().flat_map(|row| columns.input_cells(row)),
                file.delimiter(),
            ),
        };
        Ok((RowReader::new(columns, derivation, marks), sample))
    }
}
