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

mod lookup;
mod run;
mod unique;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use self::lookup::Lookup;
pub(crate) use self::run::Run;
pub(crate) use self::unique::check_unique;
use crate::chunk::Chunk;
use crate::{ColumnId, Schema};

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
#[derive(Clone, Debug, PartialEq, Eq)]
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

    pub fn usage(&self, chunks: &[Arc<Chunk>]) -> IndexUsage {
        let live = |chunk: &Arc<Chunk>| chunk.data.rows - chunk.marks.read().ended();
        let entries: usize = self.runs.iter().map(|run| run.len()).sum();
        IndexUsage {
            name: self.definition.name.clone(),
            entries,
            stale_entries: entries - chunks.iter().map(live).sum::<usize>(),
            bytes: self.runs.iter().map(|run| run.bytes()).sum(),
        }
    }
}
