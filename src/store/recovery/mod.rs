//! Finds damage, and recovers from it.

pub mod backup;
pub mod checkpoint;
pub mod reserve;
pub mod startup;
pub mod verify;
