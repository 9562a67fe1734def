//! Runs the web server on a thread of its own, at a low priority.
//!
//! A request can take long: a TLS handshake, a large list to write out, a slow client to copy it to. The
//! thread that polls and raises alarms must never wait for any of that.

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::{Semaphore, oneshot};

use super::sign_in::Authenticator;
use super::{AppState, MAX_QUERIES, Settings, TlsIdentity, routes, server};
use crate::control::Control;
use crate::model::Condition;
use crate::net::backoff::until_it_works;
use crate::{lock, worker};

/// The queries, and one check of a password.
const MAX_BLOCKING_THREADS: usize = MAX_QUERIES + 2;

/// Dropping this stops the server, and closes its connections and its sessions.
pub struct WebServer {
    _stop: oneshot::Sender<()>,
    thread: Option<JoinHandle<()>>,
    condition: Arc<Mutex<Condition>>,
}

impl WebServer {
    /// The server that this one replaces is stopped first, since it may hold the same port.
    pub fn start(settings: Settings, control: Control, replaced: Option<Self>) -> Self {
        let earlier = replaced.and_then(|replaced| replaced.thread);
        let (stop, stopped) = oneshot::channel();
        let condition = Arc::new(Mutex::default());
        let own = condition.clone();
        let work = move || {
            worker::lower_priority();
            drop(earlier.map(JoinHandle::join));
            if let Err(problem) = run(settings, control, stopped, &own) {
                tracing::error!("cannot serve the page: {problem}");
                *lock(&own) = Condition::Present(format!("cannot serve the page: {problem}"));
            }
        };
        let thread = std::thread::Builder::new().name("web".into()).spawn(work);
        let thread = thread.map_err(|error| {
            *lock(&condition) = Condition::Present(format!("cannot serve the page: {error}"))
        });
        Self { _stop: stop, thread: thread.ok(), condition }
    }

    /// The cause of `web_fault`.
    pub fn condition(&self) -> Condition {
        lock(&self.condition).clone()
    }
}

fn run(
    settings: Settings,
    control: Control,
    stopped: oneshot::Receiver<()>,
    condition: &Mutex<Condition>,
) -> Result<(), String> {
    let acceptor = settings.identity.as_ref().map(TlsIdentity::acceptor).transpose()?;
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().max_blocking_threads(MAX_BLOCKING_THREADS).build();
    let runtime = runtime.map_err(|error| error.to_string())?;
    let Settings { listen, is_wanted, .. } = settings;
    let authenticator = Authenticator::new(&settings, control.store.clone());
    let app = Arc::new(AppState {
        settings,
        control,
        authenticator,
        queries: Arc::new(Semaphore::new(MAX_QUERIES)),
    });
    let what = format!("serve the page on {listen}");
    let bind = || {
        let bound = server::bind(listen);
        *lock(condition) = match &bound {
            Err(error) if is_wanted => Condition::Present(format!("cannot {what}: {error}")),
            _ => Condition::Absent,
        };
        bound
    };
    let serve = async {
        server::serve(until_it_works(&what, bind).await, acceptor, routes(app.clone())).await
    };
    let tick = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            app.authenticator.tick();
        }
    };
    runtime.block_on(async {
        tokio::select! {
            () = serve => {}
            () = tick => {}
            _ = stopped => {}
        }
    });
    // A query that hangs must not keep the port.
    runtime.shutdown_background();
    app.authenticator.close_all("the page's settings have changed");
    Ok(())
}
