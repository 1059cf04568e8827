//! The keyspace: which nodes hold which ranges of the ring (section 4.2.2).
//!
//! The ring is the 64-bit numbers, in two halves. The lower is for hashed keys, which fill it evenly.
//! The upper is for keys that keep their order, which crowd wherever the data does. For *n* nodes each
//! half is cut into *n* arcs, the lower evenly and the upper at quantiles of the data, and the *i*th
//! arc of both belongs to the *i*th node and its successors. So a crowd in one half never skews the
//! other.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use rangemap::{RangeInclusiveMap, RangeInclusiveSet};
use serde::{Deserialize, Serialize};

use crate::NodeId;

/// A set of places on the ring.
pub type Ranges = RangeInclusiveSet<u64>;

/// The first place of the half for ordered keys.
pub const ORDERED_HALF: u64 = 1 << 63;

/// How many quantiles of the ordered half a cluster keeps.
const QUANTILES: usize = 256;

pub fn whole_ring() -> Ranges {
    [0..=u64::MAX].into_iter().collect()
}

pub(crate) fn difference(ranges: &Ranges, without: &Ranges) -> Ranges {
    ranges.iter().flat_map(|range| without.gaps(range)).collect()
}

pub(crate) fn is_subset(ranges: &Ranges, of: &Ranges) -> bool {
    ranges.iter().all(|range| of.gaps(range).next().is_none())
}

/// The nodes that get the operations on a place, in order of their ids.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Replicas {
    /// They have it whole and on disk.
    pub holders: Vec<NodeId>,
    /// They are fetching it.
    pub incoming: Vec<NodeId>,
}

impl Replicas {
    pub fn all(&self) -> impl Iterator<Item = NodeId> {
        self.holders.iter().chain(&self.incoming).copied()
    }
}

/// A replica group: all places that have the same replicas.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub replicas: Replicas,
    pub ranges: Arc<Ranges>,
}

type Segments = Vec<(RangeInclusive<u64>, Replicas)>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Segments", into = "Segments")]
pub struct Keyspace {
    /// In order of their first places.
    groups: Vec<Group>,
    group_at: RangeInclusiveMap<u64, usize>,
}

impl From<Segments> for Keyspace {
    fn from(segments: Segments) -> Self {
        let (mut numbers, mut groups) = (BTreeMap::new(), Vec::new());
        let mut group_at = RangeInclusiveMap::new();
        for (range, replicas) in segments.into_iter().filter(|(range, _)| !range.is_empty()) {
            let number = *numbers.entry(replicas.clone()).or_insert_with(|| {
                groups.push(Group { replicas, ranges: Arc::default() });
                groups.len() - 1
            });
            Arc::make_mut(&mut groups[number].ranges).insert(range.clone());
            group_at.insert(range, number);
        }
        Self { groups, group_at }
    }
}

impl From<Keyspace> for Segments {
    fn from(keyspace: Keyspace) -> Self {
        keyspace.segments().map(|(range, replicas)| (range, replicas.clone())).collect()
    }
}

/// Nobody holds anything.
impl Default for Keyspace {
    fn default() -> Self {
        vec![(0..=u64::MAX, Replicas::default())].into()
    }
}

impl Keyspace {
    /// The whole ring from its start, cut wherever the replicas change.
    pub fn segments(&self) -> impl Iterator<Item = (RangeInclusive<u64>, &Replicas)> {
        self.group_at.iter().map(|(range, group)| (range.clone(), &self.groups[*group].replicas))
    }

    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    /// The groups that have any of these places, in the order of [`Self::groups`].
    pub fn groups_of(&self, ranges: &Ranges) -> Vec<&Group> {
        self.numbers_of(ranges).into_iter().map(|number| &self.groups[number]).collect()
    }

    /// As [`Self::groups_of`], by their indexes.
    pub(crate) fn numbers_of(&self, ranges: &Ranges) -> Vec<usize> {
        let overlaps = ranges.iter().flat_map(|range| self.group_at.overlapping(range));
        let mut numbers: Vec<usize> = overlaps.map(|(_, group)| *group).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    pub fn held_by(&self, node: NodeId) -> Ranges {
        self.places_where(|replicas| replicas.holders.contains(&node))
    }

    pub(crate) fn places_where(&self, test: impl Fn(&Replicas) -> bool) -> Ranges {
        self.segments().filter(|(_, replicas)| test(replicas)).map(|(range, _)| range).collect()
    }

    /// Changes the replicas of some places.
    pub(crate) fn change(&mut self, ranges: &Ranges, change: impl Fn(&mut Replicas)) {
        let mut segments = Segments::new();
        for (range, replicas) in self.segments() {
            let mut changed = replicas.clone();
            change(&mut changed);
            changed.holders.sort_unstable();
            changed.incoming.sort_unstable();
            let inside = ranges.overlapping(&range).map(|other| {
                (*other.start().max(range.start())..=*other.end().min(range.end()), changed.clone())
            });
            segments.extend(inside.chain(ranges.gaps(&range).map(|gap| (gap, replicas.clone()))));
        }
        segments.sort_unstable_by_key(|(range, _)| *range.start());
        *self = segments.into();
    }

    /// Successor replication: how the ring should be held by these nodes, in this order.
    pub(crate) fn divided(ring: &[NodeId], copies: usize, quantiles: &[u64]) -> Self {
        if ring.is_empty() {
            return Self::default();
        }
        let even =
            |arc: usize| (u128::from(ORDERED_HALF) * arc as u128 / ring.len() as u128) as u64;
        let ordered = |arc: usize| match quantiles.get(arc * quantiles.len() / ring.len()) {
            Some(quantile) if arc > 0 => *quantile,
            _ => ORDERED_HALF + even(arc),
        };
        let arcs = 0..ring.len();
        let firsts: Vec<u64> = arcs.clone().map(even).chain(arcs.map(ordered)).collect();
        let segment = |(arc, first): (usize, &u64)| {
            let successors = ring.iter().cycle().skip(arc % ring.len());
            let mut holders: Vec<_> = successors.take(copies.min(ring.len())).copied().collect();
            holders.sort_unstable();
            let last = firsts.get(arc + 1).map_or(u64::MAX, |next| next - 1);
            (*first..=last, Replicas { holders, incoming: Vec::new() })
        };
        firsts.iter().enumerate().map(segment).collect::<Segments>().into()
    }

    /// The fewest nodes that hold `ranges` between them, each with its part, beginning with `near`.
    /// `turn` spreads reads among equal choices. Fails with a group that has no usable holder.
    pub(crate) fn cover(
        &self,
        ranges: &Ranges,
        near: NodeId,
        turn: usize,
        is_usable: impl Fn(NodeId) -> bool,
    ) -> Result<Vec<(NodeId, Ranges)>, &Group> {
        let groups = self.groups_of(ranges);
        let serves =
            |node, group: &Group| group.replicas.holders.contains(&node) && is_usable(node);
        let mut is_open = vec![true; groups.len()];
        let mut cover = Vec::new();
        let mut node = near;
        loop {
            let mut part = Ranges::new();
            for (group, is_open) in groups.iter().zip(&mut is_open) {
                if *is_open && serves(node, group) {
                    *is_open = false;
                    part.extend(group.ranges.intersection(ranges));
                }
            }
            cover.extend((!part.is_empty()).then_some((node, part)));
            // A node holds neighbouring groups, so going on from the last one covered wastes none.
            let open = (0..groups.len()).filter(|index| is_open[*index]);
            let follows_open = |index: &usize| is_open[(index + groups.len() - 1) % groups.len()];
            let Some(next) = open.clone().min_by_key(follows_open) else { return Ok(cover) };
            let holders = &groups[next].replicas.holders;
            let choices = holders.iter().cycle().skip(turn % holders.len().max(1));
            node = *choices
                .take(holders.len())
                .filter(|node| is_usable(**node))
                .max_by_key(|node| open.clone().filter(|at| serves(**node, groups[*at])).count())
                .ok_or(groups[next])?;
        }
    }
}

/// The places that cut the ordered half into parts of equal weight. There are none if it is empty.
pub(crate) fn quantiles(mut sample: Vec<(u64, u64)>) -> Vec<u64> {
    sample.retain(|(place, weight)| *place >= ORDERED_HALF && *weight > 0);
    sample.sort_unstable();
    let total: u128 = sample.iter().map(|(_, weight)| u128::from(*weight)).sum();
    let (mut quantiles, mut passed) = (Vec::new(), 0);
    for (place, weight) in sample {
        passed += u128::from(weight);
        quantiles.resize((passed * QUANTILES as u128).div_ceil(total) as usize, place);
    }
    quantiles
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring(nodes: u64) -> Vec<NodeId> {
        (1..=nodes).map(NodeId).collect()
    }

    #[test]
    fn six_nodes_with_three_copies_each_hold_half() {
        let keyspace = Keyspace::divided(&ring(6), 3, &[]);
        for node in ring(6) {
            let held = keyspace.held_by(node);
            let share: f64 = held.iter().map(|range| (range.end() - range.start()) as f64).sum();
            assert!((share / u64::MAX as f64 - 0.5).abs() < 1e-9);
        }
    }

    #[test]
    fn a_cover_is_minimal_and_has_every_place_once() {
        for nodes in 1..=20 {
            let keyspace = Keyspace::divided(&ring(nodes), 3, &[]);
            for near in 0..=nodes {
                let cover = keyspace.cover(&whole_ring(), NodeId(near), 7, |_| true).unwrap();
                assert_eq!(cover.len() as u64, nodes.div_ceil(3), "{near} of {nodes}");
                let mut left = whole_ring();
                for (node, part) in &cover {
                    assert!(is_subset(part, &left) && is_subset(part, &keyspace.held_by(*node)));
                    left = difference(&left, part);
                }
                assert!(left.is_empty());
            }
        }
    }

    #[test]
    fn quantiles_spread_a_crowd_and_leave_the_hashed_half_even() {
        let crowd: Vec<_> = (0..1000).map(|day| (ORDERED_HALF + 5000 + day, 1)).collect();
        let keyspace = Keyspace::divided(&ring(4), 1, &quantiles(crowd.clone()));
        for node in ring(4) {
            let held = keyspace.held_by(node);
            assert_eq!(crowd.iter().filter(|(place, _)| held.contains(place)).count(), 250);
            assert!(held.contains(&((node.0 - 1) << 61)));
        }
        let one_value = Keyspace::divided(&ring(4), 1, &quantiles(vec![(ORDERED_HALF, 9)]));
        assert_eq!(one_value.places_where(|replicas| replicas.holders.len() == 1), whole_ring());
    }
}
