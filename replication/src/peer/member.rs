//! The side that every node has: it follows the leader, submits, and takes deliveries.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::archive::Archive;
use super::confirm::Rounds;
use super::outcomes::{Collected, Ordered, Outcomes};
use super::packet::{Beat, Echo, Lead, OutcomeKey, Packet, Profile, Status, Word};
use super::{Action, Output, PATIENCE, SUSPECT_AFTER};
use crate::ecast::{Inbox, Link, Outbox, Parcel, Standing};
use crate::name::Run;
use crate::rubberband::{Delivery, Event, Outcome};
use crate::{Address, Error, Incarnation, NodeId, Position, Priority, View};

/// A node that has heard no leader for this long looks for one.
const GREET_AFTER: Duration = Duration::from_millis(300);
/// On a node that is cut off, a new request still waits this long.
const SHORT_PATIENCE: Duration = Duration::from_millis(500);

struct Leader {
    node: NodeId,
    lead: Lead,
    heard_at: Duration,
}

pub(crate) struct Member<O> {
    me: NodeId,
    profile: Profile,
    leader: Option<Leader>,
    /// When it was last live, with a leader that was ready.
    connected_at: Duration,
    is_cut_off: bool,
    /// Each router's last heartbeat, and whether it is owed a status.
    routers: BTreeMap<NodeId, (Echo, bool)>,

    inbox: Inbox,
    /// The last watermark that the replica was given, and the last that it has applied.
    handed: Position,
    applied: Position,
    view: Arc<View>,
    horizon: Position,
    /// A watermark that a read is waiting for, and whether the leader has been asked for it.
    wanted: (Position, bool),
    /// The newest mark of any router, and the one that the next checkpoint is to pass. That stays put
    /// until one has, or a replica that is always behind the newest would take none.
    checkpoint_wanted: Position,
    checkpoint_due: Position,
    is_checkpoint_asked: bool,
    durable: Position,
    checkpoint_failure: Option<String>,

    outbox: Outbox,
    outcomes: Outcomes<O>,
    archive: Archive,
    rounds: Rounds,
}

impl<O> Member<O> {
    /// For a replica that was restored at `position`, with this view.
    pub fn new(me: NodeId, profile: Profile, position: Position, view: Arc<View>) -> Self {
        Self {
            me,
            profile,
            leader: None,
            connected_at: Duration::ZERO,
            is_cut_off: false,
            routers: BTreeMap::new(),
            inbox: Inbox::new(position),
            handed: position,
            applied: position,
            view,
            horizon: 0,
            wanted: (0, true),
            checkpoint_wanted: 0,
            checkpoint_due: 0,
            is_checkpoint_asked: false,
            durable: position,
            checkpoint_failure: None,
            outbox: Outbox::default(),
            outcomes: Outcomes::new(),
            archive: Archive::default(),
            rounds: Rounds::default(),
        }
    }

    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    pub fn applied(&self) -> Position {
        self.applied
    }

    pub fn leader(&self) -> Option<NodeId> {
        self.leader.as_ref().filter(|leader| leader.lead.is_ready).map(|leader| leader.node)
    }

    /// While it is live, as far as it has applied the log.
    pub fn incarnation(&self) -> Option<Incarnation> {
        let member = self.view.members.get(&self.me)?;
        (member.run == self.profile.run && !member.is_suspected).then_some(member.incarnation)
    }

    /// Whether it has been without a leader, or suspected, for longer than clients wait.
    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off
    }

    pub(super) fn routers(&self) -> Vec<(NodeId, Address)> {
        let address = |node: &NodeId| Some((*node, self.view.members.get(node)?.address.clone()));
        self.view.routers.iter().filter_map(address).collect()
    }

    /// Returns the number under which it will be answered.
    pub fn submit(
        &mut self,
        now: Duration,
        message: Bytes,
        priority: Priority,
        is_control: bool,
    ) -> u64 {
        self.outbox.push(now, message, priority, is_control)
    }

    /// Returns the round of confirmation that a read is to wait for.
    pub fn confirm(&mut self, now: Duration) -> u64 {
        self.rounds.join(now)
    }

    /// Something is waiting for the node to reach a position that the log has.
    pub fn want(&mut self, position: Position) {
        if position > self.wanted.0 {
            self.wanted = (position, false);
        }
    }

    pub fn archived(&self, key: OutcomeKey) -> Option<Bytes> {
        self.archive.get(key)
    }

    pub(super) fn handle_beat(
        &mut self,
        now: Duration,
        from: NodeId,
        beat: Beat,
        out: &mut Output<O>,
    ) {
        self.routers.insert(from, (beat.echo, true));
        self.checkpoint_wanted = self.checkpoint_wanted.max(beat.checkpoint);
        let Some(lead) = beat.lead else {
            let deposed = self.leader.iter_mut().filter(|leader| leader.node == from);
            return deposed.for_each(|leader| leader.lead.is_ready = false);
        };
        if self.leader.as_ref().is_none_or(|leader| leader.lead.term <= lead.term) {
            self.leader = Some(Leader { node: from, lead, heard_at: now });
            if lead.horizon > self.horizon {
                self.horizon = lead.horizon;
                out.act(Action::Retain(lead.horizon));
            }
        }
    }

    pub(super) fn handle_standing(&mut self, standing: Standing, out: &mut Output<O>) {
        for (sequence, error) in self.outbox.handle_standing(standing) {
            self.fail(sequence, error, out);
        }
    }

    pub(super) fn handle_parcel(
        &mut self,
        from: NodeId,
        parcel: Parcel<Delivery>,
        out: &mut Output<O>,
    ) {
        match self.inbox.handle(parcel) {
            Err(gap) => out.send(from, Packet::Gap(gap)),
            Ok(deliveries) if self.inbox.received() > self.handed => {
                self.handed = self.inbox.received();
                out.act(Action::Apply(deliveries, self.handed));
            }
            Ok(_) => {}
        }
    }

    pub(super) fn handle_confirmed(&mut self, run: Run, round: u64, position: Position) {
        if run == self.profile.run {
            self.rounds.handle_answer(round, position);
            self.want(position);
        }
    }

    /// The replica has applied all up to `through`.
    pub fn handle_applied(
        &mut self,
        now: Duration,
        through: Position,
        events: Vec<Event<O>>,
        out: &mut Output<O>,
    ) {
        let was_live = self.incarnation().is_some();
        let mut words: BTreeMap<NodeId, Vec<_>> = BTreeMap::new();
        for event in events {
            match event {
                Event::Reset => {
                    for sequence in self.outbox.abandon_sent() {
                        self.fail(sequence, unknown("the node was cut off for too long"), out);
                    }
                }
                Event::View(view) => {
                    let before = self.incarnation();
                    self.view = view;
                    if self.incarnation() != before {
                        self.outbox.void();
                    }
                }
                Event::Receipt { ticket: (origin, sequence), position, receipt } => {
                    if self.outbox.has(origin.incarnation, sequence) {
                        for passed in self.outbox.handle_receipt(sequence) {
                            self.fail(passed, Error::PassedOver, out);
                        }
                        let (sender, view) = (origin.incarnation, self.view.clone());
                        let (verdict, groups) = (receipt.verdict, receipt.groups);
                        let ordered = Ordered { sender, position, verdict, groups, view };
                        answer(sequence, self.outcomes.handle_ordered(now, sequence, ordered), out);
                    }
                }
                Event::Outcome { ticket: (origin, sequence), group, outcome } => {
                    let key = OutcomeKey { sender: origin.incarnation, sequence, group };
                    match outcome {
                        Outcome::Encoded(bytes) => {
                            self.archive.add(now, key, bytes);
                            let word = self.archive.word(key).map(|word| (key, word));
                            words.entry(origin.node).or_default().extend(word);
                        }
                        own => self.take_outcome(now, key, own, out),
                    }
                }
            }
        }
        words.into_iter().for_each(|(node, words)| send_words(node, words, out));
        self.applied = through;
        // The leader starts a node once it has caught up.
        if self.inbox.is_report_due(through) || !was_live {
            self.owe_leader_status();
        }
    }

    pub fn handle_checkpoint(&mut self, result: Result<Position, String>) {
        self.durable = self.durable.max(*result.as_ref().unwrap_or(&0));
        (self.checkpoint_failure, self.is_checkpoint_asked) = (result.err(), false);
        self.routers.values_mut().for_each(|(_, is_owed)| *is_owed = true);
    }

    pub(super) fn handle_outcomes(
        &mut self,
        now: Duration,
        from: NodeId,
        words: Vec<(OutcomeKey, Word)>,
        out: &mut Output<O>,
    ) {
        for (key, word) in words {
            match word {
                _ if !self.awaits(key) => {}
                Word::Outcome(bytes) => self.take_outcome(now, key, Outcome::Encoded(bytes), out),
                Word::Ready if self.outcomes.start_collecting(now, key) => {
                    out.act(Action::Collect(from, key))
                }
                Word::Ready | Word::Working => self.outcomes.handle_working(now, key),
            }
        }
    }

    /// The end of an [`Action::Collect`].
    pub fn handle_collected(
        &mut self,
        now: Duration,
        key: OutcomeKey,
        outcome: Option<Bytes>,
        out: &mut Output<O>,
    ) {
        if self.awaits(key) {
            self.outcomes.stop_collecting(now, key);
            outcome
                .into_iter()
                .for_each(|it| self.take_outcome(now, key, Outcome::Encoded(it), out));
        }
    }

    pub(super) fn handle_recall(
        &mut self,
        from: NodeId,
        keys: Vec<(OutcomeKey, Position)>,
        out: &mut Output<O>,
    ) {
        let (mut promises, mut words) = (Vec::new(), Vec::new());
        for (key, position) in keys {
            let word = self.archive.word(key);
            if word.is_some() || position > self.applied && !self.is_cut_off {
                promises.push((key, Word::Working));
            }
            words.extend(word.map(|word| (key, word)));
        }
        send_words(from, promises, out);
        send_words(from, words, out);
    }

    pub(super) fn handle_tick(&mut self, now: Duration, out: &mut Output<O>) {
        let silence = self.leader.as_ref().map_or(Duration::MAX, |leader| now - leader.heard_at);
        if silence > GREET_AFTER {
            out.act(Action::Greet);
        }
        // A lone node orders by itself, however long its thread was kept from running.
        if silence > SUSPECT_AFTER && self.leader.as_ref().is_some_and(|it| it.node != self.me) {
            self.leader.iter_mut().for_each(|leader| leader.lead.is_ready = false);
        }
        self.routers.retain(|node, _| self.view.members.contains_key(node) || *node == self.me);
        self.note_connection(now);
        self.is_cut_off = self.connected_at + PATIENCE < now;
        if self.is_cut_off {
            let cutoff = now.saturating_sub(SHORT_PATIENCE);
            for (sequence, may_be_ordered) in self.outbox.expire(cutoff) {
                let lost = || unknown("the node has lost touch with the majority of the cluster");
                self.fail(sequence, if may_be_ordered { lost() } else { Error::NoMajority }, out);
            }
            while let Some(round) = self.rounds.poll_expired(cutoff) {
                out.act(Action::Confirmed(round, Err(Error::NoMajority)));
            }
        }
        for sequence in self.outcomes.expire(now) {
            self.fail(sequence, unknown("no replica has told its outcome"), out);
        }
        for (holder, keys) in self.outcomes.recalls(now) {
            out.send(holder, Packet::Recall(keys));
        }
        self.archive.expire(now);
        self.outbox.probe();
    }

    pub(super) fn poll(
        &mut self,
        now: Duration,
        oldest_snapshot: impl Fn() -> Option<Position>,
        out: &mut Output<O>,
    ) {
        for (router, (echo, is_owed)) in &mut self.routers {
            if std::mem::take(is_owed) {
                let status = Status {
                    echo: *echo,
                    profile: self.profile.clone(),
                    received: self.inbox.received(),
                    applied: self.applied,
                    durable: self.durable,
                    checkpoint_failure: self.checkpoint_failure.clone(),
                    oldest: oldest_snapshot().map_or(self.applied, |it| it.min(self.applied)),
                };
                out.send(*router, Packet::Status(status));
            }
        }
        if self.checkpoint_due <= self.durable {
            self.checkpoint_due = self.checkpoint_wanted;
        }
        if (self.durable + 1..=self.applied).contains(&self.checkpoint_due)
            && !std::mem::replace(&mut self.is_checkpoint_asked, true)
        {
            out.act(Action::Checkpoint);
        }
        while let Some((round, asked_at)) = self.rounds.poll_ended(self.applied) {
            out.act(Action::Confirmed(round, Ok(asked_at)));
        }
        let Some((leader, link)) = self.note_connection(now) else { return };
        while let Some(offer) = self.outbox.poll(link) {
            out.send(leader, Packet::Offer(offer));
        }
        if let Some(round) = self.rounds.poll_request(now, link.term) {
            out.send(leader, Packet::Confirm(self.profile.run, round));
        }
        // If this is lost, the watermark comes with the next tick.
        if !std::mem::replace(&mut self.wanted.1, true) && self.wanted.0 > self.inbox.received() {
            out.send(leader, Packet::Want(self.wanted.0));
        }
    }

    /// The leader and the link to it, if messages can be sent.
    fn note_connection(&mut self, now: Duration) -> Option<(NodeId, Link)> {
        let leader = self.leader.as_ref().filter(|leader| leader.lead.is_ready)?;
        let link = Link { sender: self.incarnation()?, term: leader.lead.term };
        (self.connected_at, self.is_cut_off) = (now, false);
        Some((leader.node, link))
    }

    fn owe_leader_status(&mut self) {
        if let Some(leader) = &self.leader {
            self.routers.entry(leader.node).and_modify(|(_, is_owed)| *is_owed = true);
        }
    }

    fn awaits(&self, key: OutcomeKey) -> bool {
        self.outcomes.has(key) || self.outbox.has(key.sender, key.sequence)
    }

    fn take_outcome(
        &mut self,
        now: Duration,
        key: OutcomeKey,
        outcome: Outcome<O>,
        out: &mut Output<O>,
    ) {
        if self.awaits(key) {
            answer(key.sequence, self.outcomes.handle_outcome(now, key, outcome), out);
        }
    }

    fn fail(&mut self, sequence: u64, error: Error, out: &mut Output<O>) {
        self.outcomes.forget(sequence);
        out.act(Action::Answer(sequence, Err(error)));
    }
}

fn answer<O>(sequence: u64, collected: Option<Collected<O>>, out: &mut Output<O>) {
    if let Some(collected) = collected {
        out.act(Action::Answer(sequence, Ok(collected)));
    }
}

fn send_words<O>(to: NodeId, mut words: Vec<(OutcomeKey, Word)>, out: &mut Output<O>) {
    /// So that a packet stays far below the largest frame.
    const MAX_WORDS: usize = 256;
    while !words.is_empty() {
        out.send(to, Packet::Outcomes(words.drain(..words.len().min(MAX_WORDS)).collect()));
    }
}

fn unknown(cause: &str) -> Error {
    Error::OutcomeUnknown { cause: cause.into() }
}
