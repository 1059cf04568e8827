//! The kernels for x86-64.

use crate::selection::Selection;

#[target_feature(enable = "popcnt")]
pub(super) fn count(selection: &Selection) -> usize {
    selection.len()
}

pub(super) mod avx512 {
    use std::arch::x86_64::*;

    use super::super::{Pass, Total};
    use crate::chunk::Codes;
    use crate::selection::Block;

    /// The codes of the blocks' rows, which are so many.
    #[target_feature(enable = "avx512bw,avx512vbmi2,popcnt")]
    pub(in super::super) fn gather(codes: &Codes, blocks: &[Block], rows: usize) -> Vec<u16> {
        let mut out: Vec<u16> = Vec::with_capacity(rows + 32);
        let (room, mut len) = (&mut out.spare_capacity_mut()[..rows + 32], 0);
        let mut keep = |codes: __m512i, mask: u32| {
            let end = room[len..len + 32].as_mut_ptr();
            // SAFETY: there is room for all 32 codes, and the store needs no alignment.
            unsafe { _mm512_storeu_si512(end.cast(), _mm512_maskz_compress_epi16(mask, codes)) };
            len += mask.count_ones() as usize;
        };
        let halves = |it: &Block| {
            [(2 * it.index, it.mask as u32), (2 * it.index + 1, (it.mask >> 32) as u32)]
        };
        match codes {
            Codes::Narrow(codes) => {
                let codes: &[[u8; 32]] = codes.as_chunks().0;
                for block in blocks {
                    for (half, mask) in halves(block) {
                        // SAFETY: half a block is 32 bytes, and the load needs no alignment.
                        keep(
                            _mm512_cvtepu8_epi16(unsafe {
                                _mm256_loadu_si256(codes[half].as_ptr().cast())
                            }),
                            mask,
                        );
                    }
                }
            }
            Codes::Wide(codes) => {
                let codes: &[[u16; 32]] = codes.as_chunks().0;
                for block in blocks {
                    for (half, mask) in halves(block) {
                        // SAFETY: half a block is 64 bytes, and the load needs no alignment.
                        keep(unsafe { _mm512_loadu_si512(codes[half].as_ptr().cast()) }, mask);
                    }
                }
            }
        }
        // SAFETY: `len` has grown by no more than were stored.
        unsafe { out.set_len(len) };
        out
    }

    /// Each lane counts in 8 bits, so it takes fewer than 256 rows between two sums across the lanes.
    const TOTALLED_VECTORS: usize = 255;

    #[target_feature(enable = "avx512bw")]
    pub(in super::super) fn totals(numbers: &[u16], codes: &[u16], groups: usize) -> Vec<Total> {
        let (numbers, codes) = (numbers.as_chunks::<32>(), codes.as_chunks::<32>());
        let mut totals = vec![Total::default(); groups.next_multiple_of(4)];
        let tiles = numbers.0.chunks(TOTALLED_VECTORS).zip(codes.0.chunks(TOTALLED_VECTORS));
        for (numbers, codes) in tiles {
            for (four, first) in totals.as_chunks_mut().0.iter_mut().zip((0..).step_by(4)) {
                add_four_totals(numbers, codes, first, four);
            }
        }
        totals.truncate(groups);
        for (number, code) in numbers.1.iter().zip(codes.1) {
            let total = &mut totals[usize::from(*number)];
            *total = total.add(*code);
        }
        totals
    }

    /// For the groups from `first` on. A lane's sum wraps, and the sum of its high bytes tells by how much.
    #[target_feature(enable = "avx512bw")]
    fn add_four_totals(
        numbers: &[[u16; 32]],
        codes: &[[u16; 32]],
        first: i16,
        totals: &mut [Total; 4],
    ) {
        // SAFETY: 32 codes are 64 bytes, and the load needs no alignment.
        let load = |codes: &[u16; 32]| unsafe { _mm512_loadu_si512(codes.as_ptr().cast()) };
        let ones = _mm512_set1_epi16(1);
        let mut lanes = [[_mm512_setzero_si512(); 3]; 4];
        for (numbers, codes) in numbers.iter().zip(codes) {
            let (numbers, codes) = (load(numbers), load(codes));
            // One for the row in the high byte, and one in the low byte unless it is NULL.
            let counts = _mm512_or_si512(_mm512_min_epu16(codes, ones), _mm512_set1_epi16(256));
            let terms = [codes, _mm512_srli_epi16::<8>(codes), counts];
            for (sums, group) in lanes.iter_mut().zip(first..) {
                let is_own = _mm512_cmpeq_epi16_mask(numbers, _mm512_set1_epi16(group));
                for (sum, term) in sums.iter_mut().zip(terms) {
                    *sum = _mm512_mask_add_epi16(*sum, is_own, *sum, term);
                }
            }
        }
        let low_halves = |pairs| _mm512_and_si512(pairs, _mm512_set1_epi32(0xffff));
        let pairwise = |lanes| _mm512_add_epi32(low_halves(lanes), _mm512_srli_epi32::<16>(lanes));
        for (total, [wrapped, high, counts]) in totals.iter_mut().zip(lanes) {
            let low = _mm512_sub_epi16(wrapped, _mm512_slli_epi16::<8>(high));
            let sums = _mm512_add_epi32(pairwise(low), _mm512_slli_epi32::<8>(pairwise(high)));
            let values = pairwise(_mm512_and_si512(counts, _mm512_set1_epi16(255)));
            let rows = _mm512_slli_epi32::<16>(pairwise(_mm512_srli_epi16::<8>(counts)));
            let counts = _mm512_reduce_add_epi32(_mm512_or_si512(values, rows)) as u32;
            let sum = _mm512_reduce_add_epi32(sums) as u32;
            *total = total.merge(Total::new(sum, counts as u16, (counts >> 16) as u16));
        }
    }

    #[target_feature(enable = "avx512bw,bmi1,popcnt")]
    pub(in super::super) fn narrow(pass: Pass<'_, u8>) {
        pass.run(|codes, first, span| {
            // SAFETY: the block is 64 bytes, and the load needs no alignment.
            let codes = unsafe { _mm512_loadu_si512(codes.as_ptr().cast()) };
            _mm512_cmple_epu8_mask(
                _mm512_sub_epi8(codes, _mm512_set1_epi8(first as i8)),
                _mm512_set1_epi8(span as i8),
            )
        });
    }

    #[target_feature(enable = "avx512bw,bmi1,popcnt")]
    pub(in super::super) fn wide(pass: Pass<'_, u16>) {
        pass.run(|codes, first, span| {
            let half = |codes: &[u16; 32]| {
                // SAFETY: half a block is 64 bytes, and the load needs no alignment.
                let codes = unsafe { _mm512_loadu_si512(codes.as_ptr().cast()) };
                let distances = _mm512_sub_epi16(codes, _mm512_set1_epi16(first as i16));
                u64::from(_mm512_cmple_epu16_mask(distances, _mm512_set1_epi16(span as i16)))
            };
            let halves = codes.as_chunks().0;
            half(&halves[0]) | half(&halves[1]) << 32
        });
    }
}

/// AVX2 has no unsigned comparison, so `a <= b` is `min(a, b) == a`.
pub(super) mod avx2 {
    use std::arch::x86_64::*;

    use super::super::Pass;

    #[target_feature(enable = "avx2,bmi1,popcnt")]
    pub(in super::super) fn narrow(pass: Pass<'_, u8>) {
        pass.run(|codes, first, span| {
            let half = |codes: &[u8; 32]| {
                // SAFETY: half a block is 32 bytes, and the load needs no alignment.
                let codes = unsafe { _mm256_loadu_si256(codes.as_ptr().cast()) };
                let distances = _mm256_sub_epi8(codes, _mm256_set1_epi8(first as i8));
                let flags = _mm256_cmpeq_epi8(
                    _mm256_min_epu8(distances, _mm256_set1_epi8(span as i8)),
                    distances,
                );
                u64::from(_mm256_movemask_epi8(flags) as u32)
            };
            let halves = codes.as_chunks().0;
            half(&halves[0]) | half(&halves[1]) << 32
        });
    }

    #[target_feature(enable = "avx2,bmi1,popcnt")]
    pub(in super::super) fn wide(pass: Pass<'_, u16>) {
        pass.run(|codes, first, span| {
            let quarter = |codes: &[u16; 16]| {
                // SAFETY: a quarter of a block is 32 bytes, and the load needs no alignment.
                let codes = unsafe { _mm256_loadu_si256(codes.as_ptr().cast()) };
                let distances = _mm256_sub_epi16(codes, _mm256_set1_epi16(first as i16));
                _mm256_cmpeq_epi16(
                    _mm256_min_epu16(distances, _mm256_set1_epi16(span as i16)),
                    distances,
                )
            };
            // Packing works within each 128-bit lane, so the middle two of four parts change places.
            let half = |low, high| {
                let flags = _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi16(
                    quarter(low),
                    quarter(high),
                ));
                u64::from(_mm256_movemask_epi8(flags) as u32)
            };
            let quarters = codes.as_chunks().0;
            half(&quarters[0], &quarters[1]) | half(&quarters[2], &quarters[3]) << 32
        });
    }
}
