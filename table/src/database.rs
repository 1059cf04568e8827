//! The handle through which statements read and write.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crescando_replication::{self as replication, Node, Priority};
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
    sequences: Arc<Sequences>,
    next_transaction: AtomicU64,
}

impl Database {
    /// Opens or creates the data directory and recovers. An error names the file at fault.
    pub async fn open(options: Options) -> io::Result<Self> {
        let Options { data_dir, engine, checkpoint_log_bytes } = options;
        let sequences = Arc::new(Sequences::default());
        let (publisher, published) = Published::new(sequences.clone());
        let options = replication::Options { data_dir, checkpoint_log_bytes };
        let node =
            Node::start(options, move |saved| Machine::open(engine, saved, publisher)).await?;
        let start = Message::Start.encode();
        node.submit_now(start, Priority::Urgent)
            .await
            .map_err(io::Error::other)?
            .map_err(io::Error::other)?;
        let next_transaction = AtomicU64::new(published.incarnation() << TRANSACTION_COUNTER_BITS);
        Ok(Self(Arc::new(Shared { node, published, sequences, next_transaction })))
    }

    /// The newest committed catalog.
    pub fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(self.committed()?.catalog)
    }

    /// How far the log has been applied. Each message moves it on by one.
    pub fn position(&self) -> Result<Position> {
        Ok(self.committed()?.rows.position())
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

    /// Resolves, with the cause, once the node has stopped: applying panicked, or it was shut down.
    /// A full or failed disk does not stop it, since reads need no disk.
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

    /// Orders a message behind all that has been sent, past all back-pressure. It is queued before
    /// this returns, so the future may be dropped.
    pub(crate) fn send_now(
        &self,
        message: &Message,
        priority: Priority,
    ) -> BoxFuture<'static, Result<Reply>> {
        let receipt = self.0.node.submit_now(message.encode(), priority);
        async { receipt.await.map_err(client_error)? }.boxed()
    }

    /// Waits until each transaction has ended, or has rolled something back after `since`. Fails
    /// once the log orders nothing more, since then none ever will.
    pub(crate) async fn released(&self, blockers: &[TransactionId], since: Position) -> Result<()> {
        tokio::select! {
            biased;
            Some(()) = self.0.published.released(blockers, since) => Ok(()),
            error = self.0.node.halted() => Err(client_error(error)),
        }
    }
}

fn client_error(error: replication::Error) -> Error {
    use replication::Error::*;
    const MAKE_ROOM: &str = "Free some space, or drop or truncate a table and run CHECKPOINT. \
        Reads go on, and writes resume once there is room.";
    const RESTART: &str = "Reads go on. Repair the disk and restart the server, which recovers \
        every write that it has acknowledged.";
    const LOOK: &str = "After the server's next start, look whether the write is there.";
    let (state, hint) = match &error {
        TooLarge { .. } => (SqlState::PROGRAM_LIMIT_EXCEEDED, None),
        DiskFull { .. } | LogFull { .. } | CheckpointFailed { lacks_space: true, .. } => {
            (SqlState::DISK_FULL, Some(MAKE_ROOM))
        }
        NoSegment { .. } | CheckpointFailed { .. } => (SqlState::IO_ERROR, None),
        LogFailed { .. } => (SqlState::IO_ERROR, Some(RESTART)),
        Stopped => (SqlState::ADMIN_SHUTDOWN, None),
        OutcomeUnknown { .. } => (SqlState::STATEMENT_COMPLETION_UNKNOWN, Some(LOOK)),
    };
    hint.into_iter().fold(Error::new(state, error.to_string()), Error::with_hint)
}

/// Whether an error of sending says that the log had no room for the message, and never ordered it.
pub(crate) fn is_refusal(error: &Error) -> bool {
    matches!(error.state, SqlState::DISK_FULL | SqlState::IO_ERROR)
}
