//! Checks passwords, and opens and closes sessions.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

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
use tokio::sync::Mutex as Turn;

use super::accounts::{Operator, Password, Role};
use super::error::{Answer, Refusal, unavailable};
use super::lockout::{Claimant, Lockout, MAX_FAILURES};
use super::server::Client;
use super::sessions::Sessions;
use super::{Shared, Site};
use crate::model::{EventKind, Name};
use crate::{clock, lock};

#[derive(Default)]
pub struct Door {
    lockout: Mutex<Lockout>,
    sessions: Mutex<Sessions>,
    /// Quick digests of passwords that have matched, since Basic sends one with every request.
    proven: Mutex<HashMap<Name, [u8; 32]>>,
    /// One hash at a time.
    hashing: Arc<Turn<()>>,
}

impl Site {
    fn operator(&self, name: &str) -> Option<&Operator> {
        self.settings.operators.iter().find(|operator| *operator.name == *name)
    }

    pub(super) async fn prove(
        &self,
        name: &str,
        password: &str,
        from: IpAddr,
    ) -> Answer<&Operator> {
        let operator = self.operator(name);
        let who =
            Claimant { operator: operator.map(|operator| operator.name.clone()), address: from };
        self.mind_lock(&who)?;
        if let Some(operator) = operator
            && self.is_right(operator, password, &who).await?
        {
            return Ok(operator);
        }
        if lock(&self.door.lockout).fail(who.clone(), clock::monotonic()) {
            let operator = who.operator;
            let address = from.to_string();
            let event = EventKind::SignInLocked { operator, address, failures: MAX_FAILURES };
            tracing::warn!("{}", event.summary());
            self.control.store.record(event);
        }
        Err(self.stranger("wrong name or password"))
    }

    pub(super) fn stranger(&self, reason: &str) -> Refusal {
        let nobody = "this gateway has no operators; add [operator.NAME] to its config";
        let reason = if self.settings.operators.is_empty() { nobody } else { reason };
        Refusal::new(StatusCode::UNAUTHORIZED, reason.into())
    }

    fn mind_lock(&self, who: &Claimant) -> Answer<()> {
        if lock(&self.door.lockout).is_locked(who, clock::monotonic()) {
            let reason = "too many wrong passwords for this name; wait a minute";
            return Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, reason.into()));
        }
        Ok(())
    }

    async fn is_right(&self, operator: &Operator, offered: &str, who: &Claimant) -> Answer<bool> {
        let Password::Hashed(hash) = &operator.password else {
            return Ok(operator.password.matches(offered));
        };
        let digest: [u8; 32] = Sha256::digest([hash.expose(), offered].concat()).into();
        let proven = || lock(&self.door.proven).get(&operator.name).copied();
        if let Some(known) = proven() {
            return Ok(known.ct_eq(&digest).into());
        }
        let turn = self.door.hashing.clone().lock_owned().await;
        self.mind_lock(who)?;
        if let Some(known) = proven() {
            return Ok(known.ct_eq(&digest).into());
        }
        // The turn goes with the work, which outlasts a client that has left.
        let password = operator.password.clone();
        let offered = offered.to_owned();
        let checked = tokio::task::spawn_blocking(move || (password.matches(&offered), turn));
        let (is_right, _turn) = checked.await.map_err(unavailable)?;
        if is_right {
            lock(&self.door.proven).insert(operator.name.clone(), digest);
        }
        Ok(is_right)
    }

    /// Cookies are shared among a host's ports.
    fn cookie_name(&self) -> String {
        format!("peroxd_{}", self.settings.listen.port())
    }

    fn token<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        let all = headers.get(COOKIE)?.to_str().ok()?;
        let start = self.cookie_name() + "=";
        all.split(';').find_map(|cookie| cookie.trim().strip_prefix(&start))
    }

    pub(super) fn in_session(&self, headers: &HeaderMap) -> Option<&Operator> {
        self.operator(&lock(&self.door.sessions).find(self.token(headers)?, clock::monotonic())?)
    }

    fn cookie(&self, token: &str) -> String {
        let secure = if self.settings.identity.is_some() { "; Secure" } else { "" };
        format!("{}={token}; Path=/; HttpOnly; SameSite=Strict{secure}", self.cookie_name())
    }

    fn close_session(&self, headers: &HeaderMap) {
        if let Some(token) = self.token(headers) {
            lock(&self.door.sessions).close(token);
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
    State(site): Shared,
    Extension(client): Extension<Client>,
    headers: HeaderMap,
    body: Result<Json<Credential>, JsonRejection>,
) -> Answer<impl IntoResponse> {
    let Json(Credential { name, password }) = body?;
    let operator = site.prove(&name, &password, client.address).await?;
    site.close_session(&headers);
    let length = site.settings.session_timeout;
    let token = lock(&site.door.sessions).open(&operator.name, clock::monotonic(), length);
    let cookie = site.cookie(&token.ok_or(unavailable("the system has no random numbers"))?);
    tracing::info!("{name} signed in from {}", client.address);
    Ok(([(SET_COOKIE, cookie)], Json(describe(operator))))
}

pub async fn close(State(site): Shared, headers: HeaderMap) -> impl IntoResponse {
    site.close_session(&headers);
    ([(SET_COOKIE, site.cookie("") + "; Max-Age=0")], Json(json!({})))
}
