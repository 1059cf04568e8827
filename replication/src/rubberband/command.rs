//! The messages that change a view. They are in the log, so their encoding is a file format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Reconfiguration;
use crate::name::Run;
use crate::{Address, NodeId, Position};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    /// Gives a node a new incarnation, and makes it a member if it is none.
    Start(Start),
    /// Ends a node's incarnation.
    Suspect(NodeId),
    /// Lets the log go on without a suspected node, whose copies then no longer count.
    Lapse(NodeId),
    /// Puts a standby in the place of a node that has stayed silent.
    Supersede { old: NodeId, new: NodeId },
    /// With the quantiles of the ordered half of the ring, if they could be had.
    Reconfigure(Reconfiguration, Option<Vec<u64>>),
    /// The sender has on disk what it began to fetch at this position.
    Fetched(Position),
    /// The sender has given that fetch up.
    Abandon(Position),
    /// Lets the members go that are leaving and that nothing needs any more. Only the leader can say
    /// when: one that Raft is about to make a router is still needed, and no view shows that.
    Forget,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Start {
    pub node: NodeId,
    pub run: Run,
    pub address: Address,
    /// For a node that is new.
    pub is_standby: bool,
    /// Counts while the node is the only member.
    pub replication_factor: usize,
}

impl Command {
    pub fn encode(&self) -> Bytes {
        crate::encoding::encode(self)
    }
}
