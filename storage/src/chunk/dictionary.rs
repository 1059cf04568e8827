//! The sorted values of one column of one chunk. Code 0 is NULL, and code `n` is the `n`th value.

use crate::value::stored::{Bound, Datum};

/// A dictionary with more strings than this keeps a fence for only some of them.
const FULLY_FENCED_STRINGS: usize = 1024;
const SPARSE_FENCE_STRIDE: usize = 8;

pub(crate) enum Dictionary {
    /// Every integer from `base` on, present or not: a code is an offset, and nothing is stored.
    Offsets {
        base: i64,
        len: usize,
    },
    Ints(Box<[i64]>),
    Strings(Strings),
}

impl Dictionary {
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
                    Dictionary::Ints(values.iter().filter_map(int).collect())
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
                Dictionary::Strings(Strings::new(offsets.into(), bytes.into()))
            }
        }
    }

    /// The number of values, which is also the greatest code.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Dictionary::Offsets { len, .. } => *len,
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
            Dictionary::Strings(strings) => Datum::Bytes(strings.get(index)),
        }
    }

    /// How many values lie before a cut.
    #[inline]
    pub fn rank(&self, bound: &Bound) -> usize {
        match (self, bound) {
            (Dictionary::Offsets { base, len }, Bound::Int(int)) => {
                int.saturating_sub(*base).clamp(0, *len as i64) as usize
            }
            (Dictionary::Ints(ints), Bound::Int(int)) => ints.partition_point(|own| own < int),
            (Dictionary::Strings(strings), Bound::Bytes(bytes)) => strings.rank(bytes),
            (_, Bound::End) => self.len(),
            // `Start`, or a string against the empty dictionary of a column of NULLs.
            _ => 0,
        }
    }

    /// As [`Self::rank`], for a cut that is known not to precede `from` and is often just there.
    #[inline]
    pub fn rank_from(&self, from: usize, bound: &Bound) -> usize {
        let near =
            (from..self.len().min(from + 2)).find(|index| !bound.follows(self.datum(index + 1)));
        near.unwrap_or_else(|| self.rank(bound))
    }

    /// The length in bytes of the longest string.
    pub fn longest(&self) -> usize {
        if let Dictionary::Strings(strings) = self { strings.longest } else { 0 }
    }
}

pub(crate) struct Strings {
    /// Where each string starts, and then where the last one ends.
    pub offsets: Box<[u32]>,
    pub bytes: Box<[u8]>,
    /// The [`head`] of every `stride`th string. A search runs through these few cache lines first.
    fences: Box<[u64]>,
    stride: usize,
    longest: usize,
}

impl Strings {
    pub fn new(offsets: Box<[u32]>, bytes: Box<[u8]>) -> Self {
        let strings = offsets.windows(2).map(|ends| &bytes[ends[0] as usize..ends[1] as usize]);
        let stride = if strings.len() <= FULLY_FENCED_STRINGS { 1 } else { SPARSE_FENCE_STRIDE };
        let fences = strings.clone().step_by(stride).map(head).collect();
        let longest = strings.map(<[u8]>::len).max().unwrap_or(0);
        Self { offsets, bytes, fences, stride, longest }
    }

    fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    #[inline]
    fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.offsets[index] as usize..self.offsets[index + 1] as usize]
    }

    fn rank(&self, string: &[u8]) -> usize {
        let head = head(string);
        let below = self.fences.partition_point(|fence| *fence < head);
        let mut above = below;
        if self.fences.get(below) == Some(&head) {
            above += self.fences[below..].partition_point(|fence| *fence == head);
        }
        let mut low = below.checked_sub(1).map_or(0, |fence| fence * self.stride + 1);
        let mut high = self.len().min(above * self.stride);
        while low < high {
            let middle = low.midpoint(high);
            if self.get(middle) < string {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }
}

/// A string's first eight bytes as a number. Where heads differ, they order the strings.
#[inline]
pub(super) fn head(string: &[u8]) -> u64 {
    match string.first_chunk() {
        Some(head) => u64::from_be_bytes(*head),
        None => string
            .iter()
            .zip((0..8).rev())
            .fold(0, |head, (byte, place)| head | u64::from(*byte) << (8 * place)),
    }
}
