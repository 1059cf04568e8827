//! E-Cast: total-order multicast whose destination sets follow from the history (chapter 3).
//!
//! ```text
//!  sender            leader                 every router          leader        destination
//!  Outbox ─Offer─▶ Intake ─Submission─▶ Raft ─▶ History ─▶ Feed ─Parcel─▶ Inbox
//! ```
//!
//! Routers agree on one sequence of submissions, and each runs the same [`RoutingFunction`] over it.
//! So all compute the same deliveries, and a new leader goes on where the last one left off.
//!
//! - **Exactly once, in order.** A sender numbers its messages and offers them again to each new
//!   leader. The history takes one only if it follows the last that it took from that sender.
//! - **To the destination set only.** The history keeps a queue for each node. The sender's gets a
//!   *receipt*. A node learns that other positions were not meant for it from *watermarks*.
//! - **Stability.** A delivery is kept until its node has a checkpoint past it, and the log until
//!   all have.
//! - **Flow control.** The leader bounds what is in Raft's hands and what is on its way to each node,
//!   and shares the former equally, by bytes, among the senders that are waiting.
//! - **Batching.** Every part emits all that has gathered since it was last polled.
//!
//! These are plain state machines, with no socket, clock or thread. They leave out who the members
//! are and who is suspected, which is the routing function's business.

mod feed;
mod history;
mod intake;
mod outbox;
mod stability;
#[cfg(test)]
mod tests;

use std::{fmt, io};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use self::feed::{Feed, Gap, Inbox, Parcel};
pub(crate) use self::history::{History, Ledger};
pub(crate) use self::intake::{Intake, Room};
pub(crate) use self::outbox::{Link, Offer, Outbox, Standing};
pub(crate) use self::stability::{Limits, Stability};
use crate::{Incarnation, NodeId, Origin, Position};

/// What even an empty message counts as in a window, which thus bounds their number too.
const MIN_MESSAGE_BYTES: usize = 4 << 10;
/// An offer or a parcel ends with the message that takes it past this.
const MAX_PACKET_BYTES: usize = 2 << 20;

/// The sender of the leader's own messages, which are not numbered.
pub(crate) const LEADER: Incarnation = Incarnation(0);

pub(crate) fn cost(message_bytes: usize) -> usize {
    message_bytes.max(MIN_MESSAGE_BYTES)
}

/// An entry of the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Submission {
    pub sender: Incarnation,
    pub sequence: u64,
    /// The sender's message before this one. Those in between were refused or given up.
    pub after: u64,
    /// Whether it is for the routing function itself, and not for the application.
    pub is_control: bool,
    pub message: Bytes,
}

impl fmt::Display for Submission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.sender.0, self.sequence)
    }
}

/// The deterministic state from which destination sets are computed: the dissertation's `destset`.
pub(crate) trait RoutingFunction: Clone {
    type Message: Clone;
    type Receipt: Clone;

    /// The node of an incarnation that may still send.
    fn node_of(&self, sender: Incarnation) -> Option<NodeId>;

    /// The nodes that may be destinations.
    fn recipients(&self) -> Vec<NodeId>;

    /// `origin` is `None` for the leader's own messages.
    fn route(
        &mut self,
        position: Position,
        origin: Option<Origin>,
        submission: &Submission,
    ) -> io::Result<Routed<Self::Message, Self::Receipt>>;
}

pub(crate) struct Routed<M, R> {
    /// With its destination set.
    pub message: Option<(M, Vec<NodeId>)>,
    pub receipt: R,
    /// About how much the message holds.
    pub bytes: usize,
    /// Whether the senders or the recipients may have changed.
    pub is_reconfiguration: bool,
    /// A destination that needs nothing from before this message.
    pub newcomer: Option<NodeId>,
}

/// What one position of the log means to one node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Delivery<M, R> {
    pub position: Position,
    /// Who sent it, and under which number.
    pub ticket: Option<(Origin, u64)>,
    /// If the node is in the destination set.
    pub message: Option<M>,
    /// If the node is the sender.
    pub receipt: Option<R>,
}

pub(crate) type DeliveryOf<F> =
    Delivery<<F as RoutingFunction>::Message, <F as RoutingFunction>::Receipt>;
