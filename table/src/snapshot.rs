//! What a read sees.

use std::sync::Arc;

use crescando_storage::{self as storage, Batches, Error, Read, Result};

use crate::Catalog;

/// The catalog and the committed rows at one position of the log.
///
/// Cloning is cheap. While a snapshot lives, its row versions and dropped tables stay in memory.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) rows: storage::Snapshot,
}

impl Snapshot {
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Reads a table of this snapshot's catalog. Dropping the future cancels the read.
    pub async fn read(&self, read: Read) -> Result<Batches> {
        if self.catalog.table_by_id(read.table).is_none() {
            return Err(Error::internal("a read names a table that is not in its snapshot"));
        }
        self.rows.read(read, None).await
    }
}
