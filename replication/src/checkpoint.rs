//! Checkpoints, and the back-pressure that keeps the log bounded.
//!
//! The *backlog* is what a restart would replay. When it reaches its threshold, the engine is cut
//! between two batches and the cut is written in the background, in an order that is safe to
//! interrupt anywhere: new chunks, then the checkpoint file (atomically), and only then the removal
//! of old chunks and of the log that is covered.
//!
//! If writes outrun checkpoints, they wait once the backlog is [`FULL_FACTOR`] times the threshold.
//! A checkpoint that fails removes its own files and no others. It is tried again, and a full log
//! refuses writes. A disk that is short of space starts one early, since it frees the log.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::Raft;
use tokio::sync::{mpsc, oneshot, watch};

use crate::delivery::{Captured, Delivery};
use crate::directory::{Checkpoint, Directory};
use crate::raft::{LogId, Progress, Types};
use crate::router::Router;
use crate::space::Borrower;
use crate::{Cut, Engine, Error, space};

/// A small message can take a whole scan to replay, so their number starts a checkpoint too.
const CHECKPOINT_MESSAGES: u64 = 50_000;
const FULL_FACTOR: u64 = 4;
/// The pause after a failure, on top of as long as the attempt took.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// An amount of messages, counted from the checkpoint at which the node started.
#[derive(Clone, Copy, Default)]
pub(crate) struct Volume {
    bytes: u64,
    messages: u64,
}

impl Volume {
    /// About what the log adds to a message: its record's header, its ids and a seal.
    const OVERHEAD_BYTES: u64 = 40;

    pub fn add(&mut self, message: &[u8]) {
        self.bytes += message.len() as u64 + Self::OVERHEAD_BYTES;
        self.messages += 1;
    }
}

#[derive(Default)]
struct Level {
    threshold_bytes: u64,
    applied: Volume,
    covered: Volume,
    /// Why the last checkpoint failed, if it did.
    failure: Option<String>,
    /// Whether the next checkpoint is not to wait for the threshold.
    is_hastened: bool,
}

impl Level {
    /// The backlog as a whole multiple of the threshold.
    fn multiple(&self) -> u64 {
        let bytes = (self.applied.bytes - self.covered.bytes) / self.threshold_bytes.max(1);
        bytes.max((self.applied.messages - self.covered.messages) / CHECKPOINT_MESSAGES)
    }

    fn is_due(&self) -> bool {
        self.multiple() > 0 || self.is_hastened && self.applied.messages > self.covered.messages
    }
}

#[derive(Clone)]
pub(crate) struct Backlog(watch::Sender<Level>);

impl Backlog {
    pub fn new(threshold_bytes: u64) -> Self {
        Self(watch::Sender::new(Level { threshold_bytes, ..Level::default() }))
    }

    pub fn applied(&self, volume: Volume) {
        self.0.send_if_modified(|level| {
            let before = (level.multiple(), level.is_due());
            level.applied = volume;
            (level.multiple(), level.is_due()) != before
        });
    }

    /// Asks for a checkpoint as soon as there is anything for it to cover.
    pub fn hasten(&self) {
        self.0.send_if_modified(|level| !std::mem::replace(&mut level.is_hastened, true));
    }

    pub fn is_full(&self) -> bool {
        self.0.borrow().multiple() >= FULL_FACTOR
    }

    /// Waits until the log has room, or none is to be expected.
    pub async fn settled(&self) {
        let is_settled = |level: &Level| level.multiple() < FULL_FACTOR || level.failure.is_some();
        drop(self.0.subscribe().wait_for(is_settled).await);
    }

    /// Fails if the log is full and checkpoints are failing.
    pub fn check(&self) -> Result<(), Error> {
        let level = self.0.borrow();
        match &level.failure {
            Some(cause) if level.multiple() >= FULL_FACTOR => {
                Err(Error::LogFull { cause: cause.clone() })
            }
            _ => Ok(()),
        }
    }
}

/// Asks for a checkpoint.
pub(crate) type Request = oneshot::Sender<Result<(), Error>>;

pub(crate) struct Checkpointer<E: Engine> {
    pub raft: Raft<Types, Router<E>>,
    pub delivery: Delivery<E>,
    pub directory: Option<Arc<Directory>>,
    pub backlog: Backlog,
}

impl<E: Engine> Checkpointer<E> {
    /// Takes one checkpoint at a time. An error is one that stops the node.
    pub async fn run(self, mut requests: mpsc::Receiver<Request>) -> io::Result<()> {
        let mut levels = self.backlog.0.subscribe();
        let (mut pause, mut last_tried) = (None, None);
        loop {
            let due = async {
                if let Some(pause) = pause {
                    tokio::time::sleep(pause).await;
                }
                drop(levels.wait_for(Level::is_due).await);
            };
            let mut waiting = Vec::new();
            tokio::select! {
                Some(request) = requests.recv() => waiting.push(request),
                () = due => {}
            }
            waiting.extend(std::iter::from_fn(|| requests.try_recv().ok()));
            let start = Instant::now();
            let result = self.checkpoint(&mut last_tried).await?;
            pause = result.is_err().then(|| RETRY_DELAY + start.elapsed());
            for request in waiting {
                let _ = request.send(result.clone());
            }
        }
    }

    async fn checkpoint(&self, last_tried: &mut Option<LogId>) -> io::Result<Result<(), Error>> {
        let Captured { cut, progress, volume } = self.delivery.cut().await?;
        let (last, directory) = (progress.last_log_id, self.directory.clone());
        // Space that is lent may be lost to another process, so not again for what has just failed.
        let may_borrow = std::mem::replace(last_tried, last) != last;
        let task = move || {
            directory.map_or(Ok(()), |directory| save(&directory, cut, progress, may_borrow))
        };
        if let Err(error) = tokio::task::spawn_blocking(task).await? {
            let (cause, lacks_space) = (error.to_string(), space::is_lacking(&error));
            if self.backlog.0.borrow().failure.is_none() {
                tracing::error!("could not write a checkpoint, and will keep trying: {cause}");
            }
            self.backlog.0.send_modify(|level| level.failure = Some(cause.clone()));
            return Ok(Err(Error::CheckpointFailed { cause, lacks_space }));
        }
        self.purge(last.expect("a node that has started has entries")).await?;
        self.backlog.0.send_modify(|level| {
            (level.covered, level.failure, level.is_hastened) = (volume, None, false)
        });
        Ok(Ok(()))
    }

    /// Raft purges only what its own snapshot covers, so that is brought up to date first.
    async fn purge(&self, last: LogId) -> io::Result<()> {
        let (raft, target) = (&self.raft, Some(last));
        let mut snapshot = raft.watch_snapshot_progress();
        // Raft ignores a trigger while it builds a snapshot, so none may be left running.
        if snapshot.get() < target {
            raft.watch_apply_progress().wait_until_ge(&target).await.map_err(io::Error::other)?;
            raft.trigger().snapshot().await.map_err(io::Error::other)?;
            snapshot.wait_until_ge(&target).await.map_err(io::Error::other)?;
        }
        raft.trigger().purge_log(last.index).await.map_err(io::Error::other)?;
        let wait = raft.wait(None);
        let purged = wait.metrics(|metrics| metrics.purged >= target, "purge").await;
        purged.map(drop).map_err(io::Error::other)
    }
}

fn save(
    directory: &Directory,
    cut: impl Cut,
    progress: Progress,
    may_borrow: bool,
) -> io::Result<()> {
    let chunk_dir = directory.chunk_dir();
    let stage = |manifest: Vec<u8>| {
        let (progress, manifest) = (progress.clone(), Some(manifest.into()));
        directory.stage_checkpoint(&Checkpoint { progress, manifest })
    };
    // After a success, the purge that follows fills the spare file again.
    let staged = match may_borrow {
        true => directory.spare.lend(Borrower::Checkpoint, |_| cut.write(&chunk_dir, stage)),
        false => cut.write(&chunk_dir, stage),
    };
    staged.inspect_err(|_| drop(directory.spare.fill()))?;
    directory.install_checkpoint()?;
    if let Err(error) = cut.remove_unused(&chunk_dir) {
        // The checkpoint stands, and the next one tries again.
        tracing::warn!("could not remove unused chunks: {error}");
    }
    Ok(())
}
