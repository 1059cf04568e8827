//! The state machine: it turns ordered messages into storage commands, and publishes the result.
//!
//! The catalog and the locks depend only on the messages, never on what a write matched. So a whole
//! batch is decided first, and its commands then go to storage together, to share one scan.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use crescando_replication::{self as replication, Saved};
use crescando_storage::{
    self as storage, Command, EngineOptions, Error, Position, Result, SqlState, TableId,
    TransactionId, Written,
};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::locks::Locks;
use crate::message::{self, Message, Removal};
use crate::{Catalog, Column, Snapshot, Table};

/// All that a checkpoint holds beside the rows.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct State {
    /// How many times the node has started.
    pub incarnation: u64,
    pub catalog: Arc<Catalog>,
    pub locks: Locks,
}

/// What a message comes to, once its commands have run.
enum Decision {
    /// The outcome is that of the message's one command.
    Stored,
    Done,
    Blocked(Vec<TransactionId>),
}

impl State {
    /// If this fails, it has changed nothing and given no command.
    fn decide(&mut self, message: Message, run: &mut impl FnMut(Command)) -> Result<Decision> {
        match message {
            Message::Start => {
                self.incarnation += 1;
                for transaction in self.locks.open().collect::<Vec<_>>() {
                    self.abort(transaction, run);
                }
            }
            Message::CreateTable { name, columns } => {
                if self.catalog.table(&name).is_some() {
                    let message = format!("relation \"{name}\" already exists");
                    return Err(Error::new(SqlState::DUPLICATE_TABLE, message));
                }
                self.create(name, columns, run);
            }
            Message::Remove { transaction, tables, removal } => {
                tables.iter().try_for_each(|&id| find(&self.catalog, id).map(drop))?;
                let blockers: Vec<_> =
                    tables.iter().flat_map(|&id| self.locks.lock(transaction, id)).collect();
                if !blockers.is_empty() {
                    return Ok(Decision::Blocked(blockers));
                }
                self.abort(transaction, run);
                for id in tables {
                    // A table that is named twice is removed once.
                    let Some(table) = Arc::make_mut(&mut self.catalog).remove(id) else { continue };
                    run(Command::DropTable { table: id });
                    if removal == Removal::Truncate {
                        self.create(table.name.clone(), table.columns.clone(), run);
                    }
                }
            }
            Message::Write { table, author, change } => {
                find(&self.catalog, table)?;
                let blockers = self.locks.write(author.map(|author| author.transaction), table);
                if !blockers.is_empty() {
                    return Ok(Decision::Blocked(blockers));
                }
                run(Command::Write { table, author, change });
                return Ok(Decision::Stored);
            }
            Message::Lock { transaction, table } => {
                find(&self.catalog, table)?;
                return Ok(Decision::Blocked(self.locks.lock(transaction, table)));
            }
            Message::Commit { transaction } => match self.locks.end(transaction) {
                Some(true) => run(Command::Commit { transaction }),
                Some(false) => {}
                None => return Err(Error::internal("the transaction has been aborted")),
            },
            Message::Abort { transaction } => self.abort(transaction, run),
        }
        Ok(Decision::Done)
    }

    fn create(&mut self, name: String, columns: Vec<Column>, run: &mut impl FnMut(Command)) {
        let table = Arc::make_mut(&mut self.catalog).add(name, columns);
        run(Command::CreateTable { table: table.id, schema: table.schema() });
    }

    fn abort(&mut self, transaction: TransactionId, run: &mut impl FnMut(Command)) {
        if self.locks.end(transaction) == Some(true) {
            run(Command::Abort { transaction, from_statement: 0 });
        }
    }
}

fn find(catalog: &Catalog, table: TableId) -> Result<&Arc<Table>> {
    catalog.table_by_id(table).ok_or_else(|| {
        let message = "could not serialize access because the table was dropped or truncated";
        Error::new(SqlState::SERIALIZATION_FAILURE, message)
    })
}

pub(crate) struct Machine {
    // First, so that readers are turned away before the engine stops.
    publisher: Publisher,
    engine: storage::Engine,
    state: State,
}

impl Machine {
    pub fn open(
        options: EngineOptions,
        saved: Option<Saved<'_>>,
        publisher: Publisher,
    ) -> io::Result<Self> {
        let (state, engine) = match saved {
            None => (State::default(), storage::Engine::new(options)),
            Some(Saved { chunk_dir, manifest }) => {
                let (state, manifest) = message::decode(manifest)?;
                (state, storage::Engine::restore(options, chunk_dir, manifest)?)
            }
        };
        Ok(Self { publisher, engine, state })
    }

    fn publish(&self) {
        let State { incarnation, catalog, locks } = &self.state;
        let snapshot = Snapshot { catalog: catalog.clone(), rows: self.engine.snapshot() };
        // Bound to a name, so that the old snapshot is freed after the lock is released.
        let _old = self.publisher.snapshot.write().replace(snapshot);
        self.publisher.open.send_if_modified(|open| {
            open.incarnation = *incarnation;
            let changed = !locks.open().eq(open.transactions.iter().copied());
            if changed {
                open.transactions = locks.open().collect();
            }
            changed
        });
    }
}

impl replication::Engine for Machine {
    type Outcome = Result<Written>;
    type Cut = Cut;

    fn apply(&mut self, batch: Vec<(Position, Bytes)>) -> io::Result<Vec<Self::Outcome>> {
        let mut commands = Vec::with_capacity(batch.len());
        let mut decisions = Vec::with_capacity(batch.len());
        for (position, bytes) in batch {
            let (message, _) = message::decode(&bytes).map_err(|error| {
                io::Error::new(error.kind(), format!("cannot read log entry {position}: {error}"))
            })?;
            let before = commands.len();
            let decision = self.state.decide(message, &mut |next| commands.push((position, next)));
            decisions.push((decision, commands.len() - before));
        }
        let mut results = self.engine.apply(commands).into_iter();
        self.publish();
        let outcomes = decisions.into_iter().map(|(decision, commands)| match decision? {
            Decision::Stored => results.next().expect("storage answers every command"),
            Decision::Blocked(blockers) => Ok(Written { blockers, ..Written::default() }),
            Decision::Done => {
                for result in results.by_ref().take(commands) {
                    result.expect("only a write can fail");
                }
                Ok(Written::default())
            }
        });
        Ok(outcomes.collect())
    }

    fn cut(&self) -> Cut {
        Cut { state: self.state.clone(), rows: self.engine.cut() }
    }
}

pub(crate) struct Cut {
    state: State,
    rows: storage::Cut,
}

impl replication::Cut for Cut {
    fn write(&self, chunk_dir: &Path) -> io::Result<Vec<u8>> {
        let mut manifest = message::encode(&self.state);
        manifest.extend(self.rows.write(chunk_dir)?);
        Ok(manifest)
    }

    fn remove_unused(&self, chunk_dir: &Path) -> io::Result<()> {
        self.rows.remove_unused(chunk_dir)
    }
}

#[derive(Default)]
struct OpenTransactions {
    incarnation: u64,
    transactions: BTreeSet<TransactionId>,
}

/// The machine's end of a [`View`].
pub(crate) struct Publisher {
    snapshot: Arc<RwLock<Option<Snapshot>>>,
    open: watch::Sender<OpenTransactions>,
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.snapshot.write().take();
    }
}

/// The machine's state after its last batch. Methods return `None` once the node has stopped.
pub(crate) struct View {
    snapshot: Arc<RwLock<Option<Snapshot>>>,
    open: watch::Receiver<OpenTransactions>,
}

impl View {
    pub fn new() -> (Publisher, Self) {
        let snapshot = Arc::new(RwLock::new(None));
        let (sender, open) = watch::channel(OpenTransactions::default());
        (Publisher { snapshot: snapshot.clone(), open: sender }, Self { snapshot, open })
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        self.snapshot.read().clone()
    }

    pub fn table(&self, id: TableId) -> Option<Result<Arc<Table>>> {
        Some(find(&self.snapshot.read().as_ref()?.catalog, id).cloned())
    }

    pub fn incarnation(&self) -> u64 {
        self.open.borrow().incarnation
    }

    /// Waits until none of the transactions is open.
    pub async fn ended(&self, transactions: &[TransactionId]) -> Option<()> {
        let ended =
            |open: &OpenTransactions| transactions.iter().all(|id| !open.transactions.contains(id));
        self.open.clone().wait_for(ended).await.ok().map(drop)
    }
}
