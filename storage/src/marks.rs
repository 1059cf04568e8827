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

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::selection::{BLOCK_ROWS, Block, Selection};
use crate::{Author, Position, TransactionId};

/// Which versions a reader sees: all committed up to a position, and its own earlier statements'.
#[derive(Clone, Copy, Debug)]
pub(crate) struct View {
    pub position: Position,
    pub author: Option<Author>,
}

impl View {
    fn is_by(self, other: Author) -> bool {
        self.author.is_some_and(|own| own.transaction == other.transaction)
    }

    fn sees(self, writer: Author) -> bool {
        self.author.is_some_and(|own| {
            own.transaction == writer.transaction && writer.statement < own.statement
        })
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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Marks {
    /// A bit for each row whose end is committed or whose begin was aborted. It stops at the last.
    ended: Vec<u64>,
    /// The events not yet settled, oldest first.
    committed: VecDeque<(Position, Event)>,
    provisional: Vec<(Author, Event)>,
}

impl Marks {
    /// Notes what a write did. A write's view is its own position and author.
    pub fn record(&mut self, writer: View, edge: Edge, rows: Selection) {
        let event = Event { edge, rows };
        match writer.author {
            Some(author) => self.provisional.push((author, event)),
            None => self.record_committed(writer.position, event),
        }
    }

    pub fn commit(&mut self, transaction: TransactionId, position: Position) {
        for (_, event) in self.take_provisional(transaction, 0) {
            self.record_committed(position, event);
        }
    }

    pub fn abort(&mut self, transaction: TransactionId, from_statement: u32) {
        for (_, event) in self.take_provisional(transaction, from_statement) {
            if event.edge == Edge::Begin {
                self.set_ended(&event.rows);
            }
        }
    }

    pub fn open_transactions(&self) -> impl Iterator<Item = TransactionId> {
        self.provisional.iter().map(|(author, _)| author.transaction)
    }

    pub fn keep_visible(&self, view: View, selection: &mut Selection) {
        self.drop_ended(view.position, selection);
        let committed = self.events_after(view.position).filter(|event| event.edge == Edge::Begin);
        let hides = |(author, event): &&(Author, Event)| match event.edge {
            Edge::Begin => !view.sees(*author),
            Edge::End => view.sees(*author),
            Edge::Lock | Edge::SharedLock => false,
        };
        let provisional = self.provisional.iter().filter(hides);
        for event in committed.chain(provisional.map(|(_, event)| event)) {
            selection.for_each_shared_block(&event.rows, |_, own, hidden| *own &= !hidden);
        }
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
        for (author, event) in &self.provisional {
            let is_own = writer.is_by(*author);
            let conflicts = match event.edge {
                Edge::Begin => false,
                Edge::End => true,
                Edge::Lock => !is_own,
                Edge::SharedLock => !is_own && edge != Edge::SharedLock,
            };
            if conflicts {
                selection.for_each_shared_block(&event.rows, |place, own, marked| {
                    if *own & marked != 0 {
                        held.push((place, *own & marked, is_own));
                        owners.extend(
                            (!is_own && !owners.contains(&author.transaction))
                                .then_some(author.transaction),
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
        let mut claim = Claim::Taken;
        for (author, event) in self.provisional.iter().filter(|(_, event)| event.rows.contains(row))
        {
            match (event.edge, writer.is_by(*author)) {
                (Edge::Begin | Edge::End, false) => return Claim::InDoubt(author.transaction),
                (Edge::End, true) => claim = Claim::Free,
                _ => {}
            }
        }
        claim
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
        self.committed.drain(..settled);
        if self.committed.is_empty() {
            self.committed.shrink_to_fit();
        }
        !self.committed.is_empty()
    }

    /// How many rows no snapshot can see any more.
    pub fn garbage(&self) -> usize {
        let unsettled = self.committed.iter().filter(|(_, event)| event.edge == Edge::End);
        self.ended() - unsettled.map(|(_, event)| event.rows.len()).sum::<usize>()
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
            merged.provisional.extend(
                marks.provisional.into_iter().map(|(author, event)| (author, moved(event))),
            );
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
        self.committed.push_back((position, event));
    }

    fn take_provisional(
        &mut self,
        transaction: TransactionId,
        from_statement: u32,
    ) -> Vec<(Author, Event)> {
        let chosen = |author: &Author| {
            author.transaction == transaction && author.statement >= from_statement
        };
        self.provisional.extract_if(.., |(author, _)| chosen(author)).collect()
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
