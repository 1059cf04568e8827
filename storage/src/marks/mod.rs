//! Row versions: when each row of a chunk began and ended.
//!
//! A write leaves one *event* on each chunk that it touches: these rows began, or these rows ended.
//! An event is marked with a log position, or provisionally with its author until a commit gives it
//! one. Once every snapshot is past a position, its events are *settled*: they are forgotten, and
//! all that remains is a bit for each ended row. A chunk that nobody has written to costs a reader
//! nothing, and a reader otherwise pays only for the events newer than its snapshot.
//!
//! A provisional end is also the lock on its row. `SELECT ... FOR UPDATE` leaves an event that is
//! nothing but a lock, and that goes when its transaction ends.

mod provisional;

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use self::provisional::Provisional;
use crate::selection::{BLOCK_ROWS, Block, Selection};
use crate::{Author, Position, TransactionId};

/// Which versions a reader sees: all committed up to a position, and its own earlier statements'.
#[derive(Clone, Copy, Debug)]
pub(crate) struct View {
    pub position: Position,
    pub author: Option<Author>,
}

impl View {
    fn is_by(self, transaction: TransactionId) -> bool {
        self.author.is_some_and(|own| own.transaction == transaction)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Edge {
    Begin,
    End,
    Lock,
    SharedLock,
}

/// Whether a row version keeps a writer from using its unique key.
pub(crate) enum Claim {
    Free,
    Taken,
    /// It depends on how this transaction ends.
    InDoubt(TransactionId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Event {
    edge: Edge,
    rows: Selection,
}

impl Event {
    fn ended_rows(&self) -> usize {
        if self.edge == Edge::End { self.rows.len() } else { 0 }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Marks {
    /// A bit for each row whose end is committed or whose begin was aborted. It stops at the last.
    ended: Vec<u64>,
    /// The events not yet settled, oldest first.
    committed: VecDeque<(Position, Event)>,
    /// How many rows those events end.
    unsettled_ends: usize,
    provisional: Vec<Provisional>,
}

impl Marks {
    /// Notes what a write did. A write's view is its own position and author.
    pub fn record(&mut self, writer: View, edge: Edge, rows: Selection) {
        let event = Event { edge, rows };
        match writer.author {
            Some(author) => self.provisional_of(author.transaction).record(author.statement, event),
            None => self.record_committed(writer.position, event),
        }
    }

    pub fn commit(&mut self, transaction: TransactionId, position: Position) {
        for event in
            self.take_provisional(transaction).into_iter().flat_map(Provisional::into_changes)
        {
            self.record_committed(position, event);
        }
    }

    pub fn abort(&mut self, transaction: TransactionId, from_statement: u32) {
        let Some(mut own) = self.take_provisional(transaction) else { return };
        for event in own.undo(from_statement) {
            if event.edge == Edge::Begin {
                self.set_ended(&event.rows);
            }
        }
        self.provisional.extend((!own.events.is_empty()).then_some(own));
    }

    pub fn open_transactions(&self) -> impl Iterator<Item = TransactionId> {
        self.provisional.iter().map(|open| open.transaction)
    }

    pub fn keep_visible(&self, view: View, selection: &mut Selection) {
        self.drop_ended(view.position, selection);
        for event in self.events_after(view.position).filter(|event| event.edge == Edge::Begin) {
            selection.for_each_shared_block(&event.rows, |_, own, hidden| *own &= !hidden);
        }
        self.provisional.iter().for_each(|open| open.hide(view, selection));
        selection.drop_empty_blocks();
    }

    /// Keeps the rows that a writer may mark with `edge`. Returns those that other transactions
    /// hold, and adds these to `owners`.
    pub fn keep_free(
        &self,
        writer: View,
        edge: Edge,
        selection: &mut Selection,
        owners: &mut Vec<TransactionId>,
    ) -> Selection {
        let mut held = Vec::new();
        for open in &self.provisional {
            let is_own = writer.is_by(open.transaction);
            let conflicts: &[Edge] = match edge {
                _ if is_own => &[Edge::End],
                Edge::SharedLock => &[Edge::End, Edge::Lock],
                _ => &[Edge::End, Edge::Lock, Edge::SharedLock],
            };
            for conflict in conflicts {
                selection.for_each_shared_block(open.rows(*conflict), |place, own, marked| {
                    if *own & marked != 0 {
                        held.push((place, *own & marked, is_own));
                        owners.extend(
                            (!is_own && !owners.contains(&open.transaction))
                                .then_some(open.transaction),
                        );
                    }
                });
            }
        }
        let by_others = held.iter().filter(|(.., is_own)| !is_own);
        let by_others = by_others
            .map(|&(place, mask, _)| Block { index: selection.blocks[place].index, mask })
            .collect();
        held.into_iter().for_each(|(place, mask, _)| selection.blocks[place].mask &= !mask);
        selection.drop_empty_blocks();
        Selection::from_blocks(by_others)
    }

    pub fn claim(&self, writer: View, row: usize) -> Claim {
        if self.ended.get(row / BLOCK_ROWS).is_some_and(|word| word >> (row % BLOCK_ROWS) & 1 == 1)
        {
            return Claim::Free;
        }
        for open in &self.provisional {
            let (is_own, has) =
                (writer.is_by(open.transaction), |edge| open.rows(edge).contains(row));
            if is_own && has(Edge::End) {
                return Claim::Free;
            } else if !is_own && (has(Edge::Begin) || has(Edge::End)) {
                return Claim::InDoubt(open.transaction);
            }
        }
        Claim::Taken
    }

    /// The rows that began or ended by a commit after `position`.
    pub fn changed_after(&self, position: Position) -> Selection {
        Selection::from_blocks(
            self.events_after(position).flat_map(|event| &event.rows.blocks).copied().collect(),
        )
    }

    /// How many rows have ended for good, though a snapshot may still see them.
    pub fn ended(&self) -> usize {
        self.ended.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Forgets the events up to `horizon`, which no snapshot precedes. Says whether any are left.
    pub fn settle(&mut self, horizon: Position) -> bool {
        let settled = self.committed.partition_point(|(position, _)| *position <= horizon);
        self.unsettled_ends -=
            self.committed.drain(..settled).map(|(_, event)| event.ended_rows()).sum::<usize>();
        if self.committed.is_empty() {
            self.committed.shrink_to_fit();
        }
        !self.committed.is_empty()
    }

    /// How many rows no snapshot can see any more.
    pub fn garbage(&self) -> usize {
        self.ended() - self.unsettled_ends
    }

    /// All of a chunk's `rows` but the garbage.
    pub fn needed(&self, rows: usize) -> Selection {
        let mut selection = Selection::range(0..rows);
        let before_all = self.committed.front().map_or(0, |(position, _)| position - 1);
        self.drop_ended(before_all, &mut selection);
        selection.drop_empty_blocks();
        selection
    }

    /// The marks of a chunk made of the listed rows of other chunks, one list after the other.
    pub fn merge<'a>(sources: impl Iterator<Item = (Marks, &'a [u16])>) -> Marks {
        let mut merged = Marks::default();
        let mut first_row = 0;
        for (marks, kept) in sources {
            let renumber = |rows: &Selection| -> Selection {
                rows.rows()
                    .filter_map(|row| kept.binary_search(&(row as u16)).ok())
                    .map(|row| first_row + row)
                    .collect()
            };
            let moved = |event: Event| Event { edge: event.edge, rows: renumber(&event.rows) };
            let blocks = marks.ended.iter().enumerate().map(|(index, &mask)| Block { index, mask });
            merged.set_ended(&renumber(&Selection { blocks: blocks.collect() }));
            merged.committed.extend(
                marks.committed.into_iter().map(|(position, event)| (position, moved(event))),
            );
            // No row of these is garbage, so all of them move.
            merged.unsettled_ends += marks.unsettled_ends;
            for open in marks.provisional {
                let own = merged.provisional_of(open.transaction);
                for (statement, event) in open.events {
                    own.record(statement, moved(event));
                }
            }
            first_row += kept.len();
        }
        merged.committed.make_contiguous().sort_by_key(|(position, _)| *position);
        merged
    }

    /// Clears the rows that had ended by `position`, and leaves empty blocks in place.
    fn drop_ended(&self, position: Position, selection: &mut Selection) {
        if self.ended.is_empty() {
            return;
        }
        let mut too_late =
            self.events_after(position).filter(|event| event.edge == Edge::End).peekable();
        let before = if too_late.peek().is_some() { selection.blocks.clone() } else { Vec::new() };
        for block in &mut selection.blocks {
            block.mask &= !self.ended.get(block.index).unwrap_or(&0);
        }
        for event in too_late {
            selection.for_each_shared_block(&event.rows, |place, own, alive| {
                *own |= before[place].mask & alive
            });
        }
    }

    fn events_after(&self, position: Position) -> impl Iterator<Item = &Event> {
        self.committed
            .iter()
            .rev()
            .take_while(move |(marked, _)| *marked > position)
            .map(|(_, event)| event)
    }

    fn record_committed(&mut self, position: Position, event: Event) {
        match event.edge {
            Edge::Begin => {}
            Edge::End => self.set_ended(&event.rows),
            Edge::Lock | Edge::SharedLock => return,
        }
        self.unsettled_ends += event.ended_rows();
        self.committed.push_back((position, event));
    }

    fn provisional_of(&mut self, transaction: TransactionId) -> &mut Provisional {
        let place = self.provisional.iter().position(|open| open.transaction == transaction);
        let place = place.unwrap_or_else(|| {
            self.provisional.push(Provisional::new(transaction));
            self.provisional.len() - 1
        });
        &mut self.provisional[place]
    }

    fn take_provisional(&mut self, transaction: TransactionId) -> Option<Provisional> {
        let place = self.provisional.iter().position(|open| open.transaction == transaction)?;
        Some(self.provisional.swap_remove(place))
    }

    fn set_ended(&mut self, rows: &Selection) {
        for block in &rows.blocks {
            if self.ended.len() <= block.index {
                self.ended.resize(block.index + 1, 0);
            }
            self.ended[block.index] |= block.mask;
        }
    }
}
