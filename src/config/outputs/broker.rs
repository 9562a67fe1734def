//! Reads the keys that describe an MQTT broker, which `[mqtt]` and `[sparkplug]` both have.

use url::Url;

use super::connection::{read_login, read_max_outage, read_tls, read_url};
use crate::config::table::Table;
use crate::output::mqtt;

pub fn is_forbidden_in_topic(c: char) -> bool {
    "+#".contains(c)
        || c.is_control()
        || (c as u32 & 0xFFFE == 0xFFFE)
        || ('\u{FDD0}'..='\u{FDEF}').contains(&c)
}

/// A key that the table leaves out is taken from `inherited`. An inherited client id gets the
/// suffix `-sparkplug`, because two clients of one broker must not share an id.
pub fn read_broker(
    table: &mut Table<'_>,
    inherited: Option<&mqtt::Broker>,
) -> Option<mqtt::Broker> {
    let url = match inherited.filter(|_| !table.has("url")) {
        Some(inherited) => Url::parse(&format!(
            "mqtt{}://{}",
            if inherited.tls.is_some() { "s" } else { "" },
            inherited.server()
        ))
        .ok(),
        None => read_url(table, ["mqtt", "mqtts"], "mqtt://127.0.0.1:1883"),
    };
    if url.as_ref().is_some_and(|url| url.path().len() > 1) {
        table.refuse("url", "has a path; topics start with `prefix` instead");
    }
    let tls = read_tls(table, url.as_ref(), inherited.and_then(|it| it.tls.as_ref()));
    let login = read_login(table).or(inherited.and_then(|it| it.login.clone()));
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
    let max_outage = read_max_outage(table, inherited.map(|it| it.max_outage));
    let url = url?;
    Some(mqtt::Broker {
        host: url.host_str()?.to_owned(),
        port: url.port().unwrap_or(if tls.is_some() { 8883 } else { 1883 }),
        tls,
        login,
        client_id: client_id
            .or(inherited.and_then(|it| Some(format!("{}-sparkplug", it.client_id.as_ref()?)))),
        version: version.or(inherited.and_then(|it| it.version)),
        max_outage,
    })
}
