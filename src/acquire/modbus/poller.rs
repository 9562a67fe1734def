//! One poll of one Modbus device.

use std::time::Duration;

use tokio::time::Instant;

use super::Modbus;
use super::plan::{self, Block};
use crate::acquire::{BusSettings, DeviceSettings, Failure, Point, Protocol, Span};
use crate::model::{ErrorKind, Fault, PointValue, Value};

/// A refusal may have been passing, so a plan that was split is tried whole again after this.
const REMERGE_AFTER: Duration = Duration::from_secs(300);

pub struct Poller {
    /// Each point's registers, then every status register.
    wanted: Vec<Span>,
    /// What the last poll got for each of those.
    words: Vec<Result<[u16; 4], Failure>>,
    blocks: Vec<Block>,
    split_at: Option<Instant>,
}

impl Poller {
    pub fn new(device: &DeviceSettings) -> Self {
        let mut statuses: Vec<Span> = device
            .points
            .iter()
            .flat_map(|point| &point.status)
            .map(|check| check.span())
            .collect();
        statuses.sort_unstable();
        statuses.dedup();
        let wanted: Vec<Span> = device
            .points
            .iter()
            .filter_map(Point::register)
            .map(|register| register.span)
            .chain(statuses)
            .collect();
        let mut blocks =
            plan::plan(&wanted, (0..wanted.len()).collect(), device.max_registers, device.max_gap);
        // Status first: a purge that ends between two requests then costs a good value, rather
        // than letting a frozen one through.
        blocks
            .sort_by_key(|block| block.members.iter().all(|&member| member < device.points.len()));
        Self {
            words: vec![Err(Failure::NoReply(ErrorKind::Timeout)); wanted.len()],
            wanted,
            blocks,
            split_at: None,
        }
    }

    /// Fails if the device stops answering. Registers that it refuses only fault their own points.
    pub async fn poll(
        &mut self,
        device: &DeviceSettings,
        modbus: &mut Modbus,
        errors: &mut Vec<ErrorKind>,
    ) -> Result<Vec<PointValue>, Failure> {
        if self.split_at.is_some_and(|split| split.elapsed() > REMERGE_AFTER) {
            *self = Self::new(device);
        }
        let mut index = 0;
        while let Some(block) = self.blocks.get(index) {
            let reply = modbus.read(device.unit_id, block.span).await;
            match &reply {
                Err(failure) if !failure.is_refusal() => return Err(failure.clone()),
                Err(failure) => {
                    errors.push(ErrorKind::Exception);
                    // A busy device has nothing against the request itself.
                    if let Some(halves) = plan::split(&self.wanted, block)
                        .filter(|_| *failure != Failure::Exception(0x06))
                    {
                        self.blocks.splice(index..=index, halves);
                        self.split_at.get_or_insert_with(Instant::now);
                        continue;
                    }
                }
                Ok(_) => {}
            }
            for &member in &block.members {
                let span = self.wanted[member];
                let (start, count) =
                    (usize::from(span.address - block.span.address), usize::from(span.count));
                self.words[member] = reply.as_ref().map_err(Failure::clone).map(|words| {
                    let mut own = [0; 4];
                    own[..count].copy_from_slice(&words[start..start + count]);
                    own
                });
            }
            index += 1;
        }
        Ok(device
            .points
            .iter()
            .enumerate()
            .map(|(index, point)| self.value(index, point, device.points.len()))
            .collect())
    }

    /// How long one poll keeps the bus busy, at the least.
    pub fn wire_time(&self, bus: &BusSettings) -> Duration {
        let (byte, pause) = (bus.endpoint.byte_time(), bus.request_gap);
        let gap = bus.endpoint.frame_gap();
        let exchange = |block: &Block| {
            let count = u32::from(block.span.count);
            let bytes =
                13 + if block.span.table.holds_bits() { count.div_ceil(8) } else { 2 * count };
            byte * if bus.protocol == Protocol::ModbusAscii { 2 * bytes + 2 } else { bytes }
                + gap
                + gap.max(pause)
        };
        self.blocks.iter().map(exchange).sum()
    }

    /// The words that the last poll read for a point.
    pub fn raw(&self, point: usize) -> Result<&[u16], &Failure> {
        self.words[point].as_ref().map(|words| &words[..self.wanted[point].count.into()])
    }

    fn value(&self, index: usize, point: &Point, first_status: usize) -> PointValue {
        let mut caveat = None;
        for check in &point.status {
            let at = self.wanted[first_status..].partition_point(|span| *span < check.span());
            match &self.words[first_status + at] {
                Ok(words) => {
                    caveat = caveat.max(check.judge(words[0], || Err(Fault::new("unread")))?)
                }
                Err(Failure::Exception(0x02)) if check.optional => {}
                Err(failure) => {
                    return Err(Fault::new(format!(
                        "status register {:#06X}: {failure}",
                        check.address
                    )));
                }
            }
        }
        let words = self.raw(index).map_err(|failure| Fault::new(failure.to_string()))?;
        let register = point.register().ok_or(Fault::new("the point has no address"))?;
        Ok(Value { caveat, ..point.decode(register, words)? })
    }
}
