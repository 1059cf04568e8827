//! Openraft's types and settings.

use std::io;

use bytes::Bytes;
use openraft::type_config::alias;
use openraft::{EmptyNode, SnapshotPolicy};
use serde::{Deserialize, Serialize};

use super::runtime::Runtime;
use crate::Position;
use crate::ecast::Submission;

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Submission,
        R = (),
        Node = EmptyNode,
        // Openraft's default lets several nodes lead in one term, one after the other.
        LeaderId = openraft::impls::leader_id_std::LeaderId<u64, u64>,
        AsyncRuntime = Runtime,
);

pub(crate) type LogEntry = alias::EntryOf<Types>;
pub(crate) type LogId = alias::LogIdOf<Types>;
pub(crate) type Vote = alias::VoteOf<Types>;
pub(super) type Raft = openraft::Raft<Types, super::machine::Machine>;

/// The last entry that some state covers, and who the routers were at that entry.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress(pub(super) alias::SnapshotMetaOf<Types>);

impl Progress {
    pub fn position(&self) -> Position {
        self.last().map_or(0, |last| last.index)
    }

    pub fn last(&self) -> Option<LogId> {
        self.0.last_log_id
    }
}

/// The routers' state, which stands for the log up to its progress.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub progress: Progress,
    pub state: Bytes,
}

impl Snapshot {
    /// Takes the place of an older snapshot, or of none.
    pub fn supersede(self, current: &mut Option<Self>) {
        if current.as_ref().is_none_or(|current| current.progress.last() < self.progress.last()) {
            *current = Some(self);
        }
    }
}

pub(crate) fn log_id(term: u64, index: Position) -> LogId {
    LogId::new(alias::CommittedLeaderIdOf::<Types>::new(term), index)
}

/// Openraft gives up on a heartbeat's answer after its own interval between heartbeats, which thus
/// bounds the round trip. So that interval is long, and `leading` asks for more heartbeats in between.
const HEARTBEAT_TIMEOUT_MS: u64 = 320;
/// A follower stands for election after a silence of the longest timeout, for which it honours its
/// leader, and then of one that is drawn between the two: 0.9 to 1.1 s in all, which it notices
/// within a fifth of the timeout above. A vote, with its sync, has to come back within the shortest.
const MIN_ELECTION_TIMEOUT_MS: u64 = 350;
const MAX_ELECTION_TIMEOUT_MS: u64 = 550;
/// The log store also limits an append by its bytes.
const MAX_APPEND_ENTRIES: u64 = 8192;

pub(super) fn config() -> io::Result<openraft::Config> {
    let config = openraft::Config {
        cluster_name: "crescando".into(),
        heartbeat_interval: HEARTBEAT_TIMEOUT_MS,
        election_timeout_min: MIN_ELECTION_TIMEOUT_MS,
        election_timeout_max: MAX_ELECTION_TIMEOUT_MS,
        // A node that was cut off must not unseat the leader when it returns.
        enable_pre_vote: Some(true),
        // The clock runs only while there are other routers, so an idle lone node never wakes.
        enable_tick: false,
        // Each start is an election, whose first entry commits all that the log holds.
        enable_leader_restore: Some(false),
        max_payload_entries: MAX_APPEND_ENTRIES,
        backoff: "20ms 40ms ...200ms".into(),
        // Only the engines' checkpoints can tell that entries are no longer needed.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: 0,
        ..Default::default()
    };
    config.validate().map_err(io::Error::other)
}
