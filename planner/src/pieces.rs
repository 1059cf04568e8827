//! Writes any number of rows as one statement, holding only a bounded part of them.
//!
//! Rows that fit one piece are one message. Of more, one piece is on its way through the log while
//! the next is gathered.

use std::sync::Arc;

use crescando_frontend::WriteKind;
use crescando_storage::{Change, Error, MAX_INSERT_ROWS, Result, RowVersion, Rows};
use crescando_table::{Statement, Table};
use tokio::task::JoinSet;

use crate::lock;

/// A piece is sent once it has this size. Larger ones would hold up other writers for longer.
const PIECE_BYTES: usize = 2 << 20;

/// After an error, or if it is dropped unfinished, the statement must be rolled back.
pub(crate) struct Pieces {
    statement: Statement,
    table: Arc<Table>,
    kind: WriteKind,
    /// The new rows of the piece being gathered, unless it deletes.
    pub rows: Rows,
    /// The rows that it ends, unless it inserts.
    pub versions: Vec<RowVersion>,
    sent: Sent,
    /// The piece on its way, if any. Dropping the set stops it from waiting for a lock.
    sending: JoinSet<Result<Sent>>,
}

#[derive(Default)]
pub(crate) struct Sent {
    pub rows: u64,
    /// Under `READ COMMITTED`, the identities of all rows of each piece that changed nothing because
    /// one of its versions was no longer current.
    pub stale: Vec<i64>,
}

impl Pieces {
    pub fn new(statement: &Statement, table: &Arc<Table>, kind: WriteKind) -> Self {
        Self {
            statement: statement.clone(),
            table: table.clone(),
            kind,
            rows: Rows::new(),
            versions: Vec::new(),
            sent: Sent::default(),
            sending: JoinSet::new(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.rows.size_bytes() + size_of_val(&*self.versions) >= PIECE_BYTES
            || self.rows.len() >= MAX_INSERT_ROWS
    }

    /// Waits for the piece before, and starts this one on its way.
    pub async fn flush(&mut self) -> Result<()> {
        self.settle().await?;
        self.check_memory()?;
        if let Some(change) = self.take_piece() {
            let (statement, table) = (self.statement.clone(), self.table.clone());
            self.sending.spawn(async move { send(&statement, &table, change, false).await });
        }
        Ok(())
    }

    /// `is_last` is as for [`Statement::write`], given that no row turns out to be stale.
    pub async fn finish(mut self, is_last: bool) -> Result<Sent> {
        let is_only = self.sending.is_empty();
        self.settle().await?;
        self.check_memory()?;
        if let Some(change) = self.take_piece() {
            let last = send(&self.statement, &self.table, change, is_last && is_only).await?;
            self.sent.add(last);
        }
        Ok(self.sent)
    }

    /// Deleting is how memory is got back, so it always may.
    fn check_memory(&self) -> Result<()> {
        if self.rows.is_empty() {
            Ok(())
        } else {
            crescando_storage::memory::check(self.rows.size_bytes())
        }
    }

    async fn settle(&mut self) -> Result<()> {
        if let Some(task) = self.sending.join_next().await {
            self.sent.add(task.map_err(|_| Error::internal("a part of the write was lost"))??);
        }
        Ok(())
    }

    fn take_piece(&mut self) -> Option<Change> {
        let (rows, versions) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.versions));
        (!rows.is_empty() || !versions.is_empty()).then_some(match self.kind {
            WriteKind::Insert => Change::Insert(rows),
            WriteKind::Update => Change::Replace { versions, rows: Some(rows) },
            WriteKind::Delete => Change::Replace { versions, rows: None },
        })
    }
}

impl Sent {
    fn add(&mut self, piece: Sent) {
        self.rows += piece.rows;
        self.stale.extend(piece.stale);
    }
}

async fn send(statement: &Statement, table: &Table, change: Change, is_last: bool) -> Result<Sent> {
    let ids = match &change {
        Change::Replace { versions, .. } => versions.iter().map(|version| version.id).collect(),
        _ => Vec::new(),
    };
    match statement.write(table, change, is_last).await {
        Err(error) if !ids.is_empty() && lock::is_recoverable(&error, statement) => {
            Ok(Sent { rows: 0, stale: ids })
        }
        written => Ok(Sent { rows: written?.rows, stale: Vec::new() }),
    }
}
