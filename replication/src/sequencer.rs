//! The raft thread: it recovers, orders submissions until the node stops, and shuts all down.
//!
//! If the log fails, Raft is shut down and the engine is not, so what was applied can still be read.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use openraft::async_runtime::watch::WatchReceiver;
use openraft::{BasicNode, LogIdOptionExt, Raft};
use tokio::sync::{mpsc, oneshot};

use crate::admission::{Admission, Priority, RESERVE_BYTES};
use crate::checkpoint::{self, Backlog, Checkpointer};
use crate::delivery::{Delivery, Waiter};
use crate::directory::Directory;
use crate::file::{at, damaged};
use crate::log::{Checked, Log};
use crate::raft::{self, FOUNDER, NoPeers, Progress, Submission, Ticket, Types};
use crate::router::{Pending, Router};
use crate::stop::Stop;
use crate::{Engine, Options, Saved};

const MIN_SEGMENT_BYTES: u64 = 16 << 10;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;
const MIN_SPARE_BYTES: u64 = 1 << 20;
/// The most submissions that go to Raft in one call.
const MAX_CALL_SUBMISSIONS: usize = 4096;
/// How often an urgent message that has no room asks for it again.
const HELD_RETRY_DELAY: Duration = Duration::from_millis(200);

/// A message on its way from a `Node` to Raft.
pub(crate) struct Queued<O> {
    pub message: Bytes,
    pub priority: Priority,
    pub waiter: Waiter<O>,
}

/// The raft thread's ends of the channels from its `Node`.
pub(crate) struct Sequencer<E: Engine> {
    pub submissions: mpsc::UnboundedReceiver<Queued<E::Outcome>>,
    pub checkpoints: mpsc::Receiver<checkpoint::Request>,
    pub backlog: Backlog,
    pub stop: Stop,
    pub log_failure: Stop,
}

/// What the data directory held, all checked before any of it was modified.
struct Restored<E> {
    engine: E,
    progress: Progress,
    log: Checked,
}

fn restore<E>(
    directory: &Directory,
    open: impl FnOnce(Option<Saved<'_>>) -> io::Result<E>,
) -> io::Result<Restored<E>> {
    let checkpoint = directory.load_checkpoint()?;
    let log = Checked::read(&directory.log_dir(), directory.id)?;
    let covered = checkpoint.progress.last_log_id.next_index();
    if covered < log.purged.next_index() {
        return Err(damaged(&directory.checkpoint_file(), "it is older than the start of the log"));
    }
    if covered > log.last.next_index() {
        return Err(damaged(&log.last_file(), "the log ends before the checkpoint"));
    }
    // A founder logs its membership before it first votes.
    if log.vote.is_some() && log.last.is_none() {
        return Err(damaged(&log.last_file(), "the log has lost its first entry"));
    }
    let chunk_dir = directory.chunk_dir();
    chunk_dir.read_dir().map_err(at(&chunk_dir))?;
    let saved =
        checkpoint.manifest.as_ref().map(|manifest| Saved { chunk_dir: &chunk_dir, manifest });
    let engine = open(saved).map_err(|error| {
        let file = directory.checkpoint_file();
        io::Error::new(error.kind(), format!("cannot restore {}: {error}", file.display()))
    })?;
    Ok(Restored { engine, progress: checkpoint.progress, log })
}

impl<E: Engine> Sequencer<E> {
    /// Returns once the node's other threads have ended and its directory is unlocked.
    pub fn run(
        self,
        options: Options,
        open: impl FnOnce(Option<Saved<'_>>) -> io::Result<E>,
        ready: oneshot::Sender<()>,
    ) -> io::Result<()> {
        // Variables are dropped last to first: the runtime's tasks, the threads, then the lock.
        let segment_bytes =
            (options.checkpoint_log_bytes / 2).clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES);
        let spare_bytes = (segment_bytes / 2).max(MIN_SPARE_BYTES);
        let open_directory = |path| Directory::open(path, spare_bytes).map(Arc::new);
        let directory = options.data_dir.as_deref().map(open_directory).transpose()?;
        let (engine, progress, log) = match &directory {
            None => (open(None)?, Progress::default(), Log::default()),
            Some(directory) => {
                let Restored { engine, progress, log } = restore(directory, open)?;
                let (bytes, spare) = (segment_bytes + RESERVE_BYTES, directory.spare.clone());
                (engine, progress, Log::open(log, bytes, spare, &self.log_failure)?)
            }
        };
        let (delivery, _apply_thread) =
            Delivery::start(engine, progress.clone(), self.backlog.clone(), &self.stop)?;
        let (_keeps_the_engine, mut ready) = (delivery.clone(), Some(ready));
        let (stop, log_failure) = (self.stop.clone(), self.log_failure.clone());
        let serve = self.serve(progress, log, delivery, directory.clone(), &mut ready);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .thread_name("checkpoint")
            .build()?;
        let result = runtime.block_on(async {
            tokio::select! {
                _ = stop.cause() => Ok(()),
                _ = log_failure.cause() => Ok(()),
                result = serve => result,
            }
        });
        // This joins the log's thread, which by then has given its cause if it failed.
        drop(runtime);
        match log_failure.given() {
            // A thread that failed gives its own, better cause before it is joined.
            None => result,
            Some(cause) if ready.is_some() => Err(io::Error::other(cause)),
            Some(cause) => {
                tracing::error!(
                    "the log has failed, so writes are refused until a restart: {cause}"
                );
                futures::executor::block_on(stop.cause());
                Ok(())
            }
        }
    }

    async fn serve(
        mut self,
        progress: Progress,
        log: Log,
        delivery: Delivery<E>,
        directory: Option<Arc<Directory>>,
        ready: &mut Option<oneshot::Sender<()>>,
    ) -> io::Result<()> {
        let pending = Pending::default();
        let admission = Admission::new(log.clone(), self.backlog.clone());
        let router = Router::new(progress, log.clone(), delivery.clone(), pending.clone());
        let raft = Raft::new(FOUNDER, Arc::new(raft::config()?), NoPeers, log, router).await;
        let raft = raft.map_err(io::Error::other)?;

        let checkpointer =
            Checkpointer { raft: raft.clone(), delivery, directory, backlog: self.backlog };
        let work = async {
            let sender = recover(&raft).await?;
            checkpointer.delivery.drain().await?;
            ready.take().map(|ready| ready.send(()));
            let orders =
                order(&raft, sender, admission, &mut self.submissions, &pending, &self.stop);
            tokio::try_join!(orders, checkpointer.run(self.checkpoints)).map(drop)
        };
        tokio::select! {
            biased;
            error = failure(&raft) => Err(error),
            result = work => result,
        }
    }
}

/// Wins the election, which commits and delivers the whole log. Returns the position reached.
async fn recover<E: Engine>(raft: &Raft<Types, Router<E>>) -> io::Result<u64> {
    if raft.is_initialized().await.map_err(io::Error::other)? {
        raft.trigger().elect(false).await.map_err(io::Error::other)?;
    } else {
        let voters = BTreeMap::from([(FOUNDER, BasicNode::default())]);
        raft.initialize(voters).await.map_err(io::Error::other)?;
    }
    let wait = raft.wait(None);
    wait.metrics(|metrics| metrics.state.is_leader(), "election")
        .await
        .map_err(io::Error::other)?;
    Ok(raft.write_blank().await.map_err(io::Error::other)?.log_id.index)
}

/// Hands submissions to Raft in the order in which they were made, but for those that are refused.
async fn order<E: Engine>(
    raft: &Raft<Types, Router<E>>,
    sender: u64,
    mut admission: Admission,
    submissions: &mut mpsc::UnboundedReceiver<Queued<E::Outcome>>,
    pending: &Pending<E::Outcome>,
    stop: &Stop,
) -> io::Result<()> {
    let (mut queued, mut sequence) = (Vec::new(), 0);
    loop {
        // What is left in `queued` are urgent messages that had no room.
        let is_holding = !queued.is_empty();
        let more = submissions.recv_many(&mut queued, MAX_CALL_SUBMISSIONS);
        let received = match is_holding {
            true => tokio::time::timeout(HELD_RETRY_DELAY, more).await.ok(),
            false => Some(more.await),
        };
        if received == Some(0) {
            return Ok(());
        }
        admission.start_round();
        let (mut call, mut held, mut held_for) =
            (Vec::with_capacity(queued.len()), Vec::new(), None);
        for Queued { message, priority, waiter } in queued.drain(..) {
            // Nothing may overtake a message that is held.
            let verdict = match held_for.clone() {
                Some(refusal) => Err(refusal),
                None => admission.admit(&message, priority).await?,
            };
            match verdict {
                Ok(()) => {
                    sequence += 1;
                    let ticket = Ticket { sender, sequence };
                    pending.lock().push_back((ticket, waiter));
                    call.push(Submission { ticket, message });
                }
                Err(refusal) if priority == Priority::Urgent => {
                    held_for = Some(refusal);
                    held.push(Queued { message, priority, waiter });
                }
                Err(refusal) => drop(waiter.outcome.send(Err(refusal))),
            }
        }
        queued.append(&mut held);
        if call.is_empty() {
            continue;
        }
        let mut results = raft.client_write_many(call).await.map_err(io::Error::other)?;
        let stop = stop.clone();
        // A lone voter never refuses. If it did, the submitter must not wait for ever.
        tokio::spawn(async move {
            while let Ok(Some(result)) = results.try_next().await {
                if let Err(refusal) = result {
                    stop.signal(format!("Raft refused a write: {refusal}"));
                }
            }
        });
    }
}

/// Resolves if Raft's core ends, which it does only on a fatal error.
async fn failure<E: Engine>(raft: &Raft<Types, Router<E>>) -> io::Error {
    let mut server = raft.server_metrics();
    while server.changed().await.is_ok() {}
    let state = raft.metrics().borrow_watched().running_state.clone();
    state.map_or_else(io::Error::other, |()| io::Error::other("Raft has stopped"))
}
