//! Keeps the rows that lie in some ranges of the ring, without computing the place of each.
//!
//! Ordered places ascend with the codes of their column, so a range of places is a range of codes.
//! Hashed places are computed once for a chunk, the first time that many are wanted, and their first
//! 16 bits are kept as one more column of codes. Either way the scan's kernels do the rest. A node
//! that is its cluster's only replica group never asks, and keeps nothing.

use std::ops::RangeInclusive;

use rangemap::RangeInclusiveSet;

use super::{HASHED_HALF, ORDERED_HALF, Placement, Ranges, covers, ordered_place};
use crate::chunk::{CodeRange, Codes, Column, Dictionary, Encoded, NULL_CODE, RowSource};
use crate::selection::{BLOCK_ROWS, Selection};
use crate::{Kernel, Schema, Type};

/// Up to this many rows are not worth hashing a whole chunk for.
const FEW_ROWS: usize = 16;

/// A *slice* is all hashed places that differ only in these last bits.
const SLICE_BITS: u32 = 47;
const WITHIN_SLICE: u64 = (1 << SLICE_BITS) - 1;

/// The slice of each row of a chunk. Code zero is a slice like any other here, not NULL.
pub(crate) struct HashedPlaces {
    slices: Column,
}

impl HashedPlaces {
    fn new(schema: &Schema, chunk: &Encoded) -> Self {
        let mut slices = vec![0; chunk.rows.next_multiple_of(BLOCK_ROWS)];
        let mut scratch = Vec::new();
        for (row, own) in slices[..chunk.rows].iter_mut().enumerate() {
            *own = slice(schema.place(|column| chunk.datum(column, row), &mut scratch));
        }
        let every_code = Dictionary::Offsets { base: 0, len: u16::MAX.into() };
        Self { slices: Column::new(Codes::Wide(slices.into()), every_code, chunk.rows) }
    }

    pub fn bytes(&self) -> usize {
        self.slices.bytes()
    }

    /// Drops the rows that are surely outside the ranges. Returns those of the rest that share
    /// their slice with the end of a range, and so may be outside too.
    fn narrow(&self, ranges: &Ranges, selection: &mut Selection) -> Selection {
        let (mut touched, mut cut) = (RangeInclusiveSet::new(), RangeInclusiveSet::new());
        for range in ranges.overlapping(HASHED_HALF) {
            let (first, last) = (*range.start(), *range.end().min(HASHED_HALF.end()));
            touched.insert(slice(first)..=slice(last));
            if first & WITHIN_SLICE != 0 {
                cut.insert(slice(first)..=slice(first));
            }
            if last & WITHIN_SLICE != WITHIN_SLICE {
                cut.insert(slice(last)..=slice(last));
            }
        }
        keep_codes(&self.slices, touched, selection);
        let mut doubtful = selection.clone();
        keep_codes(&self.slices, cut, &mut doubtful);
        doubtful
    }
}

impl Schema {
    /// Keeps the selected rows that lie in the ranges.
    pub(crate) fn keep_in(
        &self,
        ranges: &Ranges,
        source: &impl RowSource,
        selection: &mut Selection,
    ) {
        if selection.is_empty() || covers(ranges, &self.placement.span()) {
            return;
        }
        let mut scratch = Vec::new();
        let mut is_inside =
            |row| ranges.contains(&self.place(|column| source.datum(column, row), &mut scratch));
        match (source.encoded().filter(|_| selection.len() > FEW_ROWS), &self.placement) {
            (None, _) => selection.retain(is_inside),
            (Some(chunk), &Placement::Range(key)) => {
                let column = chunk.column(key);
                keep_codes(column, codes_in(ranges, column, self.column_type(key)), selection);
            }
            (Some(chunk), _) => {
                let places = chunk.places.get_or_init(|| HashedPlaces::new(self, chunk));
                let mut outside = places.narrow(ranges, selection);
                outside.retain(|row| !is_inside(row));
                selection.for_each_shared_block(&outside, |_, kept, outside| *kept &= !outside);
                selection.drop_empty_blocks();
            }
        }
    }
}

fn slice(place: u64) -> u16 {
    (place >> SLICE_BITS) as u16
}

/// The codes of the values whose ordered place is in the ranges.
fn codes_in(ranges: &Ranges, column: &Column, ty: Type) -> RangeInclusiveSet<u16> {
    let place = |code| ordered_place(column.dictionary.datum(code).key(ty), ty);
    // The first code but NULL's whose place is not too early, or the number of codes.
    let first_code = |is_early: &dyn Fn(u64) -> bool| {
        let (mut low, mut high) = (NULL_CODE + 1, column.code_count());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if is_early(place(middle)) { (middle + 1, high) } else { (low, middle) };
        }
        low
    };
    let mut codes = RangeInclusiveSet::new();
    if ranges.contains(&place(NULL_CODE)) {
        codes.insert(NULL_CODE as u16..=NULL_CODE as u16);
    }
    for range in ranges.overlapping(ORDERED_HALF) {
        let first = first_code(&|place| place < *range.start());
        let past = first_code(&|place| place <= *range.end());
        if first < past {
            codes.insert(first as u16..=(past - 1) as u16);
        }
    }
    codes
}

fn keep_codes(column: &Column, codes: RangeInclusiveSet<u16>, selection: &mut Selection) {
    let range =
        |codes: RangeInclusive<u16>| CodeRange { first: *codes.start(), last: *codes.end() };
    let ranges: Vec<_> = codes.into_iter().map(range).collect();
    Kernel::default().narrow(column, &ranges, selection);
}
