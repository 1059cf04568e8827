//! The values of sequences, which change outside all transactions.

use serde::{Deserialize, Serialize};

use crate::Steps;

/// The counter that oids, revisions and the ids of rows and other counters come from.
pub(crate) const OID_COUNTER: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counter {
    pub value: i64,
    /// Whether `value` has been given out, and is not still to come.
    pub is_called: bool,
}

/// Values that are one increment apart.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Block {
    pub first: i64,
    pub count: u32,
}

impl Counter {
    /// Takes up to `wanted` values, and none if the sequence has run out. A block never wraps.
    /// If none is wanted, the empty block starts at the counter's value.
    pub fn advance(&mut self, steps: Steps, wanted: u32) -> Block {
        if wanted == 0 {
            return Block { first: self.value, count: 0 };
        }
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
