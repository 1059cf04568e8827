//! Unique keys: whether a write's new rows may join the table.
//!
//! The test is against the newest state, not a snapshot. A key is taken by a version that is live,
//! and in doubt while another open transaction has begun or ended a version with it.

use super::run::{hash_key, key_of};
use super::{Index, TableIndex, Uniqueness};
use crate::chunk::{Chunk, RowSource};
use crate::marks::{Claim, View};
use crate::selection::Selection;
use crate::table::Layout;
use crate::value::stored::Datum;
use crate::{Error, Result, Schema, SqlState, TransactionId, Zone};

/// A row of one of the write's sources of new rows.
#[derive(Clone, Copy)]
struct NewKey {
    hash: u64,
    source: u32,
    row: u32,
}

impl NewKey {
    fn place(&self) -> (u32, u32) {
        (self.source, self.row)
    }
}

/// Fails on the first new row whose key is taken, and adds to `blockers` those who leave one in doubt.
/// `ending` gives the rows that the write itself ends in a chunk, or in the tail.
pub(crate) fn check_unique<'a>(
    (index, layout, schema): (&TableIndex, &Layout, &Schema),
    writer: View,
    sources: &[(&dyn RowSource, usize)],
    ending: impl Fn(Option<&Chunk>) -> Option<&'a Selection>,
    blockers: &mut Vec<TransactionId>,
) -> Result<()> {
    let Index { columns, uniqueness, .. } = &*index.definition;
    let key =
        |new: &NewKey| key_of(sources[new.source as usize].0, new.row as usize, columns, schema);

    let rows = (0..).zip(sources).flat_map(|(source, (_, rows))| {
        (0..*rows as u32).map(move |row| NewKey { hash: 0, source, row })
    });
    let counts = |new: &NewKey| {
        *uniqueness == Uniqueness::NullsNotDistinct || key(new).all(|part| part != Datum::Null)
    };
    let mut keys: Vec<NewKey> =
        rows.filter(counts).map(|new| NewKey { hash: hash_key(key(&new)), ..new }).collect();
    keys.sort_unstable_by(|a, b| {
        a.hash.cmp(&b.hash).then_with(|| key(a).cmp(key(b))).then(a.place().cmp(&b.place()))
    });

    // Keys are tested in the order of their hashes, which differs from one process to the next.
    let mut first_taken: Option<(u32, u32)> = None;
    let mut taken = |new: &NewKey| {
        first_taken = Some(first_taken.map_or(new.place(), |first| first.min(new.place())));
    };
    keys.dedup_by(|next, kept| {
        let is_repeated = next.hash == kept.hash && key(next).eq(key(kept));
        if is_repeated {
            taken(next);
        }
        is_repeated
    });

    let mut settle = |claim: Claim, new: &NewKey| match claim {
        Claim::Free => {}
        Claim::Taken => taken(new),
        Claim::InDoubt(owner) if blockers.contains(&owner) => {}
        Claim::InDoubt(owner) => blockers.push(owner),
    };
    let first_parts = keys.iter().filter_map(|new| key(new).next());
    let Some((least, greatest)) = first_parts.clone().min().zip(first_parts.max()) else {
        return Ok(());
    };
    for (chunk, run) in layout.chunks.iter().zip(&index.runs) {
        // Keys that count upwards, as most do, are beyond all older chunks.
        let dictionary = &chunk.data.column(columns[0]).dictionary;
        let [low, high] = [dictionary.len().min(1), dictionary.len()]
            .map(|code| dictionary.datum(code).key(schema.column_type(columns[0])));
        if greatest != Datum::Null && (least > high || greatest < low) {
            continue;
        }
        let ending = ending(Some(chunk));
        for new in &keys {
            for row in run.bucket(new.hash).candidates() {
                if key_of(&chunk.data, row, columns, schema).eq(key(new))
                    && !ending.is_some_and(|ending| ending.contains(row))
                {
                    settle(chunk.marks.read().claim(writer, row), new);
                }
            }
        }
    }

    let (tail, ending) = (layout.tail.read(), ending(None));
    for row in
        (0..tail.rows.len()).filter(|row| !ending.is_some_and(|ending| ending.contains(*row)))
    {
        let old = key_of(&tail.rows, row, columns, schema);
        let hash = hash_key(old.clone());
        if let Ok(place) =
            keys.binary_search_by(|new| new.hash.cmp(&hash).then_with(|| key(new).cmp(old.clone())))
        {
            settle(tail.marks.claim(writer, row), &keys[place]);
        }
    }
    first_taken.map_or(Ok(()), |(source, row)| {
        Err(violation(&index.definition, schema, sources[source as usize].0, row as usize))
    })
}

fn violation(index: &Index, schema: &Schema, source: &dyn RowSource, row: usize) -> Error {
    let values: Vec<String> = index
        .columns
        .iter()
        .map(|column| source.value(schema, *column, row).describe(&Zone::UTC))
        .collect();
    let message = format!("duplicate key value violates unique constraint \"{}\"", index.name);
    Error::new(SqlState::UNIQUE_VIOLATION, message)
        .with_detail(format!(
            "Key ({})=({}) already exists.",
            index.column_names.join(", "),
            values.join(", ")
        ))
        .with_constraint(&index.name)
}
