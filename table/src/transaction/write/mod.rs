//! Changing and locking rows.
//!
//! Each replica group that a write touches applies it alone (`draft`), so one can take its rows while
//! another is blocked or fails. Callers see none of that, because every attempt that has an author is
//! a step of its own, which can be taken back (`attempt`). A blocked write waits with nothing in hand
//! and tries again, so it closes no cycle that it would not close on one node.
//!
//! A write that is its own commit cannot be taken back. So it is sent as one only if a single group
//! can decide it, and the routers refuse it if the keyspace has changed meanwhile.

mod attempt;
mod draft;
mod keys;

use crescando_storage::{
    Change, Error, Expr, LockStrength, Output, ROW_ID, ROW_VERSION, Ranges, Read, Result,
    RowVersion, Scope, SqlState, Terms, Written,
};

use self::attempt::Attempt;
pub(crate) use self::draft::LastReads;
use self::draft::{Draft, Round};
use super::{Isolation, Statement};
use crate::message::Body;
use crate::routing::void;
use crate::{Table, validate};

/// A blocked write at first keeps no row, so that it blocks nobody while it waits. After this many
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
    /// Makes a change to a table of the statement's snapshot, waiting for whoever is in its way. An
    /// insert or a replacement that meets a taken key (23505) or a stale version (40001) has changed
    /// nothing, so its statement may go on.
    ///
    /// `is_last` promises that the transaction will commit next, with nothing to fail in between. If
    /// it has sent nothing yet, the change and the commit can then be one message.
    pub async fn write(&self, table: &Table, mut change: Change, is_last: bool) -> Result<Written> {
        validate::change(table, &change)?;
        self.pin().await?;
        let filter = match &mut change {
            Change::Update { filter, .. } | Change::Delete { filter, .. }
                if self.isolation() != Isolation::ReadCommitted =>
            {
                filter.take()
            }
            _ => return self.change(table, change, Scope::All, None, is_last).await,
        };
        Box::pin(self.change_at_snapshot(table, change, filter, is_last)).await
    }

    /// Finds the rows in the transaction's snapshot, and changes those very versions.
    async fn change_at_snapshot(
        &self,
        table: &Table,
        change: Change,
        filter: Option<Expr>,
        is_last: bool,
    ) -> Result<Written> {
        let within =
            self.database().is_partitioned().then(|| table.schema().reach(filter.as_ref()));
        let mut batches = self.snapshot().await?.read(versions_of(table, filter)).await?;
        let (mut written, mut versions) = (Written::default(), Vec::new());
        while let Some(batch) = batches.next() {
            versions.extend(RowVersion::from_batch(&batch, 0)?);
            if versions.len() >= VERSIONS_PER_MESSAGE || batches.rows() == 0 {
                let scope = Scope::Versions(std::mem::take(&mut versions));
                let is_last = is_last && batches.rows() == 0;
                let part = self.change(table, change.clone(), scope, within.clone(), is_last);
                add(&mut written, part.await?);
            }
        }
        Ok(written)
    }

    /// Locks rows until the transaction ends, and returns the identities of those that it skipped.
    /// With [`Scope::Versions`] it fails with 40001 if one of them is no longer current, and may then
    /// have locked the others.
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
        let change = Change::Lock(strength);
        if when_locked == WhenLocked::Wait {
            return self.change(table, change, rows, None, false).await.map(|_| Vec::new());
        }
        let terms = Terms { scope: rows, take_free_rows: when_locked == WhenLocked::Skip };
        let mut draft = Draft::new(self, table, Body { change, terms }, None);
        loop {
            match (draft.send(self).await?, when_locked) {
                (Round::Misdirected, _) => {}
                (Round::Done(_), _) => return Ok(Vec::new()),
                // As in PostgreSQL, these two are about rows, and still wait for the table.
                (Round::Blocked(written, reply), _) if written.pending.is_empty() => {
                    self.wait_for(&reply).await?
                }
                (Round::Blocked(written, _), WhenLocked::Skip) => return Ok(written.pending),
                (Round::Blocked(..), _) => {
                    let message =
                        format!("could not obtain lock on row in relation \"{}\"", table.name);
                    return Err(Error::new(SqlState::LOCK_NOT_AVAILABLE, message));
                }
            }
        }
    }

    /// Sends a change until it has had its turn at every row that it matched the first time. `within`
    /// is where on the ring the rows in scope lie, if that is known.
    async fn change(
        &self,
        table: &Table,
        change: Change,
        scope: Scope,
        within: Option<Ranges>,
        is_last: bool,
    ) -> Result<Written> {
        let may_commit = {
            let progress = self.inner.progress.lock();
            if self.origin < progress.first_live {
                return Err(void());
            }
            progress.reads.iter().for_each(|reads| reads.note_write(table.id));
            is_last && !progress.is_open && progress.isolation != Isolation::Serializable
        };
        let body = Body { change, terms: Terms { scope, take_free_rows: false } };
        let mut draft = Draft::new(self, table, body, within);
        let mut is_commit = may_commit && draft.is_for_one_group(self.database());
        let mut attempts = 0;
        loop {
            let attempt = if is_commit {
                self.attempt_as_commit(&mut draft).await
            } else {
                Box::pin(self.attempt(&mut draft)).await
            };
            match attempt {
                Ok(Attempt::Done(written)) => return Ok(written),
                Ok(Attempt::Misdirected) => is_commit = false,
                Ok(Attempt::Doubted(doubt)) => {
                    Box::pin(self.wait_for_ends(doubt.owners, doubt.since)).await?
                }
                Ok(Attempt::Blocked { reply, matched }) => {
                    Box::pin(self.wait_for(&reply)).await?;
                    attempts += usize::from(matched > 0);
                    if attempts >= ATTEMPTS_FOR_ALL_ROWS_AT_ONCE && matched > 1 {
                        (is_commit, draft.body().terms.take_free_rows) = (false, true);
                    }
                }
                Err(error) => return Err(Box::pin(self.explain(table, error)).await),
            }
        }
    }

    /// A serializable transaction that has looked for a key and not found it cannot be told that the
    /// key is taken: in no serial order would both be so.
    async fn explain(&self, table: &Table, error: Error) -> Error {
        if error.state != SqlState::UNIQUE_VIOLATION {
            return error;
        }
        let reads = self.inner.progress.lock().reads.clone();
        if let Some(reads) = reads {
            // A probe can have seen a commit that this node has not.
            let database = self.database();
            let check = async { database.confirm().await.and(reads.check(database).await) };
            if let Err(failure) = check.await {
                return failure;
            }
        }
        error.with_table(&table.name)
    }
}

/// A read of the identities and versions of the rows that pass a filter.
fn versions_of(table: &Table, filter: Option<Expr>) -> Read {
    let output = Output::Rows(vec![ROW_ID, ROW_VERSION]);
    Read { table: table.id, filter, ring: None, output, order: Vec::new(), limit: None }
}

/// Adds up what successive messages have done.
fn add(total: &mut Written, part: Written) {
    total.rows += part.rows;
    total.returning.extend(part.returning);
    total.emigrants.extend(part.emigrants);
    total.unchecked.extend(part.unchecked);
}
