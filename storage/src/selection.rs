//! A set of rows of one chunk.
//!
//! It is a bitmap with the empty words left out. One form thus serves a predicate that keeps every
//! second row and one that keeps a single row, and each further predicate reads only the blocks
//! that still hold a candidate.

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub(crate) const BLOCK_ROWS: usize = 64;

/// The chosen ones among rows `64 * index` to `64 * index + 63`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Block {
    pub index: usize,
    pub mask: u64,
}

impl Block {
    #[inline]
    pub fn rows(self) -> impl Iterator<Item = usize> {
        let mut mask = self.mask;
        std::iter::from_fn(move || {
            let bit = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
            mask &= mask - 1;
            Some(self.index * BLOCK_ROWS + bit)
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Selection {
    /// In ascending order, and none empty.
    pub blocks: Vec<Block>,
}

impl Selection {
    pub fn range(rows: Range<usize>) -> Self {
        let mut selection = Self::default();
        selection.set_range(rows);
        selection
    }

    pub fn set_range(&mut self, rows: Range<usize>) {
        self.blocks.clear();
        if let Some(last) = rows.clone().last() {
            self.blocks.extend(
                (rows.start / BLOCK_ROWS..last / BLOCK_ROWS + 1)
                    .map(|index| Block { index, mask: !0 }),
            );
            let count = self.blocks.len();
            self.blocks[0].mask <<= rows.start % BLOCK_ROWS;
            self.blocks[count - 1].mask &= !0 >> (BLOCK_ROWS - 1 - last % BLOCK_ROWS);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.blocks.iter().map(|block| block.mask.count_ones() as usize).sum()
    }

    #[inline]
    pub fn rows(&self) -> impl Iterator<Item = usize> {
        self.blocks.iter().flat_map(|block| block.rows())
    }

    /// The rows as a list, for work that goes over them more than once.
    pub fn to_list(&self) -> Vec<u16> {
        let mut list = Vec::with_capacity(self.len());
        self.rows().for_each(|row| list.push(row as u16));
        list
    }

    /// Adds a row that is not before the last one.
    #[inline]
    pub fn push(&mut self, row: usize) {
        let (index, mask) = (row / BLOCK_ROWS, 1 << (row % BLOCK_ROWS));
        match self.blocks.last_mut() {
            Some(last) if last.index == index => last.mask |= mask,
            _ => self.blocks.push(Block { index, mask }),
        }
    }

    #[inline]
    pub fn retain(&mut self, mut keep: impl FnMut(usize) -> bool) {
        for block in &mut self.blocks {
            block.mask =
                block.rows().fold(0, |mask, row| mask | u64::from(keep(row)) << (row % BLOCK_ROWS));
        }
        self.drop_empty_blocks();
    }

    pub fn contains(&self, row: usize) -> bool {
        let place = self.blocks.binary_search_by_key(&(row / BLOCK_ROWS), |block| block.index);
        place.is_ok_and(|place| self.blocks[place].mask >> (row % BLOCK_ROWS) & 1 == 1)
    }

    pub fn union(&mut self, other: &Selection) {
        if let [only] = other.blocks[..] {
            match self.blocks.binary_search_by_key(&only.index, |own| own.index) {
                Ok(place) => self.blocks[place].mask |= only.mask,
                Err(place) => self.blocks.insert(place, only),
            }
        } else {
            self.blocks.extend_from_slice(&other.blocks);
            self.normalize();
        }
    }

    /// From blocks in any order, which may overlap or be empty.
    pub fn from_blocks(blocks: Vec<Block>) -> Self {
        let mut selection = Self { blocks };
        selection.drop_empty_blocks();
        selection.normalize();
        selection
    }

    fn normalize(&mut self) {
        self.blocks.sort_by_key(|block| block.index);
        self.blocks.dedup_by(|next, kept| {
            kept.mask |= if next.index == kept.index { next.mask } else { 0 };
            next.index == kept.index
        });
    }

    /// Visits the blocks that both have, with the place of each in `self.blocks` and both masks.
    /// The caller drops the blocks that this leaves empty.
    pub fn for_each_shared_block(
        &mut self,
        other: &Selection,
        mut visit: impl FnMut(usize, &mut u64, u64),
    ) {
        if self.blocks.len() < other.blocks.len() {
            for (place, own) in self.blocks.iter_mut().enumerate() {
                if let Ok(found) =
                    other.blocks.binary_search_by_key(&own.index, |block| block.index)
                {
                    visit(place, &mut own.mask, other.blocks[found].mask);
                }
            }
            return;
        }
        for block in &other.blocks {
            if let Ok(place) = self.blocks.binary_search_by_key(&block.index, |own| own.index) {
                visit(place, &mut self.blocks[place].mask, block.mask);
            }
        }
    }

    pub fn drop_empty_blocks(&mut self) {
        self.blocks.retain(|block| block.mask != 0);
    }
}

/// From rows in ascending order.
impl FromIterator<usize> for Selection {
    fn from_iter<I: IntoIterator<Item = usize>>(rows: I) -> Self {
        let mut selection = Self::default();
        rows.into_iter().for_each(|row| selection.push(row));
        selection
    }
}
