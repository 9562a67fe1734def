//! The readings that wait for a commit, grouped into batches. Each reading is encoded as it
//! arrives, because that takes a third of the memory.

use super::format::batch::{self, BatchEncoder};
use crate::model::{Reading, WallTime};

#[derive(Debug, Clone)]
pub struct QueuedBatch {
    /// The time of its first reading.
    pub first: WallTime,
    pub count: usize,
    pub body: Vec<u8>,
    /// The time of its last reading that is not marked `time_suspect`.
    pub latest: Option<WallTime>,
}

/// The batch that is being filled.
#[derive(Debug, Clone)]
struct OpenBatch {
    encoder: BatchEncoder,
    first: WallTime,
    latest: Option<WallTime>,
}

#[derive(Debug, Clone, Default)]
pub struct ReadingQueue {
    batches: Vec<QueuedBatch>,
    open: Option<OpenBatch>,
    count: usize,
}

impl ReadingQueue {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn push(&mut self, reading: &Reading) {
        let open = self.open.get_or_insert_with(|| OpenBatch {
            encoder: BatchEncoder::default(),
            first: reading.time,
            latest: None,
        });
        if !open.encoder.push(reading) {
            self.seal();
            return self.push(reading);
        }
        if !reading.time_suspect {
            open.latest = Some(reading.time);
        }
        self.count += 1;
    }

    /// Finishes the open batch.
    fn seal(&mut self) {
        if let Some(OpenBatch { encoder, first, latest }) = self.open.take() {
            let (mut body, count) = encoder.finish();
            body.shrink_to_fit();
            self.batches.push(QueuedBatch { first, count, body, latest });
        }
    }

    /// Returns all the batches, and leaves the queue empty.
    pub fn take(&mut self) -> Vec<QueuedBatch> {
        self.seal();
        std::mem::take(self).batches
    }

    pub fn into_readings_of(mut self, channel: &str) -> Vec<Reading> {
        let decode = |it: QueuedBatch| batch::decode(&it.body, it.first, Some(channel));
        self.take().into_iter().flat_map(decode).flatten().map(|(_, reading)| reading).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::reading;

    #[test]
    fn it_parts_batches_by_count_and_by_time_and_loses_nothing() {
        let (mut queue, times) = (ReadingQueue::default(), (0..1500).chain([61_001, 5]));
        let mut all: Vec<_> = times.map(|time| reading("a", time, 1.0)).collect();
        all[1499].time_suspect = true;
        all.iter().for_each(|reading| queue.push(reading));
        assert!(queue.len() == 1502 && queue.clone().into_readings_of("a") == all);
        let outline = |it: QueuedBatch| (it.first.0, it.count, it.latest.unwrap().0);
        assert_eq!(
            queue.take().into_iter().map(outline).collect::<Vec<_>>(),
            [(0, 1000, 999), (1000, 500, 1498), (61_001, 1, 61_001), (5, 1, 5)]
        );
        assert_eq!(queue.len(), 0);
    }
}
