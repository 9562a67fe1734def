//! The routes that give out a cycle's report and the audit trail, and the one that signs the audit trail.

use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::{StatusCode, Uri};
use axum::response::{Html, IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::Caller;
use super::error::{ApiError, ApiResult, bad_request, conflict, unavailable};
use super::server::RemoteClient;
use super::{App, AppState, Operator, Role};
use crate::clock;
use crate::model::{Operation, ReportFormat, WallTime};
use crate::report::issue::{ReportError, WantedReport, issue};

impl AppState {
    /// `name` is that of a PDF's file, without its ending.
    async fn give_out(
        &self,
        wanted: WantedReport,
        is_pdf: bool,
        name: &str,
    ) -> ApiResult<Response> {
        let format = if is_pdf { ReportFormat::Pdf } else { ReportFormat::Html };
        let report = issue(&self.control.store, wanted, format, self.zone(), Operation::WEB)
            .await
            .map_err(|error| match error {
                ReportError::NotFound(reason) => ApiError::new(StatusCode::NOT_FOUND, reason),
                ReportError::Failed(reason) => unavailable(reason),
            })?;
        if !is_pdf {
            return Ok(Html(report.bytes).into_response());
        }
        let saving = format!("attachment; filename=\"{name}.pdf\"");
        Ok(([(CONTENT_TYPE, "application/pdf"), (CONTENT_DISPOSITION, &saving)], report.bytes)
            .into_response())
    }

    fn time(&self, text: Option<&str>) -> ApiResult<Option<WallTime>> {
        text.map(|text| self.zone().parse(text, clock::now().wall)).transpose().map_err(bad_request)
    }
}

/// The path ends in `ID` for HTML, or in `ID.pdf` for PDF.
pub async fn report(State(app): App, Path(name): Path<String>) -> ApiResult<Response> {
    let id = name.strip_suffix(".pdf").unwrap_or(&name);
    let id = id.parse().map_err(|_| bad_request("a cycle's id is a number"))?;
    app.give_out(WantedReport::Cycle(id), name.ends_with(".pdf"), &format!("cycle-{id}")).await
}

#[derive(Deserialize)]
pub struct AuditQuery {
    from: Option<String>,
    to: Option<String>,
}

/// Each request makes an event, so the caller must have signed in.
pub async fn audit(
    State(app): App,
    uri: Uri,
    query: Result<Query<AuditQuery>, QueryRejection>,
) -> ApiResult<Response> {
    let Query(AuditQuery { from, to }) = query?;
    let wanted =
        WantedReport::Audit { from: app.time(from.as_deref())?, to: app.time(to.as_deref())? };
    app.give_out(wanted, uri.path().ends_with(".pdf"), "audit-trail").await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditSigning {
    /// By default, where the last signed period ended.
    from: Option<String>,
    to: String,
    comment: Option<String>,
    /// The reviewer must give the password again, even in a session.
    password: String,
}

pub async fn sign_audit(
    State(app): App,
    Extension(caller): Extension<Caller>,
    Extension(client): Extension<RemoteClient>,
    body: Result<Json<AuditSigning>, JsonRejection>,
) -> ApiResult<Json<Value>> {
    caller.require_role(Role::Reviewer)?;
    let Json(AuditSigning { from, to, comment, password }) = body?;
    let Operator { name, full_name, .. } = caller.operator;
    let by =
        Operation::new(Some(&name), Operation::WEB, comment.as_deref()).map_err(bad_request)?;
    let from = app.time(from.as_deref())?;
    let to = app.zone().parse(&to, clock::now().wall).map_err(bad_request)?;
    app.authenticate(&name, &password, client.address, "at a signature").await?;
    let signature = app.control.sign_audit(from, to, by, full_name).await.map_err(conflict)?;
    Ok(Json(json!({"from": signature.from, "to": signature.to})))
}
