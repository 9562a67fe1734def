//! Reads `[web]`, which sets up the web server, and each `[operator.NAME]`, who may sign in to it.
//!
//! The server runs even without a `[web]` table, on 127.0.0.1:9272. On an address other than
//! loopback it needs an operator, or else `anonymous_read = true`.

use std::net::SocketAddr;
use std::time::Duration;

use super::table::{self, Table};
use super::{DAY, host_name, secret};
use crate::model::{Name, Secret};
use crate::web::{MIN_PASSWORD_CHARS, Operator, Password, Role, Settings, TlsIdentity};

const MAX_FULL_NAME_CHARS: usize = 100;
const DEFAULT_SESSION_TIMEOUT: Duration = Duration::from_secs(8 * 3600);

pub fn read(root: &mut Table<'_>) -> Option<Settings> {
    let tables = root.named("operator", 1000).into_iter();
    let operators = tables.filter_map(|(name, table)| read_operator(name, table)).collect();
    let mut table = root.table_or_empty("web");
    let listen = table.parsed("listen", |text| parse_listen(text, 9272));
    let listen: SocketAddr = listen.unwrap_or(([127, 0, 0, 1], 9272).into());
    let anonymous_read = table.flag("anonymous_read").unwrap_or(listen.ip().is_loopback());
    let mut hosts = table.list("hosts", 100, table::text).unwrap_or_default();
    hosts.extend(["localhost".into(), host_name()]);
    let session_timeout = table.duration("session_timeout", Duration::from_secs(1)..=365 * DAY);
    let session_timeout = session_timeout.unwrap_or(DEFAULT_SESSION_TIMEOUT);
    let idle_timeout = table.duration("idle_timeout", Duration::from_secs(1)..=365 * DAY);
    let is_wanted = table.has("listen") || root.has("operator");
    let identity = read_identity(&mut table);
    if !table.flag("enabled").unwrap_or(true) {
        return None;
    }
    if !anonymous_read && !root.has("operator") {
        table.refuse("listen", "beyond loopback, reading needs a credential; add [operator.NAME] with password_hash or password_file, or set anonymous_read = true");
    }
    Some(Settings {
        listen,
        anonymous_read,
        hosts,
        operators,
        session_timeout,
        idle_timeout,
        identity,
        is_wanted,
    })
}

fn read_operator(name: Name, mut table: Table<'_>) -> Option<Operator> {
    let full_name = table.parsed("full_name", |text| match text.trim().chars().count() {
        1..=MAX_FULL_NAME_CHARS => Ok(text.trim().to_owned()),
        _ => Err(format!("must have 1 to {MAX_FULL_NAME_CHARS} characters")),
    });
    let role = match (table.keyword("role"), table.flag("read_only")) {
        (Some(role), Some(read_only)) if read_only != (role == Role::Viewer) => {
            table.refuse("read_only", format!("contradicts role = \"{role}\"; remove it"));
            Role::Viewer
        }
        (None, Some(true)) => Role::Viewer,
        (role, _) => role.unwrap_or(Role::Operator),
    };
    let hashed = table.parsed("password_hash", Password::from_hash);
    let plain = secret::read(&mut table, "password");
    // An empty password stands for a secret that was not read, so it is not too short.
    let is_short = |it: &Secret| {
        !it.is_withheld() && (1..MIN_PASSWORD_CHARS).contains(&it.expose().chars().count())
    };
    match (&hashed, &plain) {
        (Some(_), Some(_)) => {
            table.refuse("password_hash", "an operator has one password; remove the other")
        }
        (_, Some(plain)) if is_short(plain) => table.refuse(
            "",
            format!(
                "the password is shorter than {MIN_PASSWORD_CHARS} characters; choose a longer one"
            ),
        ),
        (None, None) if !table.has_errors() => {
            table.require("password_hash", "what `peroxd password` prints; or else password_file")
        }
        _ => {}
    }
    Some(Operator { name, full_name, role, password: hashed.or(plain.map(Password::Plain))? })
}

fn read_identity(table: &mut Table<'_>) -> Option<TlsIdentity> {
    let [certificates, key] = ["cert_file", "key_file"].map(|key| secret::read_pem(table, key));
    if table.has("cert_file") != table.has("key_file") {
        table.refuse("", "HTTPS needs both cert_file and key_file");
    }
    let identity = TlsIdentity { certificates: certificates?, key: Secret::new(key?) };
    table.check("cert_file", identity.acceptor()).map(|_| identity)
}

pub fn parse_listen(text: &str, default_port: u16) -> Result<SocketAddr, String> {
    let address = text.replace("localhost", "127.0.0.1").parse();
    address.map_err(|_| {
        format!("`{text}` is not an address and port; write \"127.0.0.1:{default_port}\"")
    })
}
