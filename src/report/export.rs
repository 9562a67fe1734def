//! Writes stored readings and events as CSV or JSON Lines, for `peroxd export`.
//!
//! It reads a few records at a time, so it needs little memory and never holds up the daemon.
//! Damaged readings are left out, and the export fails after it has written all the rest.

use std::io::Write;
use std::ops::{ControlFlow, Range};

use anyhow::{Result, bail};

use super::readings_csv::{CsvColumns, ReadingsCsv};
use crate::model::{EventKind, Keyword, Reading, WallTime};
use crate::store::{Error, GatewayNames, PlaceMembers, Reader, StoredEvent};
use crate::text_file::spreadsheet::{csv_error, escape_formula};

pub struct Export<'a> {
    pub reader: Reader,
    pub names: GatewayNames,
    pub times: Range<WallTime>,
    /// What belongs to the chamber or the channel that is asked for, if one is.
    pub place: Option<PlaceMembers>,
    /// Called for each damaged batch that is left out.
    pub left_out: &'a dyn Fn(&Error),
    /// Called with the name of the present stage, and the time that it has reached.
    pub progress: &'a dyn Fn(&str, WallTime),
}

/// Each public method returns how many records it wrote.
impl Export<'_> {
    pub fn readings_json(&self, mut out: impl Write) -> Result<u64> {
        self.each_reading(true, |reading| {
            Ok(writeln!(
                out,
                "{}",
                serde_json::to_string(&reading.json(self.names.at_time(reading.time)))?
            )?)
        })
    }

    pub fn events_json(&self, mut out: impl Write) -> Result<u64> {
        self.each_event(|event| {
            Ok(writeln!(out, "{}", event.json(self.names.at_event(event.seq)))?)
        })
    }

    /// Visits the readings, and skips damaged batches. A `strict` pass reports each of those, and
    /// fails at its end.
    fn each_reading(
        &self,
        strict: bool,
        mut visit: impl FnMut(&Reading) -> Result<()>,
    ) -> Result<u64> {
        let mut count = 0;
        let mut damaged = 0;
        let mut failure = None;
        let channels = self.place.as_ref().map(|place| &place.channels);
        // One channel's readings can be unpacked without those of the others.
        let only = channels.filter(|all| all.len() == 1).and_then(|all| all.first());
        self.reader.all_readings_in(self.times.clone(), only.map(String::as_str), |reading| {
            match reading {
                Ok(reading) if channels.is_some_and(|all| !all.contains(&*reading.channel)) => {}
                Ok(reading) => {
                    let doing = if strict { "exporting" } else { "finding the columns" };
                    (self.progress)(doing, reading.time);
                    count += 1;
                    failure = visit(&reading).err();
                }
                Err(error) if strict => {
                    damaged += 1;
                    (self.left_out)(&error);
                }
                Err(_) => {}
            }
            if failure.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        if damaged > 0 {
            bail!("{damaged} damaged batches of readings are missing from this export");
        }
        failure.map_or(Ok(count), Err)
    }

    /// Reads the readings twice. The first pass finds which columns are needed.
    pub fn readings_csv(&self, out: impl Write) -> Result<u64> {
        let mut columns = CsvColumns::default();
        let mut last = WallTime::MIN;
        self.each_reading(false, |reading| {
            columns.add(reading);
            last = last.max(reading.time);
            Ok(())
        })?;
        let mut csv = ReadingsCsv::start(columns, out)?;
        let mut count = 0;
        // What the daemon has stored since the first pass could have other columns.
        self.each_reading(true, |reading| {
            if reading.time > last {
                return Ok(());
            }
            count += 1;
            csv.write(reading, self.names.at_time(reading.time))
        })?;
        csv.finish()?;
        Ok(count)
    }

    fn each_event(&self, mut visit: impl FnMut(&StoredEvent) -> Result<()>) -> Result<u64> {
        let mut after = 0;
        let mut count = 0;
        loop {
            let page = self.reader.events_after(after, self.times.clone(), 500)?;
            let Some(last) = page.last() else { return Ok(count) };
            after = last.seq;
            (self.progress)("exporting", last.event.time);
            for stored in page.iter().filter(|stored| {
                self.place.as_ref().is_none_or(|place| place.has(&stored.event.body))
            }) {
                visit(stored)?;
                count += 1;
            }
        }
    }

    pub fn events_csv(&self, out: impl Write) -> Result<u64> {
        let mut csv = csv::Writer::from_writer(out);
        csv.write_record([
            "seq", "time", "gateway", "type", "channel", "rule", "change", "operator", "comment",
            "text", "hash",
        ])
        .map_err(csv_error)?;
        let count = self.each_event(|StoredEvent { seq, event, hash }| {
            let (rule, change) = match &event.body {
                EventKind::Alarm { change, status, .. } => (&*status.rule, change.name()),
                EventKind::CycleSigned { signature, .. } => ("", signature.meaning.name()),
                _ => ("", ""),
            };
            let operator = event.body.operator().unwrap_or("");
            let comment = event.body.author().and_then(|by| by.comment.as_deref()).unwrap_or("");
            let kind = event.body.name();
            let channel = event.body.channel().unwrap_or("");
            let cells: [&str; 11] = [
                &seq.to_string(),
                &event.time.to_string(),
                self.names.at_event(*seq),
                kind,
                channel,
                rule,
                change,
                operator,
                comment,
                &event.body.summary(),
                &hex::encode(hash),
            ];
            csv.write_record(cells.map(|cell| escape_formula(cell).into_owned())).map_err(csv_error)
        })?;
        csv.flush()?;
        Ok(count)
    }
}
