//! Stability: how a router comes to drop the start of its log (3.5.5).
//!
//! Whenever the log has grown enough, the router sets a *mark*: it keeps a copy of its state, and
//! asks every node for a checkpoint from there on. Once all have one, the mark is stable. Its copy
//! becomes Raft's snapshot, and the log before it goes.

use std::collections::VecDeque;

use crate::Position;

/// A small message can take a whole scan to replay, so their number makes a mark due too.
const MARK_MESSAGES: u64 = 50_000;
/// About what the log adds to a message: its record's header, its ids and a seal.
const OVERHEAD_BYTES: u64 = 40;
/// While one node holds all marks up, the newest takes the place of the one before it.
const MAX_MARKS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// A mark is due once the log has grown by this much since the last.
    pub mark_bytes: u64,
    /// The log is full at this size.
    pub log_bytes: u64,
}

struct Mark<S> {
    position: Position,
    bytes: u64,
    state: S,
}

pub(crate) struct Stability<S> {
    limits: Limits,
    marks: VecDeque<Mark<S>>,
    /// Counted from the router's start: all messages, and those that have been dropped.
    bytes: u64,
    dropped_bytes: u64,
    /// The last mark, even if it has been dropped, and what has come since.
    marked: Position,
    unmarked_bytes: u64,
    unmarked_messages: u64,
}

impl<S> Stability<S> {
    /// For a log that has been dropped up to `start`.
    pub fn new(limits: Limits, start: Position) -> Self {
        Self {
            limits,
            marks: VecDeque::new(),
            bytes: 0,
            dropped_bytes: 0,
            marked: start,
            unmarked_bytes: 0,
            unmarked_messages: 0,
        }
    }

    pub fn add(&mut self, message_bytes: usize) {
        self.bytes += message_bytes as u64 + OVERHEAD_BYTES;
        self.unmarked_bytes += message_bytes as u64 + OVERHEAD_BYTES;
        self.unmarked_messages += 1;
    }

    pub fn is_mark_due(&self) -> bool {
        self.unmarked_bytes >= self.limits.mark_bytes.max(1)
            || self.unmarked_messages >= MARK_MESSAGES
    }

    /// Sets a mark at the end of the log, unless there is one.
    pub fn mark(&mut self, position: Position, state: impl FnOnce() -> S) {
        if position > self.marked {
            self.marks.truncate(MAX_MARKS - 1);
            self.marks.push_back(Mark { position, bytes: self.bytes, state: state() });
            (self.marked, self.unmarked_bytes, self.unmarked_messages) = (position, 0, 0);
        }
    }

    /// The position from which on every node should have a checkpoint.
    pub fn wanted(&self) -> Position {
        self.marks.back().map_or(0, |mark| mark.position)
    }

    /// The first mark that is not yet dropped.
    pub fn oldest(&self) -> Option<Position> {
        self.marks.front().map(|mark| mark.position)
    }

    /// The newest mark that is stable.
    pub fn newest(&self, is_stable: impl Fn(Position) -> bool) -> Option<(Position, &S)> {
        let mark = self.marks.iter().rev().find(|mark| is_stable(mark.position))?;
        Some((mark.position, &mark.state))
    }

    /// The log has been dropped up to a mark.
    pub fn handle_dropped(&mut self, position: Position) {
        while let Some(mark) = self.marks.pop_front_if(|mark| mark.position <= position) {
            self.dropped_bytes = mark.bytes;
        }
    }

    pub fn is_half_full(&self) -> bool {
        self.bytes - self.dropped_bytes >= self.limits.log_bytes / 2
    }

    pub fn is_full(&self) -> bool {
        !self.marks.is_empty() && self.bytes - self.dropped_bytes >= self.limits.log_bytes
    }
}
