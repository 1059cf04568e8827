//! Raft's state machine, which only notes how far the log is committed, and the task that hands
//! that much of the log on.
//!
//! The two are apart so that a reader who is slow holds up nothing in Raft: the entries wait in the
//! log, which is their queue.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder, StoredMembership};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::types::{LogEntry, LogId, Progress, Snapshot, Types};
use crate::ecast::Submission;
use crate::log::Log;
use crate::store::Store;
use crate::{NodeId, Position};

/// How much of the committed log may wait in memory to be handed on. The rest is read from the files.
const MAX_WAITING_BYTES: u64 = 64 << 20;
/// How much stays in memory after that, for a follower that is a little behind the majority.
const RECENT_BYTES: u64 = 2 << 20;

/// An entry that a majority of the routers has on disk.
#[derive(Debug, PartialEq)]
pub(crate) struct Entry {
    pub position: Position,
    pub term: u64,
    pub payload: Payload,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Payload {
    /// The first entry of a term.
    Blank,
    /// All voters, and whether they are the old ones and the new of a change that is under way.
    Routers(BTreeSet<NodeId>, bool),
    Submission(Submission),
}

/// What a router is to apply next.
pub(crate) enum Committed {
    /// They follow what came before with no gap. The progress is that of the last.
    Entries(Vec<Entry>, Progress),
    /// A state that replaces the router's own. It is durable.
    Snapshot(Progress, Bytes),
}

#[derive(Default)]
struct Shared {
    committed: Mutex<Progress>,
    /// The newest that is durable.
    snapshot: Mutex<Option<Snapshot>>,
    advanced: Notify,
}

#[derive(Clone)]
pub(crate) struct Machine {
    store: Store,
    log: Log,
    shared: Arc<Shared>,
}

fn advance(progress: &mut Progress, entry: &LogEntry) {
    progress.0.last_log_id = Some(entry.log_id);
    if let EntryPayload::Membership(membership) = &entry.payload {
        progress.0.last_membership = StoredMembership::new(Some(entry.log_id), membership.clone());
    }
}

impl Machine {
    pub fn new(store: Store, log: Log, snapshot: Option<Snapshot>) -> Self {
        let committed = snapshot.as_ref().map(|snapshot| snapshot.progress.clone());
        let shared = Shared {
            committed: Mutex::new(committed.unwrap_or_default()),
            snapshot: Mutex::new(snapshot),
            advanced: Notify::new(),
        };
        Self { store, log, shared: Arc::new(shared) }
    }

    /// Makes a snapshot durable, and the one that Raft gets, unless there is a newer one.
    pub async fn save(&self, snapshot: Snapshot) -> io::Result<()> {
        self.store.save_snapshot(snapshot.clone()).await?;
        snapshot.supersede(&mut self.shared.snapshot.lock());
        Ok(())
    }

    fn snapshot_past(&self, progress: &Progress) -> Option<Snapshot> {
        let snapshot = self.shared.snapshot.lock();
        snapshot.as_ref().filter(|snapshot| snapshot.progress.last() > progress.last()).cloned()
    }

    /// Sends all that is committed, until the receiver is dropped or the log cannot be read.
    pub async fn hand_on(self, to: mpsc::Sender<Committed>) -> io::Result<()> {
        let mut progress = Progress::default();
        while let Ok(room) = to.reserve().await {
            room.send(self.next(&mut progress).await?);
        }
        Ok(())
    }

    async fn next(&self, progress: &mut Progress) -> io::Result<Committed> {
        loop {
            if let Some(snapshot) = self.snapshot_past(progress) {
                *progress = snapshot.progress.clone();
                return Ok(Committed::Snapshot(snapshot.progress, snapshot.state));
            }
            let committed = self.shared.committed.lock().last();
            let positions = progress.last().next_index()..committed.next_index();
            if positions.is_empty() {
                self.shared.advanced.notified().await;
                continue;
            }
            let entries = match self.log.read(positions).await {
                Ok(entries) => entries,
                // The leader's snapshot has taken their place during the read.
                Err(_) if self.snapshot_past(progress).is_some() => continue,
                Err(error) => return Err(error),
            };
            entries.iter().for_each(|entry| advance(progress, entry));
            let is_alone = progress.0.last_membership.nodes().count() == 1;
            self.log.release(progress.position(), if is_alone { 0 } else { RECENT_BYTES });
            let entries = entries.into_iter().map(Entry::from).collect();
            return Ok(Committed::Entries(entries, progress.clone()));
        }
    }
}

impl From<LogEntry> for Entry {
    fn from(LogEntry { log_id, payload }: LogEntry) -> Self {
        let payload = match payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(submission) => Payload::Submission(submission),
            EntryPayload::Membership(all) => {
                let is_joint = all.get_joint_config().len() > 1;
                Payload::Routers(all.voter_ids().map(NodeId).collect(), is_joint)
            }
        };
        Self { position: log_id.index, term: log_id.leader_id.term, payload }
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Bytes;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let committed = self.shared.committed.lock();
        Ok((committed.last(), committed.0.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let before = self.shared.committed.lock().last();
        if let Some(before) = before {
            self.log.release(before.index, MAX_WAITING_BYTES);
        }
        while let Some((entry, responder)) = entries.try_next().await? {
            advance(&mut self.shared.committed.lock(), &entry);
            if let Some(responder) = responder {
                responder.send(());
            }
        }
        self.shared.advanced.notify_one();
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        state: Bytes,
    ) -> io::Result<()> {
        let progress = Progress(meta.clone());
        self.save(Snapshot { progress: progress.clone(), state }).await?;
        *self.shared.committed.lock() = progress;
        self.shared.advanced.notify_one();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Bytes>>> {
        let snapshot = self.shared.snapshot.lock().clone();
        Ok(snapshot.map(|own| SnapshotOf::<Types, _> { meta: own.progress.0, snapshot: own.state }))
    }
}

/// Raft is asked to build a snapshot only to make it take up the one that has been saved.
impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Bytes>> {
        let snapshot = self.get_current_snapshot().await?;
        snapshot.ok_or_else(|| io::Error::other("no snapshot has been saved"))
    }
}
