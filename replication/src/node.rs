//! The handle to a running node.

use std::io;
use std::path::PathBuf;
use std::thread::Builder;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};

use crate::checkpoint::{self, Backlog};
use crate::delivery::{Budget, Waiter};
use crate::sequencer::{Queued, Sequencer};
use crate::stop::{Stop, Worker};
use crate::{Engine, Error, Priority, Saved};

/// The largest message that a node orders.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// With no disk a checkpoint only frees the log's memory and costs nothing, so they are frequent.
const IN_MEMORY_CHECKPOINT_BYTES: u64 = 4 << 20;
const MAX_CHECKPOINT_REQUESTS: usize = 64;
/// The raft thread also restores the engine.
const STACK_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub struct Options {
    /// `None` keeps the log in memory, and saves nothing.
    pub data_dir: Option<PathBuf>,
    /// A checkpoint starts once the log has grown by this much since the last one.
    pub checkpoint_log_bytes: u64,
}

/// A cluster of one. It has its own threads, so it can be called from any async runtime.
///
/// Dropping it stops it with no checkpoint, and blocks until its threads have ended.
pub struct Node<E: Engine> {
    /// Bounded by `in_flight`, but for [`Node::submit_now`].
    submissions: mpsc::UnboundedSender<Queued<E::Outcome>>,
    in_flight: Budget,
    checkpoints: mpsc::Sender<checkpoint::Request>,
    backlog: Backlog,
    stop: Stop,
    log_failure: Stop,
    /// Closed once the threads have ended and the directory is unlocked.
    running: watch::Receiver<()>,
    _thread: Worker,
}

impl<E: Engine> Node<E> {
    /// Returns once the engine has applied every message that was ever acknowledged. `open` makes
    /// the engine, from the last checkpoint if there is one.
    ///
    /// If a file is damaged, the error names it and nothing has been modified.
    pub async fn start(
        mut options: Options,
        open: impl FnOnce(Option<Saved<'_>>) -> io::Result<E> + Send + 'static,
    ) -> io::Result<Self> {
        if options.data_dir.is_none() {
            options.checkpoint_log_bytes =
                options.checkpoint_log_bytes.min(IN_MEMORY_CHECKPOINT_BYTES);
        }
        let (stop, backlog) = (Stop::default(), Backlog::new(options.checkpoint_log_bytes));
        let (submissions, submitted) = mpsc::unbounded_channel();
        let (checkpoints, requested) = mpsc::channel(MAX_CHECKPOINT_REQUESTS);
        let log_failure = Stop::default();
        let sequencer = Sequencer {
            submissions: submitted,
            checkpoints: requested,
            backlog: backlog.clone(),
            stop: stop.clone(),
            log_failure: log_failure.clone(),
        };
        let (ready, recovered) = oneshot::channel();
        let (alive, running) = watch::channel(());
        let thread =
            stop.spawn(Builder::new().name("raft".into()).stack_size(STACK_BYTES), || {
                let _alive = alive;
                sequencer.run(options, open, ready)
            })?;
        let in_flight = Budget::new();
        let node = Self {
            submissions,
            in_flight,
            checkpoints,
            backlog,
            stop,
            log_failure,
            running,
            _thread: thread,
        };
        match recovered.await {
            Ok(()) => Ok(node),
            Err(_) => Err(io::Error::other(node.stopped().await)),
        }
    }

    /// Orders a message, and returns its outcome once it is durable and applied. It first waits
    /// while too much is in flight or the log is full.
    ///
    /// If the future is dropped, the message is either never ordered, or ordered before any that is
    /// submitted later.
    pub async fn submit(&self, message: Bytes) -> Result<E::Outcome, Error> {
        check_size(&message)?;
        let room = async {
            let room = self.in_flight.reserve(Budget::cost(&message)).await;
            if room.is_some() && self.backlog.is_full() {
                self.backlog.settled().await;
            }
            room.ok_or(Error::Stopped)
        };
        let room = tokio::select! {
            biased;
            room = room => room?,
            error = self.halted() => return Err(error),
        };
        self.enqueue(message, Priority::Ordinary, Some(room)).await
    }

    /// As [`submit`](Self::submit), but the message is queued before this returns, past all
    /// back-pressure. The caller bounds the number of such messages. The future may be dropped
    /// unpolled, and holds up nobody if it is not polled.
    pub fn submit_now(
        &self,
        message: Bytes,
        priority: Priority,
    ) -> impl Future<Output = Result<E::Outcome, Error>> + use<E> {
        let queued = check_size(&message).map(|()| self.enqueue(message, priority, None));
        async { queued?.await }
    }

    fn enqueue(
        &self,
        message: Bytes,
        priority: Priority,
        room: Option<OwnedSemaphorePermit>,
    ) -> impl Future<Output = Result<E::Outcome, Error>> + use<E> {
        let (outcome, receipt) = oneshot::channel();
        let waiter = Waiter { outcome, _room: room };
        let queue = || {
            if let Some(cause) = self.log_failure.given() {
                return Err(Error::LogFailed { cause });
            }
            if priority == Priority::Ordinary {
                self.backlog.check()?;
            }
            Ok(self.submissions.send(Queued { message, priority, waiter }).is_ok())
        };
        let (is_queued, halted) = (queue(), self.halt());
        async move {
            if !is_queued? {
                return Err(halted.await.0);
            }
            tokio::select! {
                biased;
                Ok(outcome) = receipt => outcome,
                (_, cause) = halted => Err(Error::OutcomeUnknown { cause }),
            }
        }
    }

    /// Returns once a checkpoint covers every message acknowledged so far.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        let (request, answer) = oneshot::channel();
        let answer = async {
            self.checkpoints.send(request).await.ok()?;
            answer.await.ok()
        };
        tokio::select! {
            biased;
            Some(result) = answer => result,
            error = self.halted() => Err(error),
        }
    }

    /// Finishes the submissions under way, refuses others, takes a checkpoint and stops.
    pub async fn shutdown(&self) -> Result<(), Error> {
        tokio::select! {
            () = self.in_flight.close() => {}
            _ = self.halted() => {}
        }
        let result = self.checkpoint().await;
        self.stop.signal("the node was shut down");
        self.stopped().await;
        result
    }

    /// Resolves once the node orders nothing more, with the error that a submission then gets. If
    /// that is [`Error::LogFailed`], the engine lives on until the node is stopped.
    pub async fn halted(&self) -> Error {
        self.halt().await.0
    }

    /// As [`Self::halted`], with the cause.
    fn halt(&self) -> impl Future<Output = (Error, String)> + use<E> {
        let (log_failure, stopped) = (self.log_failure.clone(), self.stopped());
        async move {
            tokio::select! {
                biased;
                cause = log_failure.cause() => (Error::LogFailed { cause: cause.clone() }, cause),
                cause = stopped => (Error::Stopped, cause),
            }
        }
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
