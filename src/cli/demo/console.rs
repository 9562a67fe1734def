//! Prints the demo's events as they come, and a row of readings each second if it has one chamber.

use std::time::Duration;

use crate::cli::logging::Printer;
use crate::cli::print::format_number;
use crate::engine::Effects;
use crate::model::{Change, EventKind, Field, Reading, WallTime};

const HEADINGS: &str =
    "time (UTC)      °C     %RH     ppm   %RS air   %RS window   margin K   saturates in";
const ROWS_PER_HEADING: u32 = 20;

pub struct Console {
    printer: Printer,
    shown: WallTime,
    rows: u32,
}

impl Console {
    pub fn new(printer: Printer) -> Self {
        Self { printer, shown: WallTime::default(), rows: 0 }
    }

    pub fn show(&mut self, effects: &Effects) {
        let clock = |time: WallTime| time.timestamp().strftime("%H:%M:%S").to_string();
        let inlet = effects.readings.iter().rfind(|reading| &*reading.channel == "isolator");
        if let Some(reading) = inlet.filter(|it| it.time.0.abs_diff(self.shown.0) >= 950) {
            if self.rows.is_multiple_of(ROWS_PER_HEADING) {
                self.printer.print(HEADINGS.into());
            }
            self.shown = reading.time;
            self.rows += 1;
            self.printer.print(format!("{}  {}", clock(reading.time), row(reading)));
        }
        for event in &effects.events {
            let mark = match event.body {
                EventKind::Alarm { change: Change::Raised, .. } => ">>> ALARM",
                EventKind::Alarm { change: Change::Suppressed | Change::Unsuppressed, .. } => {
                    continue;
                }
                EventKind::Alarm { .. } => "<<<",
                EventKind::Start { .. } | EventKind::Probe { .. } => continue,
                _ => "---",
            };
            self.printer.print(format!(
                "{}  {mark} {}",
                clock(event.time),
                event.body.summary().replace(char::is_control, " ")
            ));
        }
    }
}

fn row(reading: &Reading) -> String {
    let columns = [
        (Field::Temperature, 8, 1),
        (Field::Rh, 8, 1),
        (Field::H2o2Ppm, 8, 0),
        (Field::Rs, 10, 1),
        (Field::ColdestRs, 13, 1),
        (Field::DewMargin, 11, 1),
    ];
    let cells = columns.map(|(field, width, decimals)| {
        format!("{:>width$}", format_number(reading.values.get(field), decimals))
    });
    let forecast = reading
        .values
        .get(Field::TimeToSaturation)
        .map(|seconds| Duration::from_secs_f32(seconds).as_secs());
    cells.concat() + &forecast.map_or(String::new(), |seconds| format!("{seconds:>13} s"))
}
