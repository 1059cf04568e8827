//! A sorted list of strings, laid out so that a search misses the cache as seldom as it can.
//!
//! Every read searches a dictionary in every chunk, and the dictionaries together are far larger than
//! the cache, so a plain binary search would cost more than the scan. A Bloom filter says in one
//! memory access that a string is absent, as most are. Otherwise the search descends a wide tree of
//! *fences*, which are the first bytes of some of the strings, and compares whole strings only at the
//! end.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::pack::{Array, Mover, relocate};

/// Each level of the tree has one fence for this many of the level below: two cache lines.
const FAN_OUT: usize = 16;

/// A list longer than this has a fence for only one string in `SPARSE_STRIDE`.
const FULLY_FENCED_STRINGS: usize = 1024;
const SPARSE_STRIDE: usize = 8;

/// The Bloom filter has a word for this many strings, and sets three of its bits for each. It lets
/// about one absent string in 25 through.
const STRINGS_PER_WORD: usize = 8;

pub(crate) struct Strings {
    /// Where each string starts, and then where the last one ends. `None` if all are equally long, as codes are.
    offsets: Option<Array<u32>>,
    len: usize,
    pub bytes: Array<u8>,
    /// The length in bytes of the longest.
    pub longest: usize,
    bloom: Array<u64>,
    /// The levels of the tree, from the root down. The last has the [`head`] of every `stride`th string.
    fences: Box<[Array<u64>]>,
    stride: usize,
}

impl Strings {
    pub fn new(offsets: Vec<u32>, bytes: Vec<u8>) -> Self {
        let strings = offsets.windows(2).map(|ends| &bytes[ends[0] as usize..ends[1] as usize]);
        let longest = strings.clone().map(<[u8]>::len).max().unwrap_or(0);

        let mut bloom = vec![0; strings.len() / STRINGS_PER_WORD + 1];
        for string in strings.clone() {
            let (word, bits) = bloom_bits(string, bloom.len());
            bloom[word] |= bits;
        }

        let stride = if strings.len() <= FULLY_FENCED_STRINGS { 1 } else { SPARSE_STRIDE };
        let len = strings.len();
        let mut fences: Vec<Array<u64>> = vec![strings.step_by(stride).map(head).collect()];
        while fences[0].len() > FAN_OUT {
            fences.insert(0, fences[0].iter().copied().step_by(FAN_OUT).collect());
        }
        let offsets = (longest * len != bytes.len()).then(|| offsets.into());
        Self {
            offsets,
            len,
            bytes: bytes.into(),
            longest,
            bloom: bloom.into(),
            fences: fences.into(),
            stride,
        }
    }

    pub(super) fn relocate(&mut self, mover: &mut Mover) {
        self.offsets.iter_mut().for_each(|offsets| relocate(offsets, mover));
        relocate(&mut self.bytes, mover);
        self.fences.iter_mut().chain([&mut self.bloom]).for_each(|words| relocate(words, mover));
    }

    /// Where a string starts, or past the last where that ends.
    #[inline]
    pub fn offset(&self, place: usize) -> usize {
        self.offsets.as_ref().map_or(place * self.longest, |offsets| offsets[place] as usize)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that they take.
    pub fn size_bytes(&self) -> usize {
        let words = self.bloom.len() + self.fences.iter().map(|level| level.len()).sum::<usize>();
        self.offsets.as_ref().map_or(0, |offsets| size_of_val(&offsets[..]))
            + self.bytes.len()
            + words * size_of::<u64>()
    }

    #[inline]
    pub fn get(&self, place: usize) -> &[u8] {
        &self.bytes[self.offset(place)..self.offset(place + 1)]
    }

    #[inline]
    pub fn find(&self, string: &[u8]) -> Option<usize> {
        let (word, bits) = bloom_bits(string, self.bloom.len());
        let place = (self.bloom[word] & bits == bits).then(|| self.rank(string))?;
        (place < self.len() && self.get(place) == string).then_some(place)
    }

    /// How many strings sort before this one.
    pub fn rank(&self, string: &[u8]) -> usize {
        let head = head(string);
        let mut below = 0_usize;
        for level in &self.fences {
            // Counting, unlike bisecting, loads a node's cache lines at the same time.
            let node = below.saturating_sub(1) * FAN_OUT;
            below =
                node + level[node..].iter().take(FAN_OUT).filter(|fence| **fence < head).count();
        }
        let rest = &self.fences[self.fences.len() - 1][below..];
        let ties = match rest.iter().take(2).take_while(|fence| **fence == head).count() {
            2 => rest.partition_point(|fence| *fence == head),
            few => few,
        };

        let mut low = below.checked_sub(1).map_or(0, |fence| fence * self.stride + 1);
        let mut high = self.len().min((below + ties) * self.stride);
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

/// All else follows from the strings.
impl PartialEq for Strings {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && self.offsets == other.offsets && self.bytes == other.bytes
    }
}

/// A string's word in a Bloom filter of `words`, and its bits there.
#[inline]
fn bloom_bits(string: &[u8], words: usize) -> (usize, u64) {
    let hash = FixedState::default().hash_one(string);
    let word = ((hash >> 32) * words as u64) >> 32;
    (word as usize, 1 << (hash % 64) | 1 << ((hash >> 6) % 64) | 1 << ((hash >> 12) % 64))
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

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use crate::chunk::Dictionary;
    use crate::value::stored::Datum;

    #[test]
    fn a_search_equals_bisection_at_every_depth_of_the_tree() {
        let mut random = StdRng::seed_from_u64(1);
        // Few letters, among them the zero that pads a head, make many strings share their heads.
        let mut string = || -> Vec<u8> {
            (0..random.random_range(0..14))
                .map(|_| [0, 1, 255][random.random_range(0..3)])
                .collect()
        };
        for count in [1, 16, 17, 300, 1_500, 20_000] {
            let mut sorted: Vec<_> = (0..count).map(|_| string()).collect();
            sorted.sort();
            sorted.dedup();
            let datums: Vec<_> = sorted.iter().map(|string| Datum::Bytes(string)).collect();
            let Dictionary::Strings(strings) = Dictionary::new(&datums) else {
                panic!("these are strings")
            };
            for sought in (0..2_000).map(|_| string()).chain(sorted.iter().cloned()) {
                let expected = sorted.binary_search(&sought);
                assert_eq!(strings.find(&sought), expected.ok());
                assert_eq!(strings.rank(&sought), expected.unwrap_or_else(|place| place));
            }
        }
    }
}
