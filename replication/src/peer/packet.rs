//! What nodes send each other without waiting for an answer. Any of it may be lost.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ecast::{Gap, Offer, Parcel, Standing};
use crate::name::Run;
use crate::rubberband::Delivery;
use crate::{Address, Incarnation, Lane, NodeId, Position};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Packet {
    /// From a node that hears no leader, to all that it knows of.
    Hello,
    /// The answer to that: who the routers are.
    Referral(Vec<(NodeId, Address)>),
    /// From a router, to a node that the cluster has removed.
    Removed,
    Beat(Beat),
    Status(Status),
    Offer(Offer),
    Standing(Standing),
    Parcel(Parcel<Delivery>),
    Gap(Gap),
    /// Asks the leader for a watermark.
    Want(Position),
    /// Asks the leader how far the log is committed, and its answer.
    Confirm(Run, u64),
    Confirmed(Run, u64, Position),
    /// From a replica to a sender.
    Outcomes(Vec<(OutcomeKey, Word)>),
    /// Asks a replica again for the outcomes of the messages at these positions.
    Recall(Vec<(OutcomeKey, Position)>),
}

impl Packet {
    /// About how much it holds of applications' messages.
    pub fn bulk_bytes(&self) -> usize {
        match self {
            Packet::Offer(offer) => offer.bytes(),
            Packet::Parcel(parcel) => parcel.cost,
            _ => 0,
        }
    }

    pub fn lane(&self) -> Lane {
        use Packet::*;
        match self {
            Hello | Referral(_) | Removed | Beat(_) | Status(_) | Want(_) | Confirm(..) => {
                Lane::Heartbeat
            }
            // A sender that hears nothing of an outcome gives up, so these wait behind no parcel.
            Recall(_) => Lane::Heartbeat,
            Outcomes(words) if !words.iter().any(|(_, word)| matches!(word, Word::Outcome(_))) => {
                Lane::Heartbeat
            }
            _ => Lane::Cast,
        }
    }
}

/// A router's heartbeat, to every member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Beat {
    pub echo: Echo,
    pub lead: Option<Lead>,
    /// The position from which on it wants a checkpoint.
    pub checkpoint: Position,
}

impl Beat {
    /// For one node. A leader does not feed one that it has not heard, so that node would never learn
    /// that it is suspected, and its clients would wait for ever.
    pub fn addressed(&self, is_heard: bool) -> Self {
        let lead = self.lead.map(|lead| Lead { is_ready: lead.is_ready && is_heard, ..lead });
        Self { lead, ..*self }
    }
}

/// What only a leader's heartbeat has.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Lead {
    pub term: u64,
    /// Whether it has caught up with the log, and hears both the addressee and a majority of the
    /// routers.
    pub is_ready: bool,
    /// No member reads before this.
    pub horizon: Position,
}

/// When a heartbeat was sent, by its router's own clock and log. A status returns it, and so proves
/// that the two hear each other, and since when.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Echo {
    pub run: Run,
    pub time: Duration,
    pub position: Position,
}

/// A node's answer to a heartbeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub echo: Echo,
    pub profile: Profile,
    pub received: Position,
    pub applied: Position,
    /// Where its checkpoint is, and why the last one failed, if it did.
    pub durable: Position,
    pub checkpoint_failure: Option<String>,
    /// Its clients read at no earlier position.
    pub oldest: Position,
}

/// How a node was started.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub run: Run,
    pub address: Address,
    pub is_standby: bool,
    pub replication_factor: usize,
}

/// One replica group's outcome of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct OutcomeKey {
    pub sender: Incarnation,
    pub sequence: u64,
    pub group: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Word {
    Outcome(Bytes),
    /// It is large, so the sender is to collect it from one replica.
    Ready,
    /// The replica has not yet come to the message, or the outcome is on its way.
    Working,
}
