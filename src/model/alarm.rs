//! An alarm's published status, the changes that it can go through, and the operators' commands.
//!
//! This file also puts a status into words, and lists the gateway's own alarms. The logic that
//! raises and clears alarms is in `engine/alarm/`.

use serde::{Deserialize, Serialize};

use super::{Field, Keyword, Name, WallTime, keywords};
use crate::core::brief;

keywords! {
    Severity {
        Info = "info",
        Warning = "warning",
        Critical = "critical",
    }
}

keywords! {
    /// After ISA-18.2.
    AlarmState {
        Normal = "normal",
        Unacknowledged = "unacknowledged",
        Acknowledged = "acknowledged",
        /// Back to normal before anyone acknowledged it.
        Returned = "returned",
        /// Back to normal, but held active until it is reset.
        Latched = "latched",
        Shelved = "shelved",
        OutOfService = "out_of_service",
    }
}

impl AlarmState {
    pub fn is_put_aside(self) -> bool {
        matches!(self, Self::Shelved | Self::OutOfService)
    }
}

/// The payload of an alarm's retained topic.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AlarmStatus {
    pub channel: Name,
    pub rule: Name,
    pub severity: Severity,
    /// Shelving and suppression never hide this.
    pub active: bool,
    pub acknowledged: bool,
    pub state: AlarmState,
    /// A worse alarm on the same channel has the operator's attention, or a recipe intends this.
    pub suppressed: bool,
    /// The value at the last raise or clear.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shelved_until: Option<WallTime>,
    /// The field or extra point that it watches. A normal alarm has no quantity, place or advice.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quantity: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<Name>,
    /// The surface that was coldest, if the air was not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub place: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
}

impl AlarmStatus {
    /// The message, or else the value against the limit.
    pub fn detail(&self) -> String {
        match (&self.message, self.value, self.limit) {
            (Some(message), ..) => message.clone(),
            (None, Some(value), Some(limit)) => {
                let unit = self.spaced_unit();
                format!("{value:.2}{unit} (limit {limit}{unit})")
            }
            _ => String::new(),
        }
    }

    fn spaced_unit(&self) -> String {
        self.unit.as_ref().map(|unit| format!(" {unit}")).unwrap_or_default()
    }

    /// Says what is wrong, as a sentence for an operator.
    pub fn words(&self) -> String {
        let place = self.place.as_deref().unwrap_or("the air");
        let unit = self.spaced_unit();
        let field = self.quantity.as_deref().and_then(Field::from_name);
        let has_cause = self.active && self.state != AlarmState::Latched;
        let sentence = match (&self.message, self.value.zip(self.limit), field) {
            _ if self.state == AlarmState::Returned => "it came and went unacknowledged".into(),
            (Some(message), ..) if has_cause => message.clone(),
            (Some(message), ..) => format!("its cause has gone: {message}"),
            _ if self.state == AlarmState::Latched => "its cause has gone; reset it".into(),
            _ if !has_cause => return String::new(),
            (None, Some((seconds, _)), Some(Field::TimeToSaturation)) => match seconds {
                ..1.0 => format!("{place} is at saturation"),
                ..120.0 => format!("{place} saturates in about {seconds:.0} s"),
                _ => format!("{place} saturates in about {:.0} min", seconds / 60.0),
            },
            (None, Some((rs, limit)), Some(Field::ColdestRs)) => {
                let state = if rs >= 100.0 { "saturated, at" } else { "at" };
                format!("{place} is {state} {rs:.1}{unit}; the limit is {limit}{unit}")
            }
            (None, Some((value, limit)), _) => {
                let name = self.quantity.as_deref().unwrap_or("the value");
                let name = field.map_or(name, |it| it.label());
                let value = brief(value.into());
                format!("{name}: {value}{unit}; the limit is {limit}{unit}")
            }
            (None, None, _) => return String::new(),
        };
        // A message may start with a name from the config, which must stay as it is.
        let kept = if has_cause && self.message.is_some() { 0 } else { 1 };
        let (first, rest) = sentence.split_at_checked(kept).unwrap_or(("", &sentence));
        format!("{}{}.", first.to_uppercase(), rest.trim_end_matches('.'))
    }
}

keywords! {
    /// What happened to an alarm.
    Change {
        Raised = "raised",
        Cleared = "cleared",
        Acknowledged = "acknowledged",
        Shelved = "shelved",
        Unshelved = "unshelved",
        Disabled = "disabled",
        Enabled = "enabled",
        Reset = "reset",
        Suppressed = "suppressed",
        Unsuppressed = "unsuppressed",
        /// Its rule or channel left the config.
        Removed = "removed",
    }
}

keywords! {
    Action {
        Ack = "ack",
        Shelve = "shelve",
        Unshelve = "unshelve",
        Reset = "reset",
        /// Take out of service.
        Disable = "disable",
        Enable = "enable",
    }
}

/// An operator's request, as the page, the control socket and MQTT carry it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AlarmCommand {
    pub action: Action,
    /// With neither channel nor rule, `ack` and `reset` go to every alarm that awaits them.
    pub channel: Option<String>,
    pub rule: Option<String>,
    /// Who asks. Where there is a credential, its name replaces this.
    pub operator: Option<String>,
    pub comment: Option<String>,
    /// How long to shelve, such as `30min`.
    pub duration: Option<String>,
}

keywords! {
    /// The gateway's own alarms. The Modbus server gives each the bit of its position, so add new
    /// ones only at the end.
    GatewayFault {
        StoreFault = "store_fault",
        StoreFull = "store_full",
        StoreDamaged = "store_damaged",
        MqttRefused = "mqtt_refused",
        InfluxRefused = "influxdb_refused",
        InfluxRejected = "influxdb_rejected",
        ClockUnset = "clock_unset",
        MqttLimited = "mqtt_limited",
        MqttUnreachable = "mqtt_unreachable",
        InfluxUnreachable = "influxdb_unreachable",
        ModbusServerFault = "modbus_server_fault",
        SparkplugFault = "sparkplug_fault",
        Overloaded = "overloaded",
        WebFault = "web_fault",
        ConfigUnexplained = "config_unexplained",
        ReportDirFault = "report_dir_fault",
    }
}

/// What is known about the cause of an alarm that has no limit, such as a `GatewayFault`. `Present`
/// carries the alarm's message.
#[derive(Debug, Clone, PartialEq, Default)]
pub enum Condition {
    #[default]
    Unknown,
    Absent,
    Present(String),
}

impl Condition {
    /// Joins what is known of two causes of one alarm.
    pub fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Present(one), Self::Present(other)) if !one.contains(&other) => {
                Self::Present(format!("{one}; {other}"))
            }
            (present @ Self::Present(_), _) | (_, present @ Self::Present(_)) => present,
            (Self::Absent, Self::Absent) => Self::Absent,
            _ => Self::Unknown,
        }
    }

    pub fn cause(self) -> Option<String> {
        if let Self::Present(cause) = self { Some(cause) } else { None }
    }
}
