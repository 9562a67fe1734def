//! `peroxd read` polls the devices once, and shows their raw, decoded and derived values.

use anyhow::Result;
use serde_json::{Value, json};

use super::poll_once::{DerivedReadings, DevicePoll, RawPoint, derive, poll};
use super::print::{print_json, print_line, table, table_with_headings};
use super::{ConfigFlag, fail_unless, usage};
use crate::acquire::{ByteOrder, Location, Point, Register};
use crate::config::Secrets;
use crate::core::brief;
use crate::model::{Keyword, Name, PointValue, Quality, Reading, exact_json};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFlag,
    /// Only this device, or this channel's devices
    name: Option<String>,
    /// Also show every frame sent and received
    #[arg(long)]
    pub frames: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let config = arguments.file.load(Secrets::Skip)?;
    let named = |name: &Name| arguments.name.as_deref().is_none_or(|wanted| *wanted == **name);
    let of_channel = |device: &Name| {
        config
            .engine
            .channels
            .iter()
            .any(|channel| named(&channel.name) && channel.devices().contains(device))
    };
    let polled = poll(&config, |device| named(device) || of_channel(device)).await;
    if polled.is_empty() {
        return Err(usage(arguments.name.map_or("the config has no devices".into(), |name| {
            format!("no device or channel is called `{name}`")
        })));
    }
    let DerivedReadings { readings, warnings } = derive(&config, &polled);
    if arguments.json {
        let channels: Vec<_> =
            readings.iter().map(|reading| exact_json(&reading.json(&config.gateway))).collect();
        print_json(
            &json!({"devices": polled.iter().map(device_json).collect::<Vec<_>>(), "channels": channels, "warnings": warnings}),
        )?;
    } else {
        print_line(
            polled
                .iter()
                .map(device_text)
                .chain(readings.iter().map(channel_text))
                .chain(warnings.iter().map(|warning| format!("warning: {warning}")))
                .collect::<Vec<_>>()
                .join("\n\n"),
        )?;
    }
    fail_unless(
        polled.iter().all(|poll| poll.failure.is_none())
            && readings.iter().all(|reading| reading.quality != Quality::Bad),
    )
}

/// The number that these words hold in each byte order, before scaling.
fn in_every_order(point: &Point, words: Option<&[u16]>) -> Vec<(ByteOrder, f64)> {
    let Some((register, words)) = point.register().zip(words).filter(|(_, words)| words.len() > 1)
    else {
        return Vec::new();
    };
    ByteOrder::ALL
        .iter()
        .map(|&order| (order, Register { order, ..register }.number(words)))
        .collect()
}

fn device_text(poll: &DevicePoll) -> String {
    let probe = poll.probe().map(|probe| format!(": {}", probe.summary())).unwrap_or_default();
    let heading = format!("device {} ({}){probe}", poll.sample.device, poll.connection);
    if let Some(failure) = &poll.failure {
        return format!("{heading}\n{failure}\n{}", failure.advice());
    }
    let row = |(RawPoint { point, words }, value): (&RawPoint, &PointValue)| {
        let source = match &point.location {
            Location::Register(register) => {
                format!("{} {} {}", register.span.table, register.span.address, register.data_type)
            }
            Location::Label(label) => format!("label {label}"),
        };
        let own = point.register().map(|register| register.order);
        let orders = in_every_order(point, words.as_deref()).into_iter().map(|(order, number)| {
            format!("{}{order} {}", if Some(order) == own { "*" } else { "" }, brief(number))
        });
        let (number, unit, remark) = match value {
            Ok(value) => (
                if value.number.fract() == 0.0 && value.number.abs() < 1e15 {
                    (value.number + 0.0).to_string()
                } else {
                    brief(value.number)
                },
                value.unit.map(|unit| unit.to_string()),
                value.caveat.map(|caveat| caveat.reason().into()),
            ),
            Err(fault) => ("FAULT".into(), None, Some(fault.reason.to_string())),
        };
        let raw =
            words.iter().flatten().map(|word| format!("{word:04X}")).collect::<Vec<_>>().join(" ");
        [
            point.name.to_string(),
            number,
            unit.unwrap_or_default(),
            source,
            raw,
            remark.into_iter().chain(orders).collect::<Vec<_>>().join("; "),
        ]
    };
    let rows = poll.points.iter().zip(&poll.sample.points).map(row);
    let lines: String =
        poll.lines.iter().map(|line| format!("> {}\n", line.escape_debug())).collect();
    format!(
        "{heading}\n{lines}{}",
        table_with_headings(
            ["point", "value", "", "from", "raw", "in each byte order (* is in use)"],
            rows,
            &[1]
        )
    )
}

fn device_json(poll: &DevicePoll) -> Value {
    let point = |(RawPoint { point, words }, value): (&RawPoint, &PointValue)| {
        let mut json = match value {
            Ok(value) => {
                json!({"value": value.number, "unit": value.unit.map(|unit| unit.to_string()), "caveat": value.caveat.map(|caveat| caveat.reason())})
            }
            Err(fault) => json!({"fault": fault.reason}),
        };
        let orders =
            in_every_order(point, words.as_deref()).into_iter().filter(|entry| entry.1.is_finite());
        json["words"] = json!(words);
        json["orders"] = orders.map(|(order, number)| (order.name(), number)).collect();
        (point.name.to_string(), without_nulls(json))
    };
    without_nulls(json!({
        "device": poll.sample.device,
        "error": poll.failure.as_ref().map(ToString::to_string),
        "better_order": poll.better_order(),
        "probe": exact_json(&poll.probe()),
        "points": poll.points.iter().zip(&poll.sample.points).map(point).collect::<Value>(),
    }))
}

fn without_nulls(mut json: Value) -> Value {
    if let Some(object) = json.as_object_mut() {
        object.retain(|_, value| !value.is_null());
    }
    json
}

fn channel_text(reading: &Reading) -> String {
    let values = reading.values.iter().map(|(field, value)| {
        [field.label().into(), brief(value.into()), field.unit().into(), field.to_string()]
    });
    let extras = reading
        .extras
        .iter()
        .map(|(name, value)| [name.to_string(), brief(*value), String::new(), String::new()]);
    let faults: String =
        reading.faults.iter().map(|(input, reason)| format!("{input}: {reason}\n")).collect();
    format!(
        "channel {}: {}\n{faults}{}",
        reading.channel,
        reading.quality,
        table(values.chain(extras), &[1])
    )
}
