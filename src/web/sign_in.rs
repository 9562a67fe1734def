//! Checks operators' passwords, and has the routes that open and close a session.
//!
//! Checking an Argon2 hash is slow and takes much memory. So only one is checked at a time, and a
//! password that has matched is remembered by a fast digest. Each wrong password counts towards a
//! lock.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::accounts::{Operator, Password, Role};
use super::error::{ApiError, ApiResult, unavailable};
use super::lockout::{Lockout, LockoutKey, MAX_FAILURES};
use super::server::RemoteClient;
use super::sessions::{OperatorSession, Sessions};
use super::sign_in_log::{SignInKind, SignInLog};
use super::{App, AppState, Settings};
use crate::model::{EventKind, Name};
use crate::store::Store;
use crate::{clock, lock};

pub struct Authenticator {
    log: SignInLog,
    /// When each operator was last put on record for Basic authentication from an address.
    basic_sign_ins: Mutex<HashMap<LockoutKey, Duration>>,
    lockout: Mutex<Lockout>,
    sessions: Mutex<Sessions>,
    /// Fast digests of the passwords that have matched. Basic authentication sends the password
    /// with every request.
    verified: Mutex<HashMap<Name, [u8; 32]>>,
    /// Held while a hash is checked.
    hashing: Arc<tokio::sync::Mutex<()>>,
}

impl Authenticator {
    pub fn new(settings: &Settings, store: Store) -> Self {
        Self {
            log: SignInLog::new(store),
            basic_sign_ins: Mutex::default(),
            lockout: Mutex::default(),
            sessions: Mutex::new(Sessions::new(settings.session_timeout, settings.idle_timeout)),
            verified: Mutex::default(),
            hashing: Arc::default(),
        }
    }

    fn note_sign_out(&self, session: OperatorSession, reason: &str) {
        self.log.add(SignInKind::SignOut, Some(session.name), session.address, reason);
    }

    /// Ends the sessions that are over. Call this about once a second.
    pub fn tick(&self) {
        for (session, reason) in lock(&self.sessions).close_expired(clock::monotonic()) {
            self.note_sign_out(session, reason);
        }
        self.log.record_counts(false);
    }

    pub fn close_all(&self, reason: &str) {
        for session in lock(&self.sessions).close_all() {
            self.note_sign_out(session, reason);
        }
        self.log.record_counts(true);
    }
}

impl AppState {
    fn operator(&self, name: &str) -> Option<&Operator> {
        self.settings.operators.iter().find(|operator| *operator.name == *name)
    }

    /// Returns the operator if the password is right and the name is not locked at this address.
    /// `purpose` goes on record with a wrong password.
    pub(super) async fn authenticate(
        &self,
        name: &str,
        password: &str,
        from: IpAddr,
        purpose: &str,
    ) -> ApiResult<&Operator> {
        let operator = self.operator(name);
        let who =
            LockoutKey { operator: operator.map(|operator| operator.name.clone()), address: from };
        self.check_lockout(&who)?;
        if let Some(operator) = operator
            && self.is_correct(operator, password, &who).await?
        {
            return Ok(operator);
        }
        self.authenticator.log.add(SignInKind::Failure, who.operator.clone(), from, purpose);
        if lock(&self.authenticator.lockout).fail(who.clone(), clock::monotonic()) {
            let operator = who.operator;
            let address = from.to_string();
            let event = EventKind::SignInLocked { operator, address, failures: MAX_FAILURES };
            tracing::warn!("{}", event.summary());
            self.control.store.record(event);
        }
        Err(self.unauthorized("wrong name or password"))
    }

    /// Basic authentication sends the password with every request. That counts as one sign-in for each
    /// `session_timeout`.
    pub(super) async fn authenticate_basic(
        &self,
        name: &str,
        password: &str,
        from: IpAddr,
    ) -> ApiResult<&Operator> {
        const PURPOSE: &str = "by Basic authentication";
        let operator = self.authenticate(name, password, from, PURPOSE).await?;
        let now = clock::monotonic();
        let mut recorded = lock(&self.authenticator.basic_sign_ins);
        recorded.retain(|_, at| now < *at + self.settings.session_timeout);
        let operator_name = Some(operator.name.clone());
        recorded
            .entry(LockoutKey { operator: operator_name.clone(), address: from })
            .or_insert_with(|| {
                self.authenticator.log.add(SignInKind::SignIn, operator_name, from, PURPOSE);
                now
            });
        Ok(operator)
    }

    pub(super) fn unauthorized(&self, reason: &str) -> ApiError {
        let nobody = "this gateway has no operators; add [operator.NAME] to its config";
        let reason = if self.settings.operators.is_empty() { nobody } else { reason };
        ApiError::new(StatusCode::UNAUTHORIZED, reason.into())
    }

    fn check_lockout(&self, who: &LockoutKey) -> ApiResult<()> {
        if lock(&self.authenticator.lockout).is_locked(who, clock::monotonic()) {
            let reason = "too many wrong passwords for this name; wait a minute";
            return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, reason.into()));
        }
        Ok(())
    }

    async fn is_correct(
        &self,
        operator: &Operator,
        offered: &str,
        who: &LockoutKey,
    ) -> ApiResult<bool> {
        let Password::Hashed(hash) = &operator.password else {
            return Ok(operator.password.matches(offered));
        };
        let digest: [u8; 32] = Sha256::digest([hash.expose(), offered].concat()).into();
        let verified = || lock(&self.authenticator.verified).get(&operator.name).copied();
        if let Some(known) = verified() {
            return Ok(known.ct_eq(&digest).into());
        }
        let guard = self.authenticator.hashing.clone().lock_owned().await;
        self.check_lockout(who)?;
        if let Some(known) = verified() {
            return Ok(known.ct_eq(&digest).into());
        }
        // The guard moves into the task, because the task runs on even if the client disconnects.
        let password = operator.password.clone();
        let offered = offered.to_owned();
        let checked = tokio::task::spawn_blocking(move || (password.matches(&offered), guard));
        let (is_correct, _guard) = checked.await.map_err(unavailable)?;
        if is_correct {
            lock(&self.authenticator.verified).insert(operator.name.clone(), digest);
        }
        Ok(is_correct)
    }

    /// The name includes the port, because a browser shares cookies among all of a host's ports.
    fn cookie_name(&self) -> String {
        format!("peroxd_{}", self.settings.listen.port())
    }

    fn token<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        let all = headers.get(COOKIE)?.to_str().ok()?;
        let start = self.cookie_name() + "=";
        all.split(';').find_map(|cookie| cookie.trim().strip_prefix(&start))
    }

    pub(super) fn session_operator(
        &self,
        headers: &HeaderMap,
        is_activity: bool,
    ) -> Option<&Operator> {
        self.operator(&lock(&self.authenticator.sessions).find(
            self.token(headers)?,
            is_activity,
            clock::monotonic(),
        )?)
    }

    fn cookie(&self, token: &str) -> String {
        let secure = if self.settings.identity.is_some() { "; Secure" } else { "" };
        format!("{}={token}; Path=/; HttpOnly; SameSite=Strict{secure}", self.cookie_name())
    }

    fn close_session(&self, headers: &HeaderMap, reason: &str) {
        if let Some(session) =
            self.token(headers).and_then(|it| lock(&self.authenticator.sessions).close(it))
        {
            self.authenticator.note_sign_out(session, reason);
        }
    }
}

pub fn describe(Operator { name, full_name, role, .. }: &Operator) -> Value {
    json!({"name": name, "full_name": full_name, "role": role, "read_only": *role == Role::Viewer})
}

#[derive(Deserialize)]
pub struct Credential {
    name: String,
    password: String,
}

pub async fn open(
    State(app): App,
    Extension(client): Extension<RemoteClient>,
    headers: HeaderMap,
    body: Result<Json<Credential>, JsonRejection>,
) -> ApiResult<impl IntoResponse> {
    let Json(Credential { name, password }) = body?;
    let operator = app.authenticate(&name, &password, client.address, "on the page").await?;
    app.close_session(&headers, "by a new sign-in in that browser");
    let Authenticator { sessions, log, .. } = &app.authenticator;
    if let Some(oldest) = lock(sessions).make_room(&operator.name) {
        app.authenticator.note_sign_out(oldest, "the operator had too many sessions");
    }
    let token = lock(sessions).open(&operator.name, client.address, clock::monotonic());
    let cookie = app.cookie(&token.ok_or(unavailable("the system has no random numbers"))?);
    log.add(SignInKind::SignIn, Some(operator.name.clone()), client.address, "on the page");
    Ok(([(SET_COOKIE, cookie)], Json(describe(operator))))
}

pub async fn close(State(app): App, headers: HeaderMap) -> impl IntoResponse {
    app.close_session(&headers, "on the page");
    ([(SET_COOKIE, app.cookie("") + "; Max-Age=0")], Json(json!({})))
}
