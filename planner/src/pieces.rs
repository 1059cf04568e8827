//! Writes any number of rows atomically, holding only a bounded part of them.
//!
//! Rows that fit one piece are one message. More go through a transaction, one piece on its way
//! through the log while the next is gathered.

use std::sync::Arc;

use crescando_frontend::WriteKind;
use crescando_storage::{Change, Error, MAX_INSERT_ROWS, Result, RowVersion, Rows};
use crescando_table::{Database, Table, Transaction};
use tokio::task::JoinHandle;

/// A piece is sent once it has this size. Larger ones would hold up other writers for longer.
pub(crate) const PIECE_BYTES: usize = 2 << 20;

/// Dropping it undoes all that it has sent.
pub(crate) struct Pieces {
    database: Database,
    table: Arc<Table>,
    kind: WriteKind,
    /// The new rows of the piece being gathered, unless it deletes.
    pub rows: Rows,
    /// The rows that it ends, unless it inserts.
    pub versions: Vec<RowVersion>,
    sent_rows: u64,
    progress: Progress,
}

enum Progress {
    NothingSent,
    Idle(Transaction),
    Sending(JoinHandle<Result<Transaction>>),
    /// A piece failed or was given up, and the transaction with it.
    Aborted,
}

impl Pieces {
    /// `transaction` is one that has locked the table.
    pub fn new(
        database: &Database,
        table: &Arc<Table>,
        kind: WriteKind,
        transaction: Option<Transaction>,
    ) -> Self {
        Self {
            database: database.clone(),
            table: table.clone(),
            kind,
            rows: Rows::new(),
            versions: Vec::new(),
            sent_rows: 0,
            progress: transaction.map_or(Progress::NothingSent, Progress::Idle),
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn is_full(&self) -> bool {
        self.rows.size_bytes() + size_of_val(&*self.versions) >= PIECE_BYTES
            || self.rows.len() >= MAX_INSERT_ROWS
    }

    /// Waits for the piece before, and starts this one on its way.
    pub async fn flush(&mut self) -> Result<()> {
        let mut transaction = self.transaction().await?.unwrap_or_else(|| self.database.begin());
        let (table, change) = (self.table.clone(), self.take_piece());
        self.progress = Progress::Sending(tokio::spawn(async move {
            if let Some(change) = change {
                transaction.write(&table, change).await?;
            }
            Ok(transaction)
        }));
        Ok(())
    }

    /// Commits, and gives the number of rows.
    pub async fn finish(mut self) -> Result<u64> {
        match (self.transaction().await?, self.take_piece()) {
            (None, None) => {}
            (None, Some(change)) => drop(self.database.write(&self.table, change).await?),
            (Some(mut transaction), last) => {
                if let Some(change) = last {
                    transaction.write(&self.table, change).await?;
                }
                transaction.commit().await?;
            }
        }
        Ok(self.sent_rows)
    }

    async fn transaction(&mut self) -> Result<Option<Transaction>> {
        let aborted = || Error::internal("the write has been aborted");
        match std::mem::replace(&mut self.progress, Progress::Aborted) {
            Progress::NothingSent => Ok(None),
            Progress::Idle(transaction) => Ok(Some(transaction)),
            Progress::Sending(task) => task.await.map_err(|_| aborted())?.map(Some),
            Progress::Aborted => Err(aborted()),
        }
    }

    fn take_piece(&mut self) -> Option<Change> {
        let (rows, versions) =
            (std::mem::replace(&mut self.rows, Rows::new()), std::mem::take(&mut self.versions));
        let count = rows.len().max(versions.len());
        self.sent_rows += count as u64;
        (count > 0).then_some(match self.kind {
            WriteKind::Insert => Change::Insert(rows),
            WriteKind::Update => Change::Replace { versions, rows: Some(rows) },
            WriteKind::Delete => Change::Replace { versions, rows: None },
        })
    }
}
