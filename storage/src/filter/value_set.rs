//! The values that a predicate accepts, and their translation to a chunk's codes.

use smallvec::{SmallVec, smallvec};

use crate::Type;
use crate::chunk::{CodeRange, Dictionary, NULL_CODE};
use crate::value::stored::{Bound, Datum, past_key};

/// In ascending order, with a gap between any two.
pub(crate) type CodeRanges = SmallVec<[CodeRange; 4]>;

/// Intervals of stored forms, and perhaps NULL.
#[derive(Clone, Debug, Default)]
pub(crate) struct ValueSet {
    /// What lies between two cuts. In ascending order, none empty, and no two touch.
    intervals: SmallVec<[(Bound, Bound); 1]>,
    null: bool,
}

impl ValueSet {
    pub fn between(from: Bound, to: Bound) -> Self {
        Self {
            intervals: if from < to { smallvec![(from, to)] } else { SmallVec::new() },
            null: false,
        }
    }

    /// From intervals in any order, none empty.
    pub fn from_intervals(intervals: impl Iterator<Item = (Bound, Bound)>) -> Self {
        let mut intervals: SmallVec<[(Bound, Bound); 1]> = intervals.collect();
        intervals.sort();
        intervals.dedup_by(|next, kept| {
            let touch = next.0 <= kept.1;
            if touch && next.1 > kept.1 {
                std::mem::swap(&mut next.1, &mut kept.1);
            }
            touch
        });
        Self { intervals, null: false }
    }

    pub fn intervals(&self) -> &[(Bound, Bound)] {
        &self.intervals
    }

    pub fn with_null(self, null: bool) -> Self {
        Self { null, ..self }
    }

    pub fn union(sets: Vec<ValueSet>) -> Self {
        let null = sets.iter().any(|set| set.null);
        Self::from_intervals(sets.into_iter().flat_map(|set| set.intervals)).with_null(null)
    }

    pub fn intersection(sets: Vec<ValueSet>) -> Self {
        Self::union(sets.into_iter().map(Self::complement).collect()).complement()
    }

    pub fn complement(self) -> Self {
        let mut intervals = SmallVec::new();
        let mut gap_start = Bound::Start;
        for (from, to) in self.intervals.into_iter().chain([(Bound::End, Bound::End)]) {
            let gap = (std::mem::replace(&mut gap_start, to), from);
            if gap.0 < gap.1 {
                intervals.push(gap);
            }
        }
        Self { intervals, null: !self.null }
    }

    #[inline]
    pub fn contains(&self, datum: Datum<'_>) -> bool {
        match &self.intervals[..] {
            _ if matches!(datum, Datum::Null) => self.null,
            [(from, to)] => !from.follows(datum) && to.follows(datum),
            intervals => {
                let first_not_passed = intervals.partition_point(|(_, to)| !to.follows(datum));
                intervals.get(first_not_passed).is_some_and(|(from, _)| !from.follows(datum))
            }
        }
    }

    /// The [`Datum::key`] of every value in the set, if there are no more than `most`.
    pub fn keys(&self, ty: Type, most: usize) -> Option<SmallVec<[Datum<'_>; 2]>> {
        let mut keys = SmallVec::from_iter(self.null.then_some(Datum::Null));
        for (from, to) in &self.intervals {
            match (from, to) {
                (Bound::Int(from), Bound::Int(to)) if to.abs_diff(*from) <= most as u64 => {
                    keys.extend((*from..*to).map(|int| Datum::Int(int).key(ty)));
                }
                (Bound::Bytes(key), Bound::Bytes(to))
                    if to.strip_prefix(&key[..]) == Some(past_key(ty)) =>
                {
                    keys.push(Datum::Bytes(key))
                }
                _ => return None,
            }
            if keys.len() > most {
                return None;
            }
        }
        Some(keys)
    }

    pub fn translate(&self, dictionary: &Dictionary) -> CodeRanges {
        let mut ranges = CodeRanges::new();
        let mut add = |first: usize, last: usize| match ranges.last_mut() {
            Some(previous) if usize::from(previous.last) + 1 == first => {
                previous.last = last as u16
            }
            _ => ranges.push(CodeRange { first: first as u16, last: last as u16 }),
        };
        if self.null {
            add(NULL_CODE, NULL_CODE);
        }
        if self.intervals.len() > dictionary.len() {
            (1..=dictionary.len())
                .filter(|code| self.contains(dictionary.datum(*code)))
                .for_each(|code| add(code, code));
        } else {
            for (from, to) in &self.intervals {
                let places = dictionary.between(from, to);
                if !places.is_empty() {
                    add(places.start + 1, places.end);
                }
            }
        }
        ranges
    }
}
