//! The cursors of `DECLARE`.
//!
//! A cursor is its query's stream, which reads one snapshot and is computed as it is fetched. One
//! that may scroll keeps the rows that it has passed. One `WITH HOLD` computes all its rows at once,
//! so that it holds no snapshot once its transaction has ended.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use crescando_frontend::{CursorOptions, Direction, Field};
use crescando_storage::{Error, Result, SqlState};

use super::Moment;
use crate::general::{Memory, batch_bytes};
use crate::response::Source;
use crate::{Command, Response, RowStream};

pub(super) struct Cursor {
    options: CursorOptions,
    /// When it was declared. `None` once that transaction has committed.
    pub made: Option<Moment>,
    pub fields: Arc<[Field]>,
    /// `None` once it has ended.
    source: Option<RowStream>,
    /// Each with the index of its first row, and the memory that it is counted for.
    kept: VecDeque<(u64, RecordBatch, Memory)>,
    /// How many rows the source has given.
    read: u64,
    /// The present row, from 1. It is 0 before the first, and `read + 1` after the last.
    position: u64,
}

pub(super) fn no_cursor(name: &str) -> Error {
    Error::new(SqlState::INVALID_CURSOR_NAME, format!("cursor \"{name}\" does not exist"))
}

impl Cursor {
    pub async fn new(
        options: CursorOptions,
        rows: RowStream,
        made: Moment,
        memory: &(impl Fn() -> Memory + Sync),
    ) -> Result<Self> {
        let (fields, source) = (rows.fields().clone(), Some(rows));
        let mut cursor = Self {
            options,
            made: Some(made),
            fields,
            source,
            kept: VecDeque::new(),
            read: 0,
            position: 0,
        };
        if cursor.options.is_held {
            cursor.read_through(u64::MAX, 0, memory).await?;
        }
        Ok(cursor)
    }

    pub fn is_held(&self) -> bool {
        self.options.is_held
    }

    /// Reads until there are this many rows or no more, and keeps those from index `needed` on.
    async fn read_through(
        &mut self,
        rows: u64,
        needed: u64,
        memory: &(impl Fn() -> Memory + Sync),
    ) -> Result<()> {
        loop {
            let is_spent = |(first, batch, _): &mut (u64, RecordBatch, Memory)| {
                !self.options.may_scroll && *first + batch.num_rows() as u64 <= needed
            };
            while self.kept.pop_front_if(is_spent).is_some() {}
            let Some(source) = self.source.as_mut().filter(|_| self.read < rows) else {
                return Ok(());
            };
            tokio::task::coop::consume_budget().await;
            let Some(batch) = source.next().await? else {
                self.source = None;
                continue;
            };
            let (mut share, count) = (memory(), batch.num_rows() as u64);
            share.grow(batch_bytes(&batch))?;
            self.kept.push_back((self.read, batch, share));
            self.read += count;
        }
    }

    /// The rows with these indexes.
    fn slices(&self, rows: &Range<u64>) -> Vec<RecordBatch> {
        let from = self
            .kept
            .partition_point(|(first, batch, _)| first + batch.num_rows() as u64 <= rows.start);
        let slice = |(first, batch, _): &(u64, RecordBatch, Memory)| {
            let (start, end) = (
                rows.start.saturating_sub(*first),
                (rows.end - first).min(batch.num_rows() as u64),
            );
            batch.slice(start as usize, (end - start) as usize)
        };
        self.kept.range(from..).take_while(|(first, ..)| *first < rows.end).map(slice).collect()
    }

    pub async fn fetch(
        &mut self,
        direction: Direction,
        is_move: bool,
        memory: &(impl Fn() -> Memory + Sync),
    ) -> Result<Response> {
        let from = self.position;
        let is_forward = match direction {
            Direction::Rows(count) | Direction::Relative(count) => count > 0,
            Direction::Absolute(place) => place > from as i64,
        };
        if !is_forward && !self.options.may_scroll {
            return Err(Error::new(
                SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
                "cursor can only scan forward",
            )
            .with_hint("Declare it with SCROLL option to enable backward scan."));
        }
        let to = match direction {
            Direction::Rows(count) | Direction::Relative(count) => {
                from.saturating_add_signed(count)
            }
            Direction::Absolute(place @ 0..) => place as u64,
            Direction::Absolute(place) => {
                self.read_through(u64::MAX, 0, memory).await?;
                (self.read + 1).saturating_add_signed(place)
            }
        };
        let wanted = match direction {
            Direction::Rows(1..) => from..to,
            Direction::Rows(back) if back < 0 => to.saturating_sub(1)..from.saturating_sub(1),
            _ => to.saturating_sub(1)..to,
        };
        self.read_through(to, if is_move { wanted.end } else { wanted.start }, memory).await?;
        self.position = to.min(self.read + 1);
        let rows = wanted.start.min(self.read)..wanted.end.min(self.read);
        if is_move {
            return Ok(Response::Done(Command::Move.tag(rows.end - rows.start)));
        }
        let batches = self.slices(&rows).into_iter();
        let source = match direction {
            Direction::Rows(..0) => {
                let backwards = |batch: RecordBatch| {
                    (0..batch.num_rows()).rev().map(move |row| Ok(batch.slice(row, 1)))
                };
                Source::Ready(Box::new(batches.rev().flat_map(backwards)))
            }
            _ => Source::of(batches.collect()),
        };
        let mut rows = RowStream::new(Command::Fetch, self.fields.clone(), source);
        rows.is_binary = self.options.is_binary;
        Ok(Response::Rows(rows))
    }
}
