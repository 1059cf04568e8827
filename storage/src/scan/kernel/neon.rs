//! The kernel for 64-bit Arm.

use std::arch::aarch64::*;

use super::Pass;

#[target_feature(enable = "neon")]
pub(super) fn narrow(pass: Pass<'_, u8>) {
    pass.run(|codes, first, span| {
        let quarter = |codes: &[u8; 16]| {
            // SAFETY: a quarter of a block is 16 bytes, and the load needs no alignment.
            let codes = unsafe { vld1q_u8(codes.as_ptr()) };
            vcleq_u8(vsubq_u8(codes, vdupq_n_u8(first as u8)), vdupq_n_u8(span as u8))
        };
        let quarters = codes.as_chunks().0;
        pack([0, 1, 2, 3].map(|index| quarter(&quarters[index])))
    });
}

#[target_feature(enable = "neon")]
pub(super) fn wide(pass: Pass<'_, u16>) {
    pass.run(|codes, first, span| {
        let eighth = |codes: &[u16; 8]| {
            // SAFETY: an eighth of a block is 16 bytes, and the load needs no further alignment.
            let codes = unsafe { vld1q_u16(codes.as_ptr()) };
            vmovn_u16(vcleq_u16(vsubq_u16(codes, vdupq_n_u16(first)), vdupq_n_u16(span)))
        };
        let eighths = codes.as_chunks().0;
        pack(
            [0, 2, 4, 6]
                .map(|index| vcombine_u8(eighth(&eighths[index]), eighth(&eighths[index + 1]))),
        )
    });
}

/// Makes a bit of each byte, all 0 or 0xFF. NEON has no instruction for it, so each byte keeps the
/// bit of its place, and neighbours are added until eight bytes are one.
#[inline]
#[target_feature(enable = "neon")]
fn pack(flags: [uint8x16_t; 4]) -> u64 {
    let places = vreinterpretq_u8_u64(vdupq_n_u64(0x8040_2010_0804_0201));
    let [a, b, c, d] = flags.map(|flags| vandq_u8(flags, places));
    let nibbles = vpaddq_u8(vpaddq_u8(a, b), vpaddq_u8(c, d));
    vgetq_lane_u64::<0>(vreinterpretq_u64_u8(vpaddq_u8(nibbles, nibbles)))
}
