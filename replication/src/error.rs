//! Why a node did not do as asked.

use serde::{Deserialize, Serialize};

use crate::MAX_MESSAGE_BYTES;

/// But for [`Error::OutcomeUnknown`], a message that meets one of these was never ordered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    #[error("a write of {bytes} bytes exceeds the limit of {MAX_MESSAGE_BYTES} bytes")]
    TooLarge { bytes: usize },
    #[error("the disk is full: {cause}")]
    DiskFull { cause: String },
    /// For another reason than a lack of space. The next message tries again.
    #[error("could not extend the log: {cause}")]
    NoSegment { cause: String },
    /// Nothing is ordered until the node is started again.
    #[error("the log can no longer be written: {cause}")]
    LogFailed { cause: String },
    #[error("the log is full, and cannot be shortened: {cause}")]
    LogFull { cause: String },
    /// For one of the above reasons, which did not reach this node.
    #[error("the leader had no room in its log")]
    PassedOver,
    #[error("could not write a checkpoint: {cause}")]
    CheckpointFailed { cause: String, lacks_space: bool },
    #[error("the node has stopped")]
    Stopped,
    #[error("it is unknown whether the write took effect: {cause}")]
    OutcomeUnknown { cause: String },
    #[error("this node is not in touch with a majority of the cluster's routers")]
    NoMajority,
    #[error("some of the data has no live copy: it is on {nodes}")]
    NoReplica { nodes: String },
    #[error("no replica has the snapshot any more")]
    TooOld,
    /// A reconfiguration, which has changed nothing.
    #[error("{reason}")]
    Refused { reason: String },
    /// A reconfiguration, which goes on by itself once it can.
    #[error("the change has begun, and cannot finish yet: {reason}")]
    Stalled { reason: String },
    #[error("this node has been removed from the cluster")]
    Removed,
}
