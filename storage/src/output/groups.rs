//! Aggregates, with and without `GROUP BY`.
//!
//! Each chunk is aggregated on its codes first (`local_groups`). Only then, once for each group and
//! not for each row, are values decoded and the read's groups found. A `tally` puts off even that.

use std::cmp::Ordering;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::local_groups::{Input, LocalGroups};
use super::tally::Tally;
use super::{Batches, Collector, Shape};
use crate::chunk::{Dictionary, Encoded, RowSource};
use crate::selection::Selection;
use crate::{
    Accumulator, Aggregate, AggregateFunction, ColumnId, Error, Output, ROW_ID, ROW_VERSION,
    Result, Type, Value,
};

/// So few groups pass at the limit on memory, as other small reads do.
const UNCHECKED_GROUPS: usize = 1 << 14;

#[derive(Serialize, Deserialize)]
pub(super) struct Group {
    keys: Vec<Value>,
    /// The version and identity of the row that the keys are from. It is known only in a part whose
    /// keys can be equal and print differently: of those, the older row's are shown.
    age: Option<(i64, i64)>,
    accumulators: Vec<Accumulator>,
}

#[derive(Default)]
pub(crate) struct Groups {
    /// From the bytes that equal keys share to the group's place in `groups`.
    places: HashMap<Vec<u8>, usize>,
    groups: Vec<Group>,
    /// Rows that are not in `groups` yet.
    tally: Option<Box<Tally>>,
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

/// Whether keys can be equal and print differently.
fn has_forms(shape: &Shape, key: ColumnId) -> bool {
    match shape.schema.column_type(key) {
        // One column pads all its values alike.
        Type::Char(_) => false,
        ty => ty.has_equal_forms(),
    }
}

impl Groups {
    pub(super) fn add(
        &mut self,
        shape: &Shape,
        chunk: &Encoded,
        selection: &Selection,
    ) -> Result<()> {
        let (keys, aggregates) = keys_and_aggregates(shape);
        if self.groups.len() > UNCHECKED_GROUPS {
            crate::memory::check(0)?;
        }
        let mut bytes = Vec::new();
        if keys.is_empty() && aggregates.iter().all(|aggregate| aggregate.column.is_none()) {
            let place = self.place(shape, chunk, 0, &mut bytes);
            let rows = shape.kernel.count(selection) as u64;
            self.groups[place]
                .accumulators
                .iter_mut()
                .for_each(|count| count.add_integers(0, rows));
            return Ok(());
        }
        let selected = shape.kernel.gatherer(selection);
        if let &[key] = keys
            && !has_forms(shape, key)
            && Tally::suits(shape, (key, aggregates), chunk, selected.rows())
        {
            let column = chunk.column(key);
            if self.tally.as_ref().is_some_and(|tally| !tally.continues_with(column)) {
                self.settle(shape);
            }
            let tally =
                self.tally.get_or_insert_with(|| Tally::new((key, aggregates), chunk).into());
            tally.add(shape, chunk, column, &selected);
            return Ok(());
        }
        let is_sum = |it: &&Aggregate| {
            matches!(it.function, AggregateFunction::Sum | AggregateFunction::Avg)
        };
        let mut summed =
            aggregates.iter().filter(is_sum).filter_map(|it| Some(chunk.column(it.column?)));
        let summed = summed.find(|column| matches!(column.dictionary, Dictionary::Offsets { .. }));
        let local = LocalGroups::new(
            shape.kernel,
            (selection, selected),
            keys.iter().map(|key| chunk.column(*key)),
            summed,
        );
        let mut places = vec![0; local.number_limit()];
        for &(number, row) in &local.firsts {
            places[usize::from(number)] = self.place(shape, chunk, row.into(), &mut bytes);
        }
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
        let values = || keys.iter().map(|key| chunk.value(&shape.schema, *key, row)).collect();
        let age = (shape.is_part && keys.iter().any(|key| has_forms(shape, *key)))
            .then(|| (chunk.int(ROW_VERSION, row), chunk.int(ROW_ID, row)));
        if let Some(&place) = self.places.get(bytes) {
            if age.is_some() {
                self.groups[place].prefer_older(age, values);
            }
            return place;
        }
        self.places.insert(bytes.clone(), self.groups.len());
        self.groups.push(Group { age, ..Group::new(shape, values()) });
        self.groups.len() - 1
    }

    /// Moves what the tally has into the groups.
    fn settle(&mut self, shape: &Shape) {
        let Some(tally) = self.tally.take() else { return };
        let (keys, aggregates) = keys_and_aggregates(shape);
        let ty = shape.schema.column_type(keys[0]);
        for (code, key) in tally.groups() {
            let mut bytes = Vec::new();
            key.write_key(ty, &mut bytes);
            let place = *self.places.entry(bytes).or_insert(self.groups.len());
            if place == self.groups.len() {
                self.groups.push(Group::new(shape, vec![Value::from_datum(key, ty)]));
            }
            for (aggregate, own) in aggregates.iter().zip(&mut self.groups[place].accumulators) {
                tally.feed(code, aggregate, own);
            }
        }
    }

    /// Only groups that have been merged are whole.
    pub(super) fn merge(&mut self, mut other: Groups, shape: &Shape) -> Result<()> {
        other.settle(shape);
        if self.groups.is_empty() {
            *self = other;
            return Ok(());
        }
        let mut keys: Vec<_> = other.places.into_iter().collect();
        keys.sort_unstable_by_key(|(_, place)| *place);
        for ((bytes, _), group) in keys.into_iter().zip(other.groups) {
            self.absorb(bytes, group, Accumulator::merge)?;
        }
        Ok(())
    }

    pub(super) fn into_list(self) -> Vec<Group> {
        self.groups
    }

    /// From the groups of all parts of a read, in any order.
    pub(super) fn from_parts(groups: Vec<Group>, shape: &Shape) -> Result<Groups> {
        let (keys, aggregates) = keys_and_aggregates(shape);
        let types = || keys.iter().map(|key| shape.schema.column_type(*key));
        let mut all = Groups::default();
        for group in groups {
            let fits = (group.keys.len(), group.accumulators.len())
                == (keys.len(), aggregates.len())
                && group.keys.iter().zip(types()).all(|(key, ty)| key.is_stored_like(ty));
            if !fits {
                return Err(Error::internal("another node's groups do not fit the read"));
            }
            let mut bytes = Vec::new();
            for (key, ty) in group.keys.iter().zip(types()) {
                key.with_datum(|datum| datum.write_key(ty, &mut bytes));
            }
            all.absorb(bytes, group, Accumulator::merge_unordered)?;
        }
        Ok(all)
    }

    fn absorb(
        &mut self,
        bytes: Vec<u8>,
        group: Group,
        merge: impl Fn(&mut Accumulator, Accumulator) -> Result<()>,
    ) -> Result<()> {
        let place = *self.places.entry(bytes).or_insert(self.groups.len());
        let Some(own) = self.groups.get_mut(place) else {
            self.groups.push(group);
            return Ok(());
        };
        own.prefer_older(group.age, || group.keys);
        let mut pairs = own.accumulators.iter_mut().zip(group.accumulators);
        pairs.try_for_each(|(own, other)| merge(own, other))
    }

    pub(super) fn finish(mut self, shape: &Shape) -> Result<Batches> {
        let (keys, aggregates) = keys_and_aggregates(shape);
        if keys.is_empty() && self.groups.is_empty() {
            self.groups.push(Group::new(shape, Vec::new()));
        }
        let mut rows = Vec::with_capacity(self.groups.len());
        for Group { keys: mut row, accumulators, .. } in self.groups {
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
        let accumulators = keys_and_aggregates(shape).1.iter().map(accumulator).collect();
        Self { keys, age: None, accumulators }
    }

    fn prefer_older(&mut self, age: Option<(i64, i64)>, keys: impl FnOnce() -> Vec<Value>) {
        if age < self.age {
            (self.keys, self.age) = (keys(), age);
        }
    }
}
