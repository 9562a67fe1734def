//! The routes that read the store.

use std::time::Duration;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{Html, IntoResponse, Response};
use serde::Deserialize;
use serde_json::Value;

use super::access::READ_TIMEOUT;
use super::error::{Answer, Refusal, bad_request, unavailable};
use super::time_range::Span;
use super::{Shared, Site};
use crate::clock;
use crate::model::{ChannelStatus, Field, FieldSet, Keyword, Name, WallTime, exact_json};
use crate::report::chart::{self, Layout, Picture};
use crate::report::{self, Format};
use crate::store::{self, History, Reader};

/// How far back the saturation chart's trail goes unless asked, and a history too.
const USUAL_RANGE: Duration = Duration::from_secs(600);

/// Enough to zoom into.
const CYCLE_SLICES: u32 = 1500;
const SHORTEST_RANGE_MS: i64 = 1000;

impl Site {
    async fn channel(&self, name: &str) -> Answer<ChannelStatus> {
        let found =
            self.snapshot().await?.channels.into_iter().find(|channel| *channel.name == *name);
        found.ok_or(Refusal::new(StatusCode::NOT_FOUND, "no channel has that name".into()))
    }

    pub(super) async fn query<T: Send + 'static>(
        &self,
        query: impl Fn(&Reader) -> Result<T, store::Error> + Send + 'static,
    ) -> Answer<T> {
        // The permit goes with the work, which outlasts a client that has left.
        let permit = self.queries.clone().acquire_owned().await;
        let store = self.control.store.clone();
        let limited = move |reader: &Reader| {
            reader.limit_to(READ_TIMEOUT);
            query(reader)
        };
        tokio::task::spawn_blocking(move || {
            let _permit = permit;
            store.read(limited)
        })
        .await
        .map_err(unavailable)?
        .map_err(unavailable)
    }

    /// `present` draws or encodes it, which is also too slow for the thread that polls and alarms.
    async fn history<T: Send + 'static>(
        &self,
        asked: &Asked,
        fields: FieldSet,
        slices: u32,
        present: impl Fn(&History) -> T + Send + 'static,
    ) -> Answer<T> {
        let channel = asked.channel.clone();
        let times = asked.span.or_recent(&self.zone(), USUAL_RANGE)?;
        let is_recent = asked.span.from.is_none();
        let waiting = self.control.store.waiting_readings(&channel);
        self.query(move |reader| {
            // The time before the store's first reading is no gap, and not worth the room.
            let earliest = reader
                .earliest()?
                .or(waiting.first().map(|reading| reading.time))
                .filter(|_| is_recent)
                .map(|first| first.min(WallTime(times.end.0 - SHORTEST_RANGE_MS)));
            let start = earliest.unwrap_or(times.start).max(times.start);
            History::new(start..times.end, fields, slices)
                .filled(reader, &channel, &store::ANY_NUMBER, &waiting)
                .map(|history| present(&history))
        })
        .await
    }
}

#[derive(Deserialize)]
pub struct Asked {
    channel: String,
    #[serde(flatten)]
    span: Span,
    fields: Option<String>,
    points: Option<u32>,
    width: Option<u32>,
    height: Option<u32>,
    /// Minutes east of UTC, for the time axis.
    zone: Option<i32>,
}

impl Asked {
    fn fields(&self) -> Answer<Option<Vec<Field>>> {
        let field = |name: &str| {
            Field::from_name(name).ok_or_else(|| bad_request(format!("`{name}` is not a field")))
        };
        self.fields.as_ref().map(|list| list.split(',').map(field).collect()).transpose()
    }

    fn layout(&self) -> Layout {
        let side = |asked: Option<u32>, usual| asked.unwrap_or(usual).clamp(160, 4000);
        Layout {
            width: side(self.width, 800),
            height: side(self.height, 400),
            zone_minutes: self.zone.unwrap_or(0).clamp(-1440, 1440),
        }
    }
}

pub async fn history(
    State(site): Shared,
    query: Result<Query<Asked>, QueryRejection>,
) -> Answer<Response> {
    let Query(asked) = query?;
    let fields = asked.fields()?.map_or(FieldSet::ALL, |fields| FieldSet::of(&fields));
    let points = Some(asked.points.unwrap_or(1000)).filter(|points| (2..=4000).contains(points));
    let slices = points.ok_or_else(|| bad_request("`points` must be from 2 to 4000"))? / 2;
    let name = asked.channel.clone();
    let (readings, json) = site
        .history(&asked, fields, slices, move |history| {
            (history.readings, history.json(&name).to_string())
        })
        .await?;
    // A channel that has left the config still has its history.
    if readings == 0 {
        site.channel(&asked.channel).await?;
    }
    Ok(([(CONTENT_TYPE, "application/json")], json).into_response())
}

fn svg(drawn: Result<Picture, chart::Error>) -> Answer<Response> {
    Ok(([(CONTENT_TYPE, "image/svg+xml")], drawn.map_err(unavailable)?.svg().into_string())
        .into_response())
}

pub async fn trend(
    State(site): Shared,
    query: Result<Query<Asked>, QueryRejection>,
) -> Answer<Response> {
    let Query(asked) = query?;
    let channel = site.channel(&asked.channel).await?;
    let layout = asked.layout();
    let usual = if channel.has_peroxide { Field::H2o2Ppm } else { Field::FrostPoint };
    let lower = asked.fields()?.and_then(|fields| fields.first().copied()).unwrap_or(usual);
    let draw =
        move |history: &History| svg(chart::trend(history, lower, &channel.limits, &[], layout));
    site.history(&asked, chart::trend_fields(lower), layout.width / 2, draw).await?
}

pub async fn saturation(
    State(site): Shared,
    query: Result<Query<Asked>, QueryRejection>,
) -> Answer<Response> {
    let Query(asked) = query?;
    let channel = site.channel(&asked.channel).await?;
    let present = channel.reading.filter(|_| !channel.stale && asked.span.to.is_none());
    let layout = asked.layout();
    let draw = move |history: &History| {
        svg(chart::saturation(history, present.as_ref().map(|reading| &reading.values), layout))
    };
    site.history(&asked, FieldSet::default(), 200, draw).await?
}

#[derive(Deserialize)]
pub struct CyclesAsked {
    channel: Option<String>,
    limit: Option<u32>,
}

/// Running cycles first, then finished ones, newest first.
pub async fn cycles(
    State(site): Shared,
    query: Result<Query<CyclesAsked>, QueryRejection>,
) -> Answer<Json<Value>> {
    let Query(CyclesAsked { channel, limit }) = query?;
    let running = site.snapshot().await?.chambers.into_iter().filter_map(|chamber| chamber.cycle);
    let mut cycles: Vec<_> = running
        .filter(|cycle| channel.as_deref().is_none_or(|wanted| *wanted == *cycle.channel))
        .collect();
    cycles.extend(
        site.query(move |reader| reader.cycles(channel.as_deref(), limit.unwrap_or(100).min(1000)))
            .await?,
    );
    Ok(Json(exact_json(&cycles)))
}

fn no_such_cycle(id: u64) -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, format!("no finished cycle has the id {id}"))
}

/// One channel's, also once its readings have expired.
pub async fn cycle_history(
    State(site): Shared,
    Path(id): Path<u64>,
    query: Result<Query<Asked>, QueryRejection>,
) -> Answer<Json<Value>> {
    let name = Name::from(query?.0.channel);
    let history = site.query(move |reader| {
        let recorded = reader.cycle(id)?.filter(|it| it.cycle.channel_names().contains(&&name));
        recorded
            .map(|it| Ok(reader.cycle_history(&it, &name, CYCLE_SLICES)?.json(&name)))
            .transpose()
    });
    history.await?.map(Json).ok_or(no_such_cycle(id))
}

/// `ID`, or `ID.pdf`.
pub async fn report(State(site): Shared, Path(name): Path<String>) -> Answer<Response> {
    let (id, format) =
        name.strip_suffix(".pdf").map_or((&*name, Format::Html), |id| (id, Format::Pdf));
    let id = id.parse().map_err(|_| bad_request("a cycle's id is a number"))?;
    let zone = site.zone();
    let written = site.query(move |reader| {
        Ok(report::compose(reader, id, &zone, clock::now().wall)?.map(|it| it.write(format)))
    });
    let bytes = written.await?.ok_or(no_such_cycle(id))?.map_err(unavailable)?;
    Ok(match format {
        Format::Html => Html(bytes).into_response(),
        Format::Pdf => {
            let saving = format!("attachment; filename=\"cycle-{id}.pdf\"");
            ([(CONTENT_TYPE, "application/pdf"), (CONTENT_DISPOSITION, &saving)], bytes)
                .into_response()
        }
    })
}
