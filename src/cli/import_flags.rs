//! The flags that say how to read a logger's file, which `convert` and `judge` share.
//!
//! `LoggerFlags::read` opens the file and finds its columns. If the file is ambiguous, the error
//! lists the questions, and repeats the user's command with the likeliest answers added.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use encoding_rs::Encoding;

use super::input_flags::InputFlags;
use super::print::{ProgressLine, print_stderr};
use crate::import::{
    ColumnOptions, LoggerFile, LoggerRow, LoggerTable, Questions, RowReader, find_columns,
};
use crate::model::FieldSet;

#[derive(clap::Args)]
pub struct LoggerFlags {
    /// A column that has no bearing on RS, as its heading or '#3'; may be repeated, or list several
    #[arg(long, value_name = "COLUMN", allow_hyphen_values = true)]
    ignore: Vec<String>,
    /// A workbook's sheet, by name or number [default: the first]
    #[arg(long)]
    sheet: Option<String>,
    /// The decimal mark, where the file does not show it
    #[arg(long, value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The file's encoding, such as gbk, shift_jis or windows-1251, if it is not Unicode or Windows-1252
    #[arg(long, value_parser = |label: &str| Encoding::for_label(label.as_bytes()).ok_or("not a known encoding"))]
    encoding: Option<&'static Encoding>,
    #[command(flatten)]
    inputs: InputFlags,
}

/// What a command needs from a file.
#[derive(Default)]
pub struct ImportNeeds {
    /// The fields to derive besides `FieldSet::USUAL`.
    pub fields: FieldSet,
    /// The headings of other columns that the command reads, such as the time.
    pub columns: Vec<String>,
    pub takes_peroxide_alone: bool,
}

impl LoggerFlags {
    /// Finds the columns, and prints which input comes from which. Then calls `work` with the
    /// table, a reader for its rows, and a sample of its first rows.
    pub fn read<T>(
        &self,
        path: &Path,
        ImportNeeds { fields, columns, takes_peroxide_alone }: ImportNeeds,
        work: impl FnOnce(&mut LoggerTable<'_>, RowReader, &[LoggerRow]) -> Result<T>,
    ) -> Result<T> {
        let file = LoggerFile::open(path, self.encoding, self.sheet.as_deref())
            .with_context(|| format!("cannot read {}", path.display()))?;
        if let Some(origin) = &file.origin {
            print_stderr(origin);
        }
        let options = ColumnOptions {
            ignored: self.ignore.clone(),
            expected: columns,
            decimal_mark: self.decimal.as_ref().map(|mark| if mark == "comma" { ',' } else { '.' }),
            takes_peroxide_alone,
            ..self.inputs.column_options()
        };
        let mut is_guessed = file.sample_is_not_utf8();
        let outcome = LoggerTable::open(&file, |it| options.names(it), |it| options.ignores(it))
            .and_then(|mut table| {
                let started = self.start(&mut table, &options, fields);
                is_guessed |= table.guessed_encoding();
                let (reader, sample) = started.map_err(add_suggested_command)?;
                work(&mut table, reader, &sample)
            });
        if is_guessed {
            print_stderr(
                "the file is not UTF-8, and was read as Windows-1252; if its text looks wrong, name its encoding with --encoding",
            );
        }
        outcome.with_context(|| path.display().to_string())
    }

    fn start(
        &self,
        table: &mut LoggerTable<'_>,
        options: &ColumnOptions,
        asked: FieldSet,
    ) -> Result<(RowReader, Vec<LoggerRow>)> {
        let mut progress = ProgressLine::new();
        let show = |share: Option<f64>| {
            progress.show_percent("looking at the columns", share.unwrap_or(0.0))
        };
        let (columns, sample) = find_columns(table, options, show)?;
        drop(progress);
        let wanted = FieldSet::USUAL.union(asked);
        let derivation =
            self.inputs.derivation(columns.basis, columns.has_surfaces(), wanted, true)?;
        columns.check_constants(&derivation)?;
        print_stderr(columns.describe());
        for warning in &columns.warnings {
            print_stderr(format_args!("warning: {warning}"));
        }
        let mut reader = RowReader::new(columns, derivation);
        // A user who gave a flag may be answering an earlier question, so the sample is not
        // cross-checked. Each row still reports its own disagreements.
        let questions = if options.is_empty() {
            reader.cross_check_sample(&sample)
        } else {
            Questions::default()
        };
        if questions.is_empty() { Ok((reader, sample)) } else { Err(questions.into()) }
    }
}

/// If the error is a list of questions, appends the user's own command line with the likeliest
/// answers added.
fn add_suggested_command(error: anyhow::Error) -> anyhow::Error {
    let Some(questions) = error.downcast_ref::<Questions>() else { return error };
    let typed = std::env::args_os().map(|argument| argument.to_string_lossy().into_owned());
    let mut words: Vec<String> = typed.collect();
    let end_of_flags = words.iter().position(|word| word == "--").unwrap_or(words.len());
    words.splice(end_of_flags..end_of_flags, questions.answers.iter().cloned());
    let is_open =
        |word: &String| ["UNIT", "COLUMN", "MARK", "WHICH"].iter().any(|open| word.contains(open));
    let lead = match questions.answers.iter().any(is_open) {
        true => "Fill in the words in capitals, check the rest, and run",
        false => "These are the likeliest answers. Check them, and run",
    };
    anyhow!(
        "{questions}\n{lead}:\n  {}",
        words.iter().map(|word| shell_quote(word)).collect::<Vec<_>>().join(" ")
    )
}

fn shell_quote(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./=:,%+".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
