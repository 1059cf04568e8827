//! The apply thread, and the queue that feeds it committed messages.
//!
//! The thread takes all that is queued as one batch. The queue is bounded by a [`Budget`], which
//! also bounds a batch and the memory that recovery needs.

use std::io;
use std::sync::Arc;
use std::thread::Builder;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use crate::checkpoint::{Backlog, Volume};
use crate::raft::Progress;
use crate::stop::{Stop, Worker};
use crate::{Engine, Error, Position};

/// An engine may decode and evaluate deeply nested messages by recursion. Pages that it does not
/// touch cost nothing.
const STACK_BYTES: usize = 256 << 20;

/// Bounds a queue of messages in both bytes and number.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Semaphore>);

impl Budget {
    /// The most that a queue holds, unless it holds one larger message alone.
    pub const BYTES: usize = 32 << 20;
    /// What even an empty message counts as, so a queue holds at most 8,192.
    const MIN_MESSAGE_BYTES: usize = 4 << 10;

    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(Self::BYTES)))
    }

    pub fn cost(message: &[u8]) -> usize {
        message.len().max(Self::MIN_MESSAGE_BYTES)
    }

    /// Waits for room, first come first served. Returns `None` once closed.
    pub async fn reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.0.clone().acquire_many_owned(bytes.min(Self::BYTES) as u32).await.ok()
    }

    /// Waits for the queue to empty, and admits no more.
    pub async fn close(&self) {
        let _all = self.reserve(Self::BYTES).await;
        self.0.close();
    }
}

/// A submitter that waits for its message's outcome.
pub(crate) struct Waiter<O> {
    pub outcome: oneshot::Sender<Result<O, Error>>,
    /// Its room among the submissions in flight.
    pub _room: Option<OwnedSemaphorePermit>,
}

pub(crate) struct Committed<O> {
    pub position: Position,
    pub message: Bytes,
    pub waiter: Option<Waiter<O>>,
}

/// An engine's state, with how far into the log it reaches.
pub(crate) struct Captured<C> {
    pub cut: C,
    pub progress: Progress,
    pub volume: Volume,
}

enum Job<E: Engine> {
    Apply(Vec<Committed<E::Outcome>>, Progress, Option<OwnedSemaphorePermit>),
    Cut(oneshot::Sender<Captured<E::Cut>>),
    Drain(oneshot::Sender<()>),
}

/// The queue to the apply thread, which ends once every clone is dropped.
pub(crate) struct Delivery<E: Engine> {
    jobs: mpsc::UnboundedSender<Job<E>>,
    budget: Budget,
}

impl<E: Engine> Clone for Delivery<E> {
    fn clone(&self) -> Self {
        Self { jobs: self.jobs.clone(), budget: self.budget.clone() }
    }
}

impl<E: Engine> Delivery<E> {
    /// Starts the thread for an engine whose state is that at `progress`.
    pub fn start(
        engine: E,
        progress: Progress,
        backlog: Backlog,
        stop: &Stop,
    ) -> io::Result<(Self, Worker)> {
        let (jobs, queue) = mpsc::unbounded_channel();
        let thread = Builder::new().name("apply".into()).stack_size(STACK_BYTES);
        let worker = stop.spawn(thread, move || work(engine, progress, backlog, queue))?;
        Ok((Self { jobs, budget: Budget::new() }, worker))
    }

    /// Queues the messages among the entries up to `progress`, whose costs add up to `cost`.
    pub async fn deliver(
        &self,
        messages: Vec<Committed<E::Outcome>>,
        cost: usize,
        progress: Progress,
    ) -> io::Result<()> {
        let room = self.budget.reserve(cost).await;
        self.jobs.send(Job::Apply(messages, progress, room)).map_err(engine_gone)
    }

    /// Captures the engine once it has applied all that is queued.
    pub async fn cut(&self) -> io::Result<Captured<E::Cut>> {
        self.ask(Job::Cut).await
    }

    /// Waits until the engine has applied all that is queued.
    pub async fn drain(&self) -> io::Result<()> {
        self.ask(Job::Drain).await
    }

    async fn ask<T>(&self, job: fn(oneshot::Sender<T>) -> Job<E>) -> io::Result<T> {
        let (reply, answer) = oneshot::channel();
        self.jobs.send(job(reply)).map_err(engine_gone)?;
        answer.await.map_err(engine_gone)
    }
}

fn engine_gone<E>(_: E) -> io::Error {
    io::Error::other("the engine has stopped")
}

fn work<E: Engine>(
    mut engine: E,
    mut progress: Progress,
    backlog: Backlog,
    mut queue: mpsc::UnboundedReceiver<Job<E>>,
) -> io::Result<()> {
    let mut volume = Volume::default();
    while let Some(first) = queue.blocking_recv() {
        let (mut batch, mut waiters, mut rooms) = (Vec::new(), Vec::new(), Vec::new());
        let mut next = Some(first);
        while let Some(Job::Apply(messages, reached, room)) =
            next.take_if(|job| matches!(job, Job::Apply(..)))
        {
            for Committed { position, message, waiter } in messages {
                volume.add(&message);
                batch.push((position, message));
                waiters.push(waiter);
            }
            rooms.push(room);
            progress = reached;
            next = queue.try_recv().ok();
        }
        if !batch.is_empty() {
            let outcomes = engine.apply(batch)?;
            assert_eq!(outcomes.len(), waiters.len(), "every message has an outcome");
            backlog.applied(volume);
            for (outcome, waiter) in outcomes.into_iter().zip(waiters) {
                // A submitter may have given up waiting.
                let _ = waiter.map(|waiter| waiter.outcome.send(Ok(outcome)));
            }
        }
        match next {
            Some(Job::Cut(reply)) => {
                let _ =
                    reply.send(Captured { cut: engine.cut(), progress: progress.clone(), volume });
            }
            Some(Job::Drain(reply)) => drop(reply.send(())),
            Some(Job::Apply(..)) | None => {}
        }
    }
    Ok(())
}
