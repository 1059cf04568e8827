//! The outcomes that a replica has sent to other nodes, kept for a while in case they were lost.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::PATIENCE;
use super::packet::{OutcomeKey, Word};

/// A larger outcome is not sent unasked, or all replicas would send it.
const MAX_PUSHED_BYTES: usize = 64 << 10;
/// By then the sender has given up.
const KEEP_FOR: Duration = PATIENCE.saturating_mul(2);

#[derive(Default)]
pub(super) struct Archive {
    outcomes: BTreeMap<OutcomeKey, Bytes>,
    oldest_first: VecDeque<(Duration, OutcomeKey)>,
}

impl Archive {
    pub fn add(&mut self, now: Duration, key: OutcomeKey, outcome: Bytes) {
        self.outcomes.insert(key, outcome);
        self.oldest_first.push_back((now, key));
    }

    pub fn get(&self, key: OutcomeKey) -> Option<Bytes> {
        self.outcomes.get(&key).cloned()
    }

    pub fn word(&self, key: OutcomeKey) -> Option<Word> {
        let outcome = self.get(key)?;
        Some(if outcome.len() > MAX_PUSHED_BYTES { Word::Ready } else { Word::Outcome(outcome) })
    }

    pub fn expire(&mut self, now: Duration) {
        while let Some((_, key)) = self.oldest_first.pop_front_if(|(at, _)| *at + KEEP_FOR < now) {
            self.outcomes.remove(&key);
        }
    }
}
