//! Vector kernels: keep the rows of a selection whose code lies in some ranges. Beside them are
//! those that [`gather`] the rows' codes and take their [`totals`].
//!
//! An instruction set supplies one thing for each width of code: how to compare a block of 64 codes
//! with a range, giving 64 bits. The loop around that is written once, in [`Pass::run`], and is
//! inlined into each. It has no branch for each block that depends on a match.
//!
//! A range test is one unsigned comparison, `code - first <= last - first`.

#![allow(unsafe_code)]

mod gather;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod totals;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::Range;

pub(crate) use self::gather::Gatherer;
pub(crate) use self::totals::{Total, fold_by_group};
use crate::chunk::{CodeRange, Codes, Column};
use crate::selection::{BLOCK_ROWS, Block, Selection};

/// With more ranges than this, looking each code up in a table beats comparing it with each range.
pub(super) const MAX_COMPARED_RANGES: usize = 8;

/// Half of the smallest level-1 cache in common use.
const TILE_BYTES: usize = 16 << 10;

/// A pass notes the masks of this many blocks, and then picks out those that are not empty.
const MASKS_AT_ONCE: usize = 64;

/// An instruction set that this processor has. There is no way to name one that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(InstructionSet);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InstructionSet {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Portable,
}

/// The fastest one.
impl Default for Kernel {
    fn default() -> Self {
        Self::available()[0]
    }
}

impl Kernel {
    /// Those that this processor can run, fastest first.
    pub fn available() -> Vec<Kernel> {
        #[cfg(target_arch = "x86_64")]
        let counts_bits = is_x86_feature_detected!("popcnt") && is_x86_feature_detected!("bmi1");
        let candidates = [
            #[cfg(target_arch = "x86_64")]
            (InstructionSet::Avx512, counts_bits && is_x86_feature_detected!("avx512bw")),
            #[cfg(target_arch = "x86_64")]
            (InstructionSet::Avx2, counts_bits && is_x86_feature_detected!("avx2")),
            #[cfg(target_arch = "aarch64")]
            (InstructionSet::Neon, std::arch::is_aarch64_feature_detected!("neon")),
            (InstructionSet::Portable, true),
        ];
        candidates
            .into_iter()
            .filter(|(_, is_detected)| *is_detected)
            .map(|(set, _)| Kernel(set))
            .collect()
    }

    /// About what it costs to compare 64 bytes of codes that are in the cache, in nanoseconds.
    pub(super) fn nanos_per_line(self) -> f32 {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 => 0.6,
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => 0.9,
            #[cfg(target_arch = "aarch64")]
            InstructionSet::Neon => 2.0,
            InstructionSet::Portable => 4.0,
        }
    }

    /// As [`Selection::len`], with an instruction that not every x86-64 processor has.
    pub(crate) fn count(self, selection: &Selection) -> usize {
        #[cfg(target_arch = "x86_64")]
        if self.0 != InstructionSet::Portable {
            // SAFETY: a `Kernel` is made only by `available`, which detected the feature.
            return unsafe { x86::count(selection) };
        }
        selection.len()
    }

    /// Sets each selection to those of a chunk's `rows` whose code is in one of its ranges.
    ///
    /// The column is taken a tile at a time, so that all passes but the first find it in the fastest cache.
    pub(crate) fn select<'a>(
        self,
        column: &Column,
        predicates: impl Iterator<Item = &'a [CodeRange]> + Clone,
        rows: usize,
        selections: &mut [Selection],
    ) {
        for (ranges, selection) in predicates.clone().zip(&mut *selections) {
            selection.blocks.clear();
            if ranges.len() != 1 {
                selection.set_range(0..rows);
                self.narrow(column, ranges, selection);
            }
        }
        let (blocks, tile) =
            (rows.div_ceil(BLOCK_ROWS), TILE_BYTES / (BLOCK_ROWS * column.code_bytes()));
        for start in (0..blocks).step_by(tile) {
            for (ranges, selection) in predicates.clone().zip(&mut *selections) {
                if ranges.len() == 1 {
                    self.pass(column, ranges, Some(start..blocks.min(start + tile)), selection);
                }
            }
        }
        // The codes past the last row are NULLs, which may have matched.
        for (_, selection) in predicates.zip(selections) {
            if let Some(last) = selection.blocks.pop_if(|block| block.index == rows / BLOCK_ROWS) {
                let mask = last.mask & !(u64::MAX << (rows % BLOCK_ROWS));
                selection.blocks.extend((mask != 0).then_some(Block { mask, ..last }));
            }
        }
    }

    /// Keeps the rows whose code is in one of the ranges.
    pub(crate) fn narrow(self, column: &Column, ranges: &[CodeRange], selection: &mut Selection) {
        match ranges {
            [] => selection.blocks.clear(),
            [all] if usize::from(all.last - all.first) + 1 == column.code_count() => {}
            _ if ranges.len() <= MAX_COMPARED_RANGES => self.pass(column, ranges, None, selection),
            _ => {
                let mut is_wanted = vec![false; column.code_count()];
                ranges
                    .iter()
                    .for_each(|range| is_wanted[range.first.into()..=range.last.into()].fill(true));
                selection.retain(|row| is_wanted[column.code(row)]);
            }
        }
    }

    fn pass(
        self,
        column: &Column,
        ranges: &[CodeRange],
        tile: Option<Range<usize>>,
        selection: &mut Selection,
    ) {
        let blocks = &mut selection.blocks;
        macro_rules! dispatch {
            ($codes:expr, $width:ident) => {{
                let pass = Pass { codes: $codes.as_chunks().0, ranges, tile, blocks };
                match self.0 {
                    #[cfg(target_arch = "x86_64")]
                    // SAFETY: a `Kernel` is made only by `available`, which detected the features.
                    InstructionSet::Avx512 => unsafe { x86::avx512::$width(pass) },
                    #[cfg(target_arch = "x86_64")]
                    // SAFETY: as above.
                    InstructionSet::Avx2 => unsafe { x86::avx2::$width(pass) },
                    #[cfg(target_arch = "aarch64")]
                    // SAFETY: as above.
                    InstructionSet::Neon => unsafe { neon::$width(pass) },
                    InstructionSet::Portable => portable::$width(pass),
                }
            }};
        }
        match &column.codes {
            Codes::Narrow(codes) => dispatch!(codes, narrow),
            Codes::Wide(codes) => dispatch!(codes, wide),
        }
    }
}

struct Pass<'a, T> {
    codes: &'a [[T; BLOCK_ROWS]],
    ranges: &'a [CodeRange],
    /// If given, the matches among all rows of these blocks are added to `blocks`. Then there is one range.
    tile: Option<Range<usize>>,
    blocks: &'a mut Vec<Block>,
}

impl<T: Copy + Into<u16>> Pass<'_, T> {
    /// `compare(codes, first, span)` sets a bit for each code with `code - first <= span`.
    #[inline(always)]
    fn run(self, compare: impl Fn(&[T; BLOCK_ROWS], u16, u16) -> u64) {
        let Pass { codes, ranges, tile, blocks } = self;
        let (first, span) = (ranges[0].first, ranges[0].last - ranges[0].first);
        if let Some(tile) = tile {
            for (codes, start) in
                codes[tile.clone()].chunks(MASKS_AT_ONCE).zip(tile.step_by(MASKS_AT_ONCE))
            {
                let mut masks = [0; MASKS_AT_ONCE];
                let pairs = masks.iter_mut().zip(codes);
                // With the constant, the subtraction and the comparison become one test of equality.
                if span == 0 {
                    pairs.for_each(|(mask, block)| *mask = compare(block, first, 0));
                } else {
                    pairs.for_each(|(mask, block)| *mask = compare(block, first, span));
                }
                let mask = portable::pack(masks.map(|mask| u8::from(mask != 0)));
                let mut hits = mask;
                // Since it knows how many there are, `extend` looks for room only once.
                blocks.extend((0..mask.count_ones()).map(|_| {
                    let hit = hits.trailing_zeros() as usize % MASKS_AT_ONCE;
                    hits &= hits - 1;
                    Block { index: start + hit, mask: masks[hit] }
                }));
            }
        } else if ranges.len() > 1 {
            keep_matches(blocks, |block| {
                let masks = ranges.iter().map(|range| {
                    compare(&codes[block.index], range.first, range.last - range.first)
                });
                masks.fold(0, |all, mask| all | mask)
            });
        } else if blocks.len() * 8 < codes.len() {
            // Few blocks mostly hold one row each, which needs one cache line of the codes, not two.
            keep_matches(blocks, |block| {
                if block.mask.is_power_of_two() {
                    let code: u16 = codes[block.index][block.mask.trailing_zeros() as usize].into();
                    u64::from(code.wrapping_sub(first) <= span).wrapping_neg()
                } else {
                    compare(&codes[block.index], first, span)
                }
            });
        } else {
            keep_matches(blocks, |block| compare(&codes[block.index], first, span));
        }
    }
}

#[inline(always)]
fn keep_matches(blocks: &mut Vec<Block>, matches: impl Fn(Block) -> u64) {
    let places = std::cell::Cell::from_mut(&mut blocks[..]).as_slice_of_cells();
    let mut kept = 0;
    for place in places {
        let block = place.get();
        let mask = block.mask & matches(block);
        places[kept].set(Block { index: block.index, mask });
        kept += usize::from(mask != 0);
    }
    blocks.truncate(kept);
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::value::stored::Datum;

    #[test]
    fn every_kernel_equals_a_loop_over_the_rows() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..200 {
            // The largest codes of each width have the sign bit set.
            let greatest: u16 = [3, 255, 256, u16::MAX][random.random_range(0..4)];
            let rows = [1, 64, 700, 17_000][random.random_range(0..4)];
            let values: Vec<_> = (0..300)
                .map(|_| random.random_range(1..=greatest))
                .map(|int| Datum::Int(int.into()))
                .collect();
            let values = [&values[..], &[Datum::Null]].concat();
            let column = Column::encode(
                &values,
                &(0..rows).map(|_| random.random_range(0..=300)).collect::<Vec<_>>(),
            );

            let mut ends: Vec<u16> = (0..[2, 2, 4, 30][random.random_range(0..4)])
                .map(|_| column.code(random.random_range(0..rows)) as u16)
                .collect();
            ends.sort_unstable();
            let ranges: Vec<_> =
                ends.chunks(2).map(|ends| CodeRange { first: ends[0], last: ends[1] }).collect();
            let is_in = |row: &usize| {
                ranges
                    .iter()
                    .any(|range| (range.first..=range.last).contains(&(column.code(*row) as u16)))
            };
            let density = [0.001, 0.5][random.random_range(0..2)];
            let candidates: Selection = (0..rows).filter(|_| random.random_bool(density)).collect();

            for kernel in Kernel::available() {
                let mut selection = candidates.clone();
                kernel.narrow(&column, &ranges, &mut selection);
                assert_eq!(
                    selection,
                    candidates.rows().filter(is_in).collect(),
                    "{kernel:?} {ranges:?}"
                );
                let codes = Vec::from_iter(candidates.rows().map(|row| column.code(row) as u16));
                assert_eq!(kernel.gatherer(&candidates).codes(&column), codes, "{kernel:?}");
                kernel.select(
                    &column,
                    [&ranges[..]].into_iter(),
                    rows,
                    std::slice::from_mut(&mut selection),
                );
                assert_eq!(selection, (0..rows).filter(is_in).collect(), "{kernel:?} {ranges:?}");
            }
        }
    }
}
