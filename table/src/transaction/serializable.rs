//! `SERIALIZABLE`: transactions take effect in the order of their commits.
//!
//! One that has changed something commits only if no commit since its snapshot has added or ended a
//! row that passes a filter which it read with. All its reads would then give the same at the moment
//! of its commit, so it could have run there, alone. Filters catch phantoms as well as changed rows.
//! One that only reads runs at its snapshot, and is never refused.
//!
//! No other such commit may come between the check and the commit. So a transaction first locks the
//! *validation* of every table that it has used. The check is then a read, and the commit is as
//! unconditional as any other.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crescando_replication::Priority;
use crescando_storage::{self as storage, Error, Expr, Result, SqlState, TableId};
use parking_lot::Mutex;

use super::Statement;
use crate::machine::locks::{Mode, Resource};

/// A transaction that reads a table with more filters than this is taken to have read all of it.
const MAX_FILTERS: usize = 1024;

#[derive(Default)]
pub(crate) struct ReadSet {
    reads: Mutex<BTreeMap<TableId, Reads>>,
    written: Mutex<BTreeSet<TableId>>,
}

struct Reads {
    /// A snapshot that has the table.
    snapshot: storage::Snapshot,
    /// `None` stands for the whole table, and is then the only one.
    filters: HashSet<Option<Expr>>,
}

impl ReadSet {
    pub fn note(&self, snapshot: &storage::Snapshot, table: TableId, filter: Option<&Expr>) {
        let mut reads = self.reads.lock();
        let Reads { filters, .. } = reads
            .entry(table)
            .or_insert_with(|| Reads { snapshot: snapshot.clone(), filters: HashSet::new() });
        if filter.is_none() || filters.len() == MAX_FILTERS {
            *filters = [None].into();
        } else if !filters.contains(&None) {
            filters.insert(filter.cloned());
        }
    }

    pub(super) fn note_write(&self, table: TableId) {
        self.written.lock().insert(table);
    }

    /// Fails if a commit so far has changed what was read.
    pub(super) fn check(&self) -> Result<()> {
        for (table, Reads { snapshot, filters }) in &*self.reads.lock() {
            if snapshot.is_outdated(*table, filters.iter().cloned().collect())? {
                return Err(failure());
            }
        }
        Ok(())
    }
}

impl Statement {
    /// Makes sure that the transaction may commit, and keeps it so until it ends.
    pub(super) async fn validate(&self) -> Result<()> {
        let (reads, pinned, edits) = {
            let progress = self.inner.progress.lock();
            let edits: Vec<_> = progress.edits.iter().map(|(_, edit)| edit.oid()).collect();
            (progress.reads.clone(), progress.pinned.clone(), edits)
        };
        let (Some(reads), Some(pinned)) = (reads, pinned) else { return Ok(()) };
        let read: Vec<TableId> = reads.reads.lock().keys().copied().collect();
        // Truncating or dropping a table changes its rows too.
        let redefined =
            edits.into_iter().filter_map(|oid| Some(pinned.catalog.object(oid)?.table()?.id));
        let used: BTreeSet<TableId> =
            reads.written.lock().iter().chain(&read).copied().chain(redefined).collect();
        self.lock(
            used.into_iter().map(|table| (Resource::Validation(table), Mode::Exclusive)).collect(),
            Priority::Freeing,
        )
        .await?;

        let newest = self.database().committed()?.catalog;
        let is_replaced = |table: &TableId| {
            pinned.catalog.table_by_id(*table).is_some() && newest.table_by_id(*table).is_none()
        };
        if read.iter().any(is_replaced) { Err(failure()) } else { reads.check() }
    }
}

fn failure() -> Error {
    Error::new(
        SqlState::SERIALIZATION_FAILURE,
        "could not serialize access due to read/write dependencies among transactions",
    )
    .with_hint("The transaction might succeed if retried.")
}
