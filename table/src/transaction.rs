//! One large statement, written in bounded pieces.
//!
//! No cycle of waits can form, because a transaction waits only while it holds nothing but its
//! place in the lock queue, and that queue is in log order. One that already holds rows or a lock
//! and meets another's is aborted first, then waits, then fails with 40001.

use crescando_storage::{Author, Change, Error, Result, SqlState, TableId, TransactionId, Written};

use crate::message::{Message, Removal};
use crate::{Database, Table, validate};

/// Changes that become visible and durable together, at [`commit`](Self::commit).
///
/// The pieces are one statement, so none sees another's rows. The transaction is aborted if it is
/// dropped, if one of its calls fails, or if the future of a call is dropped.
pub struct Transaction {
    /// Each call takes this and puts it back only on success, so every other way out aborts.
    open: Option<Open>,
}

struct Open {
    database: Database,
    id: TransactionId,
    /// Whether the log may know of the transaction, which then needs a commit or an abort.
    logged: bool,
}

impl Transaction {
    pub(crate) fn new(database: Database, id: TransactionId) -> Self {
        Self { open: Some(Open { database, id, logged: false }) }
    }

    /// Writes one piece. An insert into a table that the transaction has already written to or
    /// locked never meets a blocker.
    pub async fn write(&mut self, table: &Table, change: Change) -> Result<Written> {
        let mut open = self.take()?;
        validate::change(&*open.database.current(table)?, &change)?;
        // An insert can only be blocked by a lock, and then has written nothing.
        let may_wait = !open.logged && matches!(change, Change::Insert(_));
        let author = Some(Author { transaction: open.id, statement: 1 });
        let message = Message::Write { table: table.id, author, change }.encode();
        open.logged = true;
        loop {
            let written = open.database.send(message.clone()).await?;
            if written.blockers.is_empty() {
                self.open = Some(open);
                return Ok(written);
            }
            if !may_wait {
                return Err(open.give_way(&written.blockers).await);
            }
            open.database.wait_for(&written.blockers).await?;
        }
    }

    /// Waits for the table's open writers, and keeps later ones out until this transaction ends.
    /// Rows read at a snapshot taken afterwards stay current, so replacing them cannot fail with
    /// 40001. Readers are not held up.
    pub async fn lock(&mut self, table: &Table) -> Result<()> {
        let mut open = self.take()?;
        let may_wait = !open.logged;
        let blockers = open.send(Message::Lock { transaction: open.id, table: table.id }).await?;
        if !blockers.is_empty() {
            if !may_wait {
                return Err(open.give_way(&blockers).await);
            }
            open.database.wait_for(&blockers).await?;
            // One of those ahead in the queue may have dropped the table.
            open.database.current(table)?;
        }
        self.open = Some(open);
        Ok(())
    }

    pub async fn commit(mut self) -> Result<()> {
        let mut open = self.take()?;
        if open.logged {
            open.send(Message::Commit { transaction: open.id }).await?;
            open.logged = false;
        }
        Ok(())
    }

    /// Drops or truncates tables as all that this transaction does.
    pub(crate) async fn remove(mut self, tables: Vec<TableId>, removal: Removal) -> Result<()> {
        let mut open = self.take()?;
        loop {
            let message = Message::Remove { transaction: open.id, tables: tables.clone(), removal };
            let blockers = open.send(message).await?;
            if blockers.is_empty() {
                open.logged = false;
                return Ok(());
            }
            open.database.wait_for(&blockers).await?;
        }
    }

    fn take(&mut self) -> Result<Open> {
        self.open.take().ok_or_else(|| Error::internal("the transaction has been aborted"))
    }
}

impl Open {
    /// Returns the transactions that are in the message's way.
    async fn send(&mut self, message: Message) -> Result<Vec<TransactionId>> {
        self.logged = true;
        Ok(self.database.send(message.encode()).await?.blockers)
    }

    /// Aborts, then waits until running the statement again can get further.
    async fn give_way(self, blockers: &[TransactionId]) -> Error {
        let database = self.database.clone();
        drop(self);
        database.wait_for(blockers).await.err().unwrap_or_else(|| {
            let message = "could not serialize access due to concurrent update";
            Error::new(SqlState::SERIALIZATION_FAILURE, message)
        })
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if self.logged {
            self.database.abort(self.id);
        }
    }
}
