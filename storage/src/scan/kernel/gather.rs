//! The codes of a selection's rows, side by side.

use super::Kernel;
use crate::chunk::{Column, with_codes};
use crate::selection::{BLOCK_ROWS, Block, Selection};

/// Fetches the codes of one selection from any number of columns.
pub(crate) struct Gatherer<'a> {
    rows: usize,
    way: Way<'a>,
}

enum Way<'a> {
    /// Made only where the processor has been seen to have AVX-512 with VBMI2.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    Compress(&'a Selection),
    /// A loop over a list has no branch to mispredict, so its misses in the cache overlap.
    List(Vec<u16>),
}

impl Kernel {
    pub(crate) fn gatherer(self, selection: &Selection) -> Gatherer<'_> {
        let rows = self.count(selection);
        // With fewer rows than this in a block, most of what a vector reads is wasted.
        #[cfg(target_arch = "x86_64")]
        if self.0 == super::InstructionSet::Avx512
            && rows >= 2 * selection.blocks.len()
            && is_x86_feature_detected!("avx512vbmi2")
        {
            return Gatherer { rows, way: Way::Compress(selection) };
        }
        Gatherer { rows, way: Way::List(list(selection, rows)) }
    }
}

/// As [`Selection::to_list`]. A block's first two rows are written whether it has both or not, since
/// a branch on that would often be mispredicted.
fn list(selection: &Selection, rows: usize) -> Vec<u16> {
    let (mut list, mut len) = (vec![0; rows + 1], 0);
    for Block { index, mut mask } in selection.blocks.iter().copied() {
        let mut take = |mask: &mut u64| {
            list[len] = (index * BLOCK_ROWS + mask.trailing_zeros() as usize) as u16;
            len += usize::from(*mask != 0);
            *mask &= mask.wrapping_sub(1);
        };
        take(&mut mask);
        take(&mut mask);
        while mask != 0 {
            take(&mut mask);
        }
    }
    list.truncate(rows);
    list
}

impl Gatherer<'_> {
    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn codes(&self, column: &Column) -> Vec<u16> {
        match &self.way {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `gatherer` has detected both features.
            Way::Compress(selection) => unsafe {
                super::x86::avx512::gather(&column.codes, &selection.blocks, self.rows)
            },
            #[cfg(not(target_arch = "x86_64"))]
            Way::Compress(_) => unreachable!("only x86-64 compresses"),
            Way::List(rows) => with_codes!(column, |codes| {
                let codes = &codes[..];
                rows.iter().map(|row| Into::<u16>::into(codes[usize::from(*row)])).collect()
            }),
        }
    }
}
