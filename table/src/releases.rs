//! Which transactions have lately given something up, as far as this node has heard.
//!
//! A node does not know which transactions are open: it hears only of ends that concern it. So a
//! waiter looks for its blockers among the latest of those. If it has fallen too far behind to tell,
//! it stops waiting, which costs it no more than an attempt that is blocked again.

use std::collections::VecDeque;

use crescando_storage::{Position, TransactionId};

use crate::incarnation::Dismissed;

/// How many releases are remembered.
const MAX_RELEASES: usize = 16_384;

#[derive(Default)]
pub(crate) struct Releases {
    /// Oldest first.
    latest: VecDeque<(Position, TransactionId)>,
    /// Some up to here may be missing.
    forgotten: Position,
    pub dismissed: Dismissed,
}

impl Releases {
    /// For a node that has heard nothing up to a position.
    pub fn starting_at(position: Position, dismissed: Dismissed) -> Self {
        Self { latest: VecDeque::new(), forgotten: position, dismissed }
    }

    pub fn push(&mut self, position: Position, transaction: TransactionId) {
        if self.latest.len() == MAX_RELEASES {
            self.forgotten = self.latest.pop_front().map_or(0, |(oldest, _)| oldest);
        }
        self.latest.push_back((position, transaction));
    }

    /// Strikes out the blockers that may have released something after `since`, and moves that on
    /// past all that has been looked at.
    pub fn strike(&self, blockers: &mut Vec<TransactionId>, since: &mut Position) {
        if self.forgotten > *since {
            blockers.clear();
        }
        for (_, released) in self.latest.iter().rev().take_while(|(position, _)| position > since) {
            blockers.retain(|blocker| blocker != released);
        }
        *since = self.latest.back().map_or(0, |(position, _)| *position).max(*since);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiter_outlasts_any_number_of_other_releases_unless_it_misses_some() {
        let [early, blocker, other] = [1, 2, 3].map(TransactionId);
        let mut releases = Releases::default();
        releases.push(5, blocker);
        releases.push(6, early);
        let (mut blockers, mut since) = (vec![early, blocker], 5);
        for position in 7..3 * MAX_RELEASES as u64 {
            releases.push(position, other);
            releases.strike(&mut blockers, &mut since);
            assert_eq!(blockers, [blocker]);
        }
        releases.strike(&mut blockers, &mut 5);
        assert_eq!(blockers, []);
    }
}
