//! Finding an operation's rows through an index.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::TableIndex;
use super::run::hash_key;
use crate::Schema;
use crate::chunk::Chunk;
use crate::filter::Conjunction;
use crate::selection::Selection;
use crate::table::Layout;
use crate::value::stored::Datum;

/// A lookup runs on its caller's thread. Beyond these limits the shared scan does better.
const MAX_KEYS: usize = 64;
const MAX_CANDIDATES: usize = 2048;

/// The rows that an index gave for a conjunction and that pass all of it, whatever their versions.
pub(crate) struct Lookup<'a> {
    pub index: &'a TableIndex,
    pub found: Vec<(Arc<Chunk>, Selection)>,
}

impl<'a> Lookup<'a> {
    /// Tries the indexes for which the conjunction names a few keys, the one with most columns first.
    pub fn run(layout: &'a Layout, conjunction: &Conjunction, schema: &Schema) -> Option<Self> {
        let mut indexes: SmallVec<[&TableIndex; 4]> = layout.indexes.iter().collect();
        indexes.sort_by_key(|index| std::cmp::Reverse(index.definition.columns.len()));
        indexes.into_iter().find_map(|index| Self::through(index, layout, conjunction, schema))
    }

    fn through(
        index: &'a TableIndex,
        layout: &Layout,
        conjunction: &Conjunction,
        schema: &Schema,
    ) -> Option<Self> {
        let hashes = hashes(index, conjunction, schema)?;
        let mut candidates: SmallVec<[(usize, usize); 16]> = SmallVec::new();
        for hash in hashes {
            // All buckets first, in a loop with no branch on the data, so that the cache misses overlap.
            let buckets: SmallVec<[_; 64]> =
                index.runs.iter().map(|run| run.bucket(hash)).collect();
            let rows = buckets
                .iter()
                .enumerate()
                .flat_map(|(chunk, bucket)| bucket.candidates().map(move |row| (chunk, row)));
            for (chunk, row) in rows {
                if candidates.len() == MAX_CANDIDATES {
                    return None;
                }
                candidates.push((chunk, row));
            }
        }
        candidates.sort_unstable();
        candidates.retain(|(chunk, row)| conjunction.holds(&layout.chunks[*chunk].data, *row));
        let in_chunk = |same: &[(usize, usize)]| {
            (layout.chunks[same[0].0].clone(), same.iter().map(|(_, row)| *row).collect())
        };
        Some(Self { index, found: candidates.chunk_by(|a, b| a.0 == b.0).map(in_chunk).collect() })
    }
}

/// The hashes of all keys that the conjunction allows, if they are few.
fn hashes(
    index: &TableIndex,
    conjunction: &Conjunction,
    schema: &Schema,
) -> Option<SmallVec<[u64; 4]>> {
    let mut choices: SmallVec<[SmallVec<[Datum<'_>; 2]>; 2]> = smallvec![];
    let mut keys = 1;
    for column in &index.definition.columns {
        let predicate =
            conjunction.predicates.iter().find(|predicate| predicate.column == *column)?;
        let parts = predicate.values.keys(schema.column_type(*column), MAX_KEYS / keys.max(1))?;
        keys *= parts.len();
        choices.push(parts);
    }
    // Key number `n` takes one digit of `n` for each column, in a base of that column's choices.
    let hash = |mut number: usize| {
        hash_key(choices.iter().map(|parts| {
            let part = parts[number % parts.len()];
            number /= parts.len();
            part
        }))
    };
    Some((0..keys).map(hash).collect())
}
