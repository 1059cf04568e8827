//! Delivery: the leader's [`Feed`] for each node, and that node's [`Inbox`].
//!
//! A parcel says which stretch of the log it covers. All routers compute the same deliveries, so an
//! inbox takes any parcel that leaves no gap, whoever has sent it and however late.

use serde::{Deserialize, Serialize};

use super::history::Queue;
use super::{Delivery, MAX_PACKET_BYTES};
use crate::Position;

/// How much may have been sent to a node and not yet applied there.
const WINDOW_BYTES: u64 = 32 << 20;
/// A node says how far it has applied at least this often, so the window stays open.
const REPORT_BYTES: u64 = WINDOW_BYTES / 8;

/// All deliveries after one position and up to another. With none, it is just a watermark.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Parcel<D> {
    epoch: u64,
    after: Position,
    through: Position,
    wants_report: bool,
    deliveries: Vec<D>,
    /// Theirs, for the sender's own use.
    #[serde(skip)]
    pub cost: usize,
}

/// An inbox has missed a parcel.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Gap {
    epoch: u64,
    received: Position,
}

pub(crate) struct Feed {
    /// Counts the rewinds, so that one loss causes only one.
    epoch: u64,
    sent: Position,
    /// The last parcel that asked for a report ended here.
    report_asked_at: Position,
    /// A watermark that the node is waiting for.
    wanted: Position,
    is_probing: bool,
}

impl Feed {
    pub fn new(received: Position) -> Self {
        Self { epoch: 0, sent: received, report_asked_at: received, wanted: 0, is_probing: true }
    }

    pub fn want(&mut self, watermark: Position) {
        self.wanted = self.wanted.max(watermark);
    }

    /// Has a parcel sent even if it is empty, which shows the node whether the last one was lost.
    pub fn probe(&mut self) {
        self.is_probing = true;
    }

    pub fn handle_gap(&mut self, gap: Gap) {
        if gap.epoch == self.epoch {
            *self = Self { epoch: self.epoch + 1, wanted: self.wanted, ..Self::new(gap.received) };
        }
    }

    /// The next parcel for a node that has `received` and `applied` this much, if one is due.
    pub fn poll<D: Clone>(
        &mut self,
        queue: &Queue<D>,
        head: Position,
        (received, applied): (Position, Position),
    ) -> Option<Parcel<D>> {
        // Another leader may have fed it further.
        self.sent = self.sent.max(received);
        if !queue.can_feed(self.sent) {
            return None;
        }
        let (after, unsent) = (self.sent, queue.cost_after(self.sent));
        let is_open = queue.cost_after(applied.min(after)) - unsent < WINDOW_BYTES;
        let is_due = is_open && (unsent > 0 || self.wanted.min(head) > after);
        if !std::mem::take(&mut self.is_probing) && !is_due {
            return None;
        }
        let (mut deliveries, mut through) = (Vec::new(), after);
        let mut rest = queue.after(after).peekable();
        while let Some((position, delivery)) = rest
            .next_if(|_| is_open && unsent - queue.cost_after(through) < MAX_PACKET_BYTES as u64)
        {
            deliveries.push(delivery.clone());
            through = position;
        }
        if rest.peek().is_none() {
            through = through.max(head);
        }
        let unreported = queue.cost_after(self.report_asked_at) - queue.cost_after(through);
        let wants_report = unreported >= REPORT_BYTES;
        if wants_report {
            self.report_asked_at = through;
        }
        self.sent = through;
        let cost = (unsent - queue.cost_after(through)) as usize;
        Some(Parcel { epoch: self.epoch, after, through, wants_report, deliveries, cost })
    }
}

pub(crate) struct Inbox {
    received: Position,
    /// The leader waits to hear that these have been applied.
    report_at: Vec<Position>,
}

impl Inbox {
    pub fn new(received: Position) -> Self {
        Self { received, report_at: Vec::new() }
    }

    pub fn received(&self) -> Position {
        self.received
    }

    /// Gives the deliveries that are new, and takes in the watermark.
    pub fn handle<M, R>(
        &mut self,
        parcel: Parcel<Delivery<M, R>>,
    ) -> Result<Vec<Delivery<M, R>>, Gap> {
        let Parcel { epoch, after, through, wants_report, mut deliveries, .. } = parcel;
        if after > self.received {
            return Err(Gap { epoch, received: self.received });
        }
        deliveries.retain(|delivery| delivery.position > self.received);
        self.received = self.received.max(through);
        self.report_at.extend(wants_report.then_some(through));
        Ok(deliveries)
    }

    /// Whether the leader is now to be told how far the node has applied.
    pub fn is_report_due(&mut self, applied: Position) -> bool {
        let before = self.report_at.len();
        self.report_at.retain(|position| *position > applied);
        self.report_at.len() < before
    }
}
