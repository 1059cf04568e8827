//! Deferred indexes, for keys and `CREATE INDEX`. No query needs one.
//!
//! A write only adds entries, and never looks for the ones that it makes stale. A read checks each
//! entry against its row and the row's marks. Compaction removes the stale ones.
//!
//! An index is a [`Run`] for each chunk, made with the chunk; the tail is short and is just scanned.
//! An entry names a row *version*, and is removed only when that version is garbage. This closes two
//! races of deferred indexing as it is usually given. No reader removes anything, and a provisional
//! version is never garbage, so the entry of a write in flight is safe. And a repair goes by the
//! marks of all rows of a run, not by when the last repair was, so it misses no old entry.
//!
//! Runs are hash tables. They answer equality on all of an index's columns, and ranges are left to
//! the scan. They are not saved, but built again when a checkpoint is restored.
//!
//! A key is checked as its write is applied (`unique`), and across replica groups afterwards (`probe`).

mod key_set;
mod lookup;
mod probe;
mod run;
mod unique;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use self::lookup::Lookup;
pub use self::probe::{Holder, Keys, Ruling};
pub(crate) use self::run::Run;
pub(crate) use self::unique::check_unique;
use crate::chunk::Chunk;
use crate::selection::Selection;
use crate::{ColumnId, Ranges, Schema};

/// An index's definition. The names are for messages only.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    pub name: String,
    pub columns: Vec<ColumnId>,
    pub column_names: Vec<String>,
    pub uniqueness: Uniqueness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Uniqueness {
    None,
    /// Any number of rows may have a key with a NULL in it.
    NullsDistinct,
    NullsNotDistinct,
}

/// What an index holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexUsage {
    pub name: String,
    pub entries: usize,
    /// Entries of row versions that have ended.
    pub stale_entries: usize,
    pub bytes: usize,
}

/// An index over one list of chunks.
#[derive(Clone)]
pub(crate) struct TableIndex {
    pub definition: Arc<Index>,
    /// One for each chunk, in the same order.
    pub runs: Vec<Arc<Run>>,
}

impl TableIndex {
    /// Builds the runs that none of the `existing` indexes has.
    pub fn new(
        definition: Arc<Index>,
        schema: &Schema,
        chunks: &[Arc<Chunk>],
        existing: &[TableIndex],
    ) -> Self {
        let twin = existing.iter().find(|index| index.definition.columns == definition.columns);
        let known: foldhash::HashMap<u64, &Arc<Run>> =
            twin.iter().flat_map(|twin| &twin.runs).map(|run| (run.chunk_id, run)).collect();
        let run = |chunk: &Arc<Chunk>| match known.get(&chunk.id) {
            Some(run) => Arc::clone(run),
            None => Arc::new(Run::new(chunk, &definition.columns, schema)),
        };
        Self { runs: chunks.iter().map(run).collect(), definition }
    }

    /// Of the rows in some ranges. A run's bytes are shared out by its entries.
    pub fn usage(&self, chunks: &[Arc<Chunk>], schema: &Schema, ring: &Ranges) -> IndexUsage {
        let name = self.definition.name.clone();
        let mut usage = IndexUsage { name, entries: 0, stale_entries: 0, bytes: 0 };
        for (chunk, run) in chunks.iter().zip(&self.runs) {
            let mut rows = Selection::range(0..chunk.data.rows);
            schema.keep_in(ring, &chunk.data, &mut rows);
            let (entries, bytes) = if rows.len() == chunk.data.rows {
                (run.len(), run.bytes())
            } else {
                let entries = run.repaired(&rows, chunk.data.rows).len();
                (entries, run.bytes() * entries / run.len().max(1))
            };
            chunk.marks.read().keep_unended(&mut rows);
            usage.entries += entries;
            usage.stale_entries += entries - rows.len();
            usage.bytes += bytes;
        }
        usage
    }
}
