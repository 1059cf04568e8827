//! The handle through which statements read and write.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use crescando_replication::{self as replication, Node};
use crescando_storage::{
    Change, EngineOptions, Error, Result, SqlState, TableId, TransactionId, Written,
};

use crate::machine::{Machine, View};
use crate::message::{Message, Removal};
use crate::{Column, Snapshot, Table, Transaction, validate};

/// A transaction's id is its node's incarnation above a counter of this many bits.
const TRANSACTION_COUNTER_BITS: u32 = 40;

#[derive(Clone)]
pub struct Options {
    /// `None` keeps everything in memory.
    pub data_dir: Option<PathBuf>,
    pub engine: EngineOptions,
    /// A checkpoint starts once the log has grown by this much since the last one.
    pub checkpoint_log_bytes: u64,
}

impl Options {
    pub const DEFAULT_CHECKPOINT_LOG_BYTES: u64 = 128 << 20;

    pub fn in_memory() -> Self {
        Self {
            data_dir: None,
            engine: EngineOptions::default(),
            checkpoint_log_bytes: Self::DEFAULT_CHECKPOINT_LOG_BYTES,
        }
    }

    pub fn durable(data_dir: impl Into<PathBuf>) -> Self {
        Self { data_dir: Some(data_dir.into()), ..Self::in_memory() }
    }
}

/// A running node. Clones share it, and dropping the last one stops it without a checkpoint.
///
/// A change that returns `Ok` is durable and visible. One that returns an error has changed nothing,
/// except for 40003, whose outcome is unknown. The error 40001 means that the statement's plan or
/// the rows it read are out of date: plan it again at a new snapshot. If the future of a change is
/// dropped, the change happens whole or not at all.
#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    node: Node<Machine>,
    view: View,
    next_transaction: AtomicU64,
}

impl Database {
    /// Opens or creates the data directory and recovers. An error names the file at fault.
    pub async fn open(options: Options) -> io::Result<Self> {
        let Options { data_dir, engine, checkpoint_log_bytes } = options;
        let (publisher, view) = View::new();
        let options = replication::Options { data_dir, checkpoint_log_bytes };
        let node =
            Node::start(options, move |saved| Machine::open(engine, saved, publisher)).await?;
        let start = Message::Start.encode();
        node.submit_urgent(start).await.map_err(io::Error::other)?.map_err(io::Error::other)?;
        let next_transaction = AtomicU64::new(view.incarnation() << TRANSACTION_COUNTER_BITS);
        Ok(Self(Arc::new(Shared { node, view, next_transaction })))
    }

    /// The newest state, which holds every write acknowledged so far.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.0.view.snapshot().ok_or_else(|| client_error(replication::Error::Stopped))
    }

    /// Fails with 42P07 if the name is taken.
    pub async fn create_table(&self, name: impl Into<String>, columns: Vec<Column>) -> Result<()> {
        validate::columns(&columns)?;
        self.send(Message::CreateTable { name: name.into(), columns }.encode()).await.map(drop)
    }

    /// Drops all of the tables or none, once the transactions that write to them have ended.
    pub async fn drop_tables(&self, tables: &[Arc<Table>]) -> Result<()> {
        self.remove(tables, Removal::Drop).await
    }

    /// Empties all of the tables or none, once the transactions that write to them have ended.
    pub async fn truncate_tables(&self, tables: &[Arc<Table>]) -> Result<()> {
        self.remove(tables, Removal::Truncate).await
    }

    async fn remove(&self, tables: &[Arc<Table>], removal: Removal) -> Result<()> {
        let tables: Vec<TableId> = tables.iter().map(|table| table.id).collect();
        self.begin().remove(tables, removal).await
    }

    /// Makes one change in one message, waiting for any transaction that is in its way.
    pub async fn write(&self, table: &Table, change: Change) -> Result<Written> {
        validate::change(&*self.current(table)?, &change)?;
        let message = Message::Write { table: table.id, author: None, change }.encode();
        loop {
            let written = self.send(message.clone()).await?;
            if written.blockers.is_empty() {
                return Ok(written);
            }
            self.wait_for(&written.blockers).await?;
        }
    }

    /// Opens a transaction, which costs nothing until it writes or locks.
    pub fn begin(&self) -> Transaction {
        let id = self.0.next_transaction.fetch_add(1, Ordering::Relaxed);
        Transaction::new(self.clone(), TransactionId(id))
    }

    /// Returns once a checkpoint covers every write acknowledged so far.
    pub async fn checkpoint(&self) -> Result<()> {
        self.0.node.checkpoint().await.map_err(client_error)
    }

    /// Finishes the writes under way, refuses others, checkpoints and releases the data directory.
    /// If the checkpoint fails, the node still stops and the log still holds everything.
    pub async fn shutdown(&self) -> Result<()> {
        self.0.node.shutdown().await.map_err(client_error)
    }

    /// Resolves, with the cause, once the node has stopped: its log failed, applying panicked, or
    /// it was shut down.
    pub async fn stopped(&self) -> Error {
        Error::new(SqlState::ADMIN_SHUTDOWN, self.0.node.stopped().await)
    }

    /// The catalog's own definition of `table`: a change is checked against what will apply it.
    pub(crate) fn current(&self, table: &Table) -> Result<Arc<Table>> {
        self.0.view.table(table.id).ok_or_else(|| client_error(replication::Error::Stopped))?
    }

    pub(crate) async fn send(&self, message: Bytes) -> Result<Written> {
        self.0.node.submit(message).await.map_err(client_error)?
    }

    /// Orders an abort behind all that the transaction has sent, and does not wait for it. If the
    /// node has stopped, the next start aborts the transaction.
    pub(crate) fn abort(&self, transaction: TransactionId) {
        drop(self.0.node.submit_urgent(Message::Abort { transaction }.encode()));
    }

    pub(crate) async fn wait_for(&self, blockers: &[TransactionId]) -> Result<()> {
        self.0.view.ended(blockers).await.ok_or_else(|| client_error(replication::Error::Stopped))
    }
}

fn client_error(error: replication::Error) -> Error {
    use replication::Error::*;
    let state = match &error {
        TooLarge { .. } => SqlState::PROGRAM_LIMIT_EXCEEDED,
        LogFull { .. } => SqlState::DISK_FULL,
        CheckpointFailed { .. } => SqlState::IO_ERROR,
        Stopped => SqlState::ADMIN_SHUTDOWN,
        OutcomeUnknown { .. } => SqlState::STATEMENT_COMPLETION_UNKNOWN,
    };
    Error::new(state, error.to_string())
}
