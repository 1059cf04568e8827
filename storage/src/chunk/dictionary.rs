//! The sorted values of one column of one chunk. Code 0 is NULL, and code `n` is the `n`th value.

use std::ops::Range;

use super::pack::Array;
use super::strings::Strings;
use crate::value::stored::{Bound, Datum};

#[derive(PartialEq)]
pub(crate) enum Dictionary {
    /// Every integer from `base` on, present or not: a code is an offset, and nothing is stored.
    Offsets {
        base: i64,
        len: usize,
    },
    Ints(Array<i64>),
    /// Integers that mostly follow one another, as identities and serial numbers do.
    Runs {
        runs: Box<[Run]>,
        len: usize,
    },
    Strings(Strings),
}

/// Consecutive integers, from the place of the first up to that of the next run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Run {
    place: usize,
    first: i64,
}

/// Shorter runs save too little to be worth a search for each value.
const MIN_MEAN_RUN: usize = 16;

impl Dictionary {
    /// From distinct integers in ascending order.
    pub(super) fn of_ints(ints: Vec<i64>) -> Self {
        let starts = || {
            (0..ints.len())
                .filter(|&place| place == 0 || ints[place - 1].wrapping_add(1) != ints[place])
        };
        if starts().count() * MIN_MEAN_RUN > ints.len() {
            return Dictionary::Ints(ints.into());
        }
        Dictionary::Runs {
            runs: starts().map(|place| Run { place, first: ints[place] }).collect(),
            len: ints.len(),
        }
    }

    /// From distinct values in ascending order, none NULL.
    pub fn new(values: &[Datum<'_>]) -> Self {
        let int = |datum: &Datum<'_>| if let Datum::Int(int) = datum { Some(*int) } else { None };
        match values {
            [] => Dictionary::Offsets { base: 0, len: 0 },
            [Datum::Int(base), ..] => {
                let span = values.last().and_then(int).map_or(0, |last| last.abs_diff(*base));
                let codes_of_same_width =
                    if values.len() <= usize::from(u8::MAX) { u8::MAX.into() } else { u16::MAX };
                if span < u64::from(codes_of_same_width) {
                    Dictionary::Offsets { base: *base, len: span as usize + 1 }
                } else {
                    let mut ints = Vec::with_capacity(values.len());
                    ints.extend(values.iter().filter_map(int));
                    Dictionary::of_ints(ints)
                }
            }
            _ => {
                let strings = values.iter().filter_map(|datum| {
                    if let Datum::Bytes(bytes) = datum { Some(*bytes) } else { None }
                });
                let mut bytes = Vec::with_capacity(strings.clone().map(<[u8]>::len).sum());
                let mut offsets = Vec::with_capacity(values.len() + 1);
                offsets.push(0);
                for string in strings {
                    bytes.extend_from_slice(string);
                    offsets.push(bytes.len() as u32);
                }
                Dictionary::Strings(Strings::new(offsets, bytes))
            }
        }
    }

    /// The number of values, which is also the greatest code.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Dictionary::Offsets { len, .. } | Dictionary::Runs { len, .. } => *len,
            Dictionary::Ints(ints) => ints.len(),
            Dictionary::Strings(strings) => strings.len(),
        }
    }

    #[inline]
    pub fn datum(&self, code: usize) -> Datum<'_> {
        let Some(index) = code.checked_sub(1) else { return Datum::Null };
        match self {
            Dictionary::Offsets { base, .. } => Datum::Int(base + index as i64),
            Dictionary::Ints(ints) => Datum::Int(ints[index]),
            Dictionary::Runs { runs, .. } => Datum::Int(Run::value(runs, index)),
            Dictionary::Strings(strings) => Datum::Bytes(strings.get(index)),
        }
    }

    /// How many values lie before a cut.
    #[inline]
    fn rank(&self, bound: &Bound) -> usize {
        match (self, bound) {
            (Dictionary::Offsets { base, len }, Bound::Int(int)) => {
                int.saturating_sub(*base).clamp(0, *len as i64) as usize
            }
            (Dictionary::Ints(ints), Bound::Int(int)) => ints.partition_point(|own| own < int),
            (Dictionary::Runs { runs, len }, Bound::Int(int)) => {
                let next = runs.partition_point(|run| run.first < *int);
                let end = runs.get(next).map_or(*len, |run| run.place);
                runs[..next].last().map_or(0, |run| {
                    run.place + int.abs_diff(run.first).min((end - run.place) as u64) as usize
                })
            }
            (Dictionary::Strings(strings), Bound::Bytes(bytes)) => strings.rank(bytes),
            (_, Bound::End) => self.len(),
            // `Start`, or a string against the empty dictionary of a column of NULLs.
            _ => 0,
        }
    }

    /// The places of the values between two cuts. A value's code is one more than its place.
    #[inline]
    pub fn between(&self, from: &Bound, to: &Bound) -> Range<usize> {
        if let (Dictionary::Strings(strings), Bound::Bytes(from), Bound::Bytes(to)) =
            (self, from, to)
            && let Some((0, only)) = to.split_last()
            && only == &from[..]
        {
            return strings.find(only).map_or(0..0, |place| place..place + 1);
        }
        let start = self.rank(from);
        // The second cut is often just there.
        let near =
            (start..self.len().min(start + 2)).find(|place| !to.follows(self.datum(place + 1)));
        start..near.unwrap_or_else(|| self.rank(to))
    }

    /// The length in bytes of the longest string.
    pub fn longest(&self) -> usize {
        if let Dictionary::Strings(strings) = self { strings.longest } else { 0 }
    }
}

impl Run {
    pub fn value(runs: &[Run], place: usize) -> i64 {
        let run = runs[runs.partition_point(|run| run.place <= place) - 1];
        run.first + (place - run.place) as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_rank_as_the_list_that_they_stand_for() {
        let ints = Vec::from_iter(
            (i64::MIN..i64::MIN + 40).chain(-5..60).chain([99]).chain(i64::MAX - 40..=i64::MAX),
        );
        let dictionary = Dictionary::of_ints(ints.clone());
        assert!(matches!(dictionary, Dictionary::Runs { .. }));
        for (place, &int) in ints.iter().enumerate() {
            assert_eq!(dictionary.datum(place + 1), Datum::Int(int));
            for cut in [int, int.saturating_add(1), int.saturating_add(9)] {
                assert_eq!(
                    dictionary.rank(&Bound::Int(cut)),
                    ints.partition_point(|own| *own < cut)
                );
            }
        }
    }
}
