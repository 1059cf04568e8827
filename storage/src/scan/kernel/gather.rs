//! The codes of a selection's rows, side by side.

use super::Kernel;
use crate::chunk::{Column, with_codes};
use crate::selection::Selection;

impl Kernel {
    /// `rows` is the size of the selection.
    pub(crate) fn gather(self, column: &Column, selection: &Selection, rows: usize) -> Vec<u16> {
        let mut out = Vec::with_capacity(rows + 32);
        // With fewer rows than this in a block, most of what a vector reads is wasted.
        #[cfg(target_arch = "x86_64")]
        if self.0 == super::InstructionSet::Avx512
            && rows >= 2 * selection.blocks.len()
            && is_x86_feature_detected!("avx512vbmi2")
        {
            // SAFETY: both features have been detected.
            unsafe { super::x86::avx512::gather(&column.codes, &selection.blocks, &mut out) };
            return out;
        }
        with_codes!(column, |codes| {
            let codes = &codes[..];
            selection.rows().for_each(|row| out.push(Into::<u16>::into(codes[row])));
        });
        out
    }
}
