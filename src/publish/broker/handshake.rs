//! Asks a broker for all that peroxd would like, and then for less, until it is let in.
//!
//! Each connection starts from the top again, so a broker that has been mended is used in full.

use super::Settings;
use super::client::{Cause, Client, Ended, Offer};
use super::packet::{Manner, Terms, Version};
use super::reasons::{self, Kind};

/// What every broker must take is 23 letters and digits.
const PLAIN_ID: &str = "peroxd";

/// `own_id` is the client id, unless the settings have one; `suffix` makes one that is plainer still.
pub async fn connect(settings: &Settings, own_id: String, suffix: &str) -> Result<Client, Ended> {
    let mut offer = Offer {
        version: settings.version.unwrap_or(Version::V5),
        id: settings.client_id.clone().unwrap_or(own_id),
        will: Some(Terms::default().best),
    };
    loop {
        let ended = match Client::connect(settings, offer.clone()).await {
            Ok(client) => return Ok(client),
            Err(ended) => ended,
        };
        if let Some(lesser) = as_told(&offer, &ended, settings, suffix) {
            offer = lesser;
            continue;
        }
        let Some(lesser) = guess(&offer, &ended, settings) else { return Err(ended) };
        // A broker that is just starting must not cost us anything, so the guess is put to the test from both sides.
        match Client::connect(settings, Offer { will: None, ..lesser.clone() }).await {
            Ok(mut client) => client.disconnect().await,
            Err(other) if as_told(&lesser, &other, settings, suffix).is_some() => {}
            Err(other) => {
                return Err(if ended.is_lasting() || !other.is_lasting() { ended } else { other });
            }
        }
        if let Ok(client) = Client::connect(settings, offer).await {
            return Ok(client);
        }
        offer = lesser;
    }
}

fn legacy(offer: &Offer, settings: &Settings) -> Option<Offer> {
    (settings.version.is_none() && offer.version == Version::V5)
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
fn as_told(offer: &Offer, ended: &Ended, settings: &Settings, suffix: &str) -> Option<Offer> {
    let Cause::Refused(reason) = &ended.cause else { return None };
    match reason.code {
        reasons::VERSION => legacy(offer, settings),
        reasons::RETAIN => with_will(offer, unretained),
        reasons::QOS => with_will(offer, |will| Some(Manner { is_acknowledged: false, ..will })),
        reasons::CLIENT_ID => {
            let id = format!("{PLAIN_ID}{suffix}");
            (settings.client_id.is_none() && offer.id != id).then(|| Offer { id, ..offer.clone() })
        }
        _ => None,
    }
}

/// Without what it most likely minds.
fn guess(offer: &Offer, ended: &Ended, settings: &Settings) -> Option<Offer> {
    let no_will = || with_will(offer, |_| None);
    match &ended.cause {
        Cause::HangUp => {
            legacy(offer, settings).or_else(|| with_will(offer, unretained)).or_else(no_will)
        }
        Cause::Silence => legacy(offer, settings),
        Cause::Refused(reason) => match reason.kind() {
            Kind::Denied | Kind::Size => no_will(),
            Kind::Message => legacy(offer, settings)
                .filter(|_| [0x81, 0x82].contains(&reason.code))
                .or_else(no_will),
            _ => None,
        },
        _ => None,
    }
}

/// Says that the broker has made us fall back.
pub fn note(client: &Client, settings: &Settings) -> Option<&'static str> {
    (settings.version.is_none() && client.offer.version == Version::Legacy).then_some(
        "it speaks only MQTT 3.1.1, under which a broker may acknowledge what its ACL denies",
    )
}

/// What is lost by what the broker allows.
pub fn losses(client: &Client) -> Vec<String> {
    let (best, will) = (client.terms.best, client.offer.will);
    let all = [
        (
            !best.is_retained,
            "the broker retains nothing, so a new subscriber waits up to a minute for the alarms' states; allow retained messages",
        ),
        (
            !best.is_acknowledged,
            "the broker takes only QoS 0, so what it drops or its ACL denies goes unseen; allow QoS 1",
        ),
        (
            will.is_none(),
            "the broker refuses the last will, so no subscriber learns of a crash; allow the topic `status` in its ACL",
        ),
        (
            best.is_retained && will.is_some_and(|will| !will.is_retained),
            "the broker will not retain the last will, so `status` stays online after a crash; allow that",
        ),
    ];
    all.into_iter().filter(|it| it.0).map(|it| it.1.to_owned()).collect()
}
