//! How records are laid out in the SQLite file.

pub mod attachment;
pub mod batch;
pub mod chain;
pub mod checksum;
pub mod compression;
pub mod config_record;
pub mod ledger;
pub mod pack;
pub mod part;
pub mod predictor;
pub mod saved_state;
pub mod schema;
pub mod segment;
pub mod summary;
