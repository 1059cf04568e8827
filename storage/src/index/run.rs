//! One index's entries for one chunk: a hash table that never changes.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::LazyLock;

use foldhash::quality::RandomState;

use crate::chunk::{Chunk, RowSource};
use crate::selection::Selection;
use crate::value::stored::Datum;
use crate::{ColumnId, Schema};

const ROWS_PER_BUCKET: usize = 2;

/// Runs are never saved, so each process can have a seed that no client knows.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// The hash of a key whose parts are [`Datum::key`]s.
#[inline]
pub(super) fn hash_key<'a>(parts: impl Iterator<Item = Datum<'a>>) -> u64 {
    let mut hasher = HASHER.build_hasher();
    parts.for_each(|part| part.hash(&mut hasher));
    hasher.finish()
}

/// A row's key, in a form that is the same for equal keys.
#[inline]
pub(super) fn key_of<'a>(
    source: &'a (impl RowSource + ?Sized),
    row: usize,
    columns: &'a [ColumnId],
    schema: &'a Schema,
) -> impl Iterator<Item = Datum<'a>> + Clone {
    columns.iter().map(move |column| source.datum(*column, row).key(schema.column_type(*column)))
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// The low bits of the key's hash, which spare most reads of a row with another key.
    tag: u16,
    row: u16,
}

pub(crate) struct Run {
    pub chunk_id: u64,
    /// Bucket `n` is `entries[starts[n]..starts[n + 1]]`, in the order of the rows.
    starts: Box<[u16]>,
    entries: Box<[Entry]>,
}

#[derive(Clone, Copy)]
pub(crate) struct Bucket<'a> {
    entries: &'a [Entry],
    tag: u16,
}

impl Bucket<'_> {
    /// The rows that may have a key of the hash, in ascending order.
    #[inline]
    pub fn candidates(self) -> impl Iterator<Item = usize> {
        self.entries.iter().filter(move |entry| entry.tag == self.tag).map(|entry| entry.row.into())
    }
}

#[inline]
fn bucket(hash: u64, buckets: usize) -> usize {
    (((hash >> 32) * buckets as u64) >> 32) as usize
}

impl Run {
    pub fn new(chunk: &Chunk, columns: &[ColumnId], schema: &Schema) -> Self {
        let rows = chunk.data.rows;
        let buckets = rows.div_ceil(ROWS_PER_BUCKET);
        let hashes: Vec<u64> =
            (0..rows).map(|row| hash_key(key_of(&chunk.data, row, columns, schema))).collect();

        // A counting sort: each bucket's end moves down to its start as it is filled.
        let mut starts = vec![0_u16; buckets + 1];
        hashes.iter().for_each(|hash| starts[bucket(*hash, buckets)] += 1);
        (1..=buckets).for_each(|bucket| starts[bucket] += starts[bucket - 1]);
        let mut entries = vec![Entry::default(); rows];
        for (row, hash) in hashes.into_iter().enumerate().rev() {
            let start = &mut starts[bucket(hash, buckets)];
            *start -= 1;
            entries[usize::from(*start)] = Entry { tag: hash as u16, row: row as u16 };
        }
        Self { chunk_id: chunk.id, starts: starts.into(), entries: entries.into() }
    }

    /// This run with the entries of the `needed` rows only.
    pub fn repaired(&self, needed: &Selection, rows: usize) -> Self {
        let mut is_needed = vec![false; rows];
        needed.rows().for_each(|row| is_needed[row] = true);
        let (mut starts, mut entries) = (vec![0], Vec::with_capacity(needed.len()));
        for ends in self.starts.windows(2) {
            let bucket = &self.entries[ends[0].into()..ends[1].into()];
            entries.extend(bucket.iter().filter(|entry| is_needed[usize::from(entry.row)]));
            starts.push(entries.len() as u16);
        }
        Self { chunk_id: self.chunk_id, starts: starts.into(), entries: entries.into() }
    }

    /// This run, for a chunk with the same rows.
    pub fn for_twin(&self, twin: &Chunk) -> Self {
        Self { chunk_id: twin.id, starts: self.starts.clone(), entries: self.entries.clone() }
    }

    /// The entries among which those of a hash are. Finding them reads none of them yet.
    #[inline]
    pub fn bucket(&self, hash: u64) -> Bucket<'_> {
        let bucket = bucket(hash, self.starts.len() - 1);
        Bucket {
            entries: &self.entries[self.starts[bucket].into()..self.starts[bucket + 1].into()],
            tag: hash as u16,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.starts) + size_of_val(&*self.entries)
    }
}
