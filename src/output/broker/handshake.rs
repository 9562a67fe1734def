//! Asks a broker for all that peroxd would like, and then for less, until it is let in.
//!
//! Each connection starts from the top again, so a broker that has been mended is used in full.

use super::Broker;
use super::client::{Cause, Client, Ended, LastWords, Offer};
use super::packet::{Manner, Version};
use super::reasons::{self, Kind};

/// What every broker must take is 23 letters and digits.
const PLAIN_ID: &str = "peroxd";

/// `own_id` is the client id, unless the settings have one; `suffix` makes one that is plainer still.
pub async fn connect(
    broker: &Broker,
    own_id: String,
    suffix: &str,
    will: Manner,
    last_words: LastWords,
) -> Result<Client, Ended> {
    let mut offer = Offer {
        version: broker.version.unwrap_or(Version::V5),
        id: broker.client_id.clone().unwrap_or(own_id),
        will: Some(will),
        last_words,
    };
    loop {
        let ended = match Client::connect(broker, offer.clone()).await {
            Ok(client) => return Ok(client),
            Err(ended) => ended,
        };
        if let Some(lesser) = as_told(&offer, &ended, broker, suffix) {
            offer = lesser;
            continue;
        }
        let Some(lesser) = guess(&offer, &ended, broker) else { return Err(ended) };
        // A broker that is just starting must not cost us anything, so the guess is put to the test from both sides.
        match Client::connect(broker, Offer { will: None, ..lesser.clone() }).await {
            Ok(mut client) => client.disconnect().await,
            Err(other) if as_told(&lesser, &other, broker, suffix).is_some() => {}
            Err(other) => {
                return Err(if ended.is_lasting() || !other.is_lasting() { ended } else { other });
            }
        }
        if let Ok(client) = Client::connect(broker, offer).await {
            return Ok(client);
        }
        offer = lesser;
    }
}

fn legacy(offer: &Offer, broker: &Broker) -> Option<Offer> {
    (broker.version.is_none() && offer.version == Version::V5)
        .then(|| Offer { version: Version::Legacy, ..offer.clone() })
}

fn with_will(offer: &Offer, change: impl Fn(Manner) -> Option<Manner>) -> Option<Offer> {
    let will = change(offer.will?);
    (will != offer.will).then(|| Offer { will, ..offer.clone() })
}

fn unretained(will: Manner) -> Option<Manner> {
    Some(Manner { is_retained: false, ..will })
}

/// Without what the broker has named.
fn as_told(offer: &Offer, ended: &Ended, broker: &Broker, suffix: &str) -> Option<Offer> {
    let Cause::Refused(reason) = &ended.cause else { return None };
    match reason.code {
        reasons::VERSION => legacy(offer, broker),
        reasons::RETAIN => with_will(offer, unretained),
        reasons::QOS => with_will(offer, |will| Some(Manner { is_acknowledged: false, ..will })),
        reasons::CLIENT_ID => {
            let id = format!("{PLAIN_ID}{suffix}");
            (broker.client_id.is_none() && offer.id != id).then(|| Offer { id, ..offer.clone() })
        }
        _ => None,
    }
}

/// Without what it most likely minds.
fn guess(offer: &Offer, ended: &Ended, broker: &Broker) -> Option<Offer> {
    let no_will = || with_will(offer, |_| None);
    match &ended.cause {
        Cause::HangUp => {
            legacy(offer, broker).or_else(|| with_will(offer, unretained)).or_else(no_will)
        }
        Cause::Silence => legacy(offer, broker),
        Cause::Refused(reason) => match reason.kind() {
            Kind::Denied | Kind::Size => no_will(),
            Kind::Message => legacy(offer, broker)
                .filter(|_| [0x81, 0x82].contains(&reason.code))
                .or_else(no_will),
            _ => None,
        },
        _ => None,
    }
}

/// Says that the broker has made us fall back.
pub fn note(client: &Client, broker: &Broker) -> Option<&'static str> {
    (broker.version.is_none() && client.offer.version == Version::Legacy).then_some(
        "it speaks only MQTT 3.1.1, under which a broker may acknowledge what its ACL denies",
    )
}
