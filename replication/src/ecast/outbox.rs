//! A sender's messages, from their submission until their receipt.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{MAX_PACKET_BYTES, cost};
use crate::{Error, Incarnation, Priority};

/// Under which name messages are offered, and to the leader of which term. No other leader takes
/// them, so what this one refuses is ordered by none.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub sender: Incarnation,
    pub term: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Offered {
    pub sequence: u64,
    pub priority: Priority,
    pub is_control: bool,
    pub message: Bytes,
}

/// Consecutive messages. With none, it asks whether all before have arrived.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub link: Link,
    /// Counts the rewinds, so that one loss causes only one.
    pub(super) epoch: u64,
    /// The first message that the sender is still waiting on.
    pub(super) oldest: u64,
    /// The last such message before these, or zero.
    pub(super) previous: u64,
    pub(super) messages: Vec<Offered>,
}

impl Offer {
    pub fn bytes(&self) -> usize {
        self.messages.iter().map(|offered| offered.message.len()).sum()
    }
}

/// The leader's word to a sender whose messages are not simply on their way.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(super) link: Link,
    /// The epoch of an offer that followed a gap, and the last message before the gap.
    pub(super) gap: Option<(u64, u64)>,
    pub(super) refusals: Vec<(u64, Error)>,
}

struct Pending {
    offered: Offered,
    since: Duration,
    /// The incarnation under which it may have been ordered.
    sent_as: Option<Incarnation>,
}

#[derive(Default)]
pub(crate) struct Outbox {
    pending: VecDeque<Pending>,
    last: u64,
    link: Option<Link>,
    epoch: u64,
    /// The last message that has been offered over this link.
    sent: u64,
    is_probing: bool,
}

impl Outbox {
    /// Returns the message's number.
    pub fn push(
        &mut self,
        now: Duration,
        message: Bytes,
        priority: Priority,
        is_control: bool,
    ) -> u64 {
        self.last += 1;
        let offered = Offered { sequence: self.last, priority, is_control, message };
        self.pending.push_back(Pending { offered, since: now, sent_as: None });
        self.last
    }

    /// Has an offer sent even if it is empty, should any message be waiting.
    pub fn probe(&mut self) {
        self.is_probing = true;
    }

    /// The next offer. Over a new link, all is offered again.
    pub fn poll(&mut self, link: Link) -> Option<Offer> {
        if self.link.replace(link) != Some(link) {
            self.sent = 0;
        }
        let is_probing = std::mem::take(&mut self.is_probing);
        let oldest = self.pending.front()?.offered.sequence;
        let first = self.pending.partition_point(|pending| pending.offered.sequence <= self.sent);
        let previous = first.checked_sub(1).map_or(0, |index| self.pending[index].offered.sequence);
        let (mut messages, mut bytes) = (Vec::new(), 0);
        for pending in self.pending.range_mut(first..) {
            (pending.sent_as, self.sent) = (Some(link.sender), pending.offered.sequence);
            messages.push(pending.offered.clone());
            bytes += cost(pending.offered.message.len());
            if bytes >= MAX_PACKET_BYTES {
                break;
            }
        }
        let offer = Offer { link, epoch: self.epoch, oldest, previous, messages };
        (is_probing || !offer.messages.is_empty()).then_some(offer)
    }

    /// Returns the messages that will never be ordered.
    pub fn handle_standing(&mut self, standing: Standing) -> Vec<(u64, Error)> {
        let Standing { link, gap, mut refusals } = standing;
        if self.link != Some(link) {
            return Vec::new();
        }
        if let Some((_, seen)) = gap.filter(|(epoch, _)| *epoch == self.epoch) {
            (self.epoch, self.sent) = (self.epoch + 1, seen);
        }
        refusals.retain(|(sequence, _)| {
            self.index_of(*sequence).and_then(|index| self.pending.remove(index)).is_some()
        });
        refusals
    }

    /// Whether this is a message of ours that has had no receipt.
    pub fn has(&self, sender: Incarnation, sequence: u64) -> bool {
        self.index_of(sequence).is_some_and(|index| self.pending[index].sent_as == Some(sender))
    }

    /// Takes out a message that has been ordered. Returns those before it, which never will be.
    pub fn handle_receipt(&mut self, sequence: u64) -> Vec<u64> {
        let index = self.index_of(sequence).expect("only a pending message has a receipt");
        let passed = self.pending.drain(..=index).map(|pending| pending.offered.sequence);
        passed.take(index).collect()
    }

    /// The sender's incarnation is over, and it has had all of its receipts. The rest is as new.
    pub fn void(&mut self) {
        self.pending.iter_mut().for_each(|pending| pending.sent_as = None);
        self.link = None;
    }

    /// Receipts may have been missed. Takes out the messages that could have had one.
    pub fn abandon_sent(&mut self) -> Vec<u64> {
        let sent = self.pending.iter().filter(|pending| pending.sent_as.is_some());
        let sent = sent.map(|pending| pending.offered.sequence).collect();
        self.pending.retain(|pending| pending.sent_as.is_none());
        sent
    }

    /// Gives up the messages that were submitted before `cutoff`, and says of each whether it may be
    /// ordered even so. An urgent one stays, and is named each time.
    pub fn expire(&mut self, cutoff: Duration) -> Vec<(u64, bool)> {
        let mut expired = Vec::new();
        self.pending.retain(|Pending { offered, since, sent_as }| {
            let is_urgent = offered.priority == Priority::Urgent;
            if *since < cutoff {
                expired.push((offered.sequence, is_urgent || sent_as.is_some()));
            }
            *since >= cutoff || is_urgent
        });
        expired
    }

    fn index_of(&self, sequence: u64) -> Option<usize> {
        self.pending.binary_search_by_key(&sequence, |pending| pending.offered.sequence).ok()
    }
}
