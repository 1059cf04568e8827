//! A transaction's id tells under which incarnation of its node it began.

use crescando_replication::{Incarnation, Ranges};
use crescando_storage::{Error, Result, SqlState, TransactionId};
use serde::{Deserialize, Serialize};

/// An id is the incarnation above a counter of this many bits.
const COUNTER_BITS: u32 = 40;

/// The id of a node's transaction with this number. One that is 2^40 older has long ended.
pub(crate) fn transaction_id(incarnation: Incarnation, number: u64) -> Result<TransactionId> {
    let first = incarnation.0.checked_mul(1 << COUNTER_BITS).ok_or_else(|| {
        let message = "the cluster's nodes have been started or suspected too many times";
        Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message)
    })?;
    Ok(TransactionId(first + number % (1 << COUNTER_BITS)))
}

pub(crate) fn incarnation_of(transaction: TransactionId) -> Incarnation {
    Incarnation(transaction.0 >> COUNTER_BITS)
}

/// The incarnations that are over. They are all but the live ones, so they make few ranges.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Dismissed(#[serde(deserialize_with = "crescando_storage::read_ranges")] Ranges);

impl Dismissed {
    pub fn insert(&mut self, incarnation: Incarnation) {
        self.0.insert(incarnation.0..=incarnation.0);
    }

    pub fn contains(&self, transaction: TransactionId) -> bool {
        self.0.contains(&incarnation_of(transaction).0)
    }
}
