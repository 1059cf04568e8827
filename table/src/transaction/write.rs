//! Changing and locking rows.

use std::collections::HashSet;

use crescando_replication::Priority;
use crescando_storage::{
    Change, Error, LockStrength, Output, ROW_ID, ROW_VERSION, Read, Result, RowVersion, Scope,
    SqlState, Terms, Written,
};

use super::{Isolation, Statement};
use crate::machine::Reply;
use crate::machine::state::void;
use crate::message::Message;
use crate::{Table, validate};

/// A blocked write at first takes no row, so that it blocks nobody while it waits. After this many
/// attempts it keeps the free ones, so that a stream of small writes cannot starve it.
const ATTEMPTS_FOR_ALL_ROWS_AT_ONCE: usize = 2;

/// The most row versions that one message names.
const VERSIONS_PER_MESSAGE: usize = 1 << 18;

/// What locking does about a row that another transaction holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenLocked {
    Wait,
    /// With 55P03.
    Fail,
    Skip,
}

impl Statement {
    /// Makes a change to a table of the statement's snapshot, waiting for whoever is in its way.
    ///
    /// `is_last` promises that the transaction will commit next, with nothing to fail in between. If
    /// it has sent nothing yet, the change and the commit can then be one message.
    pub async fn write(&self, table: &Table, mut change: Change, is_last: bool) -> Result<Written> {
        validate::change(table, &change)?;
        self.pin().await?;
        let isolation = self.isolation();
        let filter = match &mut change {
            Change::Update { filter, .. } | Change::Delete { filter, .. }
                if isolation != Isolation::ReadCommitted =>
            {
                filter.take()
            }
            _ => return self.change(table, change, Scope::All, is_last).await,
        };
        let output = Output::Rows(vec![ROW_ID, ROW_VERSION]);
        let read =
            Read { table: table.id, filter, ring: None, output, order: Vec::new(), limit: None };
        let mut batches = self.snapshot().await?.read(read).await?;
        let (mut written, mut versions) = (Written::default(), Vec::new());
        while let Some(batch) = batches.next() {
            versions.extend(RowVersion::from_batch(&batch, 0)?);
            if versions.len() >= VERSIONS_PER_MESSAGE || batches.rows() == 0 {
                let scope = Scope::Versions(std::mem::take(&mut versions));
                add(
                    &mut written,
                    self.change(table, change.clone(), scope, is_last && batches.rows() == 0)
                        .await?,
                );
            }
        }
        Ok(written)
    }

    /// Locks rows until the transaction ends, and returns the identities of those that it skipped.
    /// With [`Scope::Versions`] it fails with 40001 if one of them is no longer current.
    pub async fn lock_rows(
        &self,
        table: &Table,
        mut rows: Scope,
        strength: LockStrength,
        when_locked: WhenLocked,
    ) -> Result<Vec<i64>> {
        self.pin().await?;
        // A join can give a row more than once.
        if let Scope::Versions(versions) = &mut rows {
            versions.sort_unstable_by_key(|version| (version.id, version.version));
            versions.dedup();
        }
        if when_locked == WhenLocked::Wait {
            return self
                .change(table, Change::Lock(strength), rows, false)
                .await
                .map(|_| Vec::new());
        }
        let terms = Terms { scope: rows, take_free_rows: when_locked == WhenLocked::Skip };
        let message = Message::Write {
            table: table.oid,
            revision: table.revision,
            author: Some(self.author()),
            change: Change::Lock(strength),
            terms,
        };
        loop {
            let reply = self.send(&message, Priority::Ordinary).await?;
            match (&reply.written, when_locked) {
                // As in PostgreSQL, these two are about rows, and still wait for the table.
                (Written { blockers, pending, .. }, _)
                    if pending.is_empty() && !blockers.is_empty() =>
                {
                    self.wait_for(&reply).await?
                }
                (Written { pending, .. }, WhenLocked::Fail) if !pending.is_empty() => {
                    let message =
                        format!("could not obtain lock on row in relation \"{}\"", table.name);
                    return Err(Error::new(SqlState::LOCK_NOT_AVAILABLE, message));
                }
                _ => return Ok(reply.written.pending),
            }
        }
    }

    /// Sends a change until it has had its turn at every row that it matched the first time.
    async fn change(
        &self,
        table: &Table,
        change: Change,
        scope: Scope,
        is_last: bool,
    ) -> Result<Written> {
        let commits_at_once = {
            let progress = self.inner.progress.lock();
            if self.origin < progress.first_live {
                return Err(void());
            }
            progress.reads.iter().for_each(|reads| reads.note_write(table.id));
            is_last && !progress.is_open && progress.isolation != Isolation::Serializable
        };
        let author = (!commits_at_once).then(|| self.author());
        let mut message = Message::Write {
            table: table.oid,
            revision: table.revision,
            author,
            change,
            terms: Terms { scope, take_free_rows: false },
        };
        let (mut written, mut attempts) = (Written::default(), 0);
        loop {
            let sent = match message {
                Message::Write { author: None, .. } => self.send_as_commit(&message).await,
                _ => self.send(&message, Priority::Ordinary).await,
            };
            let mut reply = sent.map_err(|error| self.explain(table, error))?;
            if !reply.written.blockers.is_empty() {
                self.wait_for(&reply).await?;
            }
            let (is_done, pending) =
                (reply.written.blockers.is_empty(), std::mem::take(&mut reply.written.pending));
            add(&mut written, reply.written);
            if is_done {
                return Ok(written);
            }
            if let (Message::Write { author, terms, .. }, [_, ..]) = (&mut message, &pending[..]) {
                attempts += 1;
                if attempts >= ATTEMPTS_FOR_ALL_ROWS_AT_ONCE && pending.len() > 1 {
                    (*author, terms.take_free_rows) = (Some(self.author()), true);
                }
                match &mut terms.scope {
                    Scope::Versions(versions) => {
                        let pending: HashSet<i64> = pending.into_iter().collect();
                        versions.retain(|version| pending.contains(&version.id));
                    }
                    scope => *scope = Scope::Rows(pending),
                }
            }
        }
    }

    async fn send_as_commit(&self, message: &Message) -> Result<Reply> {
        self.inner.progress.lock().is_committing = true;
        let sent = self.database().send(message).await;
        self.inner.progress.lock().is_committing =
            sent.as_ref().is_ok_and(|reply| reply.written.blockers.is_empty());
        sent
    }

    /// A serializable transaction that has looked for a key and not found it cannot be told that the
    /// key is taken: in no serial order would both be so.
    fn explain(&self, table: &Table, error: Error) -> Error {
        if error.state != SqlState::UNIQUE_VIOLATION {
            return error;
        }
        let reads = self.inner.progress.lock().reads.clone();
        reads.and_then(|reads| reads.check().err()).unwrap_or_else(|| error.with_table(&table.name))
    }
}

fn add(total: &mut Written, part: Written) {
    total.rows += part.rows;
    total.returning.extend(part.returning);
}
