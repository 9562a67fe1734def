//! The equations behind the `peroxd` daemon, in [`core`].
//!
//! The daemon's own modules are private: its interface is its config, its commands and what it
//! publishes.

mod acquire;
mod cli;
mod clock;
mod config;
mod control;
pub mod core;
mod daemon;
mod demo_plant;
mod engine;
mod import;
mod judge;
mod model;
mod net;
mod output;
mod report;
#[cfg(test)]
mod simulation;
mod store;
#[cfg(test)]
mod testing;
mod text_file;
mod web;
mod worker;

use std::sync::{Mutex, MutexGuard, PoisonError};

#[doc(hidden)]
pub use cli::main;

/// A panic ends the process, so nobody ever meets a poisoned lock.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
