//! What a read makes of the rows that it finds: a list of them, the first few, or groups.
//!
//! Each segment builds a [`Partial`], and the caller merges them. A list holds chunks and row
//! numbers, not values: the scan thread is done with a read before any value is decoded, and a
//! client that is slow to take a large result holds up nobody. A read that spans nodes is merged once
//! more, from each node's [`Part`].

mod batches;
mod groups;
mod interleave;
mod local_groups;
mod part;
mod tally;
mod top;

use std::cmp::Ordering;
use std::sync::Arc;

use self::batches::Piece;
pub use self::batches::{Batches, Collector};
use self::groups::Groups;
pub use self::part::{Part, merge};
use self::top::Top;
use crate::chunk::Chunk;
use crate::selection::Selection;
use crate::{ColumnId, Kernel, Output, ROW_ID, ROW_VERSION, Result, Schema, SortKey, Type};

/// The form of a read's result.
pub(crate) struct Shape {
    schema: Arc<Schema>,
    output: Output,
    order: Vec<SortKey>,
    limit: usize,
    /// A segment's list is complete at this many rows.
    enough: usize,
    /// Whether the result is to be a [`Part`], which needs the ages of its rows.
    is_part: bool,
    kernel: Kernel,
}

impl Shape {
    pub fn new(
        schema: Arc<Schema>,
        output: Output,
        order: Vec<SortKey>,
        limit: Option<u64>,
        kernel: Kernel,
    ) -> Self {
        let limit = limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX);
        Self { schema, output, order, limit, enough: limit, is_part: false, kernel }
    }

    pub fn columns_read(&self) -> Vec<ColumnId> {
        let mut columns: Vec<_> = match &self.output {
            Output::Rows(columns) => {
                columns.iter().copied().chain(self.order.iter().map(|key| key.column)).collect()
            }
            Output::Groups { keys, aggregates } => keys
                .iter()
                .copied()
                .chain(aggregates.iter().filter_map(|aggregate| aggregate.column))
                .collect(),
        };
        if self.is_part {
            columns.extend([ROW_VERSION, ROW_ID]);
        }
        columns
    }

    fn typed(&self, columns: &[ColumnId]) -> Vec<(ColumnId, Type)> {
        columns.iter().map(|column| (*column, self.schema.column_type(*column))).collect()
    }
}

impl SortKey {
    /// Turns an ascending order, in which NULL is last, into this key's.
    #[inline]
    fn direct(self, ascending: Ordering, has_null: bool) -> Ordering {
        if if has_null { self.nulls_first } else { self.descending } {
            ascending.reverse()
        } else {
            ascending
        }
    }
}

/// The result so far.
pub(crate) enum Partial {
    List { pieces: Vec<Piece>, rows: usize },
    Top(Top),
    Groups(Groups),
}

impl Partial {
    pub fn new(shape: &Shape) -> Self {
        match shape.output {
            Output::Rows(_) if shape.order.is_empty() || shape.limit == 0 => {
                Partial::List { pieces: Vec::new(), rows: 0 }
            }
            Output::Rows(_) => Partial::Top(Top::default()),
            Output::Groups { .. } => Partial::Groups(Groups::default()),
        }
    }

    /// Whether no further row could be wanted.
    pub fn is_complete(&self, shape: &Shape) -> bool {
        matches!(self, Partial::List { rows, .. } if *rows >= shape.enough)
    }

    pub fn add(
        &mut self,
        shape: &Shape,
        chunk: &Arc<Chunk>,
        selection: &mut Selection,
    ) -> Result<()> {
        match self {
            Partial::List { pieces, rows } => {
                *rows += selection.len();
                pieces.push(Piece { chunk: chunk.clone(), selection: selection.clone() });
            }
            Partial::Top(top) => top.add(shape, chunk, selection),
            Partial::Groups(groups) => groups.add(shape, &chunk.data, selection)?,
        }
        Ok(())
    }

    pub fn finish(partials: Vec<Partial>, shape: &Shape) -> Result<Batches> {
        let (pieces, groups) = Self::combine(partials, shape)?;
        let Output::Rows(columns) = &shape.output else { return groups.finish(shape) };
        Ok(Batches::from_pieces(pieces, shape.typed(columns), shape.limit))
    }

    /// The segments' rows in order, or their groups.
    fn combine(partials: Vec<Partial>, shape: &Shape) -> Result<(Vec<Piece>, Groups)> {
        let (mut pieces, mut top, mut groups) = (Vec::new(), Top::default(), Groups::default());
        for partial in partials {
            match partial {
                Partial::List { pieces: own, .. } => pieces.extend(own),
                Partial::Top(own) => top.merge(own),
                Partial::Groups(own) => groups.merge(own, shape)?,
            }
        }
        // Unsorted rows come oldest first, as users of a small table expect.
        pieces.sort_by_key(|piece| piece.chunk.order);
        pieces.extend(top.finish(shape));
        Ok((pieces, groups))
    }
}
