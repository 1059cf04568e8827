//! The ranges of the ring that an engine holds, and how far back it can read each.

use rangemap::RangeInclusiveMap;
use serde::{Deserialize, Serialize};

use crate::ring::covers;
use crate::{Position, Ranges};

type Since = RangeInclusiveMap<u64, Position>;

/// Each place that is held, with the position from which on all its row versions are there.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Since", into = "Since")]
pub(crate) struct Held {
    since: Since,
    /// The same for the whole ring, so that a lone node's read searches nothing.
    whole_since: Option<Position>,
}

impl From<Since> for Held {
    fn from(since: Since) -> Self {
        let is_whole = since.gaps(&(0..=u64::MAX)).next().is_none();
        let whole_since = since.iter().map(|(_, since)| *since).max().filter(|_| is_whole);
        Self { since, whole_since }
    }
}

impl From<Held> for Since {
    fn from(held: Held) -> Self {
        held.since
    }
}

impl Held {
    pub fn new(ranges: &Ranges, since: Position) -> Self {
        ranges.iter().map(|range| (range.clone(), since)).collect::<Since>().into()
    }

    /// Whether all of some ranges, or else of the ring, can be read at a position.
    #[inline]
    pub fn serves(&self, ring: Option<&Ranges>, position: Position) -> bool {
        self.whole_since.is_some_and(|since| since <= position)
            || ring.is_some_and(|ring| {
                ring.iter().all(|range| {
                    self.since.gaps(range).next().is_none()
                        && self.since.overlapping(range).all(|(_, since)| *since <= position)
                })
            })
    }

    /// Whether all of some ranges, or else of the ring, is held now.
    pub fn includes(&self, ring: Option<&Ranges>) -> bool {
        self.serves(ring, Position::MAX)
    }

    /// Whether nothing is held outside some ranges, so that no row need be tested against them.
    pub fn lies_within(&self, ranges: &Ranges) -> bool {
        self.since.iter().all(|(range, _)| covers(ranges, range))
    }

    pub fn ranges(&self) -> Ranges {
        self.since.iter().map(|(range, _)| range.clone()).collect()
    }

    pub fn with(&self, other: &Held) -> Held {
        let mut since = self.since.clone();
        since.extend(other.since.clone());
        since.into()
    }

    pub fn without(&self, ranges: &Ranges) -> Held {
        let mut since = self.since.clone();
        ranges.iter().for_each(|range| since.remove(range.clone()));
        since.into()
    }

    pub fn within(&self, ranges: &Ranges) -> Held {
        self.without(&ranges.gaps(&(0..=u64::MAX)).collect())
    }

    /// The same ranges, with no history before `oldest`.
    pub fn no_older_than(&self, oldest: Position) -> Held {
        let since = self.since.iter().map(|(range, since)| (range.clone(), oldest.max(*since)));
        since.collect::<Since>().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::whole_ring;

    #[test]
    fn ranges_are_served_from_the_latest_position_of_their_parts() {
        let [low, high, across] =
            [0..=99, 100..=u64::MAX, 99..=100].map(|range| Ranges::from_iter([range]));
        let part = Held::new(&whole_ring(), 5).without(&high);
        assert!(part.serves(Some(&low), 5) && !part.serves(Some(&low), 4));
        assert!(!part.includes(Some(&across)) && !part.includes(None));
        assert!(part.lies_within(&low) && !part.lies_within(&across));

        let whole = part.with(&Held::new(&whole_ring(), 2).within(&high).no_older_than(8));
        assert_eq!(whole.ranges(), whole_ring());
        assert!(whole.serves(Some(&low), 5) && whole.serves(None, 8));
        assert!(!whole.serves(Some(&across), 7) && !whole.serves(None, 7));
    }
}
