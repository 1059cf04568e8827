//! Raft's state machine, which only passes committed messages on.
//!
//! To Raft an entry is applied once it is queued for the engine. So Raft never waits for a scan, and
//! its snapshot holds no table data: just a position and the membership.

use std::collections::VecDeque;
use std::sync::Arc;
use std::{io, mem};

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::StoredMembershipOf;
use openraft::{EntryPayload, RaftSnapshotBuilder, StoredMembership};
use parking_lot::Mutex;

use crate::Engine;
use crate::delivery::{Budget, Committed, Delivery, Waiter};
use crate::log::Log;
use crate::raft::{LogId, Progress, Snapshot, Submission, Ticket, Types};

/// A long run of entries, as in recovery, is queued in pieces of this cost.
const PIECE_BYTES: usize = Budget::BYTES / 4;

/// This node's submissions that are not yet delivered, in the order in which they were made.
pub(crate) type Pending<O> = Arc<Mutex<VecDeque<(Ticket, Waiter<O>)>>>;

pub(crate) struct Router<E: Engine> {
    progress: Progress,
    snapshot: Arc<Mutex<Option<Progress>>>,
    log: Log,
    delivery: Delivery<E>,
    pending: Pending<E::Outcome>,
}

impl<E: Engine> Router<E> {
    /// A router that resumes at `progress`, where the engine's checkpoint was cut.
    pub fn new(
        progress: Progress,
        log: Log,
        delivery: Delivery<E>,
        pending: Pending<E::Outcome>,
    ) -> Self {
        let snapshot = progress.last_log_id.is_some().then(|| progress.clone());
        Self { progress, snapshot: Arc::new(Mutex::new(snapshot)), log, delivery, pending }
    }

    async fn deliver(&self, piece: Vec<Committed<E::Outcome>>, cost: usize) -> io::Result<()> {
        if let Some(last) = self.progress.last_log_id {
            self.log.release(last.index);
        }
        self.delivery.deliver(piece, cost, self.progress.clone()).await
    }
}

impl<E: Engine> RaftStateMachine<Types> for Router<E> {
    type SnapshotData = ();
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok((self.progress.last_log_id, self.progress.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (mut piece, mut cost) = (Vec::new(), 0);
        while let Some((entry, responder)) = entries.try_next().await? {
            self.progress.last_log_id = Some(entry.log_id);
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Membership(membership) => {
                    self.progress.last_membership =
                        StoredMembership::new(Some(entry.log_id), membership);
                }
                EntryPayload::Normal(Submission { ticket, message }) => {
                    let own = self.pending.lock().pop_front_if(|(next, _)| *next == ticket);
                    let waiter = own.map(|(_, waiter)| waiter);
                    cost += Budget::cost(&message);
                    piece.push(Committed { position: entry.log_id.index, message, waiter });
                }
            }
            if let Some(responder) = responder {
                responder.send(());
            }
            if cost >= PIECE_BYTES {
                self.deliver(mem::take(&mut piece), mem::take(&mut cost)).await?;
            }
        }
        self.deliver(piece, cost).await
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder { progress: self.progress.clone(), current: self.snapshot.clone() }
    }

    async fn install_snapshot(&mut self, progress: &Progress, (): ()) -> io::Result<()> {
        self.progress = progress.clone();
        *self.snapshot.lock() = Some(progress.clone());
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.snapshot.lock().clone().map(|meta| Snapshot { meta, snapshot: () }))
    }
}

/// Raft's snapshot need not be durable: the log is purged only up to a checkpoint, which is.
pub(crate) struct SnapshotBuilder {
    progress: Progress,
    current: Arc<Mutex<Option<Progress>>>,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = ();

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        *self.current.lock() = Some(self.progress.clone());
        Ok(Snapshot { meta: self.progress.clone(), snapshot: () })
    }
}
