//! The horizon: how much history an engine must keep, and how much it still has.
//!
//! Two things hold it back. A snapshot *pins* its position for as long as it lives. And in a
//! cluster a *floor* stands for the snapshots of other nodes, whose reads may arrive at any time
//! and name any position from there on.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::Position;
use crate::table::Table;

/// Whose snapshot a pin is.
#[derive(Clone, Copy)]
pub(crate) enum Owner {
    ThisNode,
    /// It lasts for one read. Were it announced as this node's own, nodes that read from each other
    /// could keep an old position alive among them for ever.
    OtherNode,
}

#[derive(Default)]
pub(crate) struct Horizon(Mutex<State>);

#[derive(Default)]
struct State {
    /// How many pins each position has, by [`Owner`].
    pins: BTreeMap<Position, [usize; 2]>,
    floor: Option<Position>,
    /// The furthest that compaction has been allowed to go.
    oldest_intact: Position,
    /// The tables dropped after the floor, each with the position of its drop, in that order.
    dropped: Vec<(Position, Arc<Table>)>,
}

impl Horizon {
    /// A position before which nothing need be kept. From now on no snapshot can be had there.
    pub fn give_up_history(&self) -> Position {
        let mut state = self.0.lock();
        let pinned = state.pins.first_key_value().map_or(0, |(position, _)| *position);
        let horizon = state.floor.map_or(pinned, |floor| floor.min(pinned));
        state.oldest_intact = state.oldest_intact.max(horizon);
        horizon
    }

    /// Marks that were copied before this call tell the truth about every position from here on.
    pub fn oldest_intact(&self) -> Position {
        self.0.lock().oldest_intact
    }

    /// Pins the newest position, or one that is pinned already.
    pub fn pin(&self, position: Position, owner: Owner) {
        self.0.lock().pins.entry(position).or_default()[owner as usize] += 1;
    }

    /// Pins a position for another node unless it is too old, and gives the tables dropped since.
    pub fn pin_past(&self, position: Position) -> Option<Vec<Arc<Table>>> {
        let mut state = self.0.lock();
        if position < state.oldest_intact {
            return None;
        }
        state.pins.entry(position).or_default()[Owner::OtherNode as usize] += 1;
        let since = state.dropped.iter().rev().take_while(|(dropped, _)| *dropped > position);
        Some(since.map(|(_, table)| table.clone()).collect())
    }

    pub fn unpin(&self, position: Position, owner: Owner) {
        let pins = &mut self.0.lock().pins;
        let counts = pins.get_mut(&position).expect("a pin is counted");
        counts[owner as usize] -= 1;
        if *counts == [0; 2] {
            pins.remove(&position);
        }
    }

    pub fn oldest_own_pin(&self) -> Option<Position> {
        let state = self.0.lock();
        let own = state.pins.iter().find(|(_, counts)| counts[Owner::ThisNode as usize] > 0);
        own.map(|(position, _)| *position)
    }

    pub fn floor(&self) -> Option<Position> {
        self.0.lock().floor
    }

    pub fn set_floor(&self, floor: Option<Position>) {
        let mut state = self.0.lock();
        state.floor = floor;
        let unseen =
            state.dropped.partition_point(|(at, _)| floor.is_none_or(|floor| *at <= floor));
        let unseen: Vec<_> = state.dropped.drain(..unseen).collect();
        // Freeing tables takes time, so it happens outside the lock.
        drop(state);
        drop(unseen);
    }

    /// Keeps a table for the reads of other nodes, if there are any.
    pub fn keep_dropped(&self, position: Position, table: &Arc<Table>) {
        let mut state = self.0.lock();
        if state.floor.is_some_and(|floor| floor < position) {
            state.dropped.push((position, table.clone()));
        }
    }
}
