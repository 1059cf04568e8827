//! Why a node did not do as asked.

use crate::MAX_MESSAGE_BYTES;

/// But for [`Error::OutcomeUnknown`], a message that meets one of these was never ordered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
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
    #[error("the log is full, and no checkpoint can be written: {cause}")]
    LogFull { cause: String },
    #[error("could not write a checkpoint: {cause}")]
    CheckpointFailed { cause: String, lacks_space: bool },
    #[error("the node has stopped")]
    Stopped,
    #[error("it is unknown whether the write took effect: {cause}")]
    OutcomeUnknown { cause: String },
}
