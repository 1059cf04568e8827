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
    pub fn is_by(self, transaction: TransactionId) -> bool {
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

/// Where a row version stands now, which says whether it keeps a writer from using its unique key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Standing {
    /// Committed, and nobody is ending it.
    Live,
    /// An open transaction has begun it.
    Beginning(TransactionId),
    /// It is committed, and an open transaction has ended it.
    Ending(TransactionId),
    /// An open transaction has begun and ended it, and may yet undo the end alone.
    Passing(TransactionId),
    /// Its end is committed.
    Ended,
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

    /// `None` if the row had ended by `position`, or its begin was aborted.
    pub fn standing(&self, row: usize, position: Position) -> Option<Standing> {
        if self.ended.get(row / BLOCK_ROWS).is_some_and(|word| word >> (row % BLOCK_ROWS) & 1 == 1)
        {
            let ends_it = |event: &Event| event.edge == Edge::End && event.rows.contains(row);
            return self.events_after(position).any(ends_it).then_some(Standing::Ended);
        }
        let by_open = |open: &Provisional| match [Edge::Begin, Edge::End]
            .map(|edge| open.rows(edge).contains(row))
        {
            [true, true] => Some(Standing::Passing(open.transaction)),
            [true, false] => Some(Standing::Beginning(open.transaction)),
            [false, true] => Some(Standing::Ending(open.transaction)),
            [false, false] => None,
        };
        Some(self.provisional.iter().find_map(by_open).unwrap_or(Standing::Live))
    }

    /// The rows that began or ended by a commit after `position`.
    pub fn changed_after(&self, position: Position) -> Selection {
        Selection::from_blocks(
            self.events_after(position).flat_map(|event| &event.rows.blocks).copied().collect(),
        )
    }

    /// Drops the rows that have ended for good, though a snapshot may still see them.
    pub fn keep_unended(&self, selection: &mut Selection) {
        self.drop_ended(Position::MAX, selection);
        selection.drop_empty_blocks();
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
        self.ended.iter().map(|word| word.count_ones() as usize).sum::<usize>()
            - self.unsettled_ends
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
            let renumber = |rows: &mut Selection| {
                let numbers = rows.rows().filter_map(|row| kept.binary_search(&(row as u16)).ok());
                *rows = numbers.map(|row| first_row + row).collect();
            };
            let blocks = marks.ended.iter().enumerate().map(|(index, &mask)| Block { index, mask });
            let mut ended = Selection { blocks: blocks.collect() };
            renumber(&mut ended);
            merged.set_ended(&ended);
            merged.take_events(marks.committed, marks.provisional, renumber);
            first_row += kept.len();
        }
        merged.committed.make_contiguous().sort_by_key(|(position, _)| *position);
        merged
    }

    /// Makes garbage of rows, as if they had never been.
    pub fn forget(&mut self, rows: &Selection) {
        let Marks { ended, committed, provisional, .. } = std::mem::take(self);
        self.ended = ended;
        self.set_ended(rows);
        self.take_events(committed, provisional, |marked| {
            marked.for_each_shared_block(rows, |_, own, forgotten| *own &= !forgotten);
            marked.drop_empty_blocks();
        });
    }

    /// Adds events with their rows changed, but for those that are left with none.
    fn take_events(
        &mut self,
        committed: VecDeque<(Position, Event)>,
        provisional: Vec<Provisional>,
        change: impl Fn(&mut Selection),
    ) {
        let changed = |mut event: Event| {
            change(&mut event.rows);
            (!event.rows.is_empty()).then_some(event)
        };
        for (position, event) in committed {
            changed(event).into_iter().for_each(|event| self.record_committed(position, event));
        }
        for Provisional { transaction, events, .. } in provisional {
            for (statement, event) in events {
                if let Some(event) = changed(event) {
                    self.provisional_of(transaction).record(statement, event);
                }
            }
        }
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
