//! Everything that sends readings, alarms and events out of the gateway.
//!
//! Each output implements the traits in `interface`, and runs in a task of its own. There are five:
//! `mqtt` and `influx` deliver the whole record, through `delivery`. `sparkplug` and `plc` give only
//! live values. `report_dir` writes cycles' reports into a folder.
//! `mqtt_client` is the MQTT connection that `mqtt` and `sparkplug` both use.

mod delivery;
mod error_text;
pub mod influx;
mod interface;
pub mod mqtt;
mod mqtt_client;
pub mod plc;
pub mod report_dir;
mod saved_values;
pub mod sparkplug;
mod tls;

use delivery::Outbox;
use error_text::{quoted, with_causes};
pub use interface::{CheckInput, CheckResult, Output, OutputContext, OutputSettings};
pub use saved_values::SavedValues;
pub use tls::Tls;
