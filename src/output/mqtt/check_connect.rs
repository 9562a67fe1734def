//! Tries each kind of MQTT message that the daemon sends, for `peroxd check --connect`.
//!
//! Subscribers get these messages too. So each one is true or means nothing, and none is retained.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::shorten_payload::shorten;
use super::{OFFLINE, Settings, health_body, limit_warnings};
use crate::model::{GATEWAY_CHANNEL, Health, Quality, Timed};
use crate::output::CheckInput;
use crate::output::mqtt_client::client::{
    ANSWER_TIMEOUT, Client, ConnectOptions, ConnectionError, Received,
};
use crate::output::mqtt_client::handshake;
use crate::output::mqtt_client::packet::{PUBLISH_FRAME, Version};
use crate::output::mqtt_client::reason_codes::ReasonKind;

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
    let suffix = format!("{:08x}", fastrand::u32(..));
    let text = |error: ConnectionError| error.text;
    // The daemon's own id would throw it out.
    let mut settings = settings.clone();
    settings.broker.client_id.take_if(|_| site.running.is_some());
    let settings = &settings;
    let mut client =
        settings.connect(format!("peroxd-check-{suffix}"), &suffix).await.map_err(text)?;
    let mut warnings = limit_warnings(&client);
    warnings.extend(handshake::note(&client, &settings.broker).map(String::from));
    // With the will, a hang-up would tell everyone that the gateway is offline.
    client.disconnect().await;
    let options = ConnectOptions { will: None, ..client.options };
    let mut listener = EchoListener::start(
        settings,
        ConnectOptions { id: format!("peroxdcheck{suffix}"), ..options.clone() },
    )
    .await;
    let messages = messages(settings, site, listener.status.clone(), &suffix);
    let mut client = Client::connect(&settings.broker, options).await.map_err(text)?;
    let limit = client.limits.largest_packet;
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
    if client.options.version == Version::V311 || !client.limits.best.is_qos_1 {
        listener.confirm(messages.into_iter().map(|it| it.0).collect()).await?;
    }
    // The daemon does not need this one.
    let _ = publish(&mut client, &settings.topic("check"), "{}".into()).await;
    client.disconnect().await;
    Ok(warnings)
}

async fn publish(client: &mut Client, topic: &str, mut payload: Bytes) -> Result<(), String> {
    let room = client.limits.largest_packet.saturating_sub(PUBLISH_FRAME + topic.len());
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
        return match timeout(ANSWER_TIMEOUT / 2, client.receive()).await {
            Ok(Ok(Received::Ack { id, refusal })) if id == wanted => match refusal {
                None => Ok(None),
                Some(reason) if reason.kind() == ReasonKind::Rate => {
                    Ok(Some(format!("the broker refuses {topic} {}", reason.with_advice())))
                }
                Some(reason) => Err(format!("the broker refuses {topic} {}", reason.with_advice())),
            },
            Ok(Ok(_)) => continue,
            Ok(Err(error)) => Err(format!(
                "the broker hangs up on {topic} ({}); check its ACL for this user, its limit on a packet's size, and that it allows each character of `prefix`",
                error.text
            )),
            Err(_) => Ok(Some(format!("the broker does not acknowledge {topic}"))),
        };
    }
}

/// A second connection, which the broker need not allow.
struct EchoListener {
    client: Option<Client>,
    status: Option<Bytes>,
}

impl EchoListener {
    async fn start(settings: &Settings, options: ConnectOptions) -> Self {
        let mut listener =
            Self { client: Client::connect(&settings.broker, options).await.ok(), status: None };
        if let Some(client) = &mut listener.client {
            client.subscribe(&settings.topic("#"));
            let retained = async {
                while let Ok(received) = client.receive().await {
                    if let Received::Message { topic, payload, is_retained: true } = received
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
                match client.receive().await {
                    Ok(Received::Message { topic, is_retained: false, .. }) => {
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
