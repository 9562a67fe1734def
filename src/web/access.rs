//! Who may read and who may act, and the defences against other sites' pages.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::header::{self, HeaderName, HeaderValue};
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;

use super::refusal::Refusal;
use super::{Operator, Site};
use crate::{clock, lock};

pub const READ_TIMEOUT: Duration = Duration::from_secs(60);
const ACTION_TIMEOUT: Duration = Duration::from_secs(10);
const MOST_FAILURES_A_MINUTE: u32 = 10;
const MOST_ADDRESSES: usize = 1000;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src blob: data:; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Wrong passwords in the present minute, by address.
#[derive(Default)]
pub struct Failures(Mutex<(u64, HashMap<IpAddr, u32>)>);

impl Failures {
    /// Adds `more`, and says whether the address has had too many.
    fn add(&self, peer: IpAddr, more: u32) -> bool {
        let (minute, counts) = &mut *lock(&self.0);
        let now = clock::monotonic().as_secs() / 60;
        if std::mem::replace(minute, now) != now {
            counts.clear();
        }
        let full = counts.len() >= MOST_ADDRESSES && !counts.contains_key(&peer);
        if more > 0 && !full {
            *counts.entry(peer).or_default() += more;
        }
        full || counts.get(&peer).is_some_and(|&count| count >= MOST_FAILURES_A_MINUTE)
    }
}

fn text(request: &Request, name: impl header::AsHeaderName) -> Option<&str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Applies to every request.
pub async fn guard(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    let limit = if request.method() == Method::POST { ACTION_TIMEOUT } else { READ_TIMEOUT };
    let mut response = match check_origin(&site, &request) {
        Err(refusal) => refusal.into_response(),
        Ok(()) => tokio::time::timeout(limit, next.run(request)).await.unwrap_or_else(|_| {
            Refusal(StatusCode::REQUEST_TIMEOUT, "the request took too long".into()).into_response()
        }),
    };
    let headers: [(HeaderName, &str); 4] = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "same-origin"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn check_origin(site: &Site, request: &Request) -> Result<(), Refusal> {
    let forbid = |reason: &str| Err(Refusal(StatusCode::FORBIDDEN, reason.into()));
    // A rebinding page can only come under a name of its own, never under a bare address.
    let host = text(request, header::HOST).unwrap_or_default();
    let known = host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || site.settings.hosts.iter().any(|known| known.eq_ignore_ascii_case(name))
    });
    if !known {
        return forbid(
            "this gateway is not known by that host name; add it to `hosts` under [web]",
        );
    }
    if matches!(*request.method(), Method::GET | Method::HEAD) {
        return Ok(());
    }
    let foreign = text(request, header::ORIGIN)
        .is_some_and(|origin| origin.split_once("://").is_none_or(|split| split.1 != host))
        || text(request, "sec-fetch-site").is_some_and(|site| site != "same-origin");
    if foreign { forbid("a request from another site may change nothing") } else { Ok(()) }
}

/// Applies to everything that holds data. It passes on the [`Operator`], if one has signed in.
pub async fn authorize(
    State(site): State<Arc<Site>>,
    mut request: Request,
    next: Next,
) -> Response {
    let peer = request.extensions().get::<IpAddr>().copied().unwrap_or([0; 4].into());
    let offered = text(&request, header::AUTHORIZATION);
    if offered.is_some() && site.failures.add(peer, 0) {
        return Refusal(
            StatusCode::TOO_MANY_REQUESTS,
            "too many wrong passwords; wait a minute".into(),
        )
        .into_response();
    }
    let operator = offered.and_then(|header| identify(&site.settings.operators, header));
    let open_to_all = site.settings.anonymous_read
        && request.method() != Method::POST
        && request.uri().path() != "/api/operator";
    if let Some(operator) = operator {
        request.extensions_mut().insert(operator.clone());
    } else if offered.is_some() || !open_to_all {
        site.failures.add(peer, offered.is_some().into());
        let reason = match (site.settings.operators.is_empty(), offered) {
            (true, _) => "this gateway has no operators; add [operator.NAME] to its config",
            (false, Some(_)) => "wrong name or password",
            (false, None) => "sign in as an operator",
        };
        let mut response = Refusal(StatusCode::UNAUTHORIZED, reason.into()).into_response();
        // The page has a dialog of its own, and asks not to get the browser's.
        if !request.headers().contains_key("x-peroxd-page") {
            response.headers_mut().insert(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static("Basic realm=\"peroxd\", charset=\"UTF-8\""),
            );
        }
        return response;
    }
    next.run(request).await
}

fn identify<'a>(operators: &'a [Operator], header: &str) -> Option<&'a Operator> {
    let (_, encoded) =
        header.split_once(' ').filter(|split| split.0.eq_ignore_ascii_case("basic"))?;
    let decoded =
        String::from_utf8(base64::engine::general_purpose::STANDARD.decode(encoded.trim()).ok()?)
            .ok()?;
    let (name, password) = decoded.split_once(':')?;
    operators
        .iter()
        .find(|operator| *operator.name == *name)
        .filter(|operator| operator.password.matches(password))
}
