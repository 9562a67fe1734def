//! Tries the edge node's broker for `peroxd check --connect`.
//!
//! It publishes only a death, with a `bdSeq` that no birth has had, which a host ignores. If a daemon
//! is online as this node, it publishes nothing.

use std::sync::Arc;

use tokio::time::timeout;

use super::Settings;
use super::payload::Payload;
use super::session::{self, HostState};
use crate::clock;
use crate::output::mqtt_client::client::{ANSWER_TIMEOUT, Received};

pub async fn try_out(settings: &Settings, is_online: bool) -> Result<String, String> {
    let mut settings = settings.clone();
    settings.broker.client_id.take_if(|_| is_online);
    let topic = settings.topic("NDEATH");
    let death = Payload::death(256, clock::now().wall);
    let words = (topic.clone(), death.clone());
    let suffix = format!("{:08x}", fastrand::u32(..));
    let mut client =
        settings.connect(&suffix, Arc::new(move || words.clone())).await.map_err(|it| it.text)?;
    let mut received_early =
        session::subscribe(&mut client, &settings).await.map_err(|it| it.text)?;
    // Whatever is retained comes before the answer to either.
    let wanted = match is_online {
        true => client.subscribe(&settings.topic("NCMD")),
        false => client.publish(&topic, death, false),
    };
    loop {
        match timeout(ANSWER_TIMEOUT, client.receive())
            .await
            .map_err(|_| format!("the broker does not acknowledge {topic}"))?
        {
            Ok(Received::Ack { id, refusal: None }) if id == wanted => break,
            Ok(Received::Ack { refusal: Some(reason), .. }) => {
                return Err(format!("the broker refuses {topic} {}", reason.with_advice()));
            }
            Ok(other) if received_early.len() < 16 => received_early.push(other),
            Ok(_) => {}
            Err(error) => {
                return Err(format!("{}, on {topic}; check its ACL for this user", error.text));
            }
        }
    }
    client.disconnect().await;
    let is_host = |received: &Received| matches!(received, Received::Message { payload, .. } if serde_json::from_slice(payload).is_ok_and(|it: HostState| it.online));
    match &settings.primary_host {
        Some(host) if !received_early.iter().any(is_host) => {
            Err(format!("the primary host {host} is not online, so the node would wait for it"))
        }
        _ if is_online => Ok("takes the node's will and subscriptions; publishing was not tried beside the running daemon".into()),
        _ => Ok("takes the node's will, subscriptions and death".into()),
    }
}
