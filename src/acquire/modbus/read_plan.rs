//! Groups the registers that a device's points need into as few requests as the device allows,
//! and splits a request that has failed.

use crate::acquire::Span;

/// The protocol's limits on one request.
const MAX_REGISTERS: u16 = 125;
const MAX_BITS: u16 = 2000;

/// One request, and which of the wanted spans it serves.
#[derive(Debug, Clone, PartialEq)]
pub struct ReadBlock {
    pub span: Span,
    pub members: Vec<usize>,
}

/// Plans the `members` of `wanted`. Each lands whole in exactly one block.
pub fn plan(
    wanted: &[Span],
    mut members: Vec<usize>,
    max_registers: u16,
    max_gap: u16,
) -> Vec<ReadBlock> {
    members.sort_by_key(|&member| wanted[member]);
    let mut blocks: Vec<ReadBlock> = Vec::new();
    for member in members {
        let span = wanted[member];
        let limit = if span.table.holds_bits() && max_registers >= MAX_REGISTERS {
            MAX_BITS
        } else {
            max_registers.min(MAX_REGISTERS)
        };
        let length =
            |block: &ReadBlock| span.end().max(block.span.end()) - u32::from(block.span.address);
        let joins = |block: &&mut ReadBlock| {
            block.span.table == span.table
                && u32::from(span.address) <= block.span.end() + u32::from(max_gap)
                && length(block) <= u32::from(limit.max(block.span.count))
        };
        match blocks.last_mut().filter(joins) {
            Some(block) => {
                block.span.count = length(block) as u16;
                block.members.push(member);
            }
            None => blocks.push(ReadBlock { span, members: vec![member] }),
        }
    }
    blocks
}

/// Halves a block that the device refused; `None` once there is nothing left to tell apart.
pub fn split(wanted: &[Span], block: &ReadBlock) -> Option<Vec<ReadBlock>> {
    if block.members.iter().all(|&member| wanted[member] == block.span) {
        return None;
    }
    let (first, second) = block.members.split_at(block.members.len() / 2);
    Some(
        [first, second]
            .iter()
            .flat_map(|half| plan(wanted, half.to_vec(), MAX_REGISTERS, 0))
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::acquire::DataTable;
    use crate::model::Keyword;

    fn any_span() -> impl Strategy<Value = Span> {
        (prop::sample::select(DataTable::ALL), prop_oneof![0..300u16, 65_300..=65_532u16], 1..=4u16)
            .prop_map(|(table, address, count)| Span { table, address, count })
    }

    fn assert_covers_each_once(wanted: &[Span], blocks: &[ReadBlock]) {
        let mut served: Vec<usize> =
            blocks.iter().flat_map(|block| block.members.clone()).collect();
        served.sort_unstable();
        assert_eq!(served, (0..wanted.len()).collect::<Vec<_>>());
        for ReadBlock { span, members } in blocks {
            assert!(span.count <= if span.table.holds_bits() { 2000 } else { 125 });
            for member in members.iter().map(|&member| wanted[member]) {
                assert!(
                    member.table == span.table
                        && member.address >= span.address
                        && member.end() <= span.end()
                );
            }
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn every_point_is_read_whole_and_exactly_once(
            wanted in prop::collection::vec(any_span(), 0..300), max_registers in 1..=125u16, max_gap in 0..20u16,
        ) {
            let mut pending = plan(&wanted, (0..wanted.len()).collect(), max_registers, max_gap);
            assert_covers_each_once(&wanted, &pending);
            prop_assert!(pending.iter().all(|block| block.span.table.holds_bits() || block.span.count <= max_registers.max(4)));

            // A device that refuses everything splits the plan as far as it goes.
            let mut finest = Vec::new();
            while let Some(block) = pending.pop() {
                match split(&wanted, &block) {
                    Some(halves) => pending.extend(halves),
                    None => finest.push(block),
                }
            }
            assert_covers_each_once(&wanted, &finest);
        }
    }
}
