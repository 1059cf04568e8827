//! What one open transaction has done to one chunk.
//!
//! Its events are kept only to be undone. All else goes by their sum, so a transaction of many
//! statements costs itself and other readers no more than one statement on the same rows would.

use serde::{Deserialize, Serialize};

use super::{Edge, Event, View};
use crate::TransactionId;
use crate::selection::Selection;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Provisional {
    pub transaction: TransactionId,
    /// Each with its statement.
    pub events: Vec<(u32, Event)>,
    last_statement: u32,
    /// The rows of all events, by [`Edge`].
    sums: [Selection; 4],
}

impl Provisional {
    pub fn new(transaction: TransactionId) -> Self {
        Self { transaction, events: Vec::new(), last_statement: 0, sums: Default::default() }
    }

    pub fn record(&mut self, statement: u32, event: Event) {
        self.sums[event.edge as usize].union(&event.rows);
        self.last_statement = self.last_statement.max(statement);
        self.events.push((statement, event));
    }

    pub fn rows(&self, edge: Edge) -> &Selection {
        &self.sums[edge as usize]
    }

    /// All that a commit leaves.
    pub fn into_changes(self) -> impl Iterator<Item = Event> {
        let changes = [Edge::Begin, Edge::End].into_iter().zip(self.sums);
        changes.filter(|(_, rows)| !rows.is_empty()).map(|(edge, rows)| Event { edge, rows })
    }

    /// Takes out the events of the statements from `from_statement` on.
    pub fn undo(&mut self, from_statement: u32) -> Vec<Event> {
        let mut undone = Vec::new();
        if from_statement <= self.last_statement {
            for (statement, event) in std::mem::replace(self, Self::new(self.transaction)).events {
                if statement < from_statement {
                    self.record(statement, event);
                } else {
                    undone.push(event);
                }
            }
        }
        undone
    }

    /// Clears the rows that this transaction keeps from a view, and leaves empty blocks in place.
    pub fn hide(&self, view: View, selection: &mut Selection) {
        let mut hide = |rows| selection.for_each_shared_block(rows, |_, own, rows| *own &= !rows);
        match view.author.filter(|own| own.transaction == self.transaction) {
            None => hide(self.rows(Edge::Begin)),
            Some(own) if own.statement > self.last_statement => hide(self.rows(Edge::End)),
            Some(own) => {
                for (statement, event) in &self.events {
                    if event.edge
                        == if *statement < own.statement { Edge::End } else { Edge::Begin }
                    {
                        hide(&event.rows);
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_statements_commit_as_one_event_for_each_edge() {
        let mut own = Provisional::new(TransactionId(1));
        for statement in 0..1_000 {
            let nth = statement as usize;
            for (edge, row) in [(Edge::Lock, 0), (Edge::End, 999 - nth), (Edge::Begin, 1_000 + nth)]
            {
                own.record(statement, Event { edge, rows: Selection::range(row..row + 1) });
            }
        }
        assert_eq!(own.rows(Edge::Lock), &Selection::range(0..1));
        let changes: Vec<_> = own.into_changes().map(|event| (event.edge, event.rows)).collect();
        assert_eq!(
            changes,
            [
                (Edge::Begin, Selection::range(1_000..2_000)),
                (Edge::End, Selection::range(0..1_000))
            ]
        );
    }
}
