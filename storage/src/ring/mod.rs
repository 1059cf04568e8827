//! Where a row lies on the ring: the 64-bit numbers that a cluster divides among its nodes.
//!
//! The ring has two halves. Hashed keys fill the lower evenly. Keys that keep their order lie in the
//! upper, and crowd wherever the data does, so a cluster cuts that half at quantiles. A place is a
//! function of stored forms alone: values that SQL finds equal share it, and a column may change to
//! any type that is stored alike without moving a row. Places are part of the file format.
//!
//! `reach` goes from an operation to the places that it can touch, and `sieve` from ranges to the
//! rows of a chunk that lie in them. Who holds which range is not known here.

mod reach;
mod sieve;

use std::ops::RangeInclusive;

use rangemap::RangeInclusiveSet;
use serde::{Deserialize, Deserializer, Serialize};
use xxhash_rust::xxh3::xxh3_64;

pub use self::reach::coarsened;
pub(crate) use self::sieve::HashedPlaces;
use crate::value::stored::{Datum, interval_length};
use crate::{ColumnId, ROW_ID, Schema, Type};

/// A set of places on the ring.
pub type Ranges = RangeInclusiveSet<u64>;

const HASHED_HALF: RangeInclusive<u64> = 0..=u64::MAX >> 1;
const ORDERED_HALF: RangeInclusive<u64> = 1 << 63..=u64::MAX;

/// Integers closer to zero than this have an ordered place each. The others share one among four,
/// since there are twice as many integers as places.
const EXACT_INTEGERS: i64 = 1 << 61;

pub fn whole_ring() -> Ranges {
    Ranges::from_iter([0..=u64::MAX])
}

/// For `deserialize_with`: rangemap's own code panics on a range that ends before it starts.
pub fn read_ranges<'de, D: Deserializer<'de>>(input: D) -> Result<Ranges, D::Error> {
    from_ends(Vec::deserialize(input)?)
}

pub(crate) fn read_optional_ranges<'de, D: Deserializer<'de>, T: From<Ranges>>(
    input: D,
) -> Result<Option<T>, D::Error> {
    Option::deserialize(input)?.map(|ends| from_ends(ends).map(T::from)).transpose()
}

fn from_ends<E: serde::de::Error>(ends: Vec<(u64, u64)>) -> Result<Ranges, E> {
    let range = |(first, last)| (first <= last).then_some(first..=last);
    ends.into_iter()
        .map(range)
        .collect::<Option<_>>()
        .ok_or_else(|| E::custom("a range is reversed"))
}

/// Whether all of `range` is in the set.
pub(crate) fn covers(ranges: &Ranges, range: &RangeInclusive<u64>) -> bool {
    ranges.get(range.start()).is_some_and(|around| around.end() >= range.end())
}

/// What decides a row's place. A variant fixes its function for good, and a new function would be a
/// new variant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Placement {
    /// The XXH3 of the row's identity.
    Random,
    /// The XXH3 of these columns' keys, so rows that SQL finds equal in them lie together.
    Hash(Vec<ColumnId>),
    /// This column's value, in its order and with NULL last. Strings that agree in their first seven
    /// bytes may share a place, and so may numerics that agree in their first twelve digits.
    Range(ColumnId),
}

impl Placement {
    /// The partition key. A random placement has none.
    pub fn columns(&self) -> &[ColumnId] {
        match self {
            Placement::Random => &[],
            Placement::Hash(columns) => columns,
            Placement::Range(column) => std::slice::from_ref(column),
        }
    }

    /// Every place that a row can have.
    pub fn half(&self) -> Ranges {
        Ranges::from_iter([self.span()])
    }

    fn span(&self) -> RangeInclusive<u64> {
        if matches!(self, Placement::Range(_)) { ORDERED_HALF } else { HASHED_HALF }
    }

    /// The columns that a place is computed from.
    fn inputs(&self) -> &[ColumnId] {
        if matches!(self, Placement::Random) { &[ROW_ID] } else { self.columns() }
    }
}

impl Schema {
    pub(crate) fn place<'a>(
        &self,
        row: impl Fn(ColumnId) -> Datum<'a>,
        scratch: &mut Vec<u8>,
    ) -> u64 {
        if let Placement::Range(column) = self.placement {
            let ty = self.column_type(column);
            return ordered_place(row(column).key(ty), ty);
        }
        let key = self.placement.inputs().iter();
        hashed_place(key.map(|column| (row(*column), self.column_type(*column))), scratch)
    }
}

fn hashed_place<'a>(
    key: impl IntoIterator<Item = (Datum<'a>, Type)>,
    scratch: &mut Vec<u8>,
) -> u64 {
    scratch.clear();
    key.into_iter().for_each(|(datum, ty)| datum.write_key(ty, scratch));
    hash(scratch)
}

fn hash(key: &[u8]) -> u64 {
    xxh3_64(key) >> 1
}

/// The place of a [`Datum::key`], or of a cut between keys. A greater one never has a lesser place.
fn ordered_place(key: Datum<'_>, ty: Type) -> u64 {
    let of_integer = |int: i64| {
        let near = int.clamp(-EXACT_INTEGERS, EXACT_INTEGERS);
        (near + ((int - near) >> 2) + (1 << 62)) as u64
    };
    let offset = match (key, ty) {
        (Datum::Null, _) => return *ORDERED_HALF.end(),
        (Datum::Int(int), _) => of_integer(int),
        // The first bytes of an interval's key are the same for all likely lengths.
        (Datum::Bytes(key), Type::Interval(_)) => {
            of_integer(interval_length(key).clamp(i64::MIN.into(), i64::MAX.into()) as i64)
        }
        (Datum::Bytes(key), _) => {
            u64::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0))) >> 1
        }
    };
    ORDERED_HALF.start() + offset
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Value;

    fn place(placement: Placement, value: &Value) -> u64 {
        let schema = Schema { types: vec![value.ty().unwrap_or(Type::Text)], placement };
        value.with_datum(|datum| schema.place(|_| datum, &mut Vec::new()))
    }

    #[test]
    fn places_are_a_file_format() {
        let values = [Value::Int4(7), Value::Text("ZRH".into()), Value::Null];
        assert_eq!(
            values.each_ref().map(|value| place(Placement::Hash(vec![0]), value)),
            [0x51BD_26AB_F3A2_BC28, 0x1FE9_BCB5_950B_E171, 0x6225_EFFA_03A7_766D]
        );
        assert_eq!(
            values.each_ref().map(|value| place(Placement::Range(0), value)),
            [0xC000_0000_0000_0007, 0xAD29_2400_0000_0000, u64::MAX]
        );
    }

    #[test]
    fn integers_keep_their_order_from_end_to_end() {
        let edge = EXACT_INTEGERS;
        let ints = [i64::MIN, -edge - 1, -edge, -1, 0, 1, edge - 1, edge, edge + 4, i64::MAX];
        let places = ints.map(|int| place(Placement::Range(0), &Value::Int8(int)));
        assert!(places.is_sorted_by(|a, b| a < b), "{places:x?}");
        assert!(places.iter().all(|place| ORDERED_HALF.contains(place)));
    }
}
