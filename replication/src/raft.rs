//! Openraft's types, settings and network, for a cluster of one.

use std::{fmt, io};

use bytes::Bytes;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2, SnapshotPolicy, type_config::alias};
use serde::{Deserialize, Serialize};

openraft::declare_raft_types!(pub(crate) Types: D = Submission, R = ());

pub(crate) type Entry = alias::EntryOf<Types>;
pub(crate) type LogId = alias::LogIdOf<Types>;
pub(crate) type Vote = alias::VoteOf<Types>;
/// The last entry that some state covers, and the membership at that entry.
pub(crate) type Progress = alias::SnapshotMetaOf<Types>;
/// Raft's snapshot has nothing but its [`Progress`].
pub(crate) type Snapshot = alias::SnapshotOf<Types, ()>;

/// The id of the node that founds a cluster.
pub(crate) const FOUNDER: u64 = 1;

/// A message, with what its sender needs to recognise it on delivery.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Submission {
    pub ticket: Ticket,
    pub message: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    /// Names one run of one node: the position at which it finished recovering.
    pub sender: u64,
    pub sequence: u64,
}

impl fmt::Display for Submission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.ticket.sender, self.ticket.sequence)
    }
}

pub(crate) fn config() -> io::Result<openraft::Config> {
    let config = openraft::Config {
        cluster_name: "crescando".into(),
        // A lone voter needs no heartbeats and no timeouts, so an idle node never wakes.
        enable_tick: false,
        // Each start is an election, whose first entry commits all that the log holds.
        enable_leader_restore: Some(false),
        // Only a checkpoint of the engine can tell that entries are no longer needed.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Default::default()
    };
    config.validate().map_err(io::Error::other)
}

/// The network of a cluster of one, in which no peer can be reached.
pub(crate) struct NoPeers;

fn unreachable() -> Unreachable<Types> {
    Unreachable::new(&io::Error::other("this node has no cluster address"))
}

impl RaftNetworkFactory<Types> for NoPeers {
    type Network = Self;

    async fn new_client(&mut self, _: u64, _: &BasicNode) -> Self {
        Self
    }
}

impl RaftNetworkV2<Types> for NoPeers {
    type SnapshotData = ();

    async fn append_entries(
        &mut self,
        _: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Err(unreachable().into())
    }

    async fn vote(
        &mut self,
        _: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Err(unreachable().into())
    }

    async fn full_snapshot(
        &mut self,
        _: Vote,
        _: Snapshot,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        Err(unreachable().into())
    }
}
