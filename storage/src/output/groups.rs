//! Aggregates, with and without `GROUP BY`.
//!
//! Within a chunk the work is on codes. Rows get small *local* group numbers from their keys' codes,
//! and counts, integer sums, minima and maxima are taken for each local group in flat arrays. Only
//! then, once for each group and not for each row, are values decoded and the read's groups found.

use std::cmp::Ordering;

use foldhash::HashMap;

use super::{Batches, Collector, Shape};
use crate::chunk::{Column, Dictionary, Encoded, NULL_CODE, RowSource, with_codes};
use crate::selection::Selection;
use crate::{
    Accumulator, Aggregate, AggregateFunction, ColumnId, Error, Output, Result, Type, Value,
};

/// Local groups are numbered through a flat table if it has no more than this many cells for each
/// row, and otherwise through a hash map.
const TABLE_CELLS_PER_ROW: usize = 64;

struct Group {
    keys: Vec<Value>,
    accumulators: Vec<Accumulator>,
}

#[derive(Default)]
pub(crate) struct Groups {
    /// From the bytes that equal keys share to the group's place in `groups`.
    places: HashMap<Vec<u8>, usize>,
    groups: Vec<Group>,
}

fn keys_and_aggregates(shape: &Shape) -> (&[ColumnId], &[Aggregate]) {
    match &shape.output {
        Output::Groups { keys, aggregates } => (keys, aggregates),
        Output::Rows(_) => (&[], &[]),
    }
}

fn input_type(shape: &Shape, aggregate: &Aggregate) -> Type {
    aggregate.column.map_or(Type::Int8, |column| shape.schema.column_type(column))
}

impl Groups {
    pub(super) fn add(
        &mut self,
        shape: &Shape,
        chunk: &Encoded,
        selection: &Selection,
    ) -> Result<()> {
        let (keys, aggregates) = keys_and_aggregates(shape);
        let mut bytes = Vec::new();
        if keys.is_empty() && aggregates.iter().all(|aggregate| aggregate.column.is_none()) {
            let place = self.place(shape, chunk, 0, &mut bytes);
            self.groups[place]
                .accumulators
                .iter_mut()
                .for_each(|count| count.add_integers(0, selection.len() as u64));
            return Ok(());
        }
        let local = LocalGroups::new(selection, keys.iter().map(|key| chunk.column(*key)));
        let places: Vec<usize> = local
            .first_rows
            .iter()
            .map(|row| self.place(shape, chunk, usize::from(*row), &mut bytes))
            .collect();
        for (number, aggregate) in aggregates.iter().enumerate() {
            let column = aggregate.column.map(|column| chunk.column(column));
            let input = Input {
                local: &local,
                function: aggregate.function,
                ty: input_type(shape, aggregate),
            };
            input.feed(column, |group, feed| {
                feed.apply(&mut self.groups[places[group]].accumulators[number])
            })?;
        }
        Ok(())
    }

    /// Finds or makes the group of a row.
    fn place(&mut self, shape: &Shape, chunk: &Encoded, row: usize, bytes: &mut Vec<u8>) -> usize {
        let (keys, _) = keys_and_aggregates(shape);
        bytes.clear();
        keys.iter().for_each(|key| {
            chunk.datum(*key, row).write_key(shape.schema.column_type(*key), bytes)
        });
        if let Some(place) = self.places.get(bytes) {
            return *place;
        }
        self.places.insert(bytes.clone(), self.groups.len());
        self.groups.push(Group::new(
            shape,
            keys.iter().map(|key| chunk.value(&shape.schema, *key, row)).collect(),
        ));
        self.groups.len() - 1
    }

    pub(super) fn merge(&mut self, other: Groups) -> Result<()> {
        if self.groups.is_empty() {
            *self = other;
            return Ok(());
        }
        let mut keys: Vec<_> = other.places.into_iter().collect();
        keys.sort_unstable_by_key(|(_, place)| *place);
        for ((bytes, _), group) in keys.into_iter().zip(other.groups) {
            let place = *self.places.entry(bytes).or_insert(self.groups.len());
            match self.groups.get_mut(place) {
                Some(own) => own
                    .accumulators
                    .iter_mut()
                    .zip(group.accumulators)
                    .try_for_each(|(own, other)| own.merge(other))?,
                None => self.groups.push(group),
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self, shape: &Shape) -> Result<Batches> {
        let (keys, aggregates) = keys_and_aggregates(shape);
        if keys.is_empty() && self.groups.is_empty() {
            self.groups.push(Group::new(shape, Vec::new()));
        }
        let mut rows = Vec::with_capacity(self.groups.len());
        for Group { keys: mut row, accumulators } in self.groups {
            accumulators
                .iter()
                .try_for_each(|accumulator| accumulator.finish().map(|value| row.push(value)))?;
            rows.push(row);
        }

        // Ties go by the keys, so that the order does not depend on which segment finished first.
        let compare = |a: &Vec<Value>, b: &Vec<Value>| {
            let by_order = shape.order.iter().map(|key| {
                let (a, b) = (&a[key.column], &b[key.column]);
                key.direct(a.compare(b), a.is_null() || b.is_null())
            });
            let by_keys = a.iter().zip(b).take(keys.len()).map(|(a, b)| a.compare(b));
            by_order.chain(by_keys).find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
        };
        if shape.limit < rows.len() {
            rows.select_nth_unstable_by(shape.limit, compare);
            rows.truncate(shape.limit);
        }
        rows.sort_unstable_by(compare);

        let result_type =
            |aggregate: &Aggregate| aggregate.function.result_type(input_type(shape, aggregate));
        let types = keys
            .iter()
            .map(|key| Some(shape.schema.column_type(*key)))
            .chain(aggregates.iter().map(result_type));
        let types = types
            .collect::<Option<_>>()
            .ok_or_else(|| Error::internal("an aggregate does not take its column's type"))?;
        let mut collector = Collector::new(types);
        rows.iter().for_each(|row| collector.push_row(row));
        Ok(Batches::from_built(collector.finish()))
    }
}

impl Group {
    fn new(shape: &Shape, keys: Vec<Value>) -> Self {
        let accumulator = |aggregate: &Aggregate| {
            Accumulator::new(aggregate.function, input_type(shape, aggregate))
        };
        Self { keys, accumulators: keys_and_aggregates(shape).1.iter().map(accumulator).collect() }
    }
}

/// The selected rows of one chunk, grouped by their keys' codes.
struct LocalGroups {
    rows: Vec<u16>,
    /// The group of each of `rows`.
    groups: Vec<u16>,
    /// A row of each group.
    first_rows: Vec<u16>,
}

impl LocalGroups {
    fn new<'a>(selection: &Selection, keys: impl Iterator<Item = &'a Column>) -> Self {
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
enum Feed {
    Value(Value),
    Integers(i128, u64),
}

impl Feed {
    fn apply(self, accumulator: &mut Accumulator) -> Result<()> {
        match self {
            Feed::Value(value) => accumulator.add(&value)?,
            Feed::Integers(sum, count) => accumulator.add_integers(sum, count),
        }
        Ok(())
    }
}

/// One aggregate over one chunk's local groups.
struct Input<'a> {
    local: &'a LocalGroups,
    function: AggregateFunction,
    ty: Type,
}

impl Input<'_> {
    fn feed(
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
