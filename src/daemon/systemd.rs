//! Tells systemd when the daemon is ready, reloading or stopping, and feeds its watchdog.
//! Without systemd, none of this does anything.

use std::time::Duration;

use sd_notify::NotifyState;

pub struct Systemd {
    /// How often the watchdog is fed, if there is one.
    period: Option<Duration>,
    due: Duration,
}

/// If systemd cannot be told, it finds out by its own timeouts.
fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

impl Systemd {
    pub fn new() -> Self {
        Self { period: sd_notify::watchdog_enabled().map(|limit| limit / 3), due: Duration::ZERO }
    }

    pub fn ready(&self, status: &str) {
        notify(&[NotifyState::Ready, NotifyState::Status(status)]);
    }

    pub fn reloading(&self) {
        notify(
            &[NotifyState::Reloading]
                .into_iter()
                .chain(NotifyState::monotonic_usec_now())
                .collect::<Vec<_>>(),
        );
    }

    pub fn stopping(&self) {
        notify(&[NotifyState::Stopping]);
    }

    /// Called from the engine's own tick, so a stuck engine starves the watchdog.
    pub fn engine_is_alive(&mut self, now: Duration) {
        if let Some(period) = self.period.filter(|_| now >= self.due) {
            self.due = now + period;
            notify(&[NotifyState::Watchdog]);
        }
    }
}
