//! A sender's collection of outcomes: one from each replica group, from whichever replica is first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::PATIENCE;
use super::packet::OutcomeKey;
use crate::rubberband::Outcome;
use crate::{Incarnation, NodeId, Position, View};

/// An outcome that has not come by then is asked for.
const RECALL_AFTER: Duration = Duration::from_millis(200);

/// All that came of a message.
pub(crate) struct Collected<O> {
    pub position: Position,
    pub verdict: Bytes,
    pub outcomes: Vec<Outcome<O>>,
}

/// A message that has been ordered and applied here.
pub(super) struct Ordered {
    pub sender: Incarnation,
    pub position: Position,
    pub verdict: Bytes,
    /// The numbers of the groups that it went to, in the view at its position.
    pub groups: Vec<usize>,
    pub view: Arc<View>,
}

struct Awaited<O> {
    /// Outcomes can come before it.
    ordered: Option<Ordered>,
    outcomes: Vec<(usize, Outcome<O>)>,
    /// The groups whose large outcomes are being collected.
    collecting: Vec<usize>,
    /// When there was last reason to expect the rest.
    heard_at: Duration,
}

pub(super) struct Outcomes<O>(BTreeMap<u64, Awaited<O>>);

impl<O> Outcomes<O> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// Whether this is a message that has been ordered and lacks an outcome.
    pub fn has(&self, key: OutcomeKey) -> bool {
        let ordered = self.0.get(&key.sequence).and_then(|awaited| awaited.ordered.as_ref());
        ordered.is_some_and(|ordered| ordered.sender == key.sender)
    }

    pub fn forget(&mut self, sequence: u64) {
        self.0.remove(&sequence);
    }

    pub fn handle_ordered(
        &mut self,
        now: Duration,
        sequence: u64,
        ordered: Ordered,
    ) -> Option<Collected<O>> {
        self.entry(now, sequence).ordered = Some(ordered);
        self.take_if_whole(sequence)
    }

    pub fn handle_outcome(
        &mut self,
        now: Duration,
        key: OutcomeKey,
        outcome: Outcome<O>,
    ) -> Option<Collected<O>> {
        let awaited = self.entry(now, key.sequence);
        if awaited.lacks(key.group) {
            awaited.outcomes.push((key.group, outcome));
        }
        self.take_if_whole(key.sequence)
    }

    pub fn handle_working(&mut self, now: Duration, key: OutcomeKey) {
        self.entry(now, key.sequence);
    }

    /// Whether to collect a large outcome that a replica has ready.
    pub fn start_collecting(&mut self, now: Duration, key: OutcomeKey) -> bool {
        let awaited = self.entry(now, key.sequence);
        let is_due = awaited.lacks(key.group) && !awaited.collecting.contains(&key.group);
        awaited.collecting.extend(is_due.then_some(key.group));
        is_due
    }

    pub fn stop_collecting(&mut self, now: Duration, key: OutcomeKey) {
        self.entry(now, key.sequence).collecting.retain(|group| *group != key.group);
    }

    /// Whom to ask again for what.
    pub fn recalls(&self, now: Duration) -> BTreeMap<NodeId, Vec<(OutcomeKey, Position)>> {
        let mut recalls: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (sequence, awaited) in self.0.iter().filter(|(_, it)| it.heard_at + RECALL_AFTER < now)
        {
            let Some(Ordered { sender, position, groups, view, .. }) = &awaited.ordered else {
                continue;
            };
            for group in groups.iter().filter(|group| awaited.lacks(**group)) {
                let key = OutcomeKey { sender: *sender, sequence: *sequence, group: *group };
                for holder in &view.keyspace.groups()[*group].replicas.holders {
                    recalls.entry(*holder).or_default().push((key, *position));
                }
            }
        }
        recalls
    }

    /// Gives up the messages for which no replica has had a word for too long.
    pub fn expire(&mut self, now: Duration) -> Vec<u64> {
        let is_lost = |_: &u64, awaited: &mut Awaited<O>| {
            awaited.ordered.is_some()
                && awaited.collecting.is_empty()
                && awaited.heard_at + PATIENCE < now
        };
        self.0.extract_if(.., is_lost).map(|(sequence, _)| sequence).collect()
    }

    fn entry(&mut self, now: Duration, sequence: u64) -> &mut Awaited<O> {
        let new = || Awaited { ordered: None, outcomes: vec![], collecting: vec![], heard_at: now };
        let awaited = self.0.entry(sequence).or_insert_with(new);
        awaited.heard_at = now;
        awaited
    }

    fn take_if_whole(&mut self, sequence: u64) -> Option<Collected<O>> {
        let awaited = &self.0[&sequence];
        if awaited.outcomes.len() < awaited.ordered.as_ref()?.groups.len() {
            return None;
        }
        let Awaited { ordered, mut outcomes, .. } = self.0.remove(&sequence)?;
        let Ordered { position, verdict, .. } = ordered?;
        outcomes.sort_unstable_by_key(|(group, _)| *group);
        let outcomes = outcomes.into_iter().map(|(_, outcome)| outcome).collect();
        Some(Collected { position, verdict, outcomes })
    }
}

impl<O> Awaited<O> {
    fn lacks(&self, group: usize) -> bool {
        self.outcomes.iter().all(|(other, _)| *other != group)
    }
}
