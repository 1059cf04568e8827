//! What the log holds.
//!
//! A message is a version byte and its postcard encoding. That is a file format: variants are only
//! appended, and a test holds the bytes of each.

use std::io;

use bytes::Bytes;
use crescando_storage::{Author, Change, Position, Terms, TransactionId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::machine::counters::Counter;
use crate::machine::locks::{Mode, Resource};
use crate::{Edit, Oid, Steps};

/// The version of messages and of this crate's part of a checkpoint.
const FORMAT_VERSION: u8 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Message {
    /// The node has started anew. What its last incarnation left open is aborted.
    Start,
    /// Void unless the table has this revision. With no author it commits at once.
    Write {
        table: Oid,
        revision: u32,
        author: Option<Author>,
        change: Change,
        terms: Terms,
    },
    /// Queues for locks. It is sent again until it names no blockers, and then all are held.
    Lock {
        author: Author,
        requests: Vec<(Resource, Mode)>,
    },
    Define {
        author: Author,
        edits: Vec<Edit>,
    },
    /// The author waits for those that blocked its message at `since`. Fails on a deadlock.
    Wait {
        author: Author,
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
}

impl Message {
    pub fn encode(&self) -> Bytes {
        encode(self).into()
    }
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
            "it has table format {version}, and this program reads format {FORMAT_VERSION}"
        ))),
        None => Err(invalid("it is empty".into())),
    }
}

#[cfg(test)]
mod tests;
