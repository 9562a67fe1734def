//! The middleware that decides whether a request may go on.
//!
//! - `guard` refuses unknown host names, and changes that come from another site's page. It also
//!   limits a request's time, and adds the security headers.
//! - `authorize` finds out who sent the request, by Basic authentication or by the session's
//!   cookie.
//! - `limit_store_queries` limits how many queries one address can have waiting for the store.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::header::{self, HeaderName, HeaderValue};
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;

use super::error::{ApiError, ApiResult};
use super::server::RemoteClient;
use super::{AppState, Operator, Role};

pub const READ_TIMEOUT: Duration = Duration::from_secs(60);
const ACTION_TIMEOUT: Duration = Duration::from_secs(10);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src blob: data:; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The authenticated operator who sent a request.
#[derive(Clone)]
pub struct Caller {
    pub operator: Operator,
    /// The operator was identified by the page's cookie, and not by Basic authentication.
    pub is_in_session: bool,
}

impl Caller {
    pub fn require_role(&self, least: Role) -> ApiResult<()> {
        let reason = match self.operator.role {
            role if role >= least => return Ok(()),
            Role::Viewer => "may only read",
            _ => "is no reviewer, and may not sign",
        };
        Err(ApiError::new(StatusCode::FORBIDDEN, format!("{} {reason}", self.operator.name)))
    }
}

fn header_text(request: &Request, name: impl header::AsHeaderName) -> Option<&str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Applies to every request.
pub async fn guard(State(app): State<Arc<AppState>>, request: Request, next: Next) -> Response {
    let limit = if request.method() == Method::POST { ACTION_TIMEOUT } else { READ_TIMEOUT };
    let mut response = match check_origin(&app, &request) {
        Err(error) => error.into_response(),
        Ok(()) => tokio::time::timeout(limit, next.run(request)).await.unwrap_or_else(|_| {
            ApiError::new(StatusCode::REQUEST_TIMEOUT, "the request took too long".into())
                .into_response()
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

fn check_origin(app: &AppState, request: &Request) -> Result<(), ApiError> {
    let forbid = |reason: &str| Err(ApiError::new(StatusCode::FORBIDDEN, reason.into()));
    // This stops DNS rebinding. Such an attack needs a host name of its own, so a bare IP address
    // is safe.
    let host = header_text(request, header::HOST).unwrap_or_default();
    let known = host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || app.settings.hosts.iter().any(|known| known.eq_ignore_ascii_case(name))
    });
    if !known {
        return forbid(
            "this gateway is not known by that host name; add it to `hosts` under [web]",
        );
    }
    if matches!(*request.method(), Method::GET | Method::HEAD) {
        return Ok(());
    }
    let foreign = header_text(request, header::ORIGIN)
        .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, rest)| rest != host))
        || header_text(request, "sec-fetch-site").is_some_and(|value| value != "same-origin");
    if foreign { forbid("a request from another site may change nothing") } else { Ok(()) }
}

/// Applies to everything that holds data. It passes on the [`Caller`], if one has signed in.
pub async fn authorize(
    State(app): State<Arc<AppState>>,
    Extension(client): Extension<RemoteClient>,
    mut request: Request,
    next: Next,
) -> Response {
    let page = header_text(&request, "x-peroxd-page");
    // A page with a session ignores Basic authentication. The browser may remember a password from
    // opening a report, and signing out would not end that.
    let basic = header_text(&request, header::AUTHORIZATION).filter(|_| page != Some("session"));
    let is_page = page.is_some();
    let basic = basic.map(decode_basic);
    let is_in_session = basic.is_none();
    let is_open = app.settings.anonymous_read
        && request.method() != Method::POST
        && !matches!(request.uri().path(), "/api/operator" | "/audit" | "/audit.pdf");
    let found = match (basic, app.session_operator(request.headers(), is_activity(&request))) {
        (Some((name, password)), _) => {
            app.authenticate_basic(&name, &password, client.address).await.map(Some)
        }
        (None, None) if !is_open => Err(app.unauthorized("sign in as an operator")),
        (None, operator) => Ok(operator),
    };
    let mut response = match found {
        Ok(operator) => {
            if let Some(operator) = operator.cloned() {
                request.extensions_mut().insert(Caller { operator, is_in_session });
            }
            return next.run(request).await;
        }
        Err(error) => error.into_response(),
    };
    // The page has its own sign-in dialog. This header would make the browser show another.
    if response.status() == StatusCode::UNAUTHORIZED && !is_page {
        response.headers_mut().insert(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static("Basic realm=\"peroxd\", charset=\"UTF-8\""),
        );
    }
    response
}

/// Whether a person is behind this request. The page asks for the state by itself, so it says in a header
/// when someone has touched it.
fn is_activity(request: &Request) -> bool {
    let path = request.uri().path();
    let is_document = path.starts_with("/report/") || path.starts_with("/audit");
    request.method() != Method::GET
        || is_document
        || header_text(request, "x-peroxd-active").is_some()
}

/// Returns the name and the password in an `Authorization` header. Both are empty if it is not a
/// Basic credential.
fn decode_basic(header: &str) -> (String, String) {
    let parts = || {
        let (_, encoded) =
            header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
        let bytes = base64::engine::general_purpose::STANDARD.decode(encoded.trim()).ok()?;
        let (name, password) = std::str::from_utf8(&bytes).ok()?.split_once(':')?;
        Some((name.to_owned(), password.to_owned()))
    };
    parts().unwrap_or_default()
}

/// Applies to what reads the store, so that one address cannot fill the queue for it.
pub async fn limit_store_queries(
    Extension(client): Extension<RemoteClient>,
    request: Request,
    next: Next,
) -> Response {
    let _slot = client.query_slots.acquire().await;
    next.run(request).await
}
