//! Opens a logger's file so that it can be read several times, in bounded memory.
//!
//! A pipe is first copied to a temporary file, and so is the chosen sheet of a workbook. UTF-16, or
//! an encoding that the user names, is decoded to UTF-8. Other bytes pass unchanged, and
//! `csv_rows.rs` reads them as UTF-8 or Windows-1252.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;

use anyhow::{Result, bail};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::csv_rows::{CsvRows, Separator};
use super::workbook;
use crate::model::usage_error::usage;
use crate::text_file::encoding;

/// The headings must start within this many bytes of the start of the file.
const SAMPLE_BYTES: u64 = 1 << 20;

pub struct LoggerFile {
    file: File,
    encoding: Option<&'static Encoding>,
    /// The start of the file, in UTF-8 or Windows-1252.
    pub sample: Vec<u8>,
    /// For a workbook, a note to the user that says which sheet was read.
    pub origin: Option<String>,
}

impl LoggerFile {
    pub fn open(
        path: &Path,
        flag_encoding: Option<&'static Encoding>,
        sheet: Option<&str>,
    ) -> Result<Self> {
        let mut file = match path.to_str() {
            Some("-") => copy_to_temporary_file(io::stdin())?,
            _ if path.metadata()?.is_file() => File::open(path)?,
            _ => copy_to_temporary_file(File::open(path)?)?,
        };
        let mut start = Vec::new();
        let mut origin = None;
        (&file).take(200).read_to_end(&mut start)?;
        file.rewind()?;
        let mut encoding = flag_encoding.or(encoding::unmarked_utf16(&start));
        if workbook::is_workbook(&start) {
            let (csv, chosen) = workbook::to_csv(file, sheet)?;
            file = csv;
            origin = Some(chosen);
            encoding = None;
        } else if sheet.is_some() {
            return Err(usage("it is no workbook; leave out --sheet"));
        }
        let mut opened = Self { file, encoding, sample: Vec::new(), origin };
        opened.bytes()?.take(SAMPLE_BYTES).read_to_end(&mut opened.sample)?;
        if opened.sample.is_empty() {
            bail!("the file is empty");
        }
        Ok(opened)
    }

    fn bytes(&self) -> io::Result<Box<dyn BufRead>> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        let mut builder = DecodeReaderBytesBuilder::new();
        let decoded =
            builder.encoding(self.encoding).utf8_passthru(true).strip_bom(true).build(file);
        Ok(Box::new(BufReader::new(decoded)))
    }

    /// Where each line of the sample starts. A title is skipped by lines, since it need not be valid CSV.
    pub fn line_starts(&self) -> impl Iterator<Item = usize> + '_ {
        let ends_line = |index: usize| {
            self.sample[index] == b'\n'
                || (self.sample[index] == b'\r' && self.sample.get(index + 1) != Some(&b'\n'))
        };
        [0].into_iter().chain(
            (0..self.sample.len()).filter(move |&index| ends_line(index)).map(|index| index + 1),
        )
    }

    /// Reads rows from this line of the sample onward, counted from 0. All readers share one
    /// position in the file, so an earlier reader must not be used after this call.
    pub fn rows(&self, line: usize, separator: Separator) -> Result<CsvRows<Box<dyn BufRead>>> {
        let start = self.line_starts().nth(line).unwrap_or(0);
        let mut bytes = self.bytes()?;
        io::copy(&mut bytes.by_ref().take(start as u64), &mut io::sink())?;
        Ok(CsvRows::new(bytes, separator, line as u64))
    }

    pub fn sample_is_not_utf8(&self) -> bool {
        std::str::from_utf8(&self.sample).is_err_and(|error| error.error_len().is_some())
    }

    /// How much of the file has been read, from 0 to 1.
    pub fn share_read(&self) -> Option<f64> {
        Some((&self.file).stream_position().ok()? as f64 / self.file.metadata().ok()?.len() as f64)
    }
}

/// A pipe cannot be read twice.
fn copy_to_temporary_file(mut pipe: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut pipe, &mut file)?;
    file.rewind().map(|()| file)
}
