//! Reads `[modbus_server]`, from which a PLC reads peroxd's values.
//!
//! The table says where to listen, who may connect, and at which register the block of each channel
//! and chamber starts. Blocks must not overlap. The gateway's own block starts at 0.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use crate::acquire::ByteOrder;
use crate::config::DAY;
use crate::config::table::{self, Table, not_among};
use crate::config::web::parse_listen;
use crate::engine::{ChamberSettings, ChannelSettings};
use crate::model::{GATEWAY_CHANNEL, Name};
use crate::net::modbus_server::ConnectionPolicy;
use crate::output::plc::{BlockOwner, RegisterBlock, RegisterMap, Settings};

const ANY: &str = "any";

pub fn read(
    mut table: Table<'_>,
    channels: &[ChannelSettings],
    chambers: &[ChamberSettings],
) -> Settings {
    let listen = table.parsed("listen", |text| parse_listen(text, 1502));
    let listen: SocketAddr = listen.unwrap_or(([127, 0, 0, 1], 1502).into());
    let allow = table.list("allow", 1000, |entry| parse_network(&table::text(entry)?));
    if !listen.ip().is_loopback() {
        table.require("allow", "[\"192.0.2.10\"], with the PLC's address; or \"any\"");
    }
    if allow.as_ref().is_some_and(Vec::is_empty) {
        table.refuse("allow", "is empty, so nobody could connect");
    }
    let defaults = ConnectionPolicy::default();
    let policy = ConnectionPolicy {
        allow: allow.and_then(|all| all.into_iter().collect()),
        max_connections: table
            .integer("max_connections", 1..=256)
            .unwrap_or(defaults.max_connections),
        idle_timeout: table
            .duration("idle_timeout", Duration::from_secs(1)..=DAY)
            .unwrap_or(defaults.idle_timeout),
    };
    let mut blocks =
        vec![RegisterBlock { first: 0, name: GATEWAY_CHANNEL.into(), owner: BlockOwner::Gateway }];
    let names: Vec<_> = channels.iter().map(|channel| &channel.name).collect();
    read_blocks(table.table_or_empty("channels"), &names, BlockOwner::Channel, &mut blocks);
    let names: Vec<_> = chambers.iter().map(|chamber| &chamber.cycles.name).collect();
    read_blocks(table.table_or_empty("chambers"), &names, BlockOwner::Chamber, &mut blocks);
    if let (1, Some(first), false) = (blocks.len(), channels.first(), table.has_errors()) {
        table.warn("", format!("serves no channel; add channels = {{ {} = 100 }}", first.name));
    }
    blocks.sort_by_key(|block| block.first);
    Settings {
        listen,
        policy,
        map: RegisterMap { order: table.keyword("order").unwrap_or(ByteOrder::Abcd), blocks },
    }
}

/// Returns `None` for "any", which allows every address.
fn parse_network(text: &str) -> Result<Option<IpNet>, String> {
    let address = || text.parse::<IpAddr>().map(|address| address.to_canonical().into());
    match text.parse().or_else(|_| address()) {
        Ok(network) => Ok(Some(network)),
        Err(_) if text.eq_ignore_ascii_case(ANY) => Ok(None),
        Err(_) => Err(format!(
            "`{}` is not an address, a network such as \"192.0.2.0/24\", or \"{ANY}\"",
            text.escape_debug()
        )),
    }
}

fn read_blocks(
    mut table: Table<'_>,
    names: &[&Name],
    owner: fn(usize) -> BlockOwner,
    blocks: &mut Vec<RegisterBlock>,
) {
    let length = owner(0).length();
    let kind = if owner(0) == BlockOwner::Channel(0) { "a channel" } else { "a chamber" };
    for key in table.keys(3000) {
        let Some(first) = table.integer(&key, 0..=u16::MAX - (length - 1)) else { continue };
        let Some(index) = names.iter().position(|name| ***name == *key) else {
            table.refuse(&key, not_among(&key, kind, names.iter().map(|name| &***name)));
            continue;
        };
        let block = RegisterBlock { first, name: names[index].clone(), owner: owner(index) };
        let own = block.addresses();
        match blocks
            .iter()
            .find(|it| it.addresses().start < own.end && own.start < it.addresses().end)
        {
            Some(other) => table.refuse(
                &key,
                format!(
                    "its {length} registers overlap those of {}, from {} to {}",
                    other.name,
                    other.first,
                    other.addresses().end - 1
                ),
            ),
            None => blocks.push(block),
        }
    }
}
