//! Compaction: drops the row versions that no snapshot sees, and merges small chunks.
//!
//! It builds a new chunk, with new dictionaries, from neighbouring old ones, so rows keep their
//! order. A scan thread does this a few columns at a time between the chunks of its scan, with no
//! lock held. Writes meanwhile go on marking the old chunks, and their marks are carried over in the
//! short step that puts the new chunk in place.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::chunk::{Chunk, Column, Encoded, FULL_CHUNK_BYTES};
use crate::marks::Marks;
use crate::snapshot::Horizon;
use crate::table::Table;

/// How long after a write a table is looked at. One look then covers many writes.
const PAUSE: Duration = Duration::from_millis(20);

/// How long compaction holds up the scan, give or take one column.
const SLICE: Duration = Duration::from_micros(500);

/// A chunk is rewritten once one row in this many is garbage.
const ROWS_PER_GARBAGE: usize = 4;

/// Chunks that could still grow wait until this many can be merged.
const MIN_MERGED_CHUNKS: usize = 4;
const MAX_MERGED_CHUNKS: usize = 256;

/// The compactions of one scan thread.
pub(crate) struct Compactor {
    horizon: Arc<Horizon>,
    /// Tables to look at, and when.
    watched: VecDeque<(Instant, Weak<Table>)>,
    running: Option<Compaction>,
}

impl Compactor {
    pub fn new(horizon: Arc<Horizon>) -> Self {
        Self { horizon, watched: VecDeque::new(), running: None }
    }

    pub fn watch(&mut self, table: Weak<Table>) {
        self.watched.push_back((Instant::now() + PAUSE, table));
    }

    /// When there is next something to do.
    pub fn due(&self) -> Option<Instant> {
        if self.running.is_some() {
            Some(Instant::now())
        } else {
            self.watched.front().map(|(due, _)| *due)
        }
    }

    /// Does one slice of whatever is due.
    pub fn work(&mut self) {
        if let Some(mut compaction) = self.running.take() {
            let finished = compaction.work();
            self.running = if finished { self.plan(compaction.table) } else { Some(compaction) };
        } else if self.due().is_some_and(|due| due <= Instant::now())
            && let Some(table) = self.watched.pop_front().and_then(|(_, table)| table.upgrade())
        {
            table.take_compaction_request();
            self.running = self.plan(table);
        }
    }

    fn plan(&mut self, table: Arc<Table>) -> Option<Compaction> {
        let horizon = self.horizon.position();
        let layout = table.layout();
        let mut is_unsettled = false;
        let size = |chunk: &Arc<Chunk>| {
            let mut marks = chunk.marks.write();
            is_unsettled |= marks.settle(horizon);
            let (rows, garbage) = (chunk.data.rows, marks.garbage());
            Size { needed: rows - garbage, garbage, string_bytes: chunk.data.string_bytes }
        };
        let sizes: Vec<Size> = layout.chunks.iter().map(size).collect();
        // What a snapshot still holds may be garbage later, with no write to say so.
        if is_unsettled && table.ask_for_compaction() {
            self.watch(Arc::downgrade(&table));
        }
        let sources = layout.chunks[choose(&sizes, table.shared.options.chunk_rows)?].to_vec();
        let kept = sources
            .iter()
            .map(|chunk| chunk.marks.read().needed(chunk.data.rows).to_list())
            .collect();
        Some(Compaction { table, sources, kept, columns: Vec::new(), string_bytes: 0 })
    }
}

#[derive(Clone, Copy)]
struct Size {
    needed: usize,
    garbage: usize,
    string_bytes: usize,
}

/// Picks neighbouring chunks to make one of.
///
/// A merge must pay for the rows that it copies. It at least doubles its largest chunk, so a row is
/// copied a logarithmic number of times; or it is the last that the chunk has room for.
fn choose(sizes: &[Size], chunk_rows: usize) -> Option<Range<usize>> {
    (0..sizes.len()).find_map(|first| {
        let (mut rows, mut string_bytes, mut largest) = (0, 0, 0);
        let mut best = (sizes[first].garbage * ROWS_PER_GARBAGE
            >= sizes[first].needed + sizes[first].garbage)
            .then_some(1);
        for (count, size) in (1..=MAX_MERGED_CHUNKS).zip(&sizes[first..]) {
            if count > 1
                && (rows + size.needed > chunk_rows
                    || string_bytes + size.string_bytes > FULL_CHUNK_BYTES)
            {
                let grows_by_a_quarter = count > 2 && rows * 4 >= largest * 5;
                best = if grows_by_a_quarter { Some(count - 1) } else { best };
                break;
            }
            (rows, string_bytes) = (rows + size.needed, string_bytes + size.string_bytes);
            largest = largest.max(size.needed);
            if count >= MIN_MERGED_CHUNKS && rows >= 2 * largest {
                best = Some(count);
            }
        }
        best.map(|count| first..first + count)
    })
}

struct Compaction {
    table: Arc<Table>,
    sources: Vec<Arc<Chunk>>,
    /// For each source, the rows that move.
    kept: Vec<Vec<u16>>,
    /// The new chunk's columns so far.
    columns: Vec<Column>,
    string_bytes: usize,
}

impl Compaction {
    /// Works for one slice, and says whether the new chunk is in place.
    fn work(&mut self) -> bool {
        let deadline = Instant::now() + SLICE;
        let rows = self.kept.iter().map(Vec::len).sum();
        let sources = || self.sources.iter().zip(self.kept.iter().map(Vec::as_slice));
        while self.columns.len() < self.sources[0].data.columns.len() {
            if Instant::now() > deadline {
                return false;
            }
            let slot = self.columns.len();
            let column =
                Column::merge(sources().map(|(chunk, kept)| (&chunk.data.columns[slot], kept)));
            self.string_bytes += column.string_bytes(rows);
            self.columns.push(column);
        }

        // The writer may be waiting for this very thread, and a long write must not hold up reads.
        let Some(_writing) = self.table.shared.write_lock.try_lock_for(SLICE) else { return false };
        let marks = Marks::merge(sources().map(|(chunk, kept)| (chunk.marks.read().clone(), kept)));
        let data = Encoded {
            rows,
            string_bytes: self.string_bytes,
            columns: std::mem::take(&mut self.columns),
        };
        let chunk = (rows > 0)
            .then(|| self.table.shared.new_chunk(Some(self.sources[0].order), data, marks));
        self.table.replace_chunks(&self.sources, chunk);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(chunks: &[(usize, usize)]) -> Option<Range<usize>> {
        let sizes: Vec<_> = chunks
            .iter()
            .map(|&(needed, garbage)| Size { needed, garbage, string_bytes: 0 })
            .collect();
        choose(&sizes, 1_000)
    }

    #[test]
    fn a_chunk_is_rewritten_once_a_quarter_is_garbage() {
        assert_eq!(chosen(&[(1_000, 0), (751, 249), (1_000, 0)]), None);
        assert_eq!(chosen(&[(1_000, 0), (750, 250), (1_000, 0)]), Some(1..2));
        assert_eq!(chosen(&[(0, 10)]), Some(0..1));
    }

    #[test]
    fn small_chunks_merge_without_copying_a_large_one() {
        assert_eq!(chosen(&[(600, 0), (10, 0), (10, 0), (10, 0)]), None);
        assert_eq!(chosen(&[(600, 0), (10, 0), (10, 0), (10, 0), (10, 0)]), Some(1..5));
    }

    #[test]
    fn chunks_with_no_room_for_the_next_one_merge() {
        assert_eq!(chosen(&[(400, 0), (400, 0)]), None);
        assert_eq!(chosen(&[(400, 0), (400, 0), (400, 0)]), Some(0..2));
    }
}
