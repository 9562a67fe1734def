//! For `check --connect`: tries each kind of message that the daemon sends.
//!
//! Subscribers hear these, so each is true or means nothing, and none is left retained.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::shorten::shorten;
use super::{OFFLINE, Settings, health_body, losses};
use crate::model::{GATEWAY_CHANNEL, Health, Quality, Timed};
use crate::output::CheckInput;
use crate::output::broker::client::{ANSWER_TIMEOUT, Client, Ended, Notice, Offer};
use crate::output::broker::handshake;
use crate::output::broker::packet::{PUBLISH_FRAME, Version};
use crate::output::broker::reasons::Kind;

/// A broker that has nothing retained says nothing, so this is how long it is given.
const ECHO_TIME: Duration = Duration::from_millis(500);
/// Most brokers' limits are far above a chamber's cycle record, which is about this long.
const LONG_EVENT: usize = 16 << 10;

/// The topic and the payload of each message to try. `status` is what the broker has retained, if anything.
fn messages(
    settings: &Settings,
    site: &CheckInput<'_>,
    status: Option<Bytes>,
    suffix: &str,
) -> Vec<(String, Bytes)> {
    let no_daemon = Health::default();
    let health = Timed::new(crate::clock::now(), site.running.unwrap_or(&no_daemon));
    let marked = |mut body: Value| {
        body["check"] = true.into();
        Bytes::from(body.to_string())
    };
    let gateway = &settings.gateway;
    let time = health.time;
    let usual_status = if site.running.is_some() { r#"{"state":"online"}"# } else { OFFLINE };
    let mut health = json!(health_body(&health, site.heads));
    health["gateway"] = json!(gateway);
    let mut all = vec![
        ("status".to_owned(), status.unwrap_or(usual_status.into())),
        ("health".into(), marked(health)),
        (
            "event".into(),
            marked(json!({"gateway": gateway, "seq": 0, "time": time, "type": "check"})),
        ),
    ];
    // As when a rule is removed; and there is no such rule.
    let channels = site.settings.channels.iter().map(|channel| &*channel.name);
    let chambers = site.settings.chambers.iter().map(|chamber| &*chamber.cycles.name);
    let places = BTreeSet::from_iter(channels.chain(chambers)).into_iter().chain([GATEWAY_CHANNEL]);
    all.extend(places.map(|place| (format!("channel/{place}/alarm/check-{suffix}"), Bytes::new())));
    for reading in site.readings.iter().filter(|reading| reading.quality == Quality::Good) {
        let text = serde_json::to_string(&reading.json(gateway)).unwrap_or_default();
        let payload = marked(serde_json::from_str(&text).unwrap_or(json!({})));
        all.extend(
            ["reading", "backfill"]
                .map(|leaf| (format!("channel/{}/{leaf}", reading.channel), payload.clone())),
        );
    }
    all.into_iter().map(|(leaf, payload)| (settings.topic(&leaf), payload)).collect()
}

/// Returns what will be lost, if the daemon will deliver.
pub async fn try_out(settings: &Settings, site: &CheckInput<'_>) -> Result<Vec<String>, String> {
    let (suffix, text) = (format!("{:08x}", fastrand::u32(..)), |ended: Ended| ended.text);
    // The daemon's own id would throw it out.
    let mut settings = settings.clone();
    settings.broker.client_id.take_if(|_| site.running.is_some());
    let settings = &settings;
    let mut client =
        settings.connect(format!("peroxd-check-{suffix}"), &suffix).await.map_err(text)?;
    let mut warnings = losses(&client);
    warnings.extend(handshake::note(&client, &settings.broker).map(String::from));
    // With the will, a hang-up would tell everyone that the gateway is offline.
    client.disconnect().await;
    let offer = Offer { will: None, ..client.offer };
    let mut listener =
        Listener::start(settings, Offer { id: format!("peroxdcheck{suffix}"), ..offer.clone() })
            .await;
    let messages = messages(settings, site, listener.status.clone(), &suffix);
    let mut client = Client::connect(&settings.broker, offer).await.map_err(text)?;
    let limit = client.terms.largest_packet;
    if limit < LONG_EVENT {
        warnings.push(format!("the broker takes packets of {limit} bytes at most, so longer messages will go shortened; raise its limit"));
    }
    for (topic, payload) in &messages {
        publish(&mut client, topic, payload.clone()).await?;
    }
    if settings.commands {
        let id = client.subscribe(&settings.topic("command"));
        answer(&mut client, id, &settings.topic("command")).await?.map_or(Ok(()), Err)?;
    }
    if client.offer.version == Version::Legacy || !client.terms.best.is_acknowledged {
        listener.confirm(messages.into_iter().map(|it| it.0).collect()).await?;
    }
    // The daemon does not need this one.
    let _ = publish(&mut client, &settings.topic("check"), "{}".into()).await;
    client.disconnect().await;
    Ok(warnings)
}

async fn publish(client: &mut Client, topic: &str, mut payload: Bytes) -> Result<(), String> {
    let room = client.terms.largest_packet.saturating_sub(PUBLISH_FRAME + topic.len());
    if payload.len() > room {
        let short = shorten(&payload, room).filter(|short| short.len() <= room);
        payload = short
            .ok_or(format!("the broker's limit on a packet leaves no room for {topic}; raise it"))?
            .into();
    }
    for _ in 0..3 {
        let id = client.publish(topic, payload.clone(), false);
        if answer(client, id, topic).await?.is_none() {
            return Ok(());
        }
        sleep(Duration::from_secs(1)).await;
    }
    Err(format!(
        "the broker keeps dropping or throttling {topic}; check its ACL and its quota for this user"
    ))
}

/// `Some` with the reason, if another try may do better.
async fn answer(client: &mut Client, wanted: u16, topic: &str) -> Result<Option<String>, String> {
    loop {
        return match timeout(ANSWER_TIMEOUT / 2, client.notice()).await {
            Ok(Ok(Notice::Answer { id, refusal })) if id == wanted => match refusal {
                None => Ok(None),
                Some(reason) if reason.kind() == Kind::Rate => {
                    Ok(Some(format!("the broker refuses {topic} {}", reason.told())))
                }
                Some(reason) => Err(format!("the broker refuses {topic} {}", reason.told())),
            },
            Ok(Ok(_)) => continue,
            Ok(Err(ended)) => Err(format!(
                "the broker hangs up on {topic} ({}); check its ACL for this user, its limit on a packet's size, and that it allows each character of `prefix`",
                ended.text
            )),
            Err(_) => Ok(Some(format!("the broker does not acknowledge {topic}"))),
        };
    }
}

/// A second connection, which the broker need not allow.
struct Listener {
    client: Option<Client>,
    status: Option<Bytes>,
}

impl Listener {
    async fn start(settings: &Settings, offer: Offer) -> Self {
        let mut listener =
            Self { client: Client::connect(&settings.broker, offer).await.ok(), status: None };
        if let Some(client) = &mut listener.client {
            client.subscribe(&settings.topic("#"));
            let retained = async {
                while let Ok(notice) = client.notice().await {
                    if let Notice::Message { topic, payload, is_retained: true } = notice
                        && topic == settings.topic("status")
                    {
                        return Some(payload);
                    }
                }
                None
            };
            listener.status = timeout(ECHO_TIME, retained).await.ok().flatten();
        }
        listener
    }

    /// For a broker whose acknowledgements prove nothing.
    async fn confirm(&mut self, mut unheard: BTreeSet<String>) -> Result<(), String> {
        let all = unheard.len();
        let hear = async {
            while let Some(client) = self.client.as_mut().filter(|_| !unheard.is_empty()) {
                match client.notice().await {
                    Ok(Notice::Message { topic, is_retained: false, .. }) => {
                        unheard.remove(&topic);
                    }
                    Ok(_) => {}
                    Err(_) => break,
                }
            }
        };
        let _ = timeout(6 * ECHO_TIME, hear).await;
        match unheard.first() {
            None => Ok(()),
            Some(_) if unheard.len() == all => Err(
                "nothing came back from the broker, whose acknowledgements cannot say no; let this user read its own topics too, so that delivery can be seen".into(),
            ),
            Some(topic) => Err(format!("the broker acknowledges {topic}, but does not pass it on; check its ACL for this user, and its limit on a message's size")),
        }
    }
}
