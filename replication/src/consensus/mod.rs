//! The routers' atomic broadcast, which is Raft, by openraft.
//!
//! The leader [proposes](Consensus::propose) submissions, and every router is handed the same
//! [`Committed`] entries in the same order, each once a majority has synced it. The leader of a term
//! is unique, and a term's first entry is a blank one: a leader that has been handed it has been
//! handed all of earlier terms.
//!
//! Raft knows nothing of what the entries mean. Its snapshot is whatever state the router gives to
//! [`Consensus::compact`], at a position of the router's choice, which is as far as the engines'
//! checkpoints allow the log to be dropped. A router that is behind the start of the leader's log is
//! sent that state.
//!
//! Every node runs a `Consensus`, and that of a node which is no router is idle until a leader adds
//! it. A lone node is the only voter, and its log is the write-ahead log.
//!
//! This module leaves out finding the leader and sending again what a fallen leader has lost, which
//! are E-Cast's, and reading by lease: no guarantee here rests on a clock.

mod leading;
mod machine;
mod network;
mod routers;
mod runtime;
#[cfg(test)]
mod tests;
pub(crate) mod types;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::raft::linearizable_read::LinearizerOption;
use openraft::rt::WatchReceiver;
use openraft::{Raft as OpenRaft, ReadPolicy};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::leading::Proposal;
use self::machine::Machine;
pub(crate) use self::machine::{Committed, Entry, Payload};
use self::network::Network;
pub(crate) use self::network::Peers;
pub(crate) use self::types::Progress;
use self::types::{Raft, Snapshot};
use crate::ecast::Submission;
use crate::log::Log;
use crate::stop::Stop;
use crate::store::{Store, UnopenedLog};
use crate::{NodeId, Position};

/// How many pieces of the log, each of a few megabytes at most, wait for the router.
const MAX_WAITING_PIECES: usize = 4;
/// How long a leader waits for a majority to confirm it, or for its successor to take over.
const PEER_TIMEOUT: Duration = Duration::from_secs(1);
/// A leader puts off purging entries that are on their way to a follower. Nobody need wait for that.
const PURGE_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Setup {
    pub id: NodeId,
    /// `None` if the node has no cluster address.
    pub peers: Option<Arc<dyn Peers>>,
    /// Whether to begin an empty log with this node as the only router.
    pub is_founder: bool,
    /// Decides the election timeouts.
    pub seed: u64,
    /// Is signalled if the log can no longer be written or read.
    pub log_failure: Stop,
}

/// Dropping the last clone stops it without waiting.
#[derive(Clone)]
pub(crate) struct Consensus(Arc<Inner>);

struct Inner {
    raft: Raft,
    machine: Machine,
    log: Log,
    store: Store,
    /// Bounded by the senders' limits on what they have in flight.
    proposals: mpsc::UnboundedSender<Proposal>,
    leading: watch::Receiver<Option<u64>>,
    _tasks: JoinSet<()>,
}

impl Consensus {
    /// Also returns what is committed, from the saved snapshot on, and the term in which this node
    /// leads, while it does. Not reading the former holds up nothing else.
    pub async fn start(
        store: Store,
        log: UnopenedLog,
        setup: Setup,
    ) -> io::Result<(Self, mpsc::Receiver<Committed>, watch::Receiver<Option<u64>>)> {
        let Setup { id: NodeId(id), peers, is_founder, seed, log_failure } = setup;
        let (log, snapshot) = log.open(&log_failure)?;
        let machine = Machine::new(store.clone(), log.clone(), snapshot);
        let (config, network) =
            (Arc::new(types::config()?), Network { peers, store: store.clone() });
        let raft = OpenRaft::new(id, config, network, log.clone(), machine.clone());
        let raft = runtime::seeded(seed, raft).await.map_err(io::Error::other)?;

        if raft.is_initialized().await.map_err(io::Error::other)? {
            if raft.voter_ids().eq([id]) {
                raft.trigger().elect(false).await.map_err(io::Error::other)?;
            }
        } else if is_founder {
            raft.initialize(BTreeSet::from([id])).await.map_err(io::Error::other)?;
        }

        let (hand_on, committed) = mpsc::channel(MAX_WAITING_PIECES);
        let (proposals, proposed) = mpsc::unbounded_channel();
        let (led, leading) = watch::channel(None);
        let mut tasks = JoinSet::new();
        tasks.spawn(leading::supervise(raft.clone(), led));
        tasks.spawn(leading::order(raft.clone(), proposed, leading.clone()));
        let handing_on = machine.clone().hand_on(hand_on);
        tasks.spawn(
            async move { handing_on.await.unwrap_or_else(|error| log_failure.signal(error)) },
        );
        let inner =
            Inner { raft, machine, log, store, proposals, leading: leading.clone(), _tasks: tasks };
        Ok((Self(Arc::new(inner)), committed, leading))
    }

    pub fn log(&self) -> &Log {
        &self.0.log
    }

    /// Appends submissions after all that were proposed before. They are lost only if this node does
    /// not lead, or stops leading before they are committed.
    pub fn propose(&self, submissions: Vec<Submission>) {
        if let Some(term) = *self.0.leading.borrow()
            && !submissions.is_empty()
        {
            // Once Raft has stopped, this node does not lead.
            let _ = self.0.proposals.send((term, submissions));
        }
    }

    /// A position at or past every entry that was committed anywhere before the call, by a round of
    /// heartbeats. `None` if this node does not lead, or no majority says so in time.
    pub async fn confirm(&self) -> Option<Position> {
        let option = LinearizerOption::from(ReadPolicy::ReadIndex).with_wait_timeout(PEER_TIMEOUT);
        let (position, _applied) = self.0.raft.get_read_log_id(option).await.ok()?;
        Some(position.index())
    }

    /// Makes these nodes the routers. If this node is not among them, it then stops leading. After
    /// an error the routers are the old ones, the new ones or both, and a second call goes on.
    pub async fn set_routers(&self, routers: BTreeSet<NodeId>) -> io::Result<()> {
        routers::set(&self.0.raft, routers.into_iter().map(|id| id.0).collect()).await
    }

    /// Has another router take over at once. If that one does not, there is an election.
    pub async fn hand_over(&self, NodeId(to): NodeId) {
        let raft = &self.0.raft;
        if to == *raft.node_id() || raft.voter_ids().all(|id| id != to) {
            return;
        }
        if raft.trigger().transfer_leader(to).await.is_ok() {
            let mut server = raft.server_metrics();
            let _ = timeout(PEER_TIMEOUT, server.wait_until(|now| !now.state.is_leader())).await;
        }
    }

    /// Saves the router's state as of `progress`, and drops the log up to there. A progress that is
    /// no newer than the last changes nothing, and neither does an error.
    pub async fn compact(&self, progress: Progress, state: Bytes) -> io::Result<()> {
        let (raft, last) = (&self.0.raft, progress.last());
        if raft.metrics().borrow_watched().snapshot >= last {
            return Ok(());
        }
        self.0.machine.save(Snapshot { progress, state }).await?;
        raft.trigger().snapshot().await.map_err(io::Error::other)?;
        let mut metrics = raft.data_metrics();
        let _ = timeout(PURGE_TIMEOUT, metrics.wait_until(|now| now.purged >= last)).await;
        Ok(())
    }

    /// Answers what another node has sent through its [`Peers`].
    pub async fn answer(&self, request: Bytes) -> Bytes {
        network::answer(&self.0.raft, &self.0.store, request).await
    }

    /// Resolves once Raft has ended, which it does only on a fatal error.
    pub async fn failure(&self) -> io::Error {
        let mut server = self.0.raft.server_metrics();
        while server.changed().await.is_ok() {}
        let state = self.0.raft.metrics().borrow_watched().running_state.clone();
        state.map_or_else(io::Error::other, |()| io::Error::other("Raft has stopped"))
    }
}
