//! The page, its API and the metrics.

mod access;
mod api;
mod metrics;
mod refusal;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::DefaultBodyLimit;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};
use axum::{Extension, Router, middleware};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::control::Control;
use crate::model::{Name, Secret};

const MOST_CONNECTIONS: usize = 64;
const LARGEST_REQUEST: usize = 16 << 10;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// Frees the place of a client that has stopped reading.
const LONGEST_CONNECTION: Duration = Duration::from_secs(300);
/// The store is read on threads that share the gateway's few cores with the polling.
const MOST_QUERIES: usize = 2;

macro_rules! scripts {
    ($($name:literal),+) => { &[$((concat!("/", $name, ".js"), include_str!(concat!("page/", $name, ".js")))),+] };
}

/// The page's modules, by path.
const SCRIPTS: &[(&str, &str)] = scripts![
    "page", "alarms", "chamber", "cycles", "dialog", "dom", "format", "gateway", "health", "live"
];

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub listen: SocketAddr,
    pub anonymous_read: bool,
    /// The names that the page may be reached by. Any IP address also serves.
    pub hosts: Vec<String>,
    pub operators: Vec<Operator>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Operator {
    pub name: Name,
    pub password: Secret,
    pub read_only: bool,
}

struct Site {
    settings: Settings,
    control: Control,
    failures: access::Failures,
    queries: Arc<Semaphore>,
}

fn routes(site: Arc<Site>) -> Router {
    let asset = |kind: &'static str, text: &'static str| {
        get(move || async move { ([(CONTENT_TYPE, kind)], text) })
    };
    let scripts = SCRIPTS.iter().fold(Router::new(), |router, &(path, text)| {
        router.route(path, asset("text/javascript; charset=utf-8", text))
    });
    Router::new()
        .route("/api/state", get(api::state))
        .route("/api/channels", get(api::channels))
        .route("/api/alarms", get(api::alarms).post(api::act))
        .route("/api/health", get(api::health))
        .route("/api/history", get(api::history))
        .route("/api/cycles", get(api::cycles))
        .route("/api/notes", post(api::note))
        .route("/api/operator", get(api::operator))
        .route("/chart/trend", get(api::trend))
        .route("/chart/saturation", get(api::saturation))
        .route("/report/{id}", get(api::report))
        .route("/metrics", get(api::metrics))
        .layer(middleware::from_fn_with_state(site.clone(), access::authorize))
        // These hold no data, and the page must load before anyone can sign in.
        .route("/", asset("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page.css", asset("text/css; charset=utf-8", include_str!("page/page.css")))
        .merge(scripts)
        .route("/healthz", get(api::healthz))
        .layer(middleware::from_fn_with_state(site.clone(), access::guard))
        .layer(DefaultBodyLimit::max(LARGEST_REQUEST))
        .with_state(site)
}

pub async fn serve(settings: Settings, control: Control) {
    let address = settings.listen;
    let bind = || {
        std::net::TcpListener::bind(address).and_then(|listener| {
            listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener))
        })
    };
    let listener =
        crate::backoff::until_it_works(&format!("serve the page on {address}"), bind).await;
    tracing::info!("the page is at http://{}/", listener.local_addr().unwrap_or(address));
    let routes = routes(Arc::new(Site {
        settings,
        control,
        failures: access::Failures::default(),
        queries: Arc::new(Semaphore::new(MOST_QUERIES)),
    }));
    // Dropping the set ends every connection, so a reload really revokes a credential.
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MOST_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let service = TowerToHyperService::new(routes.clone().layer(Extension(peer.ip())));
        let connection = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(LARGEST_REQUEST)
            .serve_connection(TokioIo::new(stream), service);
        connections.spawn(tokio::time::timeout(LONGEST_CONNECTION, connection));
    }
}
