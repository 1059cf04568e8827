//! Unique keys: whether a write's new rows may join those of its replica group.
//!
//! The test is against the newest state, not a snapshot. A key is taken by a version that is live,
//! and in doubt while another open transaction has begun or ended a version with it.

use super::key_set::{KeySet, Match, Sources};
use super::{Index, TableIndex, Uniqueness};
use crate::chunk::Chunk;
use crate::marks::{Standing, View};
use crate::selection::Selection;
use crate::table::Layout;
use crate::{Error, Ranges, Result, Schema, SqlState, TransactionId, Value, Zone};

impl Schema {
    /// Whether any two rows that an index could find at odds lie in one place on the ring.
    pub fn is_checked_in_place(&self, index: &Index) -> bool {
        let key = self.placement.columns();
        index.uniqueness == Uniqueness::None
            || !key.is_empty() && key.iter().all(|column| index.columns.contains(column))
    }
}

/// Fails on the first new row whose key is taken in the group, and gives those who leave one in
/// doubt. `ending` gives the rows that the write itself ends in a chunk, or in the tail.
pub(crate) fn check_unique<'a>(
    (index, layout, schema): (&TableIndex, &Layout, &Schema),
    writer: View,
    group: Option<&Ranges>,
    sources: Sources<'_>,
    ending: impl Fn(Option<&Chunk>) -> Option<&'a Selection>,
) -> Result<Vec<TransactionId>> {
    let Index { columns, uniqueness, .. } = &*index.definition;
    let keys = KeySet::new(sources, columns, schema, *uniqueness);
    let (mut first_taken, mut doubters) = (keys.first_repeated, Vec::new());
    keys.for_each_match((index, layout, schema), |found| {
        let doubter = match found.marks.standing(found.row, writer.position) {
            None | Some(Standing::Ended) => return,
            Some(Standing::Ending(by) | Standing::Passing(by)) if writer.is_by(by) => return,
            Some(Standing::Live) => None,
            Some(Standing::Beginning(by)) if writer.is_by(by) => None,
            Some(Standing::Beginning(by) | Standing::Ending(by) | Standing::Passing(by)) => {
                Some(by)
            }
        };
        if ending(found.chunk).is_some_and(|ending| ending.contains(found.row))
            || !found.lies_in(group, schema)
        {
            return;
        }
        match doubter {
            None => first_taken = Some(first_taken.map_or(found.key, |first| first.min(found.key))),
            Some(by) => doubters.extend((!doubters.contains(&by)).then_some(by)),
        }
    });
    let Some((source, row)) = first_taken else { return Ok(doubters) };
    let value = |column: &_| sources[source as usize].0.value(schema, *column, row as usize);
    Err(index.definition.violation(columns.iter().map(value)))
}

impl Match<'_> {
    pub(super) fn lies_in(&self, ring: Option<&Ranges>, schema: &Schema) -> bool {
        let place = || schema.place(|column| self.source.datum(column, self.row), &mut Vec::new());
        ring.is_none_or(|ring| ring.contains(&place()))
    }
}

impl Index {
    pub(super) fn violation(&self, key: impl Iterator<Item = Value>) -> Error {
        let values: Vec<String> = key.map(|value| value.describe(&Zone::UTC)).collect();
        let message = format!("duplicate key value violates unique constraint \"{}\"", self.name);
        Error::new(SqlState::UNIQUE_VIOLATION, message)
            .with_detail(format!(
                "Key ({})=({}) already exists.",
                self.column_names.join(", "),
                values.join(", ")
            ))
            .with_constraint(&self.name)
    }
}
