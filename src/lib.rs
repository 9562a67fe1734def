//! The equations behind the `peroxd` daemon, in [`core`].
//!
//! The daemon's own modules are private: its interface is its config, its commands and what it
//! publishes.

mod acquire;
mod backoff;
mod cli;
mod clock;
mod config;
mod control;
pub mod core;
mod daemon;
mod encoding;
mod engine;
mod export;
mod logger;
mod modbus_gate;
mod model;
mod net;
mod plc;
mod publish;
mod report;
mod sim;
#[cfg(test)]
mod simulation;
mod spreadsheet;
mod store;
mod survey;
#[cfg(test)]
mod testing;
mod trial;
mod usage;
mod web;
mod worker;

use std::sync::{Mutex, MutexGuard, PoisonError};

#[doc(hidden)]
pub use cli::main;

/// A panic ends the process, so nobody ever meets a poisoned lock.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
