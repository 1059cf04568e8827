//! Aggregates within one chunk, where the work is on codes.
//!
//! Rows get small *local* group numbers from their keys' codes, and counts, integer sums, minima and
//! maxima are taken for each local group in flat arrays.

use foldhash::HashMap;

use crate::chunk::{Column, Dictionary, NULL_CODE, with_codes};
use crate::selection::Selection;
use crate::{Accumulator, AggregateFunction, Result, Type, Value};

/// Local groups are numbered through a flat table if it has no more than this many cells for each
/// row, and otherwise through a hash map.
const TABLE_CELLS_PER_ROW: usize = 64;

/// The selected rows of one chunk, grouped by their keys' codes.
pub(super) struct LocalGroups {
    rows: Vec<u16>,
    /// The group of each of `rows`.
    groups: Vec<u16>,
    /// A row of each group.
    pub first_rows: Vec<u16>,
}

impl LocalGroups {
    pub fn new<'a>(selection: &Selection, keys: impl Iterator<Item = &'a Column>) -> Self {
        let rows = selection.to_list();
        let mut local = Self { groups: vec![0; rows.len()], first_rows: vec![rows[0]], rows };
        for key in keys {
            let cells = local.first_rows.len() * key.code_count();
            if cells <= local.rows.len() * TABLE_CELLS_PER_ROW {
                let mut table = vec![u16::MAX; cells];
                local.split(key, |cell, next| {
                    if table[cell] == u16::MAX {
                        table[cell] = next;
                    }
                    table[cell]
                });
            } else {
                let mut map = HashMap::default();
                local.split(key, |cell, next| *map.entry(cell).or_insert(next));
            }
        }
        local
    }

    /// Splits the groups by one more key. `number(cell, next)` numbers a pair of a group and a code,
    /// with `next` if it is new.
    fn split(&mut self, key: &Column, mut number: impl FnMut(usize, u16) -> u16) {
        let code_count = key.code_count();
        self.first_rows.clear();
        with_codes!(key, |codes| for (row, group) in self.rows.iter().zip(&mut self.groups) {
            let next = self.first_rows.len() as u16;
            *group = number(
                usize::from(*group) * code_count + usize::from(codes[usize::from(*row)]),
                next,
            );
            if *group == next {
                self.first_rows.push(*row);
            }
        });
    }

    /// Folds the codes of each group's rows.
    fn fold<S: Copy>(&self, column: &Column, start: S, step: impl Fn(S, usize) -> S) -> Vec<S> {
        with_codes!(column, |codes| {
            let codes = self.rows.iter().map(|row| usize::from(codes[usize::from(*row)]));
            if self.first_rows.len() == 1 {
                return vec![codes.fold(start, step)];
            }
            let mut states = vec![start; self.first_rows.len()];
            for (code, group) in codes.zip(&self.groups) {
                let state = &mut states[usize::from(*group)];
                *state = step(*state, code);
            }
            states
        })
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
    pub local: &'a LocalGroups,
    pub function: AggregateFunction,
    pub ty: Type,
}

impl Input<'_> {
    pub fn feed(
        &self,
        column: Option<&Column>,
        mut feed: impl FnMut(usize, Feed) -> Result<()>,
    ) -> Result<()> {
        let local = self.local;
        let mut each = |feeds: &mut dyn Iterator<Item = Feed>| {
            feeds.enumerate().try_for_each(|(group, own)| feed(group, own))
        };
        let Some(column) = column else {
            let mut counts = vec![0; local.first_rows.len()];
            local.groups.iter().for_each(|group| counts[usize::from(*group)] += 1);
            return each(&mut counts.into_iter().map(|count| Feed::Integers(0, count)));
        };
        let value =
            |code: usize| Feed::Value(Value::from_datum(column.dictionary.datum(code), self.ty));
        let is_integer = matches!(self.ty, Type::Int2 | Type::Int4 | Type::Int8);
        match (self.function, &column.dictionary) {
            (AggregateFunction::Count, _) => {
                let counts =
                    local.fold(column, 0, |count, code| count + u64::from(code != NULL_CODE));
                each(&mut counts.into_iter().map(|count| Feed::Integers(0, count)))
            }
            (AggregateFunction::Max, _) => {
                each(&mut local.fold(column, NULL_CODE, usize::max).into_iter().map(value))
            }
            (AggregateFunction::Min, _) => {
                // One less than NULL's code wraps round to the greatest number.
                let least =
                    local.fold(column, usize::MAX, |least, code| least.min(code.wrapping_sub(1)));
                each(&mut least.into_iter().map(|least| value(least.wrapping_add(1))))
            }
            (_, Dictionary::Offsets { base, .. }) if is_integer => {
                let sums = local.fold(column, (0, 0), |(sum, count), code| {
                    (sum + code as u64, count + u64::from(code != NULL_CODE))
                });
                let total = |(sum, count): (u64, u64)| {
                    i128::from(sum) + (i128::from(*base) - 1) * i128::from(count)
                };
                each(&mut sums.into_iter().map(|sums| Feed::Integers(total(sums), sums.1)))
            }
            (_, Dictionary::Ints(ints)) if is_integer => {
                let add = |(sum, count), code: usize| {
                    code.checked_sub(1)
                        .map_or((sum, count), |index| (sum + i128::from(ints[index]), count + 1))
                };
                each(
                    &mut local
                        .fold(column, (0, 0), add)
                        .into_iter()
                        .map(|(sum, count)| Feed::Integers(sum, count)),
                )
            }
            _ => {
                let mut rows = local.rows.iter().zip(&local.groups);
                rows.try_for_each(|(row, group)| {
                    feed(usize::from(*group), value(column.code(usize::from(*row))))
                })
            }
        }
    }
}
