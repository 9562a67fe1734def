//! The journal of events, and the most frequent alarms.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::refusal::Answer;
use super::span::Span;
use super::{Shared, Site};
use crate::model::{Change, EventKind, Keyword, Severity, exact_json};
use crate::store::{Filter, StoredEvent};

#[derive(Deserialize)]
pub struct Asked {
    #[serde(flatten)]
    span: Span,
    /// Both are lists, with commas.
    r#type: Option<String>,
    channel: Option<String>,
    severity: Option<Severity>,
    text: Option<String>,
    before: Option<u64>,
    limit: Option<u32>,
}

impl Asked {
    fn filter(self, site: &Site) -> Answer<Filter> {
        let list = |text: Option<String>| {
            let items = text.iter().flat_map(|text| text.split(','));
            items.filter(|item| !item.is_empty()).map(String::from).collect()
        };
        Ok(Filter {
            times: self.span.or_all(&site.zone())?,
            types: list(self.r#type),
            channels: list(self.channel),
            severity: self.severity,
            text: self.text,
            before: self.before.unwrap_or(u64::MAX),
        })
    }
}

/// As on MQTT, with `text`. A cycle's end is left at what a list needs.
fn describe(stored: &StoredEvent) -> Value {
    let StoredEvent { seq, event, .. } = stored;
    let mut json = match &event.body {
        EventKind::CycleEnd(cycle) => {
            json!({"seq": seq, "time": event.time, "type": "cycle_end", "id": cycle.id, "channel": cycle.channel, "verdict": cycle.verdict})
        }
        _ => exact_json(stored),
    };
    json["text"] = json!(match &event.body {
        EventKind::Alarm { change, status, by } => {
            let detail = match (by, change) {
                (Some(by), _) => format!(" {}", by.attribution()),
                (None, Change::Raised) => format!(". {}", status.words()),
                (None, _) => String::new(),
            };
            format!("{} {}{detail}", status.rule.replace('_', " "), change.name())
        }
        EventKind::CycleNote { id, note, .. } => {
            let cycle = id.map_or("the next cycle".into(), |id| format!("cycle {id}"));
            format!("{cycle} noted by {}: {}", note.by.who(), note.summary())
        }
        other => other.summary(),
    });
    json
}

pub async fn events(
    State(site): Shared,
    query: Result<Query<Asked>, QueryRejection>,
) -> Answer<Json<Vec<Value>>> {
    let Query(asked) = query?;
    let (most, filter) = (asked.limit.unwrap_or(100).min(1000), asked.filter(&site)?);
    site.query(move |reader| {
        Ok(Json(reader.journal(&filter, most)?.iter().map(describe).collect()))
    })
    .await
}

pub async fn frequent(
    State(site): Shared,
    query: Result<Query<Asked>, QueryRejection>,
) -> Answer<Json<Value>> {
    let Query(asked) = query?;
    let (most, filter) = (asked.limit.unwrap_or(10).min(1000), asked.filter(&site)?);
    site.query(move |reader| Ok(Json(json!(reader.frequent_alarms(&filter, most)?)))).await
}
