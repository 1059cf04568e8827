//! The kernels for x86-64.

pub(super) mod avx512 {
    use std::arch::x86_64::*;

    use super::super::Pass;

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
