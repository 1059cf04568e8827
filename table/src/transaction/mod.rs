//! Transactions, as the client's node runs them.
//!
//! The log knows nothing of isolation levels. It offers provisional versions that lock their rows,
//! writes limited to given rows or versions, and locks; the levels are made of these here.
//!
//! - `READ COMMITTED` gives each statement the newest snapshot. A write that meets a locked row
//!   waits, and then tests its filter again on the rows that it had matched (`write`).
//! - `REPEATABLE READ` keeps its first snapshot. A write finds its rows there, and fails with 40001
//!   if one of those versions is no longer current.
//! - `SERIALIZABLE` also notes what it reads, and commits a change only if none of that has changed
//!   (`serializable`).
//!
//! A transaction that has only read has sent nothing, and ends with no message. How new its
//! snapshots are in a cluster is a choice apart from the level (`consistency`).

mod consistency;
mod define;
mod serializable;
mod wait;
mod write;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crescando_replication::Priority;
use crescando_storage::{Author, Position, Reader, Result, TransactionId};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

pub use self::consistency::{Consistency, Intent};
pub(crate) use self::serializable::ReadSet;
pub(crate) use self::write::LastReads;
pub use self::write::WhenLocked;
use crate::message::Message;
use crate::published::Committed;
use crate::reply::{Reply, is_refusal};
use crate::routing::void;
use crate::{Catalog, Database, Edit, Snapshot};

/// Versions for catalogs with a transaction's own edits in them, above those of all committed ones.
static NEXT_PRIVATE_VERSION: AtomicU64 = AtomicU64::new(1 << 63);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

/// It is rolled back once it and all its [`Statement`]s are dropped, unless it was committed.
pub struct Transaction(Arc<Inner>);

/// The point between two statements to which a transaction can go back.
#[derive(Clone, Copy, Debug)]
pub struct Savepoint(u32);

#[derive(Clone, Copy, Debug, Default)]
pub struct StatementOptions {
    /// The longest single wait for another transaction. Past it the statement fails with 55P03.
    pub lock_timeout: Option<Duration>,
    pub avoid_indexes: bool,
}

/// One step of a transaction. It reads the changes of earlier statements, and not its own.
///
/// If a call fails or its future is dropped, the statement may have changed something, and the
/// caller must roll back past it. 40001 under `READ COMMITTED` means that the statement's plan or
/// the rows that it read are out of date: roll it back, and run it again as a new statement.
#[derive(Clone)]
pub struct Statement {
    inner: Arc<Inner>,
    number: u32,
    /// The number of the statement of which it is a further step, or its own.
    origin: u32,
    options: StatementOptions,
}

struct Inner {
    database: Database,
    /// Taken with its first message, since it names the node's incarnation at that time.
    id: OnceLock<TransactionId>,
    progress: Mutex<Progress>,
    /// Held by a write for as long as it may have to take back its step, and with it any later one.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Progress {
    isolation: Isolation,
    last_statement: u32,
    /// A rollback or the commit has come since the statements before this one began.
    first_live: u32,
    /// How many messages it has sent.
    sent: u64,
    /// The last statement that the log may know of and that is not undone. Zero if there is none.
    last_logged: u32,
    /// Whether the log may hold the transaction open.
    is_open: bool,
    /// Whether a write that is its own commit has been sent, and has not come back blocked.
    is_committing: bool,
    has_read: bool,
    /// Whether the statement that was last refreshed reads at [`Consistency::Basic`].
    is_basic: bool,
    /// See [`Transaction::follow`].
    follows: Position,
    /// The snapshot of all statements, above `READ COMMITTED`.
    pinned: Option<Committed>,
    reads: Option<Arc<ReadSet>>,
    /// Kept only while the ring is partitioned.
    last_reads: Option<Arc<LastReads>>,
    /// Its changes to the catalog, each with its statement.
    edits: Vec<(u32, Edit)>,
    /// The last catalog with those edits in it, after the version of the committed one below.
    edited: Option<(u64, Arc<Catalog>)>,
    /// The partial rollbacks that must be applied before anything is read or committed.
    undoing: Option<Shared<BoxFuture<'static, Result<()>>>>,
}

impl Progress {
    fn catalog(&mut self, committed: Arc<Catalog>) -> Arc<Catalog> {
        match &self.edited {
            _ if self.edits.is_empty() => committed,
            Some((base, edited)) if *base == committed.version() => edited.clone(),
            _ => {
                let mut edited = Catalog::clone(&committed);
                self.edits.iter().for_each(|(_, edit)| edited.apply(edit));
                edited.version = NEXT_PRIVATE_VERSION.fetch_add(1, Ordering::Relaxed);
                self.edited.insert((committed.version(), Arc::new(edited))).1.clone()
            }
        }
    }
}

impl Transaction {
    pub(crate) fn new(database: Database, isolation: Isolation) -> Self {
        Self(Arc::new(Inner {
            database,
            id: OnceLock::new(),
            progress: Mutex::new(Progress { isolation, ..Progress::default() }),
            turn: tokio::sync::Mutex::new(()),
        }))
    }

    pub fn isolation(&self) -> Isolation {
        self.0.progress.lock().isolation
    }

    /// Whether a statement has taken a snapshot, after which the level cannot change.
    pub fn has_read(&self) -> bool {
        self.0.progress.lock().has_read
    }

    /// Only before [`Self::has_read`].
    pub fn set_isolation(&self, isolation: Isolation) {
        let mut progress = self.0.progress.lock();
        assert!(
            !progress.has_read || progress.isolation == isolation,
            "the transaction has a snapshot"
        );
        progress.isolation = isolation;
    }

    /// The catalog that the next statement would see. This takes no snapshot.
    pub fn catalog(&self) -> Result<Arc<Catalog>> {
        let newest = self.0.database.committed()?.catalog;
        let mut progress = self.0.progress.lock();
        let committed = progress.pinned.as_ref().map_or(newest, |pinned| pinned.catalog.clone());
        Ok(progress.catalog(committed))
    }

    pub fn statement(&self, options: StatementOptions) -> Statement {
        let first = Statement { inner: self.0.clone(), number: 0, origin: 0, options }.next();
        Statement { origin: first.number, ..first }
    }

    pub fn savepoint(&self) -> Savepoint {
        Savepoint(self.0.progress.lock().last_statement + 1)
    }

    /// Undoes the statements since a savepoint, which stays valid, and releases their locks. No
    /// statement that has begun can change anything afterwards.
    pub fn rollback_to(&self, Savepoint(from_statement): Savepoint) {
        let mut progress = self.0.progress.lock();
        progress.first_live = progress.last_statement + 1;
        self.0.undo(&mut progress, from_statement);
    }

    /// If this fails with anything but 40003, the transaction is rolled back.
    pub async fn commit(self) -> Result<()> {
        let (has_others, last) =
            (Arc::strong_count(&self.0) > 1, self.statement(StatementOptions::default()));
        {
            let mut progress = self.0.progress.lock();
            progress.first_live = last.origin;
            if progress.last_logged == 0 {
                return Ok(());
            }
        }
        self.0.undone().await?;
        last.validate().await?;
        let transaction = last.author().await?.transaction;
        last.send(&Message::Commit { transaction }, Priority::Freeing).await?;
        // Another statement may have a message on its way, which would open the transaction anew.
        self.0.progress.lock().is_open = has_others;
        Ok(())
    }
}

impl Inner {
    /// Has the log undo the statements from this one on, if it may know of any.
    fn undo(&self, progress: &mut Progress, from_statement: u32) {
        let Some(&transaction) = self.id.get() else { return };
        if progress.last_logged < from_statement {
            return;
        }
        progress.last_logged = from_statement - 1;
        if progress.edits.last().is_some_and(|(statement, _)| *statement >= from_statement) {
            progress.edits.retain(|(statement, _)| *statement < from_statement);
            progress.edited = None;
        }
        let next_statement = progress.first_live;
        let undo = Message::Undo { transaction, from_statement, next_statement };
        let undo = self.database.send_now(&undo, Priority::Urgent);
        // A rollback that has failed is not made up for by a later one that goes less far back.
        let earlier = progress.undoing.take().filter(|earlier| earlier.peek() != Some(&Ok(())));
        let both = async {
            if let Some(earlier) = earlier {
                earlier.await?;
            }
            undo.await.map(drop)
        };
        progress.undoing = Some(both.boxed().shared());
    }

    async fn undone(&self) -> Result<()> {
        let undoing = self.progress.lock().undoing.clone();
        if let Some(undoing) = undoing { undoing.await } else { Ok(()) }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if let (true, Some(&transaction)) = (self.progress.get_mut().is_open, self.id.get()) {
            // If the node has stopped or is cut off, the end of its incarnation aborts the transaction.
            drop(self.database.send_now(&Message::Abort { transaction }, Priority::Urgent));
        }
    }
}

impl Statement {
    /// A further step, which sees what this one has changed.
    pub fn next(&self) -> Statement {
        let mut progress = self.inner.progress.lock();
        progress.last_statement = progress
            .last_statement
            .checked_add(1)
            .expect("a transaction has fewer than 2^32 statements");
        Statement {
            inner: self.inner.clone(),
            number: progress.last_statement,
            origin: self.origin,
            options: self.options,
        }
    }

    pub fn database(&self) -> &Database {
        &self.inner.database
    }

    pub fn isolation(&self) -> Isolation {
        self.inner.progress.lock().isolation
    }

    /// Whether its write may have committed by itself. Dropping that write's future would then lose
    /// the outcome, and rolling back would undo nothing.
    pub fn is_committing(&self) -> bool {
        self.inner.progress.lock().is_committing
    }

    /// What the statement reads at its isolation level. Under `READ COMMITTED`, each call is newer.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.snapshot_of(|progress, newest| {
            progress.has_read = true;
            if progress.isolation == Isolation::ReadCommitted {
                return (newest, None);
            }
            if progress.isolation == Isolation::Serializable {
                progress.reads.get_or_insert_default();
            }
            let mut pinned = progress.pinned.get_or_insert_with(|| newest.clone()).clone();
            if !progress.edits.is_empty() {
                pinned.rows = pinned.rows.with_tables_of(&newest.rows);
            }
            (pinned, progress.reads.clone())
        })
        .await
    }

    /// The newest state at any isolation level, for checking a new constraint or finding a key.
    pub async fn newest(&self) -> Result<Snapshot> {
        self.snapshot_of(|_, newest| (newest, None)).await
    }

    async fn snapshot_of(
        &self,
        choose: impl FnOnce(&mut Progress, Committed) -> (Committed, Option<Arc<ReadSet>>),
    ) -> Result<Snapshot> {
        self.inner.undone().await?;
        let database = self.database().clone();
        let newest = database.committed()?;
        // This node's engine has applied every message that the transaction has had an answer to.
        let needs = newest.rows.position();
        let mut progress = self.inner.progress.lock();
        let (Committed { catalog, rows }, reads) = choose(&mut progress, newest);
        let author =
            self.inner.id.get().map(|&transaction| Author { transaction, statement: self.number });
        let last_reads =
            database.is_partitioned().then(|| progress.last_reads.get_or_insert_default().clone());
        Ok(Snapshot {
            database,
            catalog: progress.catalog(catalog),
            rows,
            reader: Reader { author, avoid_indexes: self.options.avoid_indexes },
            needs,
            basic_from: (progress.is_basic && author.is_none()).then_some(progress.follows),
            reads,
            last_reads,
        })
    }

    async fn author(&self) -> Result<Author> {
        let transaction = match self.inner.id.get() {
            Some(id) => *id,
            None => {
                let new = self.database().new_transaction_id().await?;
                *self.inner.id.get_or_init(|| new)
            }
        };
        Ok(Author { transaction, statement: self.number })
    }

    /// Above `READ COMMITTED`, a transaction has its snapshot from its first change at the latest.
    async fn pin(&self) -> Result<()> {
        let is_due = {
            let progress = self.inner.progress.lock();
            progress.isolation != Isolation::ReadCommitted && progress.pinned.is_none()
        };
        if is_due { self.snapshot().await.map(drop) } else { Ok(()) }
    }

    /// Sends a message that makes the transaction known to the log.
    async fn send(&self, message: &Message, priority: Priority) -> Result<Reply> {
        let (before, sent) = {
            let mut progress = self.inner.progress.lock();
            if self.origin < progress.first_live {
                return Err(void());
            }
            let before = (progress.is_open, progress.last_logged);
            (progress.is_open, progress.last_logged) = (true, before.1.max(self.number));
            progress.sent += 1;
            (before, (progress.sent, progress.first_live))
        };
        let result = match priority {
            Priority::Ordinary => self.inner.database.send(message).await,
            _ => self.inner.database.send_now(message, priority).await,
        };
        if result.as_ref().is_err_and(is_refusal) {
            // Clients that retry on a full disk would otherwise use up its reserve with rollbacks.
            let mut progress = self.inner.progress.lock();
            if (progress.sent, progress.first_live) == sent {
                (progress.is_open, progress.last_logged) = before;
            }
        }
        result
    }
}
