//! Loads instrument profiles. A profile holds the keys of one kind of device, such as its points.
//!
//! `profile = "vaisala-hpp272"` names a built-in profile, which is compiled in from the
//! repository's `config/profiles/`. A name that contains `/` or `.` is the path of a site's own
//! file.

use std::path::Path;

use super::document::{self, TomlNode};
use super::protocols::Protocol;
use super::table::{Table, not_among};
use super::{ConfigErrors, LoadContext, Secrets, device};
use crate::acquire::modbus::scan::Recognizable;

macro_rules! built_in {
    ($($name:literal),+) => { &[$(($name, include_str!(concat!("../../config/profiles/", $name, ".toml")))),+] };
}

pub const BUILT_IN: &[(&str, &str)] = built_in![
    "vaisala-hpp272",
    "vaisala-hpp271",
    "vaisala-hmp",
    "vaisala-dmp",
    "vaisala-hmp60",
    "vaisala-indigo500",
    "vaisala-text-humidity",
    "vaisala-text-dewpoint",
    "vaisala-text-barometer",
    "waveshare-ai8ch",
    "moxa-e1240",
    "moxa-e1260",
    "moxa-e1262",
    "epluse-ee160",
    "epluse-ee212",
    "epluse-ee072",
    "rotronic-hc2",
    "mks-902b"
];
/// Instruments that use another instrument's profile, as (alias, profile).
const ALIASES: [(&str, &str); 6] = [
    ("mks-910", "mks-902b"),
    ("vaisala-hmp63", "vaisala-hmp60"),
    ("vaisala-hmp113", "vaisala-hmp60"),
    ("vaisala-hmp110", "vaisala-hmp60"),
    ("vaisala-indigo510", "vaisala-indigo500"),
    ("vaisala-indigo520", "vaisala-indigo500"),
];

/// Returns `Ok(None)` if the file has syntax errors, which are then already recorded.
pub(super) fn load(name: &str, context: &LoadContext) -> Result<Option<TomlNode>, String> {
    let name = ALIASES.iter().find(|alias| alias.0 == name).map_or(name, |alias| alias.1);
    let recorded = |name: &str| {
        context.recorded.iter().flatten().find(|file| file.name == name).map(|file| &*file.text)
    };
    if let Some((name, text)) = BUILT_IN.iter().find(|profile| profile.0 == name) {
        let name = format!("built-in profile {name}");
        let text = recorded(&name).unwrap_or(text);
        context.record_file(&name, text);
        return Ok(document::parse(&name, text.as_bytes()).ok());
    }
    if !name.contains(['/', '.']) {
        let names = BUILT_IN.iter().map(|profile| profile.0).chain(ALIASES.map(|alias| alias.0));
        return Err(not_among(name, "a built-in profile, or a path ending in .toml", names));
    }
    let path = context.directory.join(name);
    let name = path.display().to_string();
    let bytes = match context.recorded {
        Some(_) => recorded(&name).ok_or(format!("{name} is not on record"))?.into(),
        None => document::read(&path)?,
    };
    Ok(context.parse(&name, &bytes))
}

/// The built-in profiles that list `products`, which `peroxd scan` can recognize.
pub fn recognizable() -> Result<Vec<Recognizable>, ConfigErrors> {
    let context = LoadContext::new(Path::new(""), Secrets::Skip);
    let read = |&(name, _): &(&'static str, &str)| {
        let node = load(name, &context).ok()??;
        let mut table = Table::root(node, &context);
        let products = table.list("products", 100, super::table::text).unwrap_or_default();
        if products.is_empty() {
            table.ignore_remaining_keys();
            return None;
        }
        let device = device::read_device("probe".into(), &mut table, Protocol::ModbusRtu);
        let unit = device.as_modbus()?.clone();
        Some(Recognizable { name, products, device: device.settings, unit })
    };
    let profiles = BUILT_IN.iter().filter_map(read).collect();
    context.finish(Some(profiles))
}
