//! The values of sequences, which change outside all transactions.

use std::collections::BTreeMap;

use crescando_replication::NodeId;
use crescando_storage::{Position, Result};
use serde::{Deserialize, Serialize};

use super::{Effects, outdated};
use crate::{Oid, Steps};

/// The counter that oids, revisions and the ids of rows and other counters come from.
pub(crate) const OID_COUNTER: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counter {
    pub value: i64,
    /// Whether `value` has been given out, and is not still to come.
    pub is_called: bool,
}

/// Values that are one increment apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Block {
    pub first: i64,
    pub count: u32,
}

impl Counter {
    /// Takes up to `wanted` values, and none if the sequence has run out. A block never wraps.
    pub fn advance(&mut self, steps: Steps, wanted: u32) -> Block {
        let increment = i128::from(steps.increment);
        let (start, end) =
            if increment > 0 { (steps.min, steps.max) } else { (steps.max, steps.min) };
        let mut first = i128::from(self.value) + if self.is_called { increment } else { 0 };
        if (i128::from(end) - first) * increment.signum() < 0 {
            if !steps.cycle {
                return Block::default();
            }
            first = start.into();
        }
        let count =
            ((i128::from(end) - first).checked_div(increment).unwrap_or(0) + 1).min(wanted.into());
        *self = Self { value: (first + (count - 1) * increment) as i64, is_called: true };
        Block { first: first as i64, count: count as u32 }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Counters(BTreeMap<u32, Shared>);

/// A counter that the nodes take turns at.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Shared {
    id: u32,
    pub value: Counter,
    /// The node that last took values or set it, and where. No other has any to spare.
    last_use: Option<(NodeId, Position)>,
}

impl Default for Counters {
    fn default() -> Self {
        let mut counters = Self(BTreeMap::new());
        counters.start(OID_COUNTER, Oid::FIRST_NEW.0.into());
        counters
    }
}

impl Counters {
    pub fn start(&mut self, id: u32, first: i64) {
        let value = Counter { value: first, is_called: false };
        self.0.insert(id, Shared { id, value, last_use: None });
    }

    pub fn get(&mut self, id: u32) -> Result<&mut Shared> {
        self.0.get_mut(&id).ok_or_else(outdated)
    }

    pub fn remove(&mut self, id: u32) {
        self.0.remove(&id);
    }
}

impl Shared {
    /// Makes it a node's turn, and has the one before it give up its spare values.
    pub fn pass(&mut self, position: Position, node: NodeId, effects: &mut Effects) {
        if let Some((before, _)) = self.last_use.replace((node, position))
            && before != node
        {
            effects.notice.passed_counter = Some(self.id);
            effects.nodes.push(before);
        }
    }

    /// Takes back the end of a block, unless the counter has been used since.
    pub fn give_back(&mut self, taken_at: Position, to: Counter) {
        if self.last_use.take_if(|(_, position)| *position == taken_at).is_some() {
            self.value = to;
        }
    }
}
