//! The routes that find cycles, and that give one cycle's history.

use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, RawQuery, State};
use axum::http::header::{CONTENT_TYPE, LINK};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;

use super::App;
use super::error::{ApiError, ApiResult, bad_request, unavailable};
use super::time_range::TimeRangeQuery;
use crate::model::{Cycle, CycleFilter, Name, Verdict, exact_json};
use crate::report::cycles_csv::CyclesCsv;
use crate::store::{self, Reader};

/// A cycle's history has enough slices to zoom into.
const CYCLE_SLICES: u32 = 1500;
const USUAL_LIMIT: usize = 100;
/// A cycle takes some 10 kB as JSON, and 300 bytes as CSV.
const MAX_JSON_CYCLES: usize = 1000;
const MAX_CSV_CYCLES: usize = 30_000;

#[derive(Deserialize)]
pub struct CyclesQuery {
    #[serde(alias = "chamber")]
    channel: Option<String>,
    lot: Option<String>,
    #[serde(flatten)]
    range: TimeRangeQuery,
    verdict: Option<Verdict>,
    recipe: Option<String>,
    probe: Option<String>,
    unsigned: Option<String>,
    before: Option<u64>,
    limit: Option<usize>,
    csv: Option<String>,
}

/// A flag is set by its name alone, or with `true` or `1`.
fn flag(name: &str, text: Option<&str>) -> ApiResult<bool> {
    match text {
        Some("" | "true" | "1") => Ok(true),
        None | Some("false" | "0") => Ok(false),
        Some(_) => Err(bad_request(format!("`{name}` is true or false"))),
    }
}

/// Running cycles first, then finished ones, newest first. A list that is cut has a `Link` to the rest.
pub async fn cycles(
    State(app): App,
    RawQuery(raw): RawQuery,
    query: Result<Query<CyclesQuery>, QueryRejection>,
) -> ApiResult<Response> {
    let Query(CyclesQuery {
        channel,
        lot,
        range,
        verdict,
        recipe,
        probe,
        unsigned,
        before,
        limit,
        csv,
    }) = query?;
    let unsigned = flag("unsigned", unsigned.as_deref())?;
    let is_csv = flag("csv", csv.as_deref())?;
    let times = Some(range.or_all(&app.zone())?);
    let filter =
        CycleFilter { place: channel, lot, times, verdict, recipe, probe, unsigned, before };
    let running = app.snapshot().await?.chambers.into_iter().filter_map(|chamber| chamber.cycle);
    let running: Vec<_> = running.filter(|cycle| filter.matches(cycle)).collect();
    let (kind, limit) = match is_csv {
        true => ("text/csv; charset=utf-8", limit.unwrap_or(usize::MAX).min(MAX_CSV_CYCLES)),
        false => ("application/json", limit.unwrap_or(USUAL_LIMIT).min(MAX_JSON_CYCLES)),
    };
    let write = move |reader: &Reader| {
        let search = CycleSearch { reader, filter: &filter, limit, running: &running };
        if is_csv { search.csv() } else { search.json() }
    };
    let (body, cut_at) = app.query(write).await?;
    let mut response = ([(CONTENT_TYPE, kind)], body).into_response();
    if let Some(id) = cut_at {
        let others =
            raw.iter().flat_map(|raw| raw.split('&')).filter(|pair| !pair.starts_with("before="));
        let others: String = others.map(|pair| format!("{pair}&")).collect();
        let link = HeaderValue::from_str(&format!("<?{others}before={id}>; rel=\"next\""))
            .map_err(unavailable)?;
        response.headers_mut().insert(LINK, link);
    }
    Ok(response)
}

struct CycleSearch<'a> {
    reader: &'a Reader,
    filter: &'a CycleFilter,
    limit: usize,
    running: &'a [Cycle],
}

/// Each cycle is written as it is read, so that only the text is held in memory.
impl CycleSearch<'_> {
    /// Returns the last cycle's id if the list is cut.
    fn each(&self, mut write: impl FnMut(&Cycle)) -> Result<Option<u64>, store::Error> {
        self.running.iter().for_each(&mut write);
        let mut last = None;
        let is_cut = self.reader.cycles(self.filter, self.limit, |cycle| {
            last = Some(cycle.id);
            write(&cycle);
        })?;
        Ok(last.filter(|_| is_cut))
    }

    fn json(&self) -> Result<(Vec<u8>, Option<u64>), store::Error> {
        let mut text = String::from("[");
        let cut_at = self.each(|cycle| {
            if text.len() > 1 {
                text.push(',');
            }
            text += &exact_json(cycle).to_string();
        })?;
        Ok(((text + "]").into_bytes(), cut_at))
    }

    fn csv(&self) -> Result<(Vec<u8>, Option<u64>), store::Error> {
        const IN_MEMORY: &str = "writing to memory cannot fail";
        let mut bytes = Vec::new();
        let mut csv = CyclesCsv::start(&mut bytes).expect(IN_MEMORY);
        let cut_at = self.each(|cycle| csv.write(cycle).expect(IN_MEMORY))?;
        csv.finish().expect(IN_MEMORY);
        Ok((bytes, cut_at))
    }
}

pub(super) fn no_such_cycle(id: u64) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, format!("no finished cycle has the id {id}"))
}

#[derive(Deserialize)]
pub struct CycleHistoryQuery {
    channel: String,
}

/// Returns one channel's history in a finished cycle, even after its readings have expired.
pub async fn cycle_history(
    State(app): App,
    Path(id): Path<u64>,
    query: Result<Query<CycleHistoryQuery>, QueryRejection>,
) -> ApiResult<Response> {
    let name = Name::from(query?.0.channel);
    let history = app.query(move |reader| {
        let recorded = reader.cycle(id)?.filter(|it| it.cycle.channel_names().contains(&&name));
        recorded
            .map(|it| Ok(reader.cycle_history(&it, &name, CYCLE_SLICES)?.json(&name).to_string()))
            .transpose()
    });
    Ok(([(CONTENT_TYPE, "application/json")], history.await?.ok_or(no_such_cycle(id))?)
        .into_response())
}
