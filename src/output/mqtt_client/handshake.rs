//! Connects to a broker, and falls back if it refuses: from MQTT 5 to 3.1.1, to a simpler last will or
//! none, or to a plainer client id.
//!
//! Each connection asks for everything again, so a broker that has been mended is used in full.

use super::Broker;
use super::client::{Cause, Client, ConnectOptions, ConnectionError, LastWill};
use super::packet::{PublishFlags, Version};
use super::reason_codes::{self, ReasonKind};

/// What every broker must take is 23 letters and digits.
const PLAIN_ID: &str = "peroxd";

/// `own_id` is the client id, unless the settings have one; `suffix` makes one that is plainer still.
pub async fn connect(
    broker: &Broker,
    own_id: String,
    suffix: &str,
    will: PublishFlags,
    last_will: LastWill,
) -> Result<Client, ConnectionError> {
    let mut options = ConnectOptions {
        version: broker.version.unwrap_or(Version::V5),
        id: broker.client_id.clone().unwrap_or(own_id),
        will: Some(will),
        last_will,
    };
    loop {
        let error = match Client::connect(broker, options.clone()).await {
            Ok(client) => return Ok(client),
            Err(error) => error,
        };
        if let Some(reduced) = without_named_feature(&options, &error, broker, suffix) {
            tracing::debug!("connecting again with fewer features: {}", error.text);
            options = reduced;
            continue;
        }
        let Some(reduced) = without_likely_feature(&options, &error, broker) else {
            return Err(error);
        };
        // A broker that is just starting must not cost us anything, so the guess counts only if the
        // reduced options work, and the full ones then fail again.
        match Client::connect(broker, ConnectOptions { will: None, ..reduced.clone() }).await {
            Ok(mut client) => client.disconnect().await,
            Err(other) if without_named_feature(&reduced, &other, broker, suffix).is_some() => {}
            Err(other) => {
                return Err(if error.needs_person() || !other.needs_person() {
                    error
                } else {
                    other
                });
            }
        }
        if let Ok(client) = Client::connect(broker, options).await {
            return Ok(client);
        }
        tracing::debug!("the broker lets us in only with fewer features: {}", error.text);
        options = reduced;
    }
}

fn fall_back_to_v311(options: &ConnectOptions, broker: &Broker) -> Option<ConnectOptions> {
    (broker.version.is_none() && options.version == Version::V5)
        .then(|| ConnectOptions { version: Version::V311, ..options.clone() })
}

fn with_will(
    options: &ConnectOptions,
    change: impl Fn(PublishFlags) -> Option<PublishFlags>,
) -> Option<ConnectOptions> {
    let will = change(options.will?);
    (will != options.will).then(|| ConnectOptions { will, ..options.clone() })
}

fn unretained(will: PublishFlags) -> Option<PublishFlags> {
    Some(PublishFlags { is_retained: false, ..will })
}

/// The options without the feature that the broker has named in its refusal.
fn without_named_feature(
    options: &ConnectOptions,
    error: &ConnectionError,
    broker: &Broker,
    suffix: &str,
) -> Option<ConnectOptions> {
    let Cause::Refused(reason) = &error.cause else { return None };
    match reason.code {
        reason_codes::VERSION => fall_back_to_v311(options, broker),
        reason_codes::RETAIN => with_will(options, unretained),
        reason_codes::QOS => {
            with_will(options, |will| Some(PublishFlags { is_qos_1: false, ..will }))
        }
        reason_codes::CLIENT_ID => {
            let id = format!("{PLAIN_ID}{suffix}");
            (broker.client_id.is_none() && options.id != id)
                .then(|| ConnectOptions { id, ..options.clone() })
        }
        _ => None,
    }
}

/// The options without the feature that is the likeliest cause of a refusal that names none.
fn without_likely_feature(
    options: &ConnectOptions,
    error: &ConnectionError,
    broker: &Broker,
) -> Option<ConnectOptions> {
    let no_will = || with_will(options, |_| None);
    match &error.cause {
        Cause::HangUp => fall_back_to_v311(options, broker)
            .or_else(|| with_will(options, unretained))
            .or_else(no_will),
        Cause::Silence => fall_back_to_v311(options, broker),
        Cause::Refused(reason) => match reason.kind() {
            ReasonKind::Denied | ReasonKind::Size => no_will(),
            ReasonKind::Message => fall_back_to_v311(options, broker)
                .filter(|_| [0x81, 0x82].contains(&reason.code))
                .or_else(no_will),
            _ => None,
        },
        _ => None,
    }
}

/// Says that the broker has made us fall back.
pub fn note(client: &Client, broker: &Broker) -> Option<&'static str> {
    (broker.version.is_none() && client.options.version == Version::V311).then_some(
        "it speaks only MQTT 3.1.1, under which a broker may acknowledge what its ACL denies",
    )
}
