//! The data types that the rest of peroxd shares. They do no I/O and read no clock.
//!
//! - `sample.rs` is what one poll of a device gives, and `reading.rs` is what a channel makes of
//!   it.
//! - `probe/` is the instrument behind a device.
//! - `field.rs` lists the values that a reading can have.
//! - `alarm.rs` has the alarm states and commands.
//! - `recipe.rs` is what a cycle must meet, and `cycle.rs` is its record. `note.rs` and
//!   `signature.rs` are what people add to that.
//! - `event.rs` has the entries of the audit trail, and `event_summary.rs` puts them into words.
//!   `operation.rs` says who acted, and `chain.rs` names positions in the hash chains.
//! - `status.rs` is the live state of the daemon.
//! - `time.rs` has times, durations and the stale timeout. `zone.rs` is the site's time zone.
//! - `secret.rs` hides passwords, and `usage_error.rs` is the error for wrong arguments.

mod alarm;
mod chain;
mod cycle;
mod cycle_filter;
mod event;
mod event_summary;
mod field;
mod issued_report;
mod key_change;
mod note;
mod operation;
mod probe;
mod reading;
mod recipe;
mod record_counts;
mod sample;
mod secret;
mod sign_in;
mod signature;
mod status;
mod time;
pub mod usage_error;
mod zone;

pub use alarm::{
    Action, AlarmCommand, AlarmState, AlarmStatus, Change, Condition, GatewayFault, Severity,
};
pub use chain::{Anchors, ChainLink, Hole, ReadingNumbers};
pub use cycle::{
    ChannelFigures, Cycle, CycleAlarm, Extremes, Figures, Gap, LimitCheck, LimitProgress, Phase,
    ProgressState, TimeAbove, Verdict,
};
pub use cycle_filter::CycleFilter;
pub use event::{Checkpoint, ConfigFile, ConfigOnRecord, Event, EventKind, Renumbering};
pub use field::{Field, FieldSet, Values};
pub use issued_report::{IssuedReport, ReportFormat, ReportSubject};
pub use key_change::KeyChange;
pub use note::{Note, NoteCommand, is_same_lot, lots_of};
pub use operation::Operation;
pub use probe::{
    Calibration, Correction, CycleCorrection, CycleProbe, Day, DeviceRecord, Finding, Installation,
    OwnedCorrection, ProbeAnswers, ProbeCommand, ProbeHistory, ProbeInfo, ProbeListing,
    ProbeRecord, Validity, check_serial_number, is_same_probe,
};
pub use reading::{Quality, Reading};
pub use recipe::{Condensation, LimitKind, Measurand, Recipe, RecipeLimit};
pub use record_counts::RecordCounts;
pub use sample::{BusMessage, Caveat, Fault, FaultKind, PointValue, Sample, Value};
pub use secret::Secret;
pub use sign_in::SignInDetail;
pub use signature::{AuditSignature, Meaning, Signature};
pub use status::{
    ChamberStatus, ChannelStatus, DeviceHealth, ErrorKind, Health, LastCycle, OutputHealth,
    ServiceHealth, Snapshot, StoreHealth, exact_json,
};
pub use time::{
    MAX_STEP_BACK, MIN_SPACING, Stamp, Timed, WallTime, as_gap, format_duration, parse_duration,
    spell_duration, stale_timeout,
};
pub use zone::Zone;

/// The name of a bus, device, point, channel or rule. Cloning one allocates nothing.
pub type Name = std::sync::Arc<str>;

/// The channel that carries the gateway's own alarms.
pub const GATEWAY_CHANNEL: &str = "gateway";

/// Whether the text may be a name. Names go into topics, tags and URLs unescaped, so only safe
/// characters are allowed.
pub fn is_valid_name(text: &str) -> bool {
    text.len() <= 64
        && text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-')
}

/// Declares an enum whose variants each have one public spelling, in configs, JSON and text.
macro_rules! keywords {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name {
            $($(#[$doc])* #[serde(rename = $text)] $variant,)+
        }

        impl $crate::model::Keyword for $name {
            const ALL: &'static [Self] = &[$(Self::$variant,)+];

            fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad($crate::model::Keyword::name(*self))
            }
        }
    };
}
pub(crate) use keywords;

/// An enum declared with [`keywords`].
pub trait Keyword: Copy + 'static {
    const ALL: &'static [Self];

    fn name(self) -> &'static str;

    fn from_name(text: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|keyword| keyword.name() == text)
    }
}

fn is_false(flag: &bool) -> bool {
    !flag
}

fn is_zero<T: Default + PartialEq>(count: &T) -> bool {
    *count == T::default()
}
