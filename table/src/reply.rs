//! What the sender of a message is told.

use bytes::Bytes;
use crescando_replication::{self as replication, Answer};
use crescando_storage::{Error, Position, Result, SqlState, TransactionId, Written};
use serde::{Deserialize, Serialize};

use crate::message;
use crate::routing::counters::Block;

/// The answer to a message that the routers did not refuse.
#[derive(Debug)]
pub(crate) struct Reply {
    pub position: Position,
    pub verdict: Verdict,
    /// One from each replica group that has applied a write.
    pub outcomes: Vec<Result<Written>>,
}

/// What the routers have made of a message.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    /// If it is a write, one replica group holds the whole ring, and has seen every row.
    Done,
    /// A write has gone to groups that each hold a part of the ring.
    Partitioned,
    /// A write with no author would have gone to several groups, and went to none.
    NeedsAuthor,
    /// These transactions have locks in its way. This node will hear when they release any.
    Blocked(Vec<TransactionId>),
    Advanced(Block),
    /// A counter from which no values were wanted.
    Counted(crate::routing::counters::Counter),
}

impl Verdict {
    /// The usual verdict takes no bytes.
    pub fn encode(verdict: &Result<Verdict>) -> Bytes {
        match verdict {
            Ok(Verdict::Done) => Bytes::new(),
            _ => message::encode(verdict).into_boxed_slice().into(),
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Verdict> {
        if bytes.is_empty() {
            return Ok(Verdict::Done);
        }
        let unreadable =
            |error| Error::internal(format!("cannot read a router's verdict: {error}"));
        message::decode(bytes).map_err(unreadable)?.0
    }
}

impl Reply {
    /// `is_final` is [`message::Message::is_final`].
    pub fn new(
        answer: Result<Answer<Result<Written>>, replication::Error>,
        is_final: bool,
    ) -> Result<Self> {
        match answer {
            Ok(Answer { position, verdict, outcomes }) => {
                Ok(Self { position, verdict: Verdict::decode(&verdict)?, outcomes })
            }
            // Whether or not it was ordered, its statement will be rolled back.
            Err(replication::Error::OutcomeUnknown { cause }) if !is_final => {
                let message = format!("the statement could not be finished: {cause}");
                Err(Error::new(SqlState::CANNOT_CONNECT_NOW, message))
            }
            Err(error) => Err(client_error(error)),
        }
    }

    /// The transactions that were in the message's way, anywhere.
    pub fn blockers(&self) -> Vec<TransactionId> {
        let mut blockers = match &self.verdict {
            Verdict::Blocked(blockers) => blockers.clone(),
            _ => self.outcomes.iter().flatten().flat_map(|part| &part.blockers).copied().collect(),
        };
        blockers.sort_unstable();
        blockers.dedup();
        blockers
    }
}

pub(crate) fn client_error(error: replication::Error) -> Error {
    use replication::Error::*;
    const MAKE_ROOM: &str = "Free some space, or drop or truncate a table and run CHECKPOINT. \
        Reads go on, and writes resume once there is room.";
    const SHORTEN_LOG: &str = "Start or remove a node that is not answering. Free some space on a \
        disk that is full, or drop or truncate a table and run CHECKPOINT. Reads go on.";
    const RESTART: &str = "Reads go on. Repair the disk and restart the server, which recovers \
        every write that it has acknowledged.";
    const LOOK: &str = "Once the server takes writes again, look whether this one is there.";
    const BRING_BACK: &str = "Start the nodes that are down, or connect to one that can reach them. \
        The view crescando.nodes shows what this node knows of them.";
    const REACH_MAJORITY: &str = "If this node has been away, it may still be catching up. \
        Otherwise start the nodes that are down, or connect to one that can reach them.";
    const BEGIN_AGAIN: &str = "Run the transaction again.";
    let (state, hint) = match &error {
        TooLarge { .. } => (SqlState::PROGRAM_LIMIT_EXCEEDED, None),
        DiskFull { .. } | PassedOver | CheckpointFailed { lacks_space: true, .. } => {
            (SqlState::DISK_FULL, Some(MAKE_ROOM))
        }
        LogFull { .. } => (SqlState::DISK_FULL, Some(SHORTEN_LOG)),
        NoSegment { .. } | CheckpointFailed { .. } => (SqlState::IO_ERROR, None),
        LogFailed { .. } => (SqlState::IO_ERROR, Some(RESTART)),
        Stopped | Removed => (SqlState::ADMIN_SHUTDOWN, None),
        OutcomeUnknown { .. } => (SqlState::STATEMENT_COMPLETION_UNKNOWN, Some(LOOK)),
        NoMajority => (SqlState::CANNOT_CONNECT_NOW, Some(REACH_MAJORITY)),
        NoReplica { .. } => (SqlState::CANNOT_CONNECT_NOW, Some(BRING_BACK)),
        TooOld => (SqlState::SNAPSHOT_TOO_OLD, Some(BEGIN_AGAIN)),
        Refused { .. } | Stalled { .. } => (SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, None),
    };
    hint.into_iter().fold(Error::new(state, error.to_string()), Error::with_hint)
}

/// Whether an error of sending says that the log had no room for the message, and never ordered it.
pub(crate) fn is_refusal(error: &Error) -> bool {
    matches!(error.state, SqlState::DISK_FULL | SqlState::IO_ERROR)
}
