//! The handle to a running node.

mod gather;
mod reconfigure;
mod start;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;

use crate::encoding::decode;
use crate::peer::Collected;
use crate::rubberband::Outcome;
use crate::shell::{Budget, Shared};
use crate::stop::{Stop, Worker};
use crate::{Address, Engine, Error, Incarnation, NodeId, Position, Priority, Transport, View};

/// The largest message that a node orders.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Options {
    /// `None` keeps the log in memory, and saves nothing.
    pub data_dir: Option<PathBuf>,
    /// A checkpoint starts once the log has grown by this much since the last one.
    pub checkpoint_log_bytes: u64,
    /// `None` for a node that no other can reach.
    pub cluster: Option<ClusterOptions>,
}

#[derive(Clone)]
pub struct ClusterOptions {
    pub transport: Arc<dyn Transport>,
    /// Members of the cluster that a new node is to join. With none, it founds one.
    pub join: Vec<Address>,
    /// Whether a node that joins takes no share of the ring.
    pub is_standby: bool,
    /// How many copies there should be of each range. It counts while the node is the only member.
    pub replication_factor: usize,
    /// While this node leads, it replaces one that has been silent for this long: by a standby if it
    /// has a share, and by any other node as a router.
    pub replace_after: Duration,
}

impl ClusterOptions {
    pub const REPLICATION_FACTOR: usize = 3;
    pub const REPLACE_AFTER: Duration = Duration::from_secs(10);

    pub fn new(transport: Arc<dyn Transport>) -> Self {
        Self {
            transport,
            join: Vec::new(),
            is_standby: false,
            replication_factor: Self::REPLICATION_FACTOR,
            replace_after: Self::REPLACE_AFTER,
        }
    }
}

/// What came of a message.
#[derive(Debug)]
pub struct Answer<O> {
    pub position: Position,
    /// The routing's.
    pub verdict: Bytes,
    /// One from each replica group that it reached by [`crate::Reach::Groups`].
    pub outcomes: Vec<O>,
}

/// A member of a cluster, which may be a cluster of one. It has its own threads, so it can be called
/// from any async runtime.
///
/// Dropping it stops it with no checkpoint, and blocks until its threads have ended.
pub struct Node<E: Engine> {
    shared: Arc<Shared<E>>,
    in_flight: Budget,
    stop: Stop,
    /// Closed once the threads have ended and the directory is unlocked.
    running: watch::Receiver<()>,
    _thread: Option<Worker>,
}

impl<E: Engine> Node<E> {
    pub fn id(&self) -> NodeId {
        self.shared.id
    }

    /// While the node is live, as far as it has applied the log.
    pub fn incarnation(&self) -> Option<Incarnation> {
        self.shared.state.read().incarnation
    }

    /// Whether it has been live since its start. Until then its engine may be far behind, or empty.
    pub fn has_been_live(&self) -> bool {
        self.shared.has_been_live.load(Acquire)
    }

    /// The view as far as the node has applied the log.
    pub fn view(&self) -> Arc<View> {
        self.shared.view()
    }

    /// The leader, if this node hears one that has a majority.
    pub fn leader(&self) -> Option<NodeId> {
        self.shared.state.read().leader
    }

    /// How far the engine has applied the log, at least.
    pub fn position(&self) -> Position {
        self.shared.position.load(Acquire)
    }

    /// Whether it is the only member, so that its engine has all that was ever acknowledged.
    pub fn is_alone(&self) -> bool {
        self.shared.is_alone.load(Acquire)
    }

    /// Whether it holds the whole ring, by its view.
    pub fn holds_everything(&self) -> bool {
        self.shared.holds_everything.load(Acquire)
    }

    /// Whether there is more than one replica group, by its view.
    pub fn is_partitioned(&self) -> bool {
        self.shared.is_partitioned.load(Acquire)
    }

    /// Orders a message exactly once. It returns once the message is durable, this node's engine has
    /// passed it, and every group has given its outcome. It first waits while too much is in flight.
    ///
    /// If the future is dropped or the outcome is unknown, the message is either never ordered, or
    /// ordered before any that is submitted later.
    pub async fn submit(&self, message: Bytes) -> Result<Answer<E::Outcome>, Error> {
        check_size(&message)?;
        let room = self.in_flight.reserve(message.len()).await.ok_or(Error::Stopped)?;
        answer::<E>(self.shared.submit(message, (Priority::Ordinary, false), Some(room)).await?)
    }

    /// As [`submit`](Self::submit), but the message is queued before this returns, past this node's
    /// back-pressure. The caller bounds the number of such messages. The future may be dropped
    /// unpolled, and holds up nobody if it is not polled.
    pub fn submit_now(
        &self,
        message: Bytes,
        priority: Priority,
    ) -> impl Future<Output = Result<Answer<E::Outcome>, Error>> + use<E> {
        let queued =
            check_size(&message).map(|()| self.shared.submit(message, (priority, false), None));
        async { answer::<E>(queued?.await?) }
    }

    /// Returns once the engine has every message that was acknowledged anywhere before the call.
    pub async fn confirm(&self) -> Result<(), Error> {
        if self.is_alone() { Ok(()) } else { self.shared.confirm().await }
    }

    /// Whether the engine is known to have every message that was acknowledged this long ago.
    pub fn is_fresh(&self, max_staleness: Duration) -> bool {
        self.is_alone() || self.shared.is_fresh(max_staleness)
    }

    /// Returns once this node's checkpoint covers every message that it has acknowledged so far.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        self.shared.checkpoint().await
    }

    /// Finishes the submissions under way, refuses others, takes a checkpoint and stops. A leader
    /// first hands over.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.in_flight.close().await;
        let result = self.checkpoint().await;
        self.shared.hand_over().await;
        self.stop.signal("the node was shut down");
        self.stopped().await;
        result
    }

    /// Resolves once the node has been without a leader for seconds, or has halted.
    pub async fn cut_off(&self) -> Error {
        self.shared.cut_off().await
    }

    /// Resolves once the node orders nothing more, with the error that a submission then gets. If
    /// that is [`Error::LogFailed`] or [`Error::Removed`], the engine may live on until it is stopped.
    pub async fn halted(&self) -> Error {
        self.shared.halted().await.0
    }

    /// Resolves, with the cause, once the node has stopped and released its directory.
    pub fn stopped(&self) -> impl Future<Output = String> + use<E> {
        let (mut running, stop) = (self.running.clone(), self.stop.clone());
        async move {
            let _ = running.changed().await;
            stop.cause().await
        }
    }
}

impl<E: Engine> Drop for Node<E> {
    fn drop(&mut self) {
        self.stop.signal("the node was dropped");
    }
}

fn check_size(message: &[u8]) -> Result<(), Error> {
    match message.len() {
        bytes if bytes > MAX_MESSAGE_BYTES => Err(Error::TooLarge { bytes }),
        _ => Ok(()),
    }
}

fn answer<E: Engine>(collected: Collected<E::Outcome>) -> Result<Answer<E::Outcome>, Error> {
    let Collected { position, verdict, outcomes } = collected;
    let outcome = |outcome| match outcome {
        Outcome::Own(outcome) => Ok(outcome),
        Outcome::Encoded(bytes) => decode(&bytes).map_err(|error| Error::OutcomeUnknown {
            cause: format!("a replica's answer cannot be read: {error}"),
        }),
    };
    let outcomes = outcomes.into_iter().map(outcome).collect::<Result<_, _>>()?;
    Ok(Answer { position, verdict, outcomes })
}
