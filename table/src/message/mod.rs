//! What the log holds, and what the routers make of it for the engines.
//!
//! Each is a version byte and its postcard encoding. That is a file format: variants are only
//! appended, and a test holds the bytes of each.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use crescando_replication::{Incarnation, Ranges};
use crescando_storage::{Author, Change, Command, Position, TableId, Terms, TransactionId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::incarnation::Dismissed;
use crate::routing::counters::Counter;
use crate::routing::locks::{Mode, Resource};
use crate::{Catalog, Edit, Oid, Steps, Table};

/// The version of messages and of this crate's part of a checkpoint.
const FORMAT_VERSION: u8 = 2;

/// A write's body comes last, so a router that reads a `Message<()>` never looks at it.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Message<B = Body> {
    Write(Header, B),
    /// Queues for locks. It is sent again until it names no blockers, and then all are held.
    Lock {
        author: Author,
        requests: Vec<(Resource, Mode)>,
    },
    Define {
        author: Author,
        edits: Vec<Edit>,
    },
    /// The sender waits for those that were in its way at `since`, and is to hear of their ends.
    /// Fails on a deadlock, in which a statement with no author cannot be.
    Wait {
        author: Option<Author>,
        blockers: Vec<TransactionId>,
        since: Position,
    },
    /// Rolls back the statements from `from_statement` on, and voids all before `next_statement`.
    Undo {
        transaction: TransactionId,
        from_statement: u32,
        next_statement: u32,
    },
    Commit {
        transaction: TransactionId,
    },
    Abort {
        transaction: TransactionId,
    },
    /// Takes up to `count` values of a sequence.
    Advance {
        counter: u32,
        steps: Steps,
        count: u32,
    },
    SetCounter {
        counter: u32,
        to: Counter,
    },
    /// Returns the end of the block that was taken at a position. Void if that was not the last.
    GiveBack {
        counter: u32,
        taken_at: Position,
        to: Counter,
    },
}

/// All that a router knows of a write.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub table: Oid,
    /// The write is void unless the table has this revision and these rows.
    pub revision: u32,
    pub rows: TableId,
    /// With none it commits at once.
    pub author: Option<Author>,
    pub touches: Touches,
}

impl Header {
    pub fn new(table: &Table, author: Option<Author>, touches: Touches) -> Self {
        Self { table: table.oid, revision: table.revision, rows: table.id, author, touches }
    }
}

/// Where the rows that a write reads or adds can lie.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Touches {
    Everything,
    Ranges(#[serde(deserialize_with = "crescando_storage::read_ranges")] Ranges),
    /// Wherever this many new rows are placed at random, which follows from the write's position.
    NewRows(usize),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Body {
    pub change: Change,
    pub terms: Terms,
}

impl Message {
    pub fn encode(&self) -> Bytes {
        encode(self).into()
    }

    /// Whether it does something that no later message can take back and that a client can see.
    pub fn is_final(&self) -> bool {
        matches!(
            self,
            Message::Write(Header { author: None, .. }, _)
                | Message::Commit { .. }
                | Message::SetCounter { .. }
        )
    }
}

/// What the routers tell engines of anything but a write.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notice {
    /// None is a write, so none can fail.
    pub commands: Vec<Command>,
    /// The changes to the catalog that are committed with them.
    pub edits: Vec<Edit>,
    pub dropped_counters: Vec<u32>,
    /// Another node has used this counter, so values that were taken earlier are not to be given.
    pub passed_counter: Option<u32>,
    pub dismissed: Option<Incarnation>,
}

impl Notice {
    /// The transactions that it ends, or undoes a part of.
    pub fn released(&self) -> impl Iterator<Item = TransactionId> {
        self.commands.iter().filter_map(|command| match command {
            Command::Commit { transaction } | Command::Abort { transaction, .. } => {
                Some(*transaction)
            }
            _ => None,
        })
    }

    /// Whether it changes which tables, objects or counters there are.
    pub fn is_for_everyone(&self) -> bool {
        self.released().count() < self.commands.len()
            || !self.edits.is_empty()
            || !self.dropped_counters.is_empty()
    }
}

/// What a node that holds no rows starts from.
#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub catalog: Arc<Catalog>,
    pub dismissed: Dismissed,
    pub tables: Vec<Command>,
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    // Room for a typical write, which then needs one allocation.
    let mut bytes = Vec::with_capacity(256);
    bytes.push(FORMAT_VERSION);
    postcard::to_extend(value, bytes).expect("every sequence has a known length")
}

/// Returns the value and the bytes that follow it.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<(T, &[u8])> {
    let invalid = |reason: String| io::Error::new(io::ErrorKind::InvalidData, reason);
    match bytes.split_first() {
        Some((&FORMAT_VERSION, rest)) => {
            postcard::take_from_bytes(rest).map_err(|error| invalid(error.to_string()))
        }
        Some((version, _)) => Err(invalid(format!(
            "it has table format {version}, and this program reads format {FORMAT_VERSION}. Start the release that wrote it, or a later one"
        ))),
        None => Err(invalid("it is empty".into())),
    }
}

/// Decodes what comes from the log entry at a position, which an error names.
pub(crate) fn decode_entry<T: DeserializeOwned>(position: Position, bytes: &[u8]) -> io::Result<T> {
    decode(bytes).map(|(value, _)| value).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot read log entry {position}: {error}"))
    })
}

#[cfg(test)]
mod tests;
