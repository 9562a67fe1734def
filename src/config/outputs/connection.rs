//! Reads the keys that every output to a server has: `url`, the login, TLS and `max_outage`.
//!
//! TLS is used if the URL's scheme ends in `s`, as in `mqtts` and `https`.

use std::time::Duration;

use url::Url;

use crate::config::table::Table;
use crate::config::{DAY, secret};
use crate::model::Secret;
use crate::output::Tls;

pub fn read_max_outage(table: &mut Table<'_>, inherited: Option<Duration>) -> Duration {
    table
        .duration("max_outage", Duration::from_secs(1)..=365 * DAY)
        .or(inherited)
        .unwrap_or(Duration::from_secs(120))
}

/// The URL is never repeated in a message: it may hold a password.
pub fn read_url(table: &mut Table<'_>, schemes: [&str; 2], example: &str) -> Option<Url> {
    table.require("url", &format!("\"{example}\""));
    table.parsed("url", |text| match Url::parse(text) {
        Ok(url)
            if !url.username().is_empty()
                || url.password().is_some()
                || url.query().is_some()
                || url.fragment().is_some() =>
        {
            Err("must hold no login and no query; use username with password_file, or token_file"
                .into())
        }
        Ok(url)
            if schemes.contains(&url.scheme())
                && url.host_str().is_some_and(|host| !host.is_empty()) =>
        {
            Ok(url)
        }
        _ => Err(format!(
            "must be a URL that starts with {}:// or {}://, such as \"{example}\"",
            schemes[0], schemes[1]
        )),
    })
}

pub fn read_login(table: &mut Table<'_>) -> Option<(String, Secret)> {
    let user = table.text("username");
    let password = secret::read(table, "password");
    if password.is_some() {
        table.require("username", "\"…\", to go with the password");
    }
    Some((user?, password.unwrap_or(Secret::new(""))))
}

pub fn read_tls(table: &mut Table<'_>, url: Option<&Url>, inherited: Option<&Tls>) -> Option<Tls> {
    const KEYS: [&str; 4] = ["ca_file", "cert_file", "key_file", "insecure_skip_verify"];
    let [authorities, certificate, key] =
        [KEYS[0], KEYS[1], KEYS[2]].map(|key| secret::read_pem(table, key));
    let skip_verification = table.flag(KEYS[3]);
    if !url?.scheme().ends_with('s') {
        for key in KEYS.into_iter().filter(|key| table.has(key)) {
            table.refuse(
                key,
                format!("has no effect without TLS; start the url with {}s://", url?.scheme()),
            );
        }
        return None;
    }
    if table.has("cert_file") != table.has("key_file") {
        table.refuse("", "a client certificate needs both cert_file and key_file");
    }
    if skip_verification == Some(true) {
        table
            .warn(KEYS[3], "anyone on the network can now pose as the server; use ca_file instead");
    }
    let inherited = inherited.cloned().unwrap_or_default();
    let tls = Tls {
        authorities: authorities.or(inherited.authorities),
        identity: certificate.zip(key.map(Secret::new)).or(inherited.identity),
        skip_verification: skip_verification.unwrap_or(inherited.skip_verification),
    };
    if tls.authorities.is_some() || tls.identity.is_some() {
        table.check(if tls.identity.is_some() { "cert_file" } else { "ca_file" }, tls.connector());
    }
    Some(tls)
}
