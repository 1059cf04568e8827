//! Why a node did not do as asked.

use crate::MAX_MESSAGE_BYTES;

/// But for [`Error::OutcomeUnknown`], a message that meets one of these was never ordered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("a write of {bytes} bytes exceeds the limit of {MAX_MESSAGE_BYTES} bytes")]
    TooLarge { bytes: usize },
    #[error("the log is full, and no checkpoint can be written: {cause}")]
    LogFull { cause: String },
    #[error("could not write a checkpoint: {cause}")]
    CheckpointFailed { cause: String },
    #[error("the node has stopped")]
    Stopped,
    #[error("the node stopped before it could tell whether the write took effect: {cause}")]
    OutcomeUnknown { cause: String },
}
