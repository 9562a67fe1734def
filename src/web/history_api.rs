//! The routes that read the store for a channel's history and its SVG charts.
//!
//! `AppState::query` runs each query on a blocking thread, so that polling and alarms never wait
//! for it.

use std::time::Duration;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;

use super::access::READ_TIMEOUT;
use super::error::{ApiError, ApiResult, bad_request, unavailable};
use super::time_range::TimeRangeQuery;
use super::{App, AppState};
use crate::model::{ChannelStatus, Field, FieldSet, Keyword, WallTime};
use crate::report::chart::{self, ChartOptions, Picture};
use crate::store::{self, History, Reader};

/// How far back a history or a chart goes if the request gives no start.
const DEFAULT_RANGE: Duration = Duration::from_secs(600);

const MIN_RANGE_MS: i64 = 1000;

impl AppState {
    async fn channel(&self, name: &str) -> ApiResult<ChannelStatus> {
        let found =
            self.snapshot().await?.channels.into_iter().find(|channel| *channel.name == *name);
        found.ok_or(ApiError::new(StatusCode::NOT_FOUND, "no channel has that name".into()))
    }

    pub(super) async fn query<T: Send + 'static>(
        &self,
        query: impl Fn(&Reader) -> Result<T, store::Error> + Send + 'static,
    ) -> ApiResult<T> {
        // The permit moves into the task, because the task runs on even if the client disconnects.
        let permit = self.queries.clone().acquire_owned().await;
        let store = self.control.store.clone();
        let limited = move |reader: &Reader| {
            reader.set_time_limit(READ_TIMEOUT);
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

    /// Reads a history, and passes it to `present` on the same blocking thread. Drawing or encoding
    /// it is also too slow for the thread that polls.
    async fn history<T: Send + 'static>(
        &self,
        params: &HistoryQuery,
        fields: FieldSet,
        slices: u32,
        present: impl Fn(&History) -> T + Send + 'static,
    ) -> ApiResult<T> {
        let channel = params.channel.clone();
        let times = params.range.or_recent(&self.zone(), DEFAULT_RANGE)?;
        let is_recent = params.range.from.is_none();
        let waiting = self.control.store.waiting_readings(&channel);
        self.query(move |reader| {
            // Unless the request gives `from`, the range starts no earlier than the store's first
            // reading. The time before that would look like a gap.
            let earliest = reader
                .earliest()?
                .or(waiting.first().map(|reading| reading.time))
                .filter(|_| is_recent)
                .map(|first| first.min(WallTime(times.end.0 - MIN_RANGE_MS)));
            let start = earliest.unwrap_or(times.start).max(times.start);
            History::new(start..times.end, fields, slices)
                .filled(reader, &channel, &store::ANY_NUMBER, &waiting)
                .map(|history| present(&history))
        })
        .await
    }
}

#[derive(Deserialize)]
pub struct HistoryQuery {
    channel: String,
    #[serde(flatten)]
    range: TimeRangeQuery,
    fields: Option<String>,
    points: Option<u32>,
    width: Option<u32>,
    height: Option<u32>,
    /// Minutes east of UTC, for the time axis.
    zone: Option<i32>,
}

impl HistoryQuery {
    fn fields(&self) -> ApiResult<Option<Vec<Field>>> {
        let field = |name: &str| {
            Field::from_name(name).ok_or_else(|| bad_request(format!("`{name}` is not a field")))
        };
        self.fields.as_ref().map(|list| list.split(',').map(field).collect()).transpose()
    }

    fn chart_options(&self) -> ChartOptions {
        let side = |pixels: Option<u32>, default| pixels.unwrap_or(default).clamp(160, 4000);
        ChartOptions {
            width: side(self.width, 800),
            height: side(self.height, 400),
            zone_minutes: self.zone.unwrap_or(0).clamp(-1440, 1440),
        }
    }
}

pub async fn history(
    State(app): App,
    query: Result<Query<HistoryQuery>, QueryRejection>,
) -> ApiResult<Response> {
    let Query(params) = query?;
    let fields = params.fields()?.map_or(FieldSet::ALL, |fields| FieldSet::of(&fields));
    let points = Some(params.points.unwrap_or(1000)).filter(|points| (2..=4000).contains(points));
    let slices = points.ok_or_else(|| bad_request("`points` must be from 2 to 4000"))? / 2;
    let name = params.channel.clone();
    let (readings, json) = app
        .history(&params, fields, slices, move |history| {
            (history.readings, history.json(&name).to_string())
        })
        .await?;
    // A channel that has left the config still has its history.
    if readings == 0 {
        app.channel(&params.channel).await?;
    }
    Ok(([(CONTENT_TYPE, "application/json")], json).into_response())
}

fn svg(drawn: Result<Picture, chart::ChartError>) -> ApiResult<Response> {
    Ok(([(CONTENT_TYPE, "image/svg+xml")], drawn.map_err(unavailable)?.svg().into_string())
        .into_response())
}

pub async fn trend(
    State(app): App,
    query: Result<Query<HistoryQuery>, QueryRejection>,
) -> ApiResult<Response> {
    let Query(params) = query?;
    let channel = app.channel(&params.channel).await?;
    let options = params.chart_options();
    let usual = if channel.has_peroxide { Field::H2o2Ppm } else { Field::FrostPoint };
    let lower = params.fields()?.and_then(|fields| fields.first().copied()).unwrap_or(usual);
    let draw =
        move |history: &History| svg(chart::trend(history, lower, &channel.limits, &[], options));
    app.history(&params, chart::trend_fields(lower), options.width / 2, draw).await?
}

pub async fn saturation(
    State(app): App,
    query: Result<Query<HistoryQuery>, QueryRejection>,
) -> ApiResult<Response> {
    let Query(params) = query?;
    let channel = app.channel(&params.channel).await?;
    let present = channel.reading.filter(|_| !channel.stale && params.range.to.is_none());
    let options = params.chart_options();
    let draw = move |history: &History| {
        svg(chart::saturation(history, present.as_ref().map(|reading| &reading.values), options))
    };
    app.history(&params, FieldSet::default(), 200, draw).await?
}
