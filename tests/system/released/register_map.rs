//! The register map, as `peroxd registers` prints it.

use super::Names;
use super::isolator::Isolator;

/// The blocks touch, so none of them can grow unnoticed.
pub const BLOCKS: &str =
    "[modbus_server]\nchannels = { inlet = 20 }\nchambers = { room = 80, lone = 100 }\n";

#[test]
fn every_released_register_bit_and_code_remains() {
    let mut names = Names::default();
    let isolator = Isolator::new(BLOCKS);
    let site = &isolator.site;
    let rows = site.run("registers --json").json();
    names.add_json("registers", &rows);
    let csv = site.run("registers --csv").ok();
    names.add(format!("registers --csv starts {}", csv.split(",description").next().unwrap()));
    names.add_columns("registers --csv", &csv);
    for row in rows.as_array().unwrap() {
        let tag = row["tag"].as_str().unwrap();
        for key in ["address", "number", "type", "scale", "unit"] {
            names.add(format!("{tag} {key} {}", row[key]));
        }
        if ["_alarms", "_quality", "_phase", "_verdict"].iter().any(|it| tag.ends_with(it)) {
            for (number, meaning) in numbered(row["description"].as_str().unwrap()) {
                names.add(format!("{tag} has {meaning} as {number}"));
            }
        }
    }

    site.configure(&format!("{}[modbus_server]\nchannels.inlet = 10000", isolator.config));
    let first = site.run("registers --json").json()[0].take();
    names.add(format!(
        "in a long map, address {} has the number {}",
        first["address"], first["number"]
    ));
    names.assert_keeps(2, "registers.txt");
}

/// The bits or codes in a description such as "0 good, 1 uncertain".
fn numbered(description: &str) -> impl Iterator<Item = (u16, &str)> {
    description.split([',', ';', ':']).filter_map(|part| {
        let (number, meaning) = part.trim().split_once(' ')?;
        Some((number.parse().ok()?, meaning))
    })
}
