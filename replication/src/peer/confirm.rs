//! Confirmation: the barrier that makes a read linearizable without a message in the log.
//!
//! A *round* asks the leader how far the log is committed, and ends once this node has applied as
//! much. It serves all reads that arrived before it was first sent. One is asked at a time, so the
//! busier a node is, the more reads share each.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Position;

/// A round that has had no answer for this long is asked again.
const RETRY_AFTER: Duration = Duration::from_millis(200);

struct Round {
    number: u64,
    since: Duration,
    /// When it was first sent and last, and the term of the leader that it last went to.
    sent: Option<(Duration, Duration, u64)>,
    position: Option<Position>,
}

#[derive(Default)]
pub(super) struct Rounds {
    last: u64,
    rounds: VecDeque<Round>,
}

impl Rounds {
    /// The round that will serve a read which arrives now.
    pub fn join(&mut self, now: Duration) -> u64 {
        if self.rounds.back().is_none_or(|round| round.sent.is_some()) {
            self.last += 1;
            self.rounds.push_back(Round {
                number: self.last,
                since: now,
                sent: None,
                position: None,
            });
        }
        self.last
    }

    /// The round to send to the leader of `term`, if one is due.
    pub fn poll_request(&mut self, now: Duration, term: u64) -> Option<u64> {
        let round = self.rounds.iter_mut().find(|round| round.position.is_none())?;
        if round.sent.is_some_and(|(_, last, to)| to == term && now < last + RETRY_AFTER) {
            return None;
        }
        round.sent = Some((round.sent.map_or(now, |(first, ..)| first), now, term));
        Some(round.number)
    }

    pub fn handle_answer(&mut self, number: u64, position: Position) {
        if let Some(round) = self.rounds.iter_mut().find(|round| round.number == number) {
            round.position.get_or_insert(position);
        }
    }

    /// A round that has ended, and when it was first sent.
    pub fn poll_ended(&mut self, applied: Position) -> Option<(u64, Duration)> {
        let round = self.rounds.pop_front_if(|it| it.position.is_some_and(|at| at <= applied))?;
        Some((round.number, round.sent.map_or(round.since, |(first, ..)| first)))
    }

    /// Gives up a round that began before `cutoff`.
    pub fn poll_expired(&mut self, cutoff: Duration) -> Option<u64> {
        self.rounds.pop_front_if(|round| round.since < cutoff).map(|round| round.number)
    }
}
