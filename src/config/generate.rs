//! Writes config text: the config that `peroxd scan` prints, and quoted TOML strings.
//!
//! A unit that no profile matches is written as a comment, for the user to complete. So is a
//! channel that the config reader would refuse.

use std::time::Duration;

use super::{Secrets, parse};
use crate::acquire::modbus::Mode;
use crate::acquire::modbus::scan::FoundUnit;
use crate::acquire::{ByteOrder, Endpoint, LinkSettings};
use crate::model::format_duration;

/// Returns `text` as a TOML string, quoted and escaped.
pub fn toml_string(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// Returns a config for the units that a scan found.
pub fn config_from_scan(mode: Mode, link: &LinkSettings, found: &[FoundUnit]) -> String {
    let mut text = format!("[bus.line]\nprotocol = \"{}\"\n", mode);
    text += &match &link.endpoint {
        Endpoint::Serial { path, baud, framing } => format!(
            "port = {}\nbaud = {baud}\nframing = \"{framing}\"\n",
            toml_string(&path.to_string_lossy())
        ),
        Endpoint::Tcp(host) => format!("host = {}\n", toml_string(host)),
    };
    if link.timeout > Duration::from_millis(500) {
        text += &format!("timeout = \"{}\"\n", format_duration(link.timeout));
    }
    let commented =
        |lines: &str| lines.lines().map(|line| format!("# {line}\n")).collect::<String>();
    for FoundUnit { unit_id: unit, probe, order, profile } in found {
        let device = format!("[device.probe{unit}]\nbus = \"line\"\nunit_id = {unit}\n");
        let Some(profile) = profile else {
            let point = "point.temperature = { address = 0, type = \"f32\", unit = \"degC\" }";
            text += &format!(
                "\n{}",
                commented(&format!(
                    "Unit {unit} answers, but no profile knows it; give it its points. {}\n{device}{point}",
                    probe.summary()
                ))
            );
            continue;
        };
        let known = if probe.product.is_some() {
            probe.summary()
        } else {
            "It did not name itself; the profile is a guess from its registers".into()
        };
        text += &format!("\n# {known}\n{device}profile = \"{profile}\"\n");
        if let Some(order) = order.filter(|&order| order != ByteOrder::Cdab) {
            text += &format!("order = \"{order}\"\n");
        }
        // Some instruments do not give enough inputs for a channel. The config reader's error then
        // goes into the comment.
        let channel = format!("[channel.channel{unit}]\ndevice = \"probe{unit}\"\n");
        text += &match parse("scan".as_ref(), format!("{text}{channel}").as_bytes(), Secrets::Skip)
        {
            Ok(_) => format!("\n{channel}"),
            Err(errors) => format!(
                "\n{}",
                commented(&format!(
                    "{}\n{channel}",
                    errors.0[0].splitn(3, ": ").last().unwrap_or_default()
                ))
            ),
        };
    }
    text
}
