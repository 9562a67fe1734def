//! What a stand-in unit hands to the wire.

/// What a unit makes of a request.
pub struct UnitResponse {
    pub unit: usize,
    /// `None` is silence.
    pub reply: Option<Vec<u8>>,
    pub hangs_up: bool,
    /// For a Modbus unit to send instead, or first.
    pub exception: Option<Vec<u8>>,
}
