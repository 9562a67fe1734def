//! The routes that show the running engine's present state, and those that change something: alarm
//! actions, notes and signatures.

use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::Caller;
use super::error::{ApiResult, bad_request, conflict, unavailable};
use super::server::RemoteClient;
use super::sign_in::describe;
use super::{App, AppState, Operator, Role};
use crate::model::{
    Action, AlarmCommand, Meaning, NoteCommand, Operation, Signature, Snapshot, exact_json,
};

impl AppState {
    pub(super) async fn snapshot(&self) -> ApiResult<Snapshot> {
        self.control.snapshot().await.map_err(unavailable)
    }

    async fn json_view(
        &self,
        view: impl FnOnce(&Snapshot) -> Value + Send + 'static,
    ) -> ApiResult<Response> {
        let text = self.control.view(|it| view(it).to_string()).await.map_err(unavailable)?;
        Ok(([(CONTENT_TYPE, "application/json")], text).into_response())
    }
}

pub async fn state(State(app): App, caller: Option<Extension<Caller>>) -> ApiResult<Response> {
    app.json_view(|snapshot| {
        let mut state = snapshot.json();
        state["operator"] = json!(caller.map(|caller| describe(&caller.operator)));
        state
    })
    .await
}

pub async fn channels(State(app): App) -> ApiResult<Response> {
    app.json_view(Snapshot::channels_json).await
}

pub async fn alarms(State(app): App) -> ApiResult<Response> {
    app.json_view(Snapshot::alarms_json).await
}

pub async fn health(State(app): App) -> ApiResult<Response> {
    app.json_view(|snapshot| exact_json(&snapshot.health)).await
}

pub async fn metrics(State(app): App) -> ApiResult<impl IntoResponse> {
    let text = app.control.view(super::metrics::render).await.map_err(unavailable)?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

/// Succeeds while the engine answers and the store works. A missing probe or server does not count,
/// because restarting the daemon would not bring it back.
pub async fn healthz(State(app): App) -> ApiResult<&'static str> {
    app.snapshot()
        .await?
        .health
        .store
        .problem
        .map_or(Ok("ok\n"), |_| Err(unavailable("the store cannot be written")))
}

pub async fn operator(Extension(caller): Extension<Caller>) -> Json<Value> {
    Json(describe(&caller.operator))
}

// A change is accepted only as JSON, which a form on another site cannot send.

pub async fn act(
    State(app): App,
    Extension(caller): Extension<Caller>,
    body: Result<Json<AlarmCommand>, JsonRejection>,
) -> ApiResult<Json<Value>> {
    caller.require_role(Role::Operator)?;
    let command = AlarmCommand { operator: Some(caller.operator.name.to_string()), ..body?.0 };
    let has_reason = command.comment.as_ref().is_some_and(|it| !it.trim().is_empty());
    if command.action == Action::Disable && caller.is_in_session && !has_reason {
        return Err(bad_request("give the reason for taking this alarm out of service"));
    }
    let changed = app.control.recorded(app.control.command(command, Operation::WEB.into())).await;
    Ok(Json(json!({"changed": changed.map_err(conflict)?})))
}

pub async fn note(
    State(app): App,
    Extension(caller): Extension<Caller>,
    body: Result<Json<NoteCommand>, JsonRejection>,
) -> ApiResult<Json<Value>> {
    caller.require_role(Role::Operator)?;
    let command = NoteCommand { operator: Some(caller.operator.name.to_string()), ..body?.0 };
    let id = app.control.recorded(app.control.note(command, Operation::WEB.into())).await;
    Ok(Json(json!({"cycle": id.map_err(conflict)?})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signing {
    cycle: u64,
    meaning: Meaning,
    comment: Option<String>,
    /// The reviewer must give the password again, even in a session.
    password: String,
    /// How many notes the reviewer has seen.
    notes: Option<usize>,
}

pub async fn sign(
    State(app): App,
    Extension(caller): Extension<Caller>,
    Extension(client): Extension<RemoteClient>,
    body: Result<Json<Signing>, JsonRejection>,
) -> ApiResult<Json<Value>> {
    caller.require_role(Role::Reviewer)?;
    let Json(Signing { cycle, meaning, comment, password, notes }) = body?;
    let Operator { name, full_name, .. } = caller.operator;
    let by =
        Operation::new(Some(&name), Operation::WEB, comment.as_deref()).map_err(bad_request)?;
    app.authenticate(&name, &password, client.address, "at a signature").await?;
    let signature = Signature { by, full_name, meaning, cycle_hash: [0; 32], notes: 0 };
    app.control.sign(cycle, notes, signature).await.map_err(conflict)?;
    Ok(Json(json!({"cycle": cycle})))
}
