//! The handle through which statements read and write.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crescando_replication::{self as replication, Node};
use crescando_storage::{EngineOptions, Error, Position, Result, SqlState, TransactionId};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::machine::{Machine, Reply};
use crate::message::Message;
use crate::published::{Committed, Published};
use crate::sequences::Sequences;
use crate::{Catalog, Isolation, Transaction};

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
/// A commit that returns `Ok` is durable and visible. One that returns an error has changed nothing,
/// except for 40003, whose outcome is unknown. If its future is dropped, it happens whole or not at all.
#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    node: Node<Machine>,
    published: Published,
    sequences: Sequences,
    next_transaction: AtomicU64,
}

impl Database {
    /// Opens or creates the data directory and recovers. An error names the file at fault.
    pub async fn open(options: Options) -> io::Result<Self> {
        let Options { data_dir, engine, checkpoint_log_bytes } = options;
        let (publisher, published) = Published::new();
        let options = replication::Options { data_dir, checkpoint_log_bytes };
        let node =
            Node::start(options, move |saved| Machine::open(engine, saved, publisher)).await?;
        let start = Message::Start.encode();
        node.submit_urgent(start).await.map_err(io::Error::other)?.map_err(io::Error::other)?;
        let next_transaction = AtomicU64::new(published.incarnation() << TRANSACTION_COUNTER_BITS);
        Ok(Self(Arc::new(Shared {
            node,
            published,
            sequences: Sequences::default(),
            next_transaction,
        })))
    }

    /// The newest committed catalog.
    pub fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(self.committed()?.catalog)
    }

    /// Opens a transaction, which sends nothing until it writes or locks.
    pub fn begin(&self, isolation: Isolation) -> Transaction {
        let id = self.0.next_transaction.fetch_add(1, Ordering::Relaxed);
        Transaction::new(self.clone(), TransactionId(id), isolation)
    }

    /// Returns once a checkpoint covers every write acknowledged so far.
    pub async fn checkpoint(&self) -> Result<()> {
        self.0.node.checkpoint().await.map_err(client_error)
    }

    /// Finishes the writes under way, refuses others, checkpoints and releases the data directory.
    /// If the checkpoint fails, the node still stops and the log still holds everything.
    pub async fn shutdown(&self) -> Result<()> {
        self.return_spare_values().await;
        self.0.node.shutdown().await.map_err(client_error)
    }

    /// Resolves, with the cause, once the node has stopped: its log failed, applying panicked, or
    /// it was shut down.
    pub async fn stopped(&self) -> Error {
        Error::new(SqlState::ADMIN_SHUTDOWN, self.0.node.stopped().await)
    }

    /// The newest state, which holds every commit acknowledged so far.
    pub(crate) fn committed(&self) -> Result<Committed> {
        self.0.published.committed().ok_or_else(|| client_error(replication::Error::Stopped))
    }

    pub(crate) fn sequences(&self) -> &Sequences {
        &self.0.sequences
    }

    pub(crate) async fn send(&self, message: &Message) -> Result<Reply> {
        self.0.node.submit(message.encode()).await.map_err(client_error)?
    }

    /// Orders a message that frees something behind all that has been sent, past all back-pressure.
    /// It is queued before this returns, so the future may be dropped.
    pub(crate) fn send_urgently(&self, message: &Message) -> BoxFuture<'static, Result<()>> {
        let receipt = self.0.node.submit_urgent(message.encode());
        async { receipt.await.map_err(client_error)?.map(drop) }.boxed()
    }

    /// Waits until each transaction has ended, or has rolled something back after `since`.
    pub(crate) async fn released(&self, blockers: &[TransactionId], since: Position) -> Result<()> {
        self.0
            .published
            .released(blockers, since)
            .await
            .ok_or_else(|| client_error(replication::Error::Stopped))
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
