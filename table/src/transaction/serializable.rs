//! `SERIALIZABLE`: transactions take effect in the order of their commits.
//!
//! One that has changed something commits only if no commit since its snapshot has added or ended a
//! row that passes a filter which it read with. All its reads would then give the same at the moment
//! of its commit, so it could have run there, alone. Filters catch phantoms as well as changed rows.
//! One that only reads runs at its snapshot, and is never refused.
//!
//! No other such commit may come between the check and the commit. So a transaction first locks the
//! *validation* of every table that it has used. The check is then a read, and the commit is as
//! unconditional as any other. Like any read it goes to a cover of the ranges that its filters reach.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crescando_replication::Priority;
use crescando_storage::{self as storage, Error, Expr, Ranges, Result, SqlState, TableId};
use parking_lot::Mutex;

use super::Statement;
use crate::Database;
use crate::routing::locks::{Mode, Resource};
use crate::service::Request;

/// A transaction that reads a table with more filters than this is taken to have read all of it.
const MAX_FILTERS: usize = 1024;

#[derive(Default)]
pub(crate) struct ReadSet {
    reads: Mutex<BTreeMap<TableId, Reads>>,
    written: Mutex<BTreeSet<TableId>>,
}

#[derive(Clone)]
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

    /// Fails if a commit has changed what was read. It sees at least all that this node has applied.
    pub(super) async fn check(&self, database: &Database) -> Result<()> {
        let needs = database.position()?;
        let reads = self.reads.lock().clone();
        for (table, Reads { snapshot, filters }) in reads {
            let (schema, filters) = (snapshot.schema(table)?, Vec::from_iter(filters));
            let is_outdated = if database.is_alone() {
                snapshot.is_outdated(table, filters, None)? != Some(false)
            } else {
                let ranges = filters.iter().flat_map(|filter| schema.reach(filter.as_ref()));
                let ranges = storage::coarsened(ranges.collect());
                let local =
                    |ring: &Ranges| snapshot.is_outdated(table, filters.clone(), Some(ring));
                let position = snapshot.position();
                let request = Request::Outdated { position, table, filters: filters.clone() };
                Box::pin(database.survey(ranges, needs, &request, local)).await?.contains(&true)
            };
            if is_outdated {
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
        if read.iter().any(is_replaced) {
            return Err(failure());
        }
        reads.check(self.database()).await
    }
}

fn failure() -> Error {
    Error::new(
        SqlState::SERIALIZATION_FAILURE,
        "could not serialize access due to read/write dependencies among transactions",
    )
    .with_hint("The transaction might succeed if retried.")
}
