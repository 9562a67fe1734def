//! Finds damage to the store, and recovers from damage, crashes and full disks.
//!
//! | File | What |
//! |---|---|
//! | `verify.rs` | checking both hash chains, for `peroxd verify` and at each start |
//! | `backup.rs` | making a verified copy, for `peroxd backup` |
//! | `restore.rs` | putting a backup into use |
//! | `startup.rs` | reading the ledger and the saved state at the start, and repairing them |
//! | `checkpoint.rs` | working out alarm states and the last cycle's id from the events |
//! | `reserve.rs` | the small file that notices a rolled-back store, and holds events during a disk fault |
//!
//! Only the writer changes the store, so replacing a damaged file is in
//! `writer/replace_damaged.rs`.

pub mod backup;
pub mod checkpoint;
pub mod reserve;
pub mod restore;
pub mod startup;
pub mod verify;
