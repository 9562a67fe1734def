//! `peroxd registers` prints the register map of the config's Modbus server, as a table, CSV or
//! JSON.

use anyhow::{Context, Result};

use super::ConfigFlag;
use super::print::{print_json, print_line, table_with_headings};
use crate::config::Secrets;
use crate::text_file::spreadsheet::csv_error;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFlag,
    /// Print CSV, for a PLC's tag import
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let server = arguments.file.load(Secrets::Skip)?.modbus_server;
    let server = server
        .context("the config has no [modbus_server]; add one, with channels = { NAME = 100 }")?;
    let rows = server.map.rows();
    if arguments.json {
        return print_json(&rows);
    } else if arguments.csv {
        let mut csv = csv::Writer::from_writer(std::io::stdout().lock());
        rows.iter().try_for_each(|row| csv.serialize(row)).map_err(csv_error)?;
        return Ok(csv.flush()?);
    }
    print_line(format_args!(
        "Modbus TCP on {}: functions 03 and 04, any unit id, 32-bit values in the order {}.\n",
        server.listen, server.map.order
    ))?;
    let cells = rows.into_iter().map(|it| {
        [
            it.address.to_string(),
            it.number.to_string(),
            it.tag,
            it.data_type.into(),
            it.scale.to_string(),
            it.unit.into(),
            it.description,
        ]
    });
    print_line(table_with_headings(
        ["address", "number", "tag", "type", "scale", "unit", ""],
        cells,
        &[0, 1],
    ))
}
