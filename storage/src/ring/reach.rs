//! The places that an operation can touch, by which it is routed.
//!
//! A reach is always a superset: it may name a node that has nothing to do, and never leaves one
//! out. It travels in the log, so it is kept to a few dozen ranges.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::{HASHED_HALF, ORDERED_HALF, Placement, Ranges, hash, hashed_place, ordered_place};
use crate::filter::{Conjunction, Predicate, ValueSet};
use crate::operation::new_identities;
use crate::value::stored::{Bound, Datum};
use crate::{ColumnId, Expr, Position, Rows, Schema, Type};

/// The most ranges in a reach. More hashed keys than this touch nearly every node anyway.
const MAX_RANGES: usize = 64;

/// A superset in few ranges, made by closing the narrowest gaps.
pub fn coarsened(ranges: Ranges) -> Ranges {
    if ranges.len() <= MAX_RANGES { ranges } else { join_closest(ranges.into_iter().collect()) }
}

/// From ranges in ascending order, of which neighbours may share a place.
fn join_closest(ranges: Vec<RangeInclusive<u64>>) -> Ranges {
    let (Some(first), Some(last)) = (ranges.first(), ranges.last()) else { return Ranges::new() };
    let gap = |pair: &[RangeInclusive<u64>]| {
        (pair[1].start().saturating_sub(*pair[0].end()) > 1)
            .then(|| (pair[0].end() + 1, pair[1].start() - 1))
    };
    let mut gaps: Vec<_> = ranges.windows(2).filter_map(gap).collect();
    if gaps.len() >= MAX_RANGES {
        let widest_first = |(from, to): &(u64, u64)| (std::cmp::Reverse(to - from), *from);
        gaps.select_nth_unstable_by_key(MAX_RANGES - 1, widest_first);
        gaps.truncate(MAX_RANGES - 1);
    }
    let mut joined = Ranges::from_iter([*first.start()..=*last.end()]);
    gaps.into_iter().for_each(|(from, to)| joined.remove(from..=to));
    joined
}

/// The union of hashed places, or their whole half as soon as they are too many.
fn hashed_union(ranges: impl IntoIterator<Item = RangeInclusive<u64>>) -> Ranges {
    let mut union = Ranges::new();
    for range in ranges {
        let is_all = range == HASHED_HALF;
        union.insert(range);
        if is_all || union.len() > MAX_RANGES {
            return Placement::Random.half();
        }
    }
    union
}

fn reach_of_identities(ids: impl IntoIterator<Item = i64>) -> Ranges {
    let mut scratch = Vec::new();
    let places =
        ids.into_iter().map(|id| hashed_place([(Datum::Int(id), Type::Int8)], &mut scratch));
    hashed_union(places.map(|place| place..=place))
}

impl Schema {
    /// Where the rows that pass a filter can lie. It is empty if the filter rules out every key.
    pub fn reach(&self, filter: Option<&Expr>) -> Ranges {
        let conjunction = filter.map(|filter| Conjunction::implied_by(filter, self));
        self.reach_of_conjunction(&conjunction.unwrap_or_default(), &[])
    }

    /// Where these rows will lie, as far as their values tell.
    pub fn reach_of_rows(&self, rows: &Rows) -> Ranges {
        let (mut datums, mut row, mut scratch) = (rows.datums(), Vec::new(), Vec::new());
        // Rows that do not fit the table end the list, and fail the write wherever it goes.
        let mut fit = true;
        let places = (0..rows.len()).map_while(|_| {
            row.clear();
            row.extend(datums.by_ref().take(self.types.len()));
            fit = row.len() == self.types.len();
            fit.then(|| self.place(|column| row[column], &mut scratch))
        });
        let reach = match self.placement {
            Placement::Random if rows.is_empty() => Ranges::new(),
            Placement::Random => self.placement.half(),
            Placement::Hash(_) => hashed_union(places.map(|place| place..=place)),
            Placement::Range(_) => {
                let mut places: Vec<_> = places.collect();
                places.sort_unstable();
                places.dedup();
                join_closest(places.into_iter().map(|place| place..=place).collect())
            }
        };
        if fit { reach } else { self.placement.half() }
    }

    /// Where the rows with these identities lie, as far as those tell.
    pub fn reach_of_identities(&self, ids: impl IntoIterator<Item = i64>) -> Ranges {
        match self.placement {
            Placement::Random => reach_of_identities(ids),
            _ => self.placement.half(),
        }
    }

    /// Where the rows of an insert at this position will lie, in a table that is placed at random.
    pub fn reach_of_insert(position: Position, rows: usize) -> Ranges {
        reach_of_identities(new_identities(position, rows))
    }

    /// `outer` has what the conjunctions around this one ask of the key's columns, so that
    /// `a = 1 AND (b = 2 AND c = 3 OR b = 4 AND c = 5)` names two keys.
    fn reach_of_conjunction(&self, conjunction: &Conjunction, outer: &[&Predicate]) -> Ranges {
        let key = self.placement.inputs();
        let own = conjunction.predicates.iter().filter(|own| key.contains(&own.column));
        let known: SmallVec<[&Predicate; 4]> = own.chain(outer.iter().copied()).collect();
        let values_of = |column: ColumnId| {
            known.iter().find(|predicate| predicate.column == column).map(|found| &found.values)
        };
        let narrowed = match self.placement {
            Placement::Range(column) => {
                values_of(column).map(|values| ordered_reach(values, self.column_type(column)))
            }
            _ => self.hashed_reach(values_of),
        };
        let mut reach = narrowed.unwrap_or_else(|| self.placement.half());
        for branches in &conjunction.disjunctions {
            let any = branches.iter().flat_map(|branch| self.reach_of_conjunction(branch, &known));
            let any = match self.placement {
                Placement::Range(_) => any.collect(),
                _ => hashed_union(any),
            };
            reach = coarsened(&reach & &any);
        }
        reach
    }

    /// The places of all keys that these values make, if they are few.
    fn hashed_reach<'a>(
        &self,
        values_of: impl Fn(ColumnId) -> Option<&'a ValueSet>,
    ) -> Option<Ranges> {
        let mut keys = vec![Vec::new()];
        for &column in self.placement.inputs() {
            let most = MAX_RANGES / keys.len().max(1);
            let parts = values_of(column)?.keys(self.column_type(column), most)?;
            let longer = |start: &Vec<u8>, part: &Datum<'_>| {
                let mut key = start.clone();
                // The part is a key already, and these types take it as it is.
                part.write_key(self.column_type(column).key_type(), &mut key);
                key
            };
            let with_each = |start| parts.iter().map(move |part| longer(start, part));
            keys = keys.iter().flat_map(with_each).collect();
        }
        Some(hashed_union(keys.iter().map(|key| hash(key)).map(|place| place..=place)))
    }
}

fn ordered_reach(values: &ValueSet, ty: Type) -> Ranges {
    let only = |key| ordered_place(key, ty)..=ordered_place(key, ty);
    if let Some(keys) = values.keys(ty, MAX_RANGES) {
        return keys.into_iter().map(only).collect();
    }
    let place_of = |cut: &Bound| match cut {
        Bound::Start => *ORDERED_HALF.start(),
        Bound::Int(int) => ordered_place(Datum::Int(*int).key(ty), ty),
        Bound::Bytes(bytes) => ordered_place(Datum::Bytes(bytes), ty),
        Bound::End => *ORDERED_HALF.end(),
    };
    let span = |(from, to): &(Bound, Bound)| match to {
        Bound::Int(past) => place_of(from)..=place_of(&Bound::Int(past.saturating_sub(1))),
        _ => place_of(from)..=place_of(to),
    };
    let null = values.contains(Datum::Null).then(|| only(Datum::Null));
    join_closest(values.intervals().iter().map(span).chain(null).collect())
}
