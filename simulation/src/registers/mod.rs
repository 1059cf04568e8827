//! The application under test: a few registers, spread over both halves of the ring.
//!
//! A write mixes its own id into a register's value. So a value stands for the register's whole
//! history, and a write that is lost, repeated or out of order shows in every later one. Writes also
//! mix in the *epoch*, which notices change on every node, as they do a catalog.

mod engine;
mod routing;

use bytes::Bytes;
use crescando_replication::{NodeId, ORDERED_HALF, Ranges};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::engine::{Engine, Request, Shelf};
pub(crate) use self::routing::{WITNESS, chain};

pub type Key = u8;
/// Some registers, each with its value.
pub(crate) type Values = Vec<(Key, u64)>;

pub const KEYS: Key = 16;

/// The first half of the keys lie evenly in the hashed half of the ring. The rest crowd at the start
/// of the ordered half.
pub fn place(key: Key) -> u64 {
    match u64::from(key).checked_sub(u64::from(KEYS / 2)) {
        None => (u64::from(key) << 60) + (1 << 59),
        Some(rank) => ORDERED_HALF + ((rank * rank) << 56),
    }
}

pub(crate) fn places(keys: &[Key]) -> Ranges {
    keys.iter().map(|key| place(*key)..=place(*key)).collect()
}

pub(crate) fn keys_in(ranges: &Ranges) -> impl Iterator<Item = Key> {
    (0..KEYS).filter(|key| ranges.contains(&place(*key)))
}

pub(crate) fn covers(outer: &Ranges, inner: &Ranges) -> bool {
    inner.iter().all(|range| outer.gaps(range).next().is_none())
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    /// Changes registers, whose keys ascend. Each group's outcome has this much ballast.
    Write { keys: Vec<Key>, outcome_bytes: usize },
    /// Compare-and-set.
    Swap { key: Key, expected: u64 },
    /// A write to a register that the routers choose by all that they have routed so far.
    Follow,
    /// A notice that changes registers, as a commit does. It also goes to the nodes named.
    Touch { keys: Vec<Key>, nodes: Vec<NodeId> },
    /// A notice for all, which changes the epoch.
    Announce,
}

impl Operation {
    pub fn write(keys: impl IntoIterator<Item = Key>) -> Self {
        Self::Write { keys: keys.into_iter().collect(), outcome_bytes: 0 }
    }

    pub(crate) fn keys(&self) -> &[Key] {
        match self {
            Self::Write { keys, .. } | Self::Touch { keys, .. } => keys,
            Self::Swap { key, .. } => std::slice::from_ref(key),
            Self::Follow | Self::Announce => &[],
        }
    }

    pub(crate) fn is_notice(&self) -> bool {
        matches!(self, Self::Touch { .. } | Self::Announce)
    }

    pub(crate) fn outcome_bytes(&self) -> usize {
        if let Self::Write { outcome_bytes, .. } = self { *outcome_bytes } else { 0 }
    }

    /// What the message `id` makes of the value of one of its registers.
    pub(crate) fn next_value(&self, id: u64, epoch: u64, old: u64) -> u64 {
        match self {
            Self::Swap { expected, .. } if *expected != old => old,
            _ => mix(mix(old, id), epoch),
        }
    }

    pub(crate) fn next_epoch(&self, id: u64, epoch: u64) -> u64 {
        if *self == Self::Announce { mix(epoch, id) } else { epoch }
    }
}

/// What a client submits, and what the routers pass on.
#[derive(Serialize, Deserialize)]
pub(crate) struct Message {
    pub id: u64,
    pub operation: Operation,
    pub ballast: Bytes,
}

/// A replica group's answer to a write.
#[derive(Debug, Serialize, Deserialize)]
pub struct Outcome {
    /// Its registers among those written, as they are afterwards.
    pub values: Values,
    pub ballast: Bytes,
}

/// The routers' answer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// Of all that they have routed, this message included.
    pub digest: u64,
    /// A write is refused if one of its registers has no live copy.
    pub is_refused: bool,
}

/// One node's share of a read.
#[derive(Debug, Serialize, Deserialize)]
pub struct Part {
    pub ranges: Ranges,
    pub values: Values,
}

fn mix(state: u64, input: u64) -> u64 {
    let product =
        (state.rotate_left(23) ^ input).wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    product ^ (product >> 29)
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("every sequence has a known length").into()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> T {
    postcard::from_bytes(bytes).expect("the cluster passes bytes on as they are")
}
