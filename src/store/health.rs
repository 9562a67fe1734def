//! What the store reports about itself: its three alarm conditions, and the figures for `status`.

use super::Store;
use crate::model::{Condition, GatewayFault, StoreHealth};

impl Store {
    /// Returns the store's own alarm conditions. A loss is present in one call only, while
    /// `StoreFault` is present for as long as the fault lasts.
    pub fn conditions(&self) -> [(GatewayFault, Condition); 3] {
        let mut state = self.state();
        let unreported_losses = std::mem::take(&mut state.unreported_losses);
        let loss = |fault| {
            (
                fault,
                unreported_losses
                    .iter()
                    .find(|(known, _)| *known == fault)
                    .map_or(Condition::Absent, |(_, message)| Condition::Present(message.clone())),
            )
        };
        let fault = (
            GatewayFault::StoreFault,
            state.problem().map_or(Condition::Absent, Condition::Present),
        );
        [fault, loss(GatewayFault::StoreFull), loss(GatewayFault::StoreDamaged)]
    }

    /// Estimates how many days of readings fit within the size cap.
    pub fn days_held(&self, readings_per_second: f64) -> Option<f64> {
        let state = self.state();
        state.limits.days_held(readings_per_second, state.bytes_per_reading)
    }

    pub fn health(&self) -> StoreHealth {
        let state = self.state();
        let heads = state.heads.unwrap_or_default();
        StoreHealth {
            bytes: state.bytes,
            days_held: None,
            retention_days: Some(state.limits.retention_days()),
            queued: state.uncommitted.readings,
            dropped: state.dropped,
            problem: state.problem(),
            events_head: heads.events,
            readings_head: heads.readings,
        }
    }
}
