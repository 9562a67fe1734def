//! `[web]` and `[operator.NAME]`.

use std::net::SocketAddr;

use super::table::{self, Table};
use super::{host_name, secret};
use crate::web::{Operator, Settings};

const SHORTEST_PASSWORD: usize = 8;

pub fn read(root: &mut Table<'_>) -> Option<Settings> {
    let mut operators = Vec::new();
    for (name, mut table) in root.named("operator", 1000) {
        let (password, read_only) =
            (secret::read(&mut table, "password"), table.flag("read_only").unwrap_or(false));
        match password {
            // An empty one is a stand-in for a secret that was not read.
            Some(password)
                if (1..SHORTEST_PASSWORD).contains(&password.expose().chars().count()) =>
            {
                table.refuse("", format!("the password is shorter than {SHORTEST_PASSWORD} characters; choose a longer one"));
            }
            Some(password) => operators.push(Operator { name, password, read_only }),
            None if table.is_spoiled() => {}
            None => table.require("password_file", "the path of a file that holds the password"),
        }
    }
    let mut table = root.table_or_empty("web");
    let listen = table.parsed("listen", |text| parse_listen(text, 9272));
    let listen: SocketAddr = listen.unwrap_or(([127, 0, 0, 1], 9272).into());
    let anonymous_read = table.flag("anonymous_read").unwrap_or(listen.ip().is_loopback());
    let mut hosts = table.list("hosts", 100, table::text).unwrap_or_default();
    hosts.extend(["localhost".into(), host_name()]);
    if !table.flag("enabled").unwrap_or(true) {
        return None;
    }
    if !anonymous_read && !root.has("operator") {
        table.refuse("listen", "beyond loopback, reading needs a credential; add [operator.NAME] with password_file, or set anonymous_read = true");
    }
    Some(Settings { listen, anonymous_read, hosts, operators })
}

pub fn parse_listen(text: &str, usual_port: u16) -> Result<SocketAddr, String> {
    let address = text.replace("localhost", "127.0.0.1").parse();
    address.map_err(|_| {
        format!("`{text}` is not an address and port; write \"127.0.0.1:{usual_port}\"")
    })
}
