//! The web server: the operators' page, its JSON API, and the Prometheus metrics. This file has the
//! settings and the table of routes.
//!
//! | File | What |
//! |---|---|
//! | `thread.rs` | the thread that all of this runs on |
//! | `server.rs`, `tls.rs` | accepting and limiting connections; HTTPS |
//! | `access.rs` | the checks on each request: its host, its origin and who sent it |
//! | `accounts.rs` | operators, roles and password hashes |
//! | `sign_in.rs`, `sessions.rs`, `lockout.rs` | checking passwords; the page's sessions; locks after wrong passwords |
//! | `sign_in_log.rs` | putting sign-ins on record |
//! | `live_api.rs` | routes for the present state, alarm actions, notes and signatures |
//! | `history_api.rs` | routes for stored readings and charts |
//! | `cycles_api.rs`, `reports_api.rs` | routes that find cycles; routes for reports and the audit trail |
//! | `journal_api.rs` | routes for stored events |
//! | `metrics.rs` | the text of `/metrics` |
//! | `time_range.rs`, `error.rs` | a query's range of time; error replies |
//! | `page/` | the page's HTML, CSS and JavaScript, which are built into the binary |

mod access;
mod accounts;
mod cycles_api;
mod error;
mod history_api;
mod journal_api;
mod live_api;
mod lockout;
mod metrics;
mod reports_api;
mod server;
mod sessions;
mod sign_in;
mod sign_in_log;
mod thread;
mod time_range;
mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};
use axum::{Router, middleware};
use tokio::sync::Semaphore;

pub use self::accounts::{MIN_PASSWORD_CHARS, Operator, Password, Role, hash_password};
pub use self::thread::WebServer;
pub use self::tls::TlsIdentity;
use crate::control::Control;
use crate::model::Zone;

/// The limit for a request's headers, and again for its body.
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// How many queries of the store may run at once. Their threads share the gateway's few cores with
/// the polling.
const MAX_QUERIES: usize = 2;

macro_rules! scripts {
    ($($name:literal),+) => { &[$((concat!("/", $name, ".js"), include_str!(concat!("page/", $name, ".js")))),+] };
}

/// The page's modules, by path.
const SCRIPTS: &[(&str, &str)] = scripts![
    "page",
    "alarms",
    "axes",
    "banner",
    "chamber",
    "cycle_charts",
    "cycles",
    "dialog",
    "dom",
    "drawing",
    "format",
    "gateway",
    "health",
    "journal",
    "lines",
    "live",
    "plot",
    "sound",
    "trend"
];

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub listen: SocketAddr,
    pub anonymous_read: bool,
    /// The names that the page may be reached by. Any IP address also serves.
    pub hosts: Vec<String>,
    pub operators: Vec<Operator>,
    pub session_timeout: Duration,
    pub idle_timeout: Option<Duration>,
    /// The config gives an address or an operator, so it is an alarm if the page cannot be served.
    pub is_wanted: bool,
    /// The certificate and key for HTTPS. Without them the server speaks plain HTTP.
    pub identity: Option<TlsIdentity>,
}

/// What all requests share.
struct AppState {
    settings: Settings,
    control: Control,
    authenticator: sign_in::Authenticator,
    queries: Arc<Semaphore>,
}

impl AppState {
    fn zone(&self) -> Zone {
        self.control.zone.borrow().clone()
    }
}

/// The extractor through which a handler gets the `AppState`.
type App = State<Arc<AppState>>;

fn routes(app: Arc<AppState>) -> Router {
    let asset = |kind: &'static str, text: &'static str| {
        get(move || async move { ([(CONTENT_TYPE, kind)], text) })
    };
    let scripts = SCRIPTS.iter().fold(Router::new(), |router, &(path, text)| {
        router.route(path, asset("text/javascript; charset=utf-8", text))
    });
    Router::new()
        .route("/api/history", get(history_api::history))
        .route("/api/cycles", get(cycles_api::cycles))
        .route("/api/cycles/{id}/history", get(cycles_api::cycle_history))
        .route("/api/events", get(journal_api::events))
        .route("/api/alarms/frequent", get(journal_api::frequent))
        .route("/chart/trend", get(history_api::trend))
        .route("/chart/saturation", get(history_api::saturation))
        .route("/report/{id}", get(reports_api::report))
        .route("/audit", get(reports_api::audit))
        .route("/audit.pdf", get(reports_api::audit))
        .route_layer(middleware::from_fn(access::limit_store_queries))
        .route("/api/state", get(live_api::state))
        .route("/api/channels", get(live_api::channels))
        .route("/api/alarms", get(live_api::alarms).post(live_api::act))
        .route("/api/health", get(live_api::health))
        .route("/api/notes", post(live_api::note))
        .route("/api/signatures", post(live_api::sign))
        .route("/api/audit/signatures", post(reports_api::sign_audit))
        .route("/api/operator", get(live_api::operator))
        .route("/metrics", get(live_api::metrics))
        .layer(middleware::from_fn_with_state(app.clone(), access::authorize))
        // These hold no data, and the page must load before anyone can sign in.
        .route("/", asset("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page.css", asset("text/css; charset=utf-8", include_str!("page/page.css")))
        .merge(scripts)
        .route("/api/session", post(sign_in::open).delete(sign_in::close))
        .route("/healthz", get(live_api::healthz))
        .layer(middleware::from_fn_with_state(app.clone(), access::guard))
        .layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .with_state(app)
}
