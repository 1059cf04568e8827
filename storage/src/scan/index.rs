//! The predicate index: from a code to the operations whose first predicate accepts it.
//!
//! The dissertation has a hash map for equalities, a tree for ranges and a trie for prefixes
//! (2.6.3). Over a sorted dictionary all three are ranges of small integers, so its simplest
//! structure, the jagged array, serves for all. The ends of the ranges cut the codes into *bands*,
//! within which all codes are accepted by the same operations. One table gives a code's band, and
//! another a band's operations. An index is built for one chunk and then dropped.

use crate::chunk::{CodeRange, Column, with_codes};
use crate::selection::{BLOCK_ROWS, Block, Selection};

use super::kernel::MAX_COMPARED_RANGES;

/// Few enough that every band has a 16-bit number.
pub(super) const MAX_INDEXED_OPERATIONS: usize =
    (u16::MAX as usize - 1) / (2 * MAX_COMPARED_RANGES);

/// The band of the codes that no operation accepts.
const NO_BAND: u16 = 0;

pub(super) struct PredicateIndex {
    band_of_code: Vec<u16>,
    /// Band `n` has `operations[starts[n]..starts[n + 1]]`.
    starts: Vec<u32>,
    operations: Vec<u16>,
}

impl PredicateIndex {
    /// Operations are numbered as they come.
    pub fn new<'a>(
        column: &Column,
        predicates: impl Iterator<Item = &'a [CodeRange]> + Clone,
    ) -> Self {
        let ends = |range: &CodeRange| [usize::from(range.first), usize::from(range.last) + 1];
        let mut cuts: Vec<usize> = predicates.clone().flatten().flat_map(ends).collect();
        cuts.sort_unstable();
        cuts.dedup();

        // Band `n` lies just before `cuts[n]`.
        let mut entries = Vec::new();
        for (operation, ranges) in predicates.enumerate() {
            for [from, to] in ranges.iter().map(ends) {
                let bands = cuts.partition_point(|cut| *cut <= from)
                    ..cuts.partition_point(|cut| *cut <= to);
                entries.extend(bands.map(|band| (band, operation as u16)));
            }
        }
        entries.sort_unstable();

        let mut band_of_code = vec![NO_BAND; column.code_count()];
        let mut starts = vec![0; cuts.len() + 1];
        let mut start = 0;
        for same_band in entries.chunk_by(|a, b| a.0 == b.0) {
            let band = same_band[0].0;
            band_of_code[cuts[band - 1]..cuts[band]].fill(band as u16);
            starts[band] = start;
            start += same_band.len() as u32;
            starts[band + 1] = start;
        }
        Self {
            band_of_code,
            starts,
            operations: entries.into_iter().map(|(_, operation)| operation).collect(),
        }
    }

    /// Adds each of the chunk's `rows` to the selection of every operation that accepts it.
    pub fn probe(&self, column: &Column, rows: usize, selections: &mut [Selection]) {
        with_codes!(column, |codes| self.probe_codes(&codes[..rows], selections));
    }

    fn probe_codes<T: Copy + Into<usize>>(&self, codes: &[T], selections: &mut [Selection]) {
        let band = |code: T| self.band_of_code[code.into()];
        for (index, block) in codes.chunks(BLOCK_ROWS).enumerate() {
            // Finding a block's hits first, with no branch, keeps the many misses cheap.
            let mask = block
                .iter()
                .rev()
                .fold(0, |mask, code| mask << 1 | u64::from(band(*code) != NO_BAND));
            for row in (Block { index, mask }).rows() {
                let band = usize::from(band(codes[row]));
                for operation in
                    &self.operations[self.starts[band] as usize..self.starts[band + 1] as usize]
                {
                    selections[usize::from(*operation)].push(row);
                }
            }
        }
    }
}
