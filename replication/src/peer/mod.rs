//! A whole node's protocol, as one state machine with no socket, clock, disk or thread.
//!
//! Every node has a *member* side, which submits messages and takes deliveries, and a *router* side,
//! which has work only while Raft gives it entries. The two talk by packets like any two nodes, so a
//! lone node runs the code that a cluster does. It just needs no ticks, since nothing of its can be
//! lost.
//!
//! Events go to the `handle_*` methods of the two sides. [`Peer::poll`] then does all that follows,
//! and gives the [`Action`]s that are left to the shell.

mod archive;
mod confirm;
mod member;
mod outcomes;
mod packet;
mod router;
mod supervisor;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;

pub(crate) use self::member::Member;
pub(crate) use self::outcomes::Collected;
pub(crate) use self::packet::{OutcomeKey, Packet, Profile};
pub(crate) use self::router::Router;
use crate::consensus::Progress;
use crate::ecast::{Room, Submission};
use crate::rubberband::Delivery;
use crate::{Engine, Error, NodeId, Position, Priority};

/// How often the shell ticks, and routers send heartbeats.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// A node that has not answered a heartbeat for this long is suspected.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);
/// How long a client waits for a leader or a replica that cannot be reached. A failover takes less.
pub(crate) const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) enum Action<O> {
    Send(NodeId, Packet),
    /// Send [`Packet::Hello`] to every address known.
    Greet,
    /// Give the replica these deliveries, and a watermark.
    Apply(Vec<Delivery>, Position),
    /// Give the replica a new horizon.
    Retain(Position),
    Checkpoint,
    /// Get a large outcome from a replica.
    Collect(NodeId, OutcomeKey),
    /// The end of the submission with this number.
    Answer(u64, Result<Collected<O>, Error>),
    /// The end of this round of confirmation, with the time at which it was asked for.
    Confirmed(u64, Result<Duration, Error>),
    Propose(Vec<Submission>),
    /// Have Raft confirm its leadership of this term.
    AskRaft(u64),
    SetRouters(BTreeSet<NodeId>),
    HandOver(NodeId),
    /// Make this Raft's snapshot, and drop the log before it.
    Compact(Progress, Bytes),
    /// The cluster has removed this node.
    Leave,
}

/// Where both sides put what they want done.
pub(crate) struct Output<O> {
    me: NodeId,
    actions: Vec<Action<O>>,
    to_self: VecDeque<Packet>,
}

impl<O> Output<O> {
    fn act(&mut self, action: Action<O>) {
        self.actions.push(action);
    }

    fn send(&mut self, to: NodeId, packet: Packet) {
        match to == self.me {
            true => self.to_self.push_back(packet),
            false => self.actions.push(Action::Send(to, packet)),
        }
    }
}

pub(crate) struct Peer<E: Engine> {
    pub member: Member<E::Outcome>,
    pub router: Router<E::Routing>,
    pub out: Output<E::Outcome>,
}

impl<E: Engine> Peer<E> {
    pub fn new(me: NodeId, member: Member<E::Outcome>, router: Router<E::Routing>) -> Self {
        Self { member, router, out: Output { me, actions: Vec::new(), to_self: VecDeque::new() } }
    }

    pub fn handle_packet(&mut self, now: Duration, from: NodeId, packet: Packet) {
        let Self { member, router, out } = self;
        match packet {
            Packet::Hello => {
                router.handle_hello(now, from, out);
                out.send(from, Packet::Referral(member.routers()));
            }
            // The shell keeps the addresses.
            Packet::Referral(_) => {}
            Packet::Removed => out.act(Action::Leave),
            Packet::Beat(beat) => member.handle_beat(now, from, beat, out),
            Packet::Status(status) => router.handle_status(from, status),
            Packet::Offer(offer) => router.handle_offer(offer),
            Packet::Standing(standing) => member.handle_standing(standing, out),
            Packet::Parcel(parcel) => member.handle_parcel(from, parcel, out),
            Packet::Gap(gap) => router.handle_gap(from, gap),
            Packet::Want(position) => router.handle_want(from, position),
            Packet::Confirm(run, round) => router.handle_confirm(from, run, round),
            Packet::Confirmed(run, round, position) => {
                member.handle_confirmed(run, round, position)
            }
            Packet::Outcomes(words) => member.handle_outcomes(now, from, words, out),
            Packet::Recall(keys) => member.handle_recall(from, keys, out),
        }
    }

    pub fn handle_tick(&mut self, now: Duration) {
        self.router.handle_tick(now, self.member.view());
        self.member.handle_tick(now, &mut self.out);
    }

    /// `room` says whether the log can take a message, and `oldest_snapshot` is the
    /// [`crate::Service`]'s.
    pub fn poll(
        &mut self,
        now: Duration,
        mut room: impl FnMut(&Bytes, Priority) -> Room,
        oldest_snapshot: impl Fn() -> Option<Position>,
    ) -> Vec<Action<E::Outcome>> {
        loop {
            while let Some(packet) = self.out.to_self.pop_front() {
                self.handle_packet(now, self.out.me, packet);
            }
            self.member.poll(now, &oldest_snapshot, &mut self.out);
            self.router.poll(now, &mut room, &mut self.out);
            if self.out.to_self.is_empty() {
                return std::mem::take(&mut self.out.actions);
            }
        }
    }
}
