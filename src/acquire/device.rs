//! The settings that a device has under any protocol.

use std::time::Duration;

use super::Point;
use crate::model::Name;

#[derive(Debug, Clone, PartialEq)]
pub struct DeviceSettings {
    pub name: Name,
    pub interval: Duration,
    pub points: Vec<Point>,
}
