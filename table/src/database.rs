//! The handle through which statements read and write.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crescando_replication::{
    self as replication, ClusterOptions, Incarnation, Node, NodeId, Priority,
};
use crescando_storage::{EngineOptions, Error, Position, Result, SqlState, TransactionId};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::machine::Machine;
use crate::message::Message;
use crate::meter::Meter;
use crate::presence::Presences;
use crate::published::{Committed, Published};
use crate::reply::{Reply, client_error};
use crate::sequences::Sequences;
use crate::service::Reads;
use crate::{Catalog, Isolation, Transaction, incarnation};

#[derive(Clone)]
pub struct Options {
    /// `None` keeps everything in memory.
    pub data_dir: Option<PathBuf>,
    pub engine: EngineOptions,
    /// A checkpoint starts once the log has grown by this much since the last one.
    pub checkpoint_log_bytes: u64,
    /// With `None` the node is a cluster of one that no other can join.
    pub cluster: Option<ClusterOptions>,
}

impl Options {
    pub const DEFAULT_CHECKPOINT_LOG_BYTES: u64 = 128 << 20;

    pub fn in_memory() -> Self {
        Self {
            data_dir: None,
            engine: EngineOptions::default(),
            checkpoint_log_bytes: Self::DEFAULT_CHECKPOINT_LOG_BYTES,
            cluster: None,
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
    presences: Presences,
    meter: Arc<Meter>,
    next_transaction: AtomicU64,
}

impl Database {
    /// Opens or creates the data directory and recovers. An error names the file at fault.
    ///
    /// A new member returns once it has been let in. A restarted member of a larger cluster returns
    /// without waiting for the others, and whatever needs them waits or fails until they are there.
    /// Other nodes' reads run on the caller's runtime.
    pub async fn open(options: Options) -> io::Result<Self> {
        let Options { data_dir, engine, checkpoint_log_bytes, cluster } = options;
        let sequences = Arc::new(Sequences::default());
        let (publisher, published) = Published::new(sequences.clone());
        let options = replication::Options { data_dir, checkpoint_log_bytes, cluster };
        let presences = Presences::default();
        let meter = Arc::<Meter>::default();
        let reads = Arc::new(Reads::new(published.clone(), presences.clone(), meter.clone()));
        let node =
            Node::start(options, reads, move |saved| Machine::open(engine, saved, publisher))
                .await?;
        let next_transaction = AtomicU64::new(0);
        Ok(Self(Arc::new(Shared {
            node,
            published,
            sequences,
            presences,
            meter,
            next_transaction,
        })))
    }

    /// The newest committed catalog that this node has.
    pub fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(self.committed()?.catalog)
    }

    /// How far the log has been applied here. Each message moves it on by one.
    pub fn position(&self) -> Result<Position> {
        Ok(self.committed()?.rows.position())
    }

    /// Opens a transaction, which sends nothing until it writes or locks.
    pub fn begin(&self, isolation: Isolation) -> Transaction {
        Transaction::new(self.clone(), isolation)
    }

    /// Returns once this node has every commit that was acknowledged anywhere before the call.
    pub async fn confirm(&self) -> Result<()> {
        self.0.node.confirm().await.map_err(client_error)
    }

    pub fn meter(&self) -> &Arc<Meter> {
        &self.0.meter
    }

    pub fn node_id(&self) -> NodeId {
        self.0.node.id()
    }

    /// While this node is a live member, a number that no other node and no other start has had.
    pub fn incarnation(&self) -> Option<Incarnation> {
        self.0.node.incarnation()
    }

    /// Whether this node has been a live member since it started. Until then its state may be old.
    pub fn has_been_live(&self) -> bool {
        self.0.node.has_been_live()
    }

    /// Whether this node is the only member, and so has every commit without asking.
    pub fn is_alone(&self) -> bool {
        self.0.node.is_alone()
    }

    /// Whether there is more than one replica group.
    pub fn is_partitioned(&self) -> bool {
        self.0.node.is_partitioned()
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

    /// This node's newest state, which holds every commit that it has acknowledged.
    pub(crate) fn committed(&self) -> Result<Committed> {
        self.0.published.committed().ok_or_else(|| {
            let has_stopped = self.0.node.stopped().now_or_never().is_some();
            // A node that was restarted before its first checkpoint has nothing until it is welcomed.
            client_error(match has_stopped || self.has_been_live() {
                true => replication::Error::Stopped,
                false => replication::Error::NoMajority,
            })
        })
    }

    pub(crate) fn node(&self) -> &Node<Machine> {
        &self.0.node
    }

    pub(crate) fn published(&self) -> &Published {
        &self.0.published
    }

    pub(crate) fn presences(&self) -> &Presences {
        &self.0.presences
    }

    pub(crate) fn sequences(&self) -> &Sequences {
        &self.0.sequences
    }

    /// An id under the node's incarnation, for which it waits if it has none.
    pub(crate) async fn new_transaction_id(&self) -> Result<TransactionId> {
        if self.incarnation().is_none() {
            self.confirm().await?;
        }
        let own = self.incarnation().ok_or_else(|| client_error(replication::Error::NoMajority))?;
        incarnation::transaction_id(own, self.0.next_transaction.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) async fn send(&self, message: &Message) -> Result<Reply> {
        Reply::new(self.0.node.submit(message.encode()).await, message.is_final())
    }

    /// Orders a message behind all that has been sent, past all back-pressure. It is queued before
    /// this returns, so the future may be dropped.
    pub(crate) fn send_now(
        &self,
        message: &Message,
        priority: Priority,
    ) -> BoxFuture<'static, Result<Reply>> {
        let (receipt, is_final) =
            (self.0.node.submit_now(message.encode(), priority), message.is_final());
        receipt.map(move |answer| Reply::new(answer, is_final)).boxed()
    }

    /// As [`Published::released`]. Fails once the node is cut off from the log or that orders nothing
    /// more, since then no end will be heard of.
    pub(crate) async fn released(
        &self,
        blockers: Vec<TransactionId>,
        since: Position,
        waiter: Option<TransactionId>,
    ) -> Result<()> {
        tokio::select! {
            biased;
            Some(()) = self.0.published.released(blockers, since, waiter) => Ok(()),
            error = self.0.node.cut_off() => Err(client_error(error)),
        }
    }
}
