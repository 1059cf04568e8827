//! The kernels for x86-64.

pub(super) mod avx512 {
    use std::arch::x86_64::*;

    use super::super::Pass;
    use crate::chunk::Codes;
    use crate::selection::Block;

    /// Adds the codes of the blocks' rows to `out`.
    #[target_feature(enable = "avx512bw,avx512vbmi2,popcnt")]
    pub(in super::super) fn gather(codes: &Codes, blocks: &[Block], out: &mut Vec<u16>) {
        let mut keep = |codes: __m512i, mask: u32| {
            out.reserve(32);
            // SAFETY: there is room for all 32 codes, and the length grows by no more than were stored.
            unsafe {
                let end = out.as_mut_ptr().add(out.len());
                _mm512_storeu_si512(end.cast(), _mm512_maskz_compress_epi16(mask, codes));
                out.set_len(out.len() + mask.count_ones() as usize);
            }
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
    }

    #[target_feature(enable = "avx512bw")]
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

    #[target_feature(enable = "avx512bw")]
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

    #[target_feature(enable = "avx2")]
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

    #[target_feature(enable = "avx2")]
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
