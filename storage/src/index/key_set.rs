//! A set of keys, and the row versions that have one of them.

use super::run::{hash_key, key_of};
use super::{TableIndex, Uniqueness};
use crate::chunk::{Chunk, RowSource};
use crate::marks::Marks;
use crate::table::Layout;
use crate::value::stored::Datum;
use crate::{ColumnId, Schema};

/// Rows in parts, each with its length.
pub(crate) type Sources<'a> = &'a [(&'a dyn RowSource, usize)];

/// Where a key was first given: the number of a source, and a row of it.
pub(super) type Origin = (u32, u32);

pub(super) struct KeySet<'a> {
    sources: Sources<'a>,
    columns: &'a [ColumnId],
    schema: &'a Schema,
    /// Distinct, and in the order of their hashes, which differs from one process to the next.
    keys: Vec<(u64, Origin)>,
    /// The first row that has the key of an earlier one.
    pub first_repeated: Option<Origin>,
}

/// A stored version, whatever its marks, that has one of the keys.
pub(super) struct Match<'a> {
    pub key: Origin,
    /// `None` for the tail.
    pub chunk: Option<&'a Chunk>,
    pub source: &'a dyn RowSource,
    pub marks: &'a Marks,
    pub row: usize,
}

impl Uniqueness {
    /// Whether no two rows may have this key.
    pub(super) fn guards<'a>(self, mut key: impl Iterator<Item = Datum<'a>>) -> bool {
        match self {
            Uniqueness::None => false,
            Uniqueness::NullsDistinct => key.all(|part| part != Datum::Null),
            Uniqueness::NullsNotDistinct => true,
        }
    }
}

impl<'a> KeySet<'a> {
    /// The keys in some columns of rows of that schema, but for those that need not be unique.
    pub fn new(
        sources: Sources<'a>,
        columns: &'a [ColumnId],
        schema: &'a Schema,
        uniqueness: Uniqueness,
    ) -> Self {
        let mut set = Self { sources, columns, schema, keys: Vec::new(), first_repeated: None };
        let rows = (0..)
            .zip(sources)
            .flat_map(|(source, (_, rows))| (0..*rows as u32).map(move |row| (source, row)));
        let mut keys: Vec<_> = rows
            .filter(|origin| uniqueness.guards(set.key(*origin)))
            .map(|origin| (hash_key(set.key(origin)), origin))
            .collect();
        keys.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0).then_with(|| set.key(a.1).cmp(set.key(b.1))).then(a.1.cmp(&b.1))
        });
        keys.dedup_by(|next, kept| {
            let is_repeated = next.0 == kept.0 && set.key(next.1).eq(set.key(kept.1));
            if is_repeated && set.first_repeated.is_none_or(|first| next.1 < first) {
                set.first_repeated = Some(next.1);
            }
            is_repeated
        });
        Self { keys, ..set }
    }

    /// Finds the matches in a table, through its index on columns of the keys' types.
    pub fn for_each_match(
        &self,
        (index, layout, schema): (&TableIndex, &Layout, &Schema),
        mut visit: impl FnMut(Match<'_>),
    ) {
        let columns = &index.definition.columns;
        let first_parts = self.keys.iter().filter_map(|(_, origin)| self.key(*origin).next());
        let Some((least, greatest)) = first_parts.clone().min().zip(first_parts.max()) else {
            return;
        };
        for (chunk, run) in layout.chunks.iter().zip(&index.runs) {
            // Keys that count upwards, as most do, are beyond all older chunks.
            let dictionary = &chunk.data.column(columns[0]).dictionary;
            let [low, high] = [dictionary.len().min(1), dictionary.len()]
                .map(|code| dictionary.datum(code).key(schema.column_type(columns[0])));
            if greatest != Datum::Null && (least > high || greatest < low) {
                continue;
            }
            for &(hash, key) in &self.keys {
                for row in run.bucket(hash).candidates() {
                    if key_of(&chunk.data, row, columns, schema).eq(self.key(key)) {
                        let marks = &chunk.marks.read();
                        visit(Match { key, chunk: Some(chunk), source: &chunk.data, marks, row });
                    }
                }
            }
        }

        let tail = layout.tail.read();
        for row in 0..tail.rows.len() {
            let stored = key_of(&tail.rows, row, columns, schema);
            let stored_hash = hash_key(stored.clone());
            let found = self.keys.binary_search_by(|(hash, origin)| {
                hash.cmp(&stored_hash).then_with(|| self.key(*origin).cmp(stored.clone()))
            });
            if let Ok(found) = found {
                let key = self.keys[found].1;
                visit(Match { key, chunk: None, source: &tail.rows, marks: &tail.marks, row });
            }
        }
    }

    #[inline]
    fn key(&self, (source, row): Origin) -> impl Iterator<Item = Datum<'a>> + Clone + use<'a> {
        key_of(self.sources[source as usize].0, row as usize, self.columns, self.schema)
    }
}
