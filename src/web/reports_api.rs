//! The route that gives out a cycle's report.

use axum::extract::{Path, State};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{Html, IntoResponse, Response};

use super::App;
use super::cycles_api::no_such_cycle;
use super::error::{ApiResult, bad_request, unavailable};
use crate::clock;
use crate::report::{self, Format};

/// The path ends in `ID` for HTML, or in `ID.pdf` for PDF.
pub async fn report(State(app): App, Path(name): Path<String>) -> ApiResult<Response> {
    let (id, format) =
        name.strip_suffix(".pdf").map_or((&*name, Format::Html), |id| (id, Format::Pdf));
    let id = id.parse().map_err(|_| bad_request("a cycle's id is a number"))?;
    let zone = app.zone();
    let written = app.query(move |reader| {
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
