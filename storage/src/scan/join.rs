//! The join between a batch of operations and the rows of one chunk (section 2.6.2).
//!
//! Reads and writes use the same join. It finds the rows that pass each operation's predicates, and
//! knows nothing of versions or of what is done with the rows.

use super::index::{MAX_INDEXED_OPERATIONS, PredicateIndex};
use super::kernel::Kernel;
use super::optimizer::{Plan, Strategy, choose_indexed};
use crate::ColumnId;
use crate::chunk::Encoded;
use crate::filter::{CodeRanges, Conjunction};
use crate::selection::Selection;

/// For so few rows, testing their values is cheaper than searching a dictionary for the constant.
const FEW_ROWS: usize = 2;

/// Vector passes that share the tiles of a column. The results of more would crowd the cache.
const PASSES_AT_ONCE: usize = 8;

/// An operation, as the join sees it.
pub(crate) trait Operand {
    fn conjunction_and_plan(&mut self) -> (&Conjunction, &mut Plan);
}

/// An operation's first predicate, in a chunk's codes.
struct Driver {
    column: ColumnId,
    operand: usize,
    ranges: CodeRanges,
}

/// One thread's means of joining, with buffers that it uses again for each chunk.
pub(crate) struct Join {
    kernel: Kernel,
    strategy: Strategy,
    drivers: Vec<Driver>,
    selections: Vec<Selection>,
}

impl Join {
    pub fn new(kernel: Kernel, strategy: Strategy) -> Self {
        Self {
            kernel,
            strategy,
            drivers: Vec::new(),
            selections: vec![Selection::default(); PASSES_AT_ONCE],
        }
    }

    /// Calls `found` once for each operand that some rows pass.
    pub fn run<T: Operand>(
        &mut self,
        chunk: &Encoded,
        operands: &mut [T],
        mut found: impl FnMut(&mut T, &mut Selection),
    ) {
        let Self { kernel, strategy, drivers, selections } = self;
        let mut finish = |operand: &mut T, selection: &mut Selection| {
            narrow_by_rest(*kernel, chunk, operand, selection);
            if !selection.is_empty() {
                found(operand, selection);
            }
        };

        drivers.clear();
        for (number, operand) in operands.iter_mut().enumerate() {
            let (conjunction, plan) = operand.conjunction_and_plan();
            plan.prepare(&conjunction.predicates, chunk);
            if let Some(predicate) = plan.predicate(0).map(|index| &conjunction.predicates[index]) {
                let ranges = predicate.translate(chunk);
                if !ranges.is_empty() {
                    drivers.push(Driver { column: predicate.column, operand: number, ranges });
                }
            } else {
                selections[0].set_range(0..chunk.rows);
                finish(operand, &mut selections[0]);
            }
        }

        // Column by column, so that each is fetched from memory once for all its operations.
        drivers.sort_unstable_by_key(|driver| driver.column);
        for drivers in drivers.chunk_by_mut(|a, b| a.column == b.column) {
            let column = chunk.column(drivers[0].column);
            let indexed =
                choose_indexed(*strategy, *kernel, (column, chunk.rows), drivers, |driver| {
                    &driver.ranges
                });
            for drivers in drivers[indexed..].chunks(PASSES_AT_ONCE) {
                kernel.select(
                    column,
                    drivers.iter().map(|driver| &driver.ranges[..]),
                    chunk.rows,
                    selections,
                );
                for (driver, selection) in drivers.iter().zip(selections.iter_mut()) {
                    finish(&mut operands[driver.operand], selection);
                }
            }
            for drivers in drivers[..indexed].chunks(MAX_INDEXED_OPERATIONS) {
                selections.resize_with(selections.len().max(drivers.len()), Selection::default);
                selections[..drivers.len()]
                    .iter_mut()
                    .for_each(|selection| selection.blocks.clear());
                PredicateIndex::new(column, drivers.iter().map(|driver| &driver.ranges[..]))
                    .probe(column, chunk.rows, selections);
                for (driver, selection) in drivers.iter().zip(selections.iter_mut()) {
                    finish(&mut operands[driver.operand], selection);
                }
            }
        }
    }
}

/// Runs all of an operand's conjunction but its first predicate.
fn narrow_by_rest(
    kernel: Kernel,
    chunk: &Encoded,
    operand: &mut impl Operand,
    selection: &mut Selection,
) {
    let (conjunction, plan) = operand.conjunction_and_plan();
    let mut step = 1;
    while let Some(predicate) = plan.predicate(step).map(|index| &conjunction.predicates[index]) {
        if selection.is_empty() {
            return;
        } else if selection.blocks.len() <= FEW_ROWS && selection.len() <= FEW_ROWS {
            selection.retain(|row| predicate.holds(chunk, row));
        } else {
            let ranges = predicate.translate(chunk);
            if ranges.is_empty() {
                plan.promote(step);
            }
            kernel.narrow(chunk.column(predicate.column), &ranges, selection);
        }
        step += 1;
    }
    narrow_by_disjunctions(kernel, chunk, conjunction, selection);
}

fn narrow_by_disjunctions(
    kernel: Kernel,
    chunk: &Encoded,
    conjunction: &Conjunction,
    selection: &mut Selection,
) {
    for branches in &conjunction.disjunctions {
        let mut passed = Selection::default();
        for branch in branches {
            let mut candidates = selection.clone();
            for predicate in &branch.predicates {
                if !candidates.is_empty() {
                    kernel.narrow(
                        chunk.column(predicate.column),
                        &predicate.translate(chunk),
                        &mut candidates,
                    );
                }
            }
            narrow_by_disjunctions(kernel, chunk, branch, &mut candidates);
            passed.union(&candidates);
        }
        *selection = passed;
    }
}
