//! What nodes, their runs and log entries are called.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The index of a log entry. A node gets only some entries, so its engine sees gaps.
pub type Position = u64;

/// Where a node is reached: a host and a port.
pub type Address = Arc<str>;

/// Drawn at random with a data directory, or at each start of a node that has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u64);

/// One unbroken spell of a node as a member: from its start, or from its return, until it stops or
/// is suspected. They are counted from 1 across the whole cluster.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Incarnation(pub u64);

/// Who has sent a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub node: NodeId,
    pub incarnation: Incarnation,
}

/// Drawn at random at each start, to tell a process from the one before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Run(pub u64);
