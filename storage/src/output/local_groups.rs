//! Aggregates within one chunk, where the work is on codes.
//!
//! Rows get small *local* group numbers from their keys' codes, and counts, integer sums, minima and
//! maxima are taken for each local group in flat arrays.

use foldhash::HashMap;

use crate::chunk::{Column, Dictionary, Run};
use crate::scan::{Gatherer, Total, fold_by_group};
use crate::selection::Selection;
use crate::{Accumulator, AggregateFunction, Kernel, Result, Type, Value};

/// Local groups are numbered through a flat table if it has no more than this many cells for each
/// row, and otherwise through a hash map.
const TABLE_CELLS_PER_ROW: usize = 64;

/// With this many rows for each of a key's codes, the code itself is the group's number.
const ROWS_PER_CODE: usize = 2;

/// The selected rows of one chunk, grouped by their keys' codes.
pub(super) struct LocalGroups<'a> {
    kernel: Kernel,
    selected: Gatherer<'a>,
    rows: usize,
    /// The number of each row's group. Empty if there are no keys.
    numbers: Vec<u16>,
    /// The rows that have each number, which may be none.
    counts: Vec<u32>,
    /// The number and the first row of each group, in the order of those rows.
    pub firsts: Vec<(u16, u16)>,
    summed: Option<(&'a Column, Vec<Total>)>,
}

impl<'a> LocalGroups<'a> {
    /// The codes of `summed` are added up in the pass that counts the rows.
    pub fn new(
        kernel: Kernel,
        (selection, selected): (&Selection, Gatherer<'a>),
        keys: impl Iterator<Item = &'a Column>,
        summed: Option<&'a Column>,
    ) -> Self {
        let rows = selected.rows();
        let mut local = Self {
            kernel,
            selected,
            rows,
            numbers: Vec::new(),
            counts: vec![rows as u32],
            firsts: Vec::new(),
            summed: None,
        };
        keys.for_each(|key| local.split(key));
        if let Some(column) = summed {
            let totals = local.totals(column);
            local.counts = totals.iter().map(|total| total.rows().into()).collect();
            local.summed = Some((column, totals));
        } else if !local.numbers.is_empty() {
            local.counts = local.fold(&local.numbers, 0, |count, _| count + 1, |a, b| a + b);
        }
        let mut is_missing: Vec<bool> = local.counts.iter().map(|count| *count > 0).collect();
        let groups = is_missing.iter().filter(|it| **it).count();
        let numbers = local.numbers.iter().copied().chain([0]);
        let is_first =
            |(number, _): &(u16, u16)| std::mem::take(&mut is_missing[usize::from(*number)]);
        local.firsts = numbers
            .zip(selection.rows().map(|row| row as u16))
            .filter(is_first)
            .take(groups)
            .collect();
        local
    }

    /// Splits the groups by one more key.
    fn split(&mut self, key: &Column) {
        let (codes, code_count) = (self.codes(key), key.code_count());
        let cells = self.counts.len() * code_count;
        if self.numbers.is_empty() && cells * ROWS_PER_CODE <= self.rows {
            self.numbers = codes;
            return self.counts.resize(cells, 0);
        }
        self.numbers.resize(self.rows, 0);
        let pairs = self.numbers.iter_mut().zip(codes);
        let pairs = pairs
            .map(|(number, code)| (usize::from(*number) * code_count + usize::from(code), number));
        let mut next = 0;
        if cells <= self.rows * TABLE_CELLS_PER_ROW {
            let mut table = vec![u16::MAX; cells];
            for (cell, number) in pairs {
                if table[cell] == u16::MAX {
                    (table[cell], next) = (next, next + 1);
                }
                *number = table[cell];
            }
        } else {
            let mut map = HashMap::default();
            for (cell, number) in pairs {
                *number = *map.entry(cell).or_insert(next);
                next = map.len() as u16;
            }
        }
        self.counts.resize(next.into(), 0);
    }

    /// More than any group's number.
    pub fn number_limit(&self) -> usize {
        self.counts.len()
    }

    fn codes(&self, column: &Column) -> Vec<u16> {
        self.selected.codes(column)
    }

    fn totals(&self, column: &Column) -> Vec<Total> {
        match &self.summed {
            Some((summed, totals)) if std::ptr::eq(*summed, column) => totals.clone(),
            _ if self.numbers.is_empty() => {
                vec![self.codes(column).into_iter().fold(Total::default(), Total::add)]
            }
            _ => self.kernel.totals(&self.numbers, &self.codes(column), self.number_limit()),
        }
    }

    fn fold<S: Copy>(
        &self,
        codes: &[u16],
        start: S,
        step: impl Fn(S, u16) -> S,
        merge: impl Fn(S, S) -> S,
    ) -> Vec<S> {
        if self.numbers.is_empty() {
            return vec![codes.iter().copied().fold(start, step)];
        }
        fold_by_group((&self.numbers, self.number_limit()), codes, start, step, merge)
    }
}

/// What an accumulator is given: one value, or the sum and the count of many integers.
pub(super) enum Feed {
    Value(Value),
    Integers(i128, u64),
}

impl Feed {
    pub fn apply(self, accumulator: &mut Accumulator) -> Result<()> {
        match self {
            Feed::Value(value) => accumulator.add(&value)?,
            Feed::Integers(sum, count) => accumulator.add_integers(sum, count),
        }
        Ok(())
    }
}

/// One aggregate over one chunk's local groups.
pub(super) struct Input<'a> {
    pub local: &'a LocalGroups<'a>,
    pub function: AggregateFunction,
    pub ty: Type,
}

impl Input<'_> {
    /// `feed` is given the number of a group.
    pub fn feed(
        &self,
        column: Option<&Column>,
        mut feed: impl FnMut(usize, Feed) -> Result<()>,
    ) -> Result<()> {
        let local = self.local;
        let mut each = |own: &dyn Fn(usize) -> Feed| {
            local.firsts.iter().try_for_each(|&(number, _)| feed(number.into(), own(number.into())))
        };
        let Some(column) = column else {
            return each(&|group| Feed::Integers(0, local.counts[group].into()));
        };
        let codes = || local.codes(column);
        let value = |code: u16| {
            Feed::Value(Value::from_datum(column.dictionary.datum(code.into()), self.ty))
        };

        let sums = |int: &dyn Fn(usize) -> i64| {
            let add = |(sum, count), code: u16| match usize::from(code).checked_sub(1) {
                Some(place) => (sum + i128::from(int(place)), count + 1),
                None => (sum, count),
            };
            local.fold(&codes(), (0, 0), add, |a, b| (a.0 + b.0, a.1 + b.1))
        };
        let is_integer = self.ty.is_integer();
        match (self.function, &column.dictionary) {
            (AggregateFunction::Count, _) => {
                let totals = local.totals(column);
                each(&|group| Feed::Integers(0, totals[group].values().into()))
            }
            (AggregateFunction::Max, _) => {
                let greatest = local.fold(&codes(), 0, u16::max, u16::max);
                each(&|group| value(greatest[group]))
            }
            (AggregateFunction::Min, _) => {
                // One less than NULL's code wraps round to the greatest number.
                let least = local.fold(
                    &codes(),
                    u16::MAX,
                    |least, code| least.min(code.wrapping_sub(1)),
                    u16::min,
                );
                each(&|group| value(least[group].wrapping_add(1)))
            }
            (_, Dictionary::Offsets { base, .. }) if is_integer => {
                let totals = local.totals(column);
                each(&|group| {
                    Feed::Integers(totals[group].sum(*base), totals[group].values().into())
                })
            }
            (_, Dictionary::Ints(ints)) if is_integer => {
                let sums = sums(&|place| ints[place]);
                each(&|group| Feed::Integers(sums[group].0, sums[group].1))
            }
            (_, Dictionary::Runs { runs, .. }) if is_integer => {
                let sums = sums(&|place| Run::value(runs, place));
                each(&|group| Feed::Integers(sums[group].0, sums[group].1))
            }
            _ => {
                let numbers = local.numbers.iter().copied().chain(std::iter::repeat(0));
                numbers.zip(codes()).try_for_each(|(number, code)| feed(number.into(), value(code)))
            }
        }
    }
}
