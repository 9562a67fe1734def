//! How records are laid out in the SQLite file.
//!
//! A store that a release wrote must open in every later release. So no serialized name, field
//! order, hash input or SQL name here may change. Postcard has no field names, and depends on the
//! order alone.
//!
//! Readings are first committed as batches. Later, a run of batches is replaced by a pack. A pack
//! has one segment and one summary for each channel, and both are rows of the table `parts`.
//!
//! | File | What |
//! |---|---|
//! | `schema.rs` | the tables, the migrations, and opening a connection |
//! | `chain.rs` | the rows of events and batches, and their hashes |
//! | `ledger.rs` | the row that holds the chains' heads; appending to the chains |
//! | `saved_state.rs` | the tables `state` and `ledger`, which are outside the chains |
//! | `cycle_index.rs` | the table that finds cycles, lots and reports |
//! | `batch.rs` | the encoding of a batch of readings |
//! | `pack.rs` | making a pack, and rebuilding its batches |
//! | `part.rs` | the table `parts`, and the tree of summaries in it |
//! | `segment.rs`, `predictor.rs` | the lossless compression of one channel's readings |
//! | `summary.rs` | the extremes and gaps of a run of readings, for charts |
//! | `archive.rs` | the copy of a cycle's readings that outlasts `retention` |
//! | `attachment.rs`, `config_record.rs` | large contents that events refer to; configs and their changes |
//! | `checksum.rs`, `compression.rs` | helpers for those |
//!
//! Three more stored forms are beside the code that uses them: `query/cycle_trace.rs`,
//! `recovery/reserve.rs` and `delivery_progress.rs`.

pub mod archive;
pub mod attachment;
pub mod batch;
pub mod chain;
pub mod checksum;
pub mod compression;
pub mod config_record;
pub mod cycle_index;
pub mod ledger;
pub mod pack;
pub mod part;
pub mod predictor;
pub mod saved_state;
pub mod schema;
pub mod segment;
pub mod summary;
