//! Open transactions, the tables they have written to, and the queue for table locks.
//!
//! A lock is granted in log order: its holder waits for the transactions that had written to the
//! table and for the locks asked for earlier, and from the moment it is queued keeps new writers
//! out. So its set of blockers only shrinks, and a stream of writers cannot starve it.
//!
//! Rows are not locked here: a provisional version in storage is its own lock.

use std::collections::{BTreeMap, BTreeSet};

use crescando_storage::{TableId, TransactionId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Locks {
    /// The tables in which each open transaction may have provisional versions.
    written: BTreeMap<TransactionId, BTreeSet<TableId>>,
    /// Locks held or awaited, in log order.
    queue: Vec<(TransactionId, TableId)>,
}

impl Locks {
    pub fn open(&self) -> impl Iterator<Item = TransactionId> {
        self.written.keys().copied()
    }

    /// Admits a write to `table`, or returns the transactions that keep it out.
    pub fn write(&mut self, writer: Option<TransactionId>, table: TableId) -> Vec<TransactionId> {
        let written = writer.and_then(|writer| self.written.get(&writer));
        if written.is_some_and(|tables| tables.contains(&table)) {
            return Vec::new();
        }
        let blockers: Vec<_> = self.ahead(writer, table).collect();
        if let Some(writer) = writer.filter(|_| blockers.is_empty()) {
            self.written.entry(writer).or_default().insert(table);
        }
        blockers
    }

    /// Queues for the lock on `table`, and returns the transactions that must end first.
    pub fn lock(&mut self, transaction: TransactionId, table: TableId) -> Vec<TransactionId> {
        self.written.entry(transaction).or_default();
        if !self.queue.contains(&(transaction, table)) {
            self.queue.push((transaction, table));
        }
        let writers = self
            .written
            .iter()
            .filter(|&(&other, tables)| other != transaction && tables.contains(&table));
        writers.map(|(&other, _)| other).chain(self.ahead(Some(transaction), table)).collect()
    }

    /// Releases all that a transaction holds. Returns whether it wrote, or `None` if it is not open.
    pub fn end(&mut self, transaction: TransactionId) -> Option<bool> {
        let written = self.written.remove(&transaction)?;
        self.queue.retain(|&(holder, _)| holder != transaction);
        Some(!written.is_empty())
    }

    /// Those who asked for the lock on `table` before `transaction` did, if it did at all.
    fn ahead(
        &self,
        transaction: Option<TransactionId>,
        table: TableId,
    ) -> impl Iterator<Item = TransactionId> {
        self.queue
            .iter()
            .filter(move |&&(_, locked)| locked == table)
            .map(|&(holder, _)| holder)
            .take_while(move |&holder| Some(holder) != transaction)
    }
}
