//! One new chunk, built from old ones a few columns at a time.

use std::sync::Arc;
use std::time::Instant;

use super::SLICE;
use crate::chunk::{Chunk, Column, Encoded};
use crate::marks::Marks;
use crate::table::Table;

pub(super) struct Compaction {
    sources: Vec<Arc<Chunk>>,
    /// For each source, the rows that move.
    kept: Vec<Vec<u16>>,
    /// The new chunk's columns so far.
    columns: Vec<Arc<Column>>,
    string_bytes: usize,
}

impl Compaction {
    pub fn new(sources: Vec<Arc<Chunk>>) -> Self {
        let kept = sources
            .iter()
            .map(|chunk| chunk.marks.read().needed(chunk.data.rows).to_list())
            .collect();
        Self { sources, kept, columns: Vec::new(), string_bytes: 0 }
    }

    /// Works for one slice, and says whether all columns are built.
    pub fn build(&mut self) -> bool {
        let deadline = Instant::now() + SLICE;
        let rows = self.kept.iter().map(Vec::len).sum();
        let sources = || self.sources.iter().zip(self.kept.iter().map(Vec::as_slice));
        while self.columns.len() < self.sources[0].data.columns.len() {
            if Instant::now() > deadline {
                return false;
            }
            let slot = self.columns.len();
            let column =
                Column::merge(sources().map(|(chunk, kept)| (&*chunk.data.columns[slot], kept)));
            self.string_bytes += column.string_bytes(rows);
            self.columns.push(Arc::new(column));
        }
        true
    }

    /// Puts the new chunk in place. It needs the write lock.
    pub fn install(self, table: &Table) {
        let rows = self.kept.iter().map(Vec::len).sum();
        let sources = self.sources.iter().zip(&self.kept);
        let marks =
            Marks::merge(sources.map(|(chunk, kept)| (chunk.marks.read().clone(), &kept[..])));
        let data = Encoded::new(rows, self.string_bytes, self.columns);
        let chunk =
            (rows > 0).then(|| table.shared.new_chunk(Some(self.sources[0].order), data, marks));
        table.replace_chunks(&self.sources, chunk);
    }
}
