//! Top-N: the first rows in some order, without sorting the rest.
//!
//! A chunk's rows are thinned on the codes of the first sort key before any value is compared: by
//! the last row that is known to make the cut, and then by the chunk's own Nth code.

use std::cmp::Ordering;
use std::sync::Arc;

use super::Shape;
use super::batches::Piece;
use crate::chunk::{Chunk, Column, NULL_CODE, RowSource};
use crate::filter::ValueSet;
use crate::selection::Selection;
use crate::value::stored::{Bound, Datum};

/// A row, by the index of its chunk in [`Top::chunks`].
#[derive(Clone, Copy)]
struct Entry {
    chunk: usize,
    row: usize,
}

/// The limit is at least one.
#[derive(Default)]
pub(crate) struct Top {
    chunks: Vec<Arc<Chunk>>,
    entries: Vec<Entry>,
    /// The values of the first key that can still make the cut, once enough rows are known.
    cutoff: Option<ValueSet>,
}

impl Top {
    pub(super) fn add(&mut self, shape: &Shape, chunk: &Arc<Chunk>, selection: &mut Selection) {
        let column = chunk.data.column(shape.order[0].column);
        let narrow = |values: &ValueSet, selection: &mut Selection| {
            shape.kernel.narrow(column, &values.translate(&column.dictionary), selection);
        };
        if let Some(cutoff) = &self.cutoff {
            narrow(cutoff, selection);
        }
        if selection.len() > shape.limit {
            narrow(&up_to(shape, nth_value(shape, column, selection)), selection);
        }
        if selection.is_empty() {
            return;
        }
        self.entries.extend(selection.rows().map(|row| Entry { chunk: self.chunks.len(), row }));
        self.chunks.push(chunk.clone());

        // Waiting for twice the limit makes the cost of pruning constant for each row.
        if self.entries.len()
            >= shape.limit.saturating_mul(if self.cutoff.is_some() { 2 } else { 1 })
        {
            let (_, last, _) = self
                .entries
                .select_nth_unstable_by(shape.limit - 1, |a, b| compare(shape, &self.chunks, a, b));
            self.cutoff = Some(up_to(
                shape,
                self.chunks[last.chunk].data.datum(shape.order[0].column, last.row),
            ));
            self.entries.truncate(shape.limit);
        }
    }

    pub(super) fn merge(&mut self, other: Top) {
        let shift = self.chunks.len();
        self.entries.extend(
            other.entries.iter().map(|entry| Entry { chunk: entry.chunk + shift, ..*entry }),
        );
        self.chunks.extend(other.chunks);
    }

    pub(super) fn finish(mut self, shape: &Shape) -> impl Iterator<Item = Piece> {
        self.entries.sort_unstable_by(|a, b| compare(shape, &self.chunks, a, b));
        self.entries.truncate(shape.limit);
        let piece = move |Entry { chunk, row }| Piece {
            chunk: self.chunks[chunk].clone(),
            selection: Selection::range(row..row + 1),
        };
        self.entries.into_iter().map(piece)
    }
}

/// Rows that tie on every key come oldest first, so that pages of one result do not overlap.
fn compare(shape: &Shape, chunks: &[Arc<Chunk>], a: &Entry, b: &Entry) -> Ordering {
    let by_keys = shape.order.iter().map(|key| {
        let ty = shape.schema.column_type(key.column);
        let [a, b] =
            [a, b].map(|entry| chunks[entry.chunk].data.datum(key.column, entry.row).key(ty));
        key.direct(a.cmp(&b), a == Datum::Null || b == Datum::Null)
    });
    let by_age = || (chunks[a.chunk].order, a.row).cmp(&(chunks[b.chunk].order, b.row));
    by_keys.into_iter().find(|ordering| ordering.is_ne()).unwrap_or_else(by_age)
}

/// The first key's value in the selected row that comes Nth by that key alone.
fn nth_value<'a>(shape: &Shape, column: &'a Column, selection: &Selection) -> Datum<'a> {
    let key = shape.order[0];
    let flip = if key.descending { u16::MAX } else { 0 };
    let mut codes = Vec::with_capacity(selection.len());
    selection
        .rows()
        .map(|row| column.code(row))
        .filter(|code| *code != NULL_CODE)
        .for_each(|code| codes.push(code as u16 ^ flip));
    let nulls_before = if key.nulls_first { selection.len() - codes.len() } else { 0 };
    match (shape.limit - 1).checked_sub(nulls_before) {
        Some(place) if place < codes.len() => {
            column.dictionary.datum(usize::from(*codes.select_nth_unstable(place).1 ^ flip))
        }
        _ => Datum::Null,
    }
}

/// The values of the first key that do not come after `last`.
fn up_to(shape: &Shape, last: Datum<'_>) -> ValueSet {
    let key = shape.order[0];
    let (before, after) = last.equal_span(shape.schema.column_type(key.column));
    match last {
        Datum::Null if key.nulls_first => ValueSet::default().with_null(true),
        Datum::Null => ValueSet::default().complement(),
        _ if key.descending => ValueSet::between(before, Bound::End).with_null(key.nulls_first),
        _ => ValueSet::between(Bound::Start, after).with_null(key.nulls_first),
    }
}
