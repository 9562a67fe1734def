//! The response of a stand-in unit to one request, before `wire.rs` adds the faults of the wire.

/// What a unit does with a request.
pub struct UnitResponse {
    pub unit: usize,
    /// This is `None` if the unit stays silent.
    pub reply: Option<Vec<u8>>,
    pub hangs_up: bool,
    /// A Modbus exception for this request. A fault may send it in place of the reply, or before
    /// it.
    pub exception: Option<Vec<u8>>,
}
