//! What a statement reads.

use std::sync::Arc;

use crescando_storage::{self as storage, Batches, Expr, IndexUsage, Read, Reader, Result};

use crate::transaction::ReadSet;
use crate::{Catalog, Table};

/// The catalog and the rows at one position of the log, with all that the transaction's earlier
/// statements have changed.
///
/// Cloning is cheap. While a snapshot lives, its row versions and dropped tables stay in memory.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) rows: storage::Snapshot,
    pub(crate) reader: Reader,
    /// Where a serializable transaction notes what it has asked.
    pub(crate) reads: Option<Arc<ReadSet>>,
}

impl Snapshot {
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Reads a table of this snapshot's catalog, and never waits for a writer. Dropping the future
    /// cancels the read.
    pub async fn read(&self, read: Read) -> Result<Batches> {
        if let Some(reads) = &self.reads {
            reads.note(&self.rows, read.table, read.filter.as_ref());
        }
        self.rows.read(read, self.reader).await
    }

    /// The name of the index through which a read with this filter would now find its rows.
    pub fn index_for(&self, table: &Table, filter: Option<Expr>) -> Result<Option<String>> {
        if self.reader.avoid_indexes { Ok(None) } else { self.index_for_write(table, filter) }
    }

    /// The same for a write that carries its filter into the log, where no session's setting counts.
    pub fn index_for_write(&self, table: &Table, filter: Option<Expr>) -> Result<Option<String>> {
        self.rows.index_for(table.id, filter)
    }

    /// What a table's indexes hold now, those that another transaction is making included.
    pub fn index_usage(&self, table: &Table) -> Result<Vec<IndexUsage>> {
        self.rows.index_usage(table.id)
    }

    /// Reclaims all of a table's row versions that no snapshot sees, and makes new statistics for
    /// the chunks that had any. It blocks no read and no write.
    pub async fn vacuum(&self, table: &Table) -> Result<()> {
        self.rows.vacuum(table.id).await
    }
}
