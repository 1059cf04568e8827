//! Vector kernels: keep the rows of a selection whose code lies in some ranges.
//!
//! An instruction set supplies one thing for each width of code: how to compare a block of 64 codes
//! with a range, giving 64 bits. The loop around that is written once, in [`Pass::run`], and is
//! inlined into each. It has no branch that depends on a match: every block is written out, and the
//! output advances only past one that kept a row.
//!
//! A range test is one unsigned comparison, `code - first <= last - first`.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use crate::chunk::{CodeRange, Codes, Column};
use crate::selection::{BLOCK_ROWS, Block, Selection};

/// With more ranges than this, looking each code up in a table beats comparing it with each range.
pub(super) const MAX_COMPARED_RANGES: usize = 8;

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
        let candidates = [
            #[cfg(target_arch = "x86_64")]
            (InstructionSet::Avx512, is_x86_feature_detected!("avx512bw")),
            #[cfg(target_arch = "x86_64")]
            (InstructionSet::Avx2, is_x86_feature_detected!("avx2")),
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

    /// Sets `selection` to those of a chunk's `rows` whose code is in one of the ranges.
    pub(crate) fn select(
        self,
        column: &Column,
        ranges: &[CodeRange],
        rows: usize,
        selection: &mut Selection,
    ) {
        if ranges.len() == 1 {
            self.pass(column, ranges, true, selection);
            // The codes past the last row are NULLs, which may have matched.
            if let Some(last) = selection.blocks.pop_if(|block| block.index == rows / BLOCK_ROWS) {
                let mask = last.mask & !(u64::MAX << (rows % BLOCK_ROWS));
                selection.blocks.extend((mask != 0).then_some(Block { mask, ..last }));
            }
        } else {
            selection.set_range(0..rows);
            self.narrow(column, ranges, selection);
        }
    }

    /// Keeps the rows whose code is in one of the ranges.
    pub(crate) fn narrow(self, column: &Column, ranges: &[CodeRange], selection: &mut Selection) {
        match ranges {
            [] => selection.blocks.clear(),
            [all] if usize::from(all.last - all.first) + 1 == column.code_count() => {}
            _ if ranges.len() <= MAX_COMPARED_RANGES => self.pass(column, ranges, false, selection),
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
        whole_chunk: bool,
        selection: &mut Selection,
    ) {
        let blocks = &mut selection.blocks;
        macro_rules! dispatch {
            ($codes:expr, $width:ident) => {{
                let pass = Pass { codes: $codes.as_chunks().0, ranges, whole_chunk, blocks };
                match self.0 {
                    #[cfg(target_arch = "x86_64")]
                    // SAFETY: a `Kernel` is made only by `available`, which detected the feature.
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
    /// Whether to start from every row rather than from `blocks`. Then there is one range.
    whole_chunk: bool,
    blocks: &'a mut Vec<Block>,
}

impl<T: Copy + Into<u16>> Pass<'_, T> {
    /// `compare(codes, first, span)` sets a bit for each code with `code - first <= span`.
    #[inline(always)]
    fn run(self, compare: impl Fn(&[T; BLOCK_ROWS], u16, u16) -> u64) {
        let Pass { codes, ranges, whole_chunk, blocks } = self;
        let (first, span) = (ranges[0].first, ranges[0].last - ranges[0].first);
        if whole_chunk {
            blocks.clear();
            blocks.reserve(codes.len());
            let out = blocks.as_mut_ptr();
            let mut kept = 0;
            for (index, block) in codes.iter().enumerate() {
                let mask = compare(block, first, span);
                // SAFETY: `kept <= index`, and there is room for a block at every index.
                unsafe { out.add(kept).write(Block { index, mask }) };
                kept += usize::from(mask != 0);
            }
            // SAFETY: `kept` grew only past a place that had just been written.
            unsafe { blocks.set_len(kept) };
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
        for _ in 0..400 {
            // The largest codes of each width have the sign bit set.
            let greatest: u16 = [3, 255, 256, u16::MAX][random.random_range(0..4)];
            let rows = [1, 64, 700, 2_048][random.random_range(0..4)];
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
                kernel.select(&column, &ranges, rows, &mut selection);
                assert_eq!(selection, (0..rows).filter(is_in).collect(), "{kernel:?} {ranges:?}");
            }
        }
    }
}
