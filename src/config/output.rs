//! `[mqtt]`, `[sparkplug]` and `[influxdb]`.

use std::time::Duration;

use url::Url;

use super::secret;
use super::table::Table;
use crate::model::{Name, Secret};
use crate::output::influx::{self, Target};
use crate::output::{Tls, mqtt, sparkplug};

pub fn read_mqtt(mut table: Table<'_>, gateway: &Name) -> Option<mqtt::Settings> {
    let broker = read_broker(&mut table, None);
    let prefix = table.parsed("prefix", |prefix| {
        let bad = prefix.len() > 200
            || prefix.starts_with('$')
            || prefix.contains(is_odd_in_topic)
            || prefix.split('/').any(str::is_empty);
        if bad {
            Err("must be topic levels such as \"site/peroxd\": no +, #, leading $ or empty level"
                .into())
        } else {
            Ok(prefix.to_owned())
        }
    });
    let commands = table.flag("commands");
    let backfill_rate = table.integer("backfill_rate", 1..=1_000_000);
    Some(mqtt::Settings {
        broker: broker?,
        prefix: prefix.unwrap_or("peroxd".into()),
        gateway: gateway.clone(),
        commands: commands.unwrap_or(false),
        backfill_rate: backfill_rate.unwrap_or(5000),
    })
}

/// `has_mqtt` even if that table has mistakes, which are not told twice.
pub fn read_sparkplug(
    mut table: Table<'_>,
    gateway: &Name,
    mqtt: Option<&mqtt::Settings>,
    has_mqtt: bool,
) -> Option<sparkplug::Settings> {
    if has_mqtt && mqtt.is_none() {
        table.abandon();
        return None;
    }
    let usual = mqtt.map(|it| &it.broker);
    let broker = read_broker(&mut table, usual);
    table.require("group", "\"plant\"");
    let [group, node, primary_host] = ["group", "node", "primary_host"].map(|key| {
        table.parsed(key, |id| {
            match (1..=200).contains(&id.len()) && !id.contains(|c| c == '/' || is_odd_in_topic(c))
            {
                true => Ok(id.to_owned()),
                false => Err("must be 1 to 200 bytes, without /, + or #".into()),
            }
        })
    });
    if group.as_deref() == Some("STATE") {
        table.refuse("group", "is taken by the hosts' own topic");
    }
    let broker = broker?;
    if usual.is_some_and(|it| {
        it.server() == broker.server() && it.client_id.is_some() && it.client_id == broker.client_id
    }) {
        table.refuse("client_id", "is that of [mqtt] too, and each would throw the other out");
    }
    Some(sparkplug::Settings {
        broker,
        group: group?,
        node: node.unwrap_or(gateway.to_string()),
        primary_host,
    })
}

fn is_odd_in_topic(c: char) -> bool {
    "+#".contains(c)
        || c.is_control()
        || (c as u32 & 0xFFFE == 0xFFFE)
        || ('\u{FDD0}'..='\u{FDEF}').contains(&c)
}

/// What the table leaves out is as in `usual`.
fn read_broker(table: &mut Table<'_>, usual: Option<&mqtt::Broker>) -> Option<mqtt::Broker> {
    let url = match usual.filter(|_| !table.has("url")) {
        Some(usual) => Url::parse(&format!(
            "mqtt{}://{}",
            if usual.tls.is_some() { "s" } else { "" },
            usual.server()
        ))
        .ok(),
        None => read_url(table, ["mqtt", "mqtts"], "mqtt://127.0.0.1:1883"),
    };
    if url.as_ref().is_some_and(|url| url.path().len() > 1) {
        table.refuse("url", "has a path; topics start with `prefix` instead");
    }
    let tls = read_tls(table, url.as_ref(), usual.and_then(|it| it.tls.as_ref()));
    let login = read_login(table).or(usual.and_then(|it| it.login.clone()));
    let client_id = table.parsed("client_id", |id| {
        let fits = (1..=200).contains(&id.len()) && id.chars().all(|c| c.is_ascii_graphic());
        if fits {
            Ok(id.to_owned())
        } else {
            Err("must be 1 to 200 ASCII characters, without spaces".into())
        }
    });
    let version = table.parsed("version", |version| match version {
        "5" | "5.0" => Ok(mqtt::Version::V5),
        "3.1.1" => Ok(mqtt::Version::V311),
        _ => Err("must be \"5\" or \"3.1.1\"".into()),
    });
    let max_outage = read_max_outage(table, usual.map(|it| it.max_outage));
    let url = url?;
    Some(mqtt::Broker {
        host: url.host_str()?.to_owned(),
        port: url.port().unwrap_or(if tls.is_some() { 8883 } else { 1883 }),
        tls,
        login,
        client_id: client_id
            .or(usual.and_then(|it| Some(format!("{}-sparkplug", it.client_id.as_ref()?)))),
        version: version.or(usual.and_then(|it| it.version)),
        max_outage,
    })
}

pub fn read_influx(mut table: Table<'_>, gateway: &Name) -> Option<influx::Settings> {
    let url = read_url(&mut table, ["http", "https"], "http://127.0.0.1:8086");
    let tls = read_tls(&mut table, url.as_ref(), None);
    let gzip = table.flag("gzip").unwrap_or(false);
    let max_outage = read_max_outage(&mut table, None);
    let database = table.text("database");
    let retention_policy = table.text("retention_policy");
    let login = read_login(&mut table);
    let org = table.text("org");
    let bucket = table.text("bucket");
    let token = secret::read(&mut table, "token");
    let is_v1 = database.is_some() || retention_policy.is_some() || login.is_some();
    let target = match (database, bucket) {
        (Some(name), None) if org.is_none() && token.is_none() && !name.is_empty() => {
            Target::Database { name, retention_policy, login }
        }
        (None, Some(bucket)) if !is_v1 && !bucket.is_empty() => {
            Target::Bucket { org: org.unwrap_or_default(), bucket, token }
        }
        _ => {
            table.refuse("", "give database (with username and password_file) for InfluxDB 1.x, or else org, bucket and token_file for 2.x and 3");
            return None;
        }
    };
    Some(influx::Settings { url: url?, target, tls, gzip, gateway: gateway.clone(), max_outage })
}

fn read_max_outage(table: &mut Table<'_>, usual: Option<Duration>) -> Duration {
    table
        .duration("max_outage", Duration::from_secs(1)..=365 * super::DAY)
        .or(usual)
        .unwrap_or(Duration::from_secs(120))
}

/// The URL is never repeated in a message: it may hold a password.
fn read_url(table: &mut Table<'_>, schemes: [&str; 2], example: &str) -> Option<Url> {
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

fn read_login(table: &mut Table<'_>) -> Option<(String, Secret)> {
    let user = table.text("username");
    let password = secret::read(table, "password");
    if password.is_some() {
        table.require("username", "\"…\", to go with the password");
    }
    Some((user?, password.unwrap_or(Secret::new(""))))
}

fn read_tls(table: &mut Table<'_>, url: Option<&Url>, usual: Option<&Tls>) -> Option<Tls> {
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
    let usual = usual.cloned().unwrap_or_default();
    let tls = Tls {
        authorities: authorities.or(usual.authorities),
        identity: certificate.zip(key.map(Secret::new)).or(usual.identity),
        skip_verification: skip_verification.unwrap_or(usual.skip_verification),
    };
    if tls.authorities.is_some() || tls.identity.is_some() {
        table.check(if tls.identity.is_some() { "cert_file" } else { "ca_file" }, tls.connector());
    }
    Some(tls)
}
