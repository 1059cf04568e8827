//! What a write reports to its sender, and how the reports of several replica groups add up.

use std::ops::Range;

use arrow_array::RecordBatch;
use serde::{Deserialize, Serialize};

use crate::{Keys, RowVersion, Rows, TransactionId};

/// Emigrants and keys come in pieces of about this size, each of which the sender passes on as one.
pub(crate) const PIECE_BYTES: usize = 2 << 20;

/// The returned rows of several groups are put in order if there are no more than this.
pub(super) const MAX_ORDERED_ROWS: usize = 4096;

/// The outcome of a command that did not fail.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Written {
    /// An emigrant counts here, and once more where it arrives.
    pub rows: u64,
    #[serde(with = "crate::ipc::batches")]
    pub returning: Vec<RecordBatch>,
    /// Open transactions that hold a row which this write matched, or a key which it would add.
    /// Applying never waits: the write has then changed nothing, unless by
    /// [`crate::Terms::take_free_rows`].
    pub blockers: Vec<TransactionId>,
    /// The identities of the rows that a blocked write matched and did not take, or that a blocked
    /// arrival would have added, in ascending order.
    pub pending: Vec<i64>,
    /// New versions that lie outside the group. The old ones have ended, so the same statement must
    /// write these by [`crate::Change::Arrive`].
    pub emigrants: Vec<Emigrants>,
    /// New keys that another group may have too. The statement must [`crate::Snapshot::probe`] for
    /// them, once it has written all its rows.
    pub unchecked: Vec<Keys>,
    /// On a part of the ring, the old versions of the first rows in `returning`.
    pub sources: Vec<RowVersion>,
}

/// Rows on their way to another replica group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Emigrants {
    pub ids: Vec<i64>,
    pub rows: Rows,
}

impl Emigrants {
    pub(super) fn size_bytes(&self) -> usize {
        size_of_val(&self.ids[..]) + self.rows.size_bytes()
    }
}

impl Written {
    /// Adds up the outcomes that replica groups gave for one command.
    pub fn merge(groups: Vec<Written>) -> Written {
        let groups = match <[Written; 1]>::try_from(groups) {
            Ok([only]) => return only,
            Err(groups) => groups,
        };
        let mut total = Written::default();
        for group in groups {
            total.rows += group.rows;
            total.returning.extend(group.returning);
            total.sources.extend(group.sources);
            total.blockers.extend(group.blockers);
            total.pending.extend(group.pending);
            group.emigrants.into_iter().for_each(|emigrants| total.add_emigrants(emigrants));
            group.unchecked.into_iter().for_each(|keys| total.add_keys(keys));
        }
        total.sort_obstacles();
        total.sort_returning();
        total
    }

    pub(super) fn sort_obstacles(&mut self) {
        self.blockers.sort_unstable();
        self.blockers.dedup();
        self.pending.sort_unstable();
    }

    fn add_emigrants(&mut self, more: Emigrants) {
        match self.emigrants.last_mut() {
            Some(last) if last.size_bytes() + more.size_bytes() <= PIECE_BYTES => {
                last.ids.extend(more.ids);
                last.rows.append(&more.rows);
            }
            _ => self.emigrants.push(more),
        }
    }

    fn add_keys(&mut self, more: Keys) {
        match self.unchecked.iter_mut().rfind(|keys| keys.index == more.index) {
            Some(last) if last.rows.size_bytes() + more.rows.size_bytes() <= PIECE_BYTES => {
                last.rows.append(&more.rows);
            }
            _ => self.unchecked.push(more),
        }
    }

    /// Oldest first, as one engine finds them.
    fn sort_returning(&mut self) {
        let sources = std::mem::take(&mut self.sources);
        let count: usize = self.returning.iter().map(RecordBatch::num_rows).sum();
        if count > MAX_ORDERED_ROWS || count != sources.len() {
            return;
        }
        let rows_of = |(number, batch): (usize, &RecordBatch)| {
            (0..batch.num_rows()).map(move |row| (number, row..row + 1))
        };
        let mut runs: Vec<(RowVersion, (usize, Range<usize>))> =
            sources.into_iter().zip(self.returning.iter().enumerate().flat_map(rows_of)).collect();
        runs.sort_unstable_by_key(|(source, _)| (source.version, source.id));
        runs.dedup_by(|(_, (batch, rows)), (_, (last_batch, last_rows))| {
            let follows = batch == last_batch && rows.start == last_rows.end;
            last_rows.end += usize::from(follows);
            follows
        });
        let slice = |(_, (batch, rows)): (_, (usize, Range<usize>))| {
            self.returning[batch].slice(rows.start, rows.len())
        };
        self.returning = runs.into_iter().map(slice).collect();
    }
}
