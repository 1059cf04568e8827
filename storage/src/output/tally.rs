//! Counts and integer sums by one key of few values, which is what most charts ask for.
//!
//! Such a key tends to have the same dictionary in every chunk. While it does, the totals are kept by
//! its codes, and no value is decoded and no group looked up.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Shape;
use crate::chunk::{Column, Dictionary, Encoded, slot};
use crate::scan::Gatherer;
use crate::value::stored::Datum;
use crate::{Accumulator, Aggregate, AggregateFunction, ColumnId};

/// A tally does a little for each code in each chunk. More codes than this need as many rows.
const FEW_CODES: usize = 256;

/// A column's sum and its count of values, by the key's code.
type Sums = Vec<(i128, u64)>;

pub(super) struct Tally {
    key: Arc<Column>,
    /// By the key's code.
    rows: Vec<u64>,
    /// For each column that an aggregate takes.
    columns: SmallVec<[(ColumnId, Sums); 2]>,
}

impl Tally {
    /// Whether so many rows of a chunk can be tallied, and are worth it.
    pub fn suits(
        shape: &Shape,
        (key, aggregates): (ColumnId, &[Aggregate]),
        chunk: &Encoded,
        rows: usize,
    ) -> bool {
        let follows_from_totals = |it: &Aggregate| match (it.function, it.column) {
            (AggregateFunction::Count, _) => true,
            (AggregateFunction::Sum | AggregateFunction::Avg, Some(column)) => {
                shape.schema.column_type(column).is_integer()
                    && matches!(chunk.column(column).dictionary, Dictionary::Offsets { .. })
            }
            _ => false,
        };
        chunk.column(key).code_count() <= FEW_CODES.max(rows)
            && aggregates.iter().all(follows_from_totals)
    }

    pub fn new((key, aggregates): (ColumnId, &[Aggregate]), chunk: &Encoded) -> Self {
        let key = chunk.columns[slot(key)].clone();
        let mut columns = SmallVec::<[(ColumnId, _); 2]>::new();
        for column in aggregates.iter().filter_map(|aggregate| aggregate.column) {
            if columns.iter().all(|(own, _)| *own != column) {
                columns.push((column, vec![(0, 0); key.code_count()]));
            }
        }
        Self { rows: vec![0; key.code_count()], key, columns }
    }

    /// Whether the codes of another chunk's key mean what this tally's do.
    pub fn continues_with(&self, key: &Column) -> bool {
        self.key.dictionary == key.dictionary
    }

    pub fn add(&mut self, shape: &Shape, chunk: &Encoded, key: &Column, selected: &Gatherer) {
        let numbers = selected.codes(key);
        let totals_of = |codes: &[u16]| shape.kernel.totals(&numbers, codes, key.code_count());
        let mut last = None;
        for (column, sums) in &mut self.columns {
            let column = chunk.column(*column);
            // Any other column is only counted.
            let base =
                if let Dictionary::Offsets { base, .. } = column.dictionary { base } else { 0 };
            let totals = last.insert(totals_of(&selected.codes(column)));
            for ((sum, values), total) in sums.iter_mut().zip(totals) {
                *sum += total.sum(base);
                *values += u64::from(total.values());
            }
        }
        let totals = last.unwrap_or_else(|| totals_of(&numbers));
        self.rows.iter_mut().zip(totals).for_each(|(rows, total)| *rows += u64::from(total.rows()));
    }

    /// The code and the key of each group that has rows.
    pub fn groups(&self) -> impl Iterator<Item = (usize, Datum<'_>)> {
        let codes = (0..self.rows.len()).filter(|code| self.rows[*code] > 0);
        codes.map(|code| (code, self.key.dictionary.datum(code)))
    }

    pub fn feed(&self, code: usize, aggregate: &Aggregate, accumulator: &mut Accumulator) {
        let own = self.columns.iter().find(|(column, _)| Some(*column) == aggregate.column);
        let (sum, count) = own.map_or((0, self.rows[code]), |(_, sums)| sums[code]);
        accumulator.add_integers(sum, count);
    }
}
