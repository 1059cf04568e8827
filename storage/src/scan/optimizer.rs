//! The multi-query optimizer (section 2.7).
//!
//! It makes two choices. For each operation it orders the predicates, most selective first; the
//! first *drives*, being the only one that reads its whole column. Then, for each column of each
//! chunk, it decides which of the operations driven by that column share a predicate index. Vector
//! passes cost something for each operation and little for each row; a probe costs the same however
//! many operations there are, but more for each row, and more again for each hit.

use smallvec::SmallVec;

use super::kernel::{Kernel, MAX_COMPARED_RANGES};
use crate::chunk::{CodeRange, Column, Encoded};
use crate::filter::Predicate;
use crate::selection::BLOCK_ROWS;

const PROBE_NANOS_PER_ROW: f32 = 0.5;
const PROBE_NANOS_PER_HIT: f32 = 6.0;
const BUILD_NANOS_PER_CODE: f32 = 0.05;
const BUILD_NANOS_PER_OPERATION: f32 = 60.0;

/// Statistics from a chunk this many times as large are worth planning again.
const REPLAN_GROWTH: usize = 4;

/// How first predicates are run. All ways give the same rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    /// Whichever is estimated to be cheaper.
    #[default]
    Optimized,
    VectorPasses,
    PredicateIndexes,
}

/// The order of one operation's predicates. It is carried from chunk to chunk.
#[derive(Default)]
pub(crate) struct Plan {
    order: SmallVec<[u16; 16]>,
    planned_on_rows: usize,
}

impl Plan {
    pub(super) fn prepare(&mut self, predicates: &[Predicate], chunk: &Encoded) {
        if chunk.rows <= self.planned_on_rows * REPLAN_GROWTH {
            return;
        }
        self.planned_on_rows = chunk.rows;
        self.order = (0..predicates.len() as u16).collect();
        if predicates.len() > 1 {
            let estimate = |predicate: &Predicate| {
                chunk.column(predicate.column).selectivity(&predicate.translate(chunk))
            };
            let estimates: SmallVec<[f32; 16]> = predicates.iter().map(estimate).collect();
            self.order
                .sort_by(|a, b| estimates[usize::from(*a)].total_cmp(&estimates[usize::from(*b)]));
        }
    }

    /// The index of the predicate to run at a step.
    pub(super) fn predicate(&self, step: usize) -> Option<usize> {
        self.order.get(step).map(|index| usize::from(*index))
    }

    /// Lets a predicate drive that has ruled out a whole chunk by its dictionary alone. Where rows
    /// came in the order of its column, it will rule out the next chunks too.
    pub(super) fn promote(&mut self, step: usize) {
        self.order[..=step].rotate_right(1);
    }
}

/// Moves to the front the operations, all driven by `column`, that should share a predicate index,
/// and says how many they are.
pub(super) fn choose_indexed<T>(
    strategy: Strategy,
    kernel: Kernel,
    (column, rows): (&Column, usize),
    operations: &mut [T],
    ranges: impl Fn(&T) -> &[CodeRange],
) -> usize {
    let pass_nanos =
        (rows.div_ceil(BLOCK_ROWS) * column.code_bytes()) as f32 * kernel.nanos_per_line();
    let index_nanos =
        rows as f32 * PROBE_NANOS_PER_ROW + column.code_count() as f32 * BUILD_NANOS_PER_CODE;
    let is_forced = strategy == Strategy::PredicateIndexes;
    let could_pay =
        strategy == Strategy::Optimized && pass_nanos * operations.len() as f32 > index_nanos;
    if !is_forced && !could_pay {
        return 0;
    }
    let (mut indexed, mut saved_nanos) = (0, 0.0);
    for candidate in 0..operations.len() {
        let ranges = ranges(&operations[candidate]);
        let hits = column.selectivity(ranges) * rows as f32;
        let saving = pass_nanos - hits * PROBE_NANOS_PER_HIT - BUILD_NANOS_PER_OPERATION;
        if ranges.len() <= MAX_COMPARED_RANGES && (saving > 0.0 || is_forced) {
            operations.swap(indexed, candidate);
            indexed += 1;
            saved_nanos += saving;
        }
    }
    if saved_nanos > index_nanos || is_forced { indexed } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::filter::ValueSet;
    use crate::value::stored::{Bound, Datum};

    const ROWS: usize = 60_000;

    fn column(value_of_row: impl Fn(usize) -> usize) -> Column {
        let values: Vec<_> = (0..5_000).map(Datum::Int).collect();
        Column::encode(&values, &(0..ROWS).map(|row| value_of_row(row) as u16).collect::<Vec<_>>())
    }

    fn indexed(operations: usize, codes_each: u16) -> usize {
        let mut ranges: Vec<_> = (1..=operations as u16)
            .map(|first| [CodeRange { first, last: first + codes_each - 1 }])
            .collect();
        choose_indexed(
            Strategy::Optimized,
            Kernel::default(),
            (&column(|row| row % 5_000), ROWS),
            &mut ranges,
            |own| own,
        )
    }

    #[test]
    fn an_index_is_built_only_for_many_selective_predicates() {
        assert_eq!(indexed(2, 1), 0);
        // The sample may draw a value twice by chance, and take it for a frequent one.
        assert!(indexed(500, 1) > 490);
        assert_eq!(indexed(500, 2_000), 0);
    }

    #[test]
    fn a_skewed_column_drives_only_for_its_rare_values() {
        let skewed = column(|row| if row % 2 == 0 { 0 } else { row % 5_000 });
        let columns = [Column::absent(), Column::absent(), skewed, column(|row| row % 50)]
            .map(Into::into)
            .into();
        let chunk = Encoded::new(ROWS, 0, columns);
        let driver = |skewed_value: i64| {
            let equals = |column, int: i64| Predicate {
                column,
                values: ValueSet::between(Bound::Int(int), Bound::Int(int + 1)),
            };
            let mut plan = Plan::default();
            plan.prepare(&[equals(0, skewed_value), equals(1, 7)], &chunk);
            plan.predicate(0)
        };
        assert_eq!(driver(0), Some(1));
        assert_eq!(driver(4_001), Some(0));
    }
}
