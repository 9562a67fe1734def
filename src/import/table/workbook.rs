//! Copies one sheet of a workbook, such as an Excel file, to a temporary CSV file.
//!
//! The rest of the import then reads it like any other CSV file. Line numbers match the sheet's row
//! numbers. Dates and times are written as text. In an .xlsx file, 0.42 that is formatted as a
//! percentage is written as `42 %`.

use std::fs::File;
use std::io::{BufWriter, Seek};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use calamine::{Data, ExcelDateTime, Reader, SheetType, SheetVisible, Sheets, Style};

use crate::model::usage_error::usage;

/// Whether the file starts like a ZIP archive (.xlsx, .xlsb or .ods) or like an .xls file.
pub fn is_workbook(start: &[u8]) -> bool {
    start.starts_with(b"PK\x03\x04") || start.starts_with(b"\xD0\xCF\x11\xE0")
}

/// `wanted` is a sheet's name or number, and the default is the first visible sheet. Also returns a
/// note that tells the user which sheet was read.
pub fn to_csv(file: File, wanted: Option<&str>) -> Result<(File, String)> {
    let mut book = calamine::open_workbook_auto_from_rs(Arc::new(file)).ok().context(
        "it is an archive, or a workbook that is damaged or has a password; save the sheet as CSV",
    )?;
    let sheets = book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let (names, shown): (Vec<_>, Vec<_>) =
        sheets.map(|it| (it.name.clone(), it.visible == SheetVisible::Visible)).unzip();
    let listed = format!("{:.300}", names.join(", ").escape_debug().to_string());
    let index = match wanted {
        None => shown.iter().position(|&is_shown| is_shown),
        Some(text) => names
            .iter()
            .position(|name| name.to_lowercase() == text.to_lowercase())
            .or(text.parse::<usize>().ok().and_then(|it| it.checked_sub(1))),
    };
    let Some(name) = index.and_then(|index| names.get(index)) else {
        return Err(usage(format!("it has no such sheet; --sheet takes one of {listed}")));
    };
    let csv =
        csv::WriterBuilder::new().flexible(true).from_writer(BufWriter::new(tempfile::tempfile()?));
    let mut writer = SheetWriter { csv, row: 0, cells: Vec::new() };
    // An .xlsx sheet is read cell by cell, because a range takes memory for its empty cells too.
    if let Sheets::Xlsx(book) = &mut book {
        let mut cells = book.worksheet_cells_reader(name)?;
        let is_percent = |style: &Style| {
            // A percent sign that is quoted or escaped is only text, and does not scale the value.
            style.number_format.as_ref().is_some_and(|it| {
                it.format_code
                    .split('"')
                    .step_by(2)
                    .any(|code| code.replace("\\%", "").contains('%'))
            })
        };
        let percent_styles: Vec<bool> = cells.styles().iter().map(is_percent).collect();
        while let Some((cell, style)) = cells.next_cell_with_style_id()? {
            let data = match cell.get_value().clone().into() {
                Data::Float(share) if percent_styles.get(style) == Some(&true) => {
                    Data::String(format!("{} %", (share * 100.0) as f32))
                }
                other => other,
            };
            writer.put(cell.get_position(), &data)?;
        }
    } else {
        let range = book.worksheet_range(name)?;
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, data) in range.used_cells() {
            writer.put((top + row as u32, left + column as u32), data)?;
        }
    }
    writer.end_row()?;
    let mut file = writer.csv.into_inner()?.into_inner()?;
    file.rewind()?;
    let others = if names.len() > 1 {
        format!(" of {listed}; --sheet names another")
    } else {
        String::new()
    };
    Ok((file, format!("read the sheet `{}`{others}", name.escape_debug())))
}

struct SheetWriter {
    csv: csv::Writer<BufWriter<File>>,
    row: u32,
    cells: Vec<String>,
}

impl SheetWriter {
    fn put(&mut self, (row, column): (u32, u32), data: &Data) -> Result<()> {
        if row < self.row || row >= 1 << 21 || column >= 1 << 15 {
            bail!("the workbook is damaged: a cell is out of its place");
        } else if *data == Data::Empty {
            return Ok(());
        }
        // Empty rows are written too, so that line numbers match the sheet's row numbers.
        while self.row < row {
            self.end_row()?;
        }
        self.cells.resize(self.cells.len().max(column as usize + 1), String::new());
        self.cells[column as usize] = match data {
            Data::DateTime(time) => format_time(time),
            other => other.to_string().replace(['\r', '\n'], " "),
        };
        Ok(())
    }

    fn end_row(&mut self) -> Result<()> {
        self.row += 1;
        Ok(self.csv.write_record(self.cells.drain(..))?)
    }
}

fn format_time(time: &ExcelDateTime) -> String {
    let clock = |hours: i64, minutes: i64, millis: i64| {
        let fraction =
            if millis % 1000 == 0 { String::new() } else { format!(".{:03}", millis % 1000) };
        format!("{hours:02}:{minutes:02}:{:02}{fraction}", millis / 1000)
    };
    match time.as_f64() {
        days if !(0.0..2_958_466.0).contains(&days) => days.to_string(),
        days if days < 1.0 || time.is_duration() => {
            let millis = (days * 864e5).round() as i64;
            clock(millis / 3_600_000, millis / 60_000 % 60, millis % 60_000)
        }
        _ => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            let clock =
                clock(hour.into(), minute.into(), i64::from(second) * 1000 + i64::from(milli));
            format!("{year}-{month:02}-{day:02} {clock}")
        }
    }
}
