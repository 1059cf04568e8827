//! The kernel for any processor, in a shape that the compiler turns into baseline vector code.

use super::Pass;
use crate::selection::BLOCK_ROWS;

pub(super) fn narrow(pass: Pass<'_, u8>) {
    pass.run(|codes, first, span| {
        pack(codes.map(|code| u8::from(code.wrapping_sub(first as u8) <= span as u8)))
    });
}

pub(super) fn wide(pass: Pass<'_, u16>) {
    pass.run(|codes, first, span| {
        pack(codes.map(|code| u8::from(code.wrapping_sub(first) <= span)))
    });
}

/// Makes a bit of each byte, all 0 or 1. The product gathers eight of them in its top byte.
#[inline(always)]
pub(super) fn pack(flags: [u8; BLOCK_ROWS]) -> u64 {
    let bytes = flags
        .as_chunks()
        .0
        .iter()
        .map(|eight| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56);
    bytes.enumerate().fold(0, |mask, (place, byte)| mask | byte << (8 * place))
}
