//! The routes for the page's journal. `/api/events` lists stored events, with filters and a text
//! search. `/api/alarms/frequent` lists the alarms that were raised most often.

use std::collections::HashSet;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::error::ApiResult;
use super::time_range::TimeRangeQuery;
use super::{App, AppState};
use crate::model::{Change, EventKind, Keyword, Severity, Snapshot, exact_json};
use crate::store::{EventFilter, StoredEvent};

#[derive(Deserialize)]
pub struct EventsQuery {
    #[serde(flatten)]
    range: TimeRangeQuery,
    /// `type` and `channel` are lists, separated by commas.
    r#type: Option<String>,
    channel: Option<String>,
    severity: Option<Severity>,
    text: Option<String>,
    before: Option<u64>,
    limit: Option<u32>,
}

impl EventsQuery {
    fn filter(self, app: &AppState) -> ApiResult<EventFilter> {
        let list = |text: Option<String>| {
            let items = text.iter().flat_map(|text| text.split(','));
            items.filter(|item| !item.is_empty()).map(String::from).collect()
        };
        Ok(EventFilter {
            times: self.range.or_all(&app.zone())?,
            types: list(self.r#type),
            channels: list(self.channel),
            severity: self.severity,
            before: self.before.unwrap_or(u64::MAX),
        })
    }
}

/// Returns the event's JSON as on MQTT, with a sentence for people in `text`. A `cycle_end` is cut
/// down to what a list needs.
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
            let change = match change {
                Change::Disabled => "taken out of service".into(),
                Change::Enabled => "returned to service".into(),
                _ if by.is_none() && status.state.is_put_aside() => {
                    format!("{change} while {}", status.state.name().replace('_', " "))
                }
                _ => change.to_string(),
            };
            format!("{} {change}{detail}", status.rule.replace('_', " "))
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
    State(app): App,
    query: Result<Query<EventsQuery>, QueryRejection>,
) -> ApiResult<Json<Vec<Value>>> {
    let Query(mut params) = query?;
    let plain = |text: &str| text.to_lowercase().replace('_', " ");
    let wanted = params.text.take().map(|text| plain(&text));
    let mut labelled = HashSet::new();
    if let Some(wanted) = &wanted {
        let Snapshot { channels, chambers, .. } = app.snapshot().await?;
        let places = channels
            .into_iter()
            .map(|it| (it.name, it.label))
            .chain(chambers.into_iter().map(|it| (it.name, it.label)));
        labelled.extend(
            places.filter(|(_, label)| plain(label).contains(wanted)).map(|(name, _)| name),
        );
    }
    // The search looks at what the page shows: the event's text, and the name and label of its
    // channel or chamber.
    let keep = move |stored: &StoredEvent| {
        let json = describe(stored);
        let place = stored.event.body.channel().unwrap_or_default();
        let has = |wanted: &String| {
            [json["text"].as_str().unwrap_or_default(), place]
                .iter()
                .any(|text| plain(text).contains(wanted))
        };
        (wanted.as_ref().is_none_or(has) || labelled.contains(place)).then_some(json)
    };
    let limit = params.limit.unwrap_or(100).min(1000);
    let filter = params.filter(&app)?;
    app.query(move |reader| reader.journal(&filter, limit as usize, &keep).map(Json)).await
}

pub async fn frequent(
    State(app): App,
    query: Result<Query<EventsQuery>, QueryRejection>,
) -> ApiResult<Json<Value>> {
    let Query(params) = query?;
    let limit = params.limit.unwrap_or(10).min(1000);
    let filter = params.filter(&app)?;
    app.query(move |reader| Ok(Json(json!(reader.frequent_alarms(&filter, limit)?)))).await
}
