//! The side of a node that routes: it follows Raft's log, and hears from every member.
//!
//! Every router keeps the history and judges for itself what is stable, so any can lead at once.
//! Only the leader takes offers, feeds the members, and supervises them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::packet::{Beat, Echo, Lead, Packet, Status};
use super::supervisor::{Contact, Situation, Supervisor};
use super::{Action, Output, SUSPECT_AFTER};
use crate::consensus::{Committed, Entry, Payload, Progress};
use crate::ecast::{
    Feed, Gap, History, Intake, LEADER, Ledger, Limits, Offer, Room, RoutingFunction, Stability,
};
use crate::encoding::{decode, encode};
use crate::name::Run;
use crate::rubberband::Cluster;
use crate::{Error, NodeId, Position, Priority, Routing, View};

/// Ordinary messages wait while a live node has more than this left to apply. So the
/// cluster goes at the pace of its slowest replica.
const MAX_BACKLOG_BYTES: u64 = 96 << 20;

/// A request for confirmation: its node, that node's run, and the round.
type Asker = (NodeId, Run, u64);

struct Leading {
    term: u64,
    /// There is one once the history has an entry of this term, and so all of earlier ones.
    intake: Option<Intake>,
    feeds: BTreeMap<NodeId, Feed>,
    supervisor: Supervisor,
    /// Its own commands that have not yet come out of the log.
    commands_in_flight: usize,
    waiting: Vec<Asker>,
    /// Those who came before Raft was asked, while it is being asked.
    asking: Option<Vec<Asker>>,
}

pub(crate) struct Router<R: Routing> {
    me: NodeId,
    run: Run,
    limits: Limits,
    replace_after: Duration,
    history: History<Cluster<R>>,
    progress: Progress,
    /// That of the last entry.
    term: u64,
    stability: Stability<(Progress, Ledger<Cluster<R>>)>,
    is_compacting: bool,
    /// Why the log could not be dropped, until it can.
    compaction_failure: Option<String>,
    contacts: BTreeMap<NodeId, Contact>,
    leading: Option<Leading>,
    /// Whether the supervisor of an earlier term has left a change of routers under way.
    is_changing_routers: bool,
    is_beat_due: bool,
    /// Whether anything has happened that stability or the supervisor depends on.
    is_review_due: bool,
    ticked_at: Duration,
}

impl<R: Routing> Router<R> {
    pub fn new(me: NodeId, run: Run, limits: Limits, replace_after: Duration) -> Self {
        Self {
            me,
            run,
            limits,
            replace_after,
            history: History::new(Ledger::default()),
            progress: Progress::default(),
            term: 0,
            stability: Stability::new(limits, 0),
            is_compacting: false,
            compaction_failure: None,
            contacts: BTreeMap::new(),
            leading: None,
            is_changing_routers: false,
            is_beat_due: false,
            is_review_due: false,
            ticked_at: Duration::ZERO,
        }
    }

    pub fn view(&self) -> &Arc<View> {
        self.history.function().view()
    }

    pub fn is_compacting(&self) -> bool {
        self.is_compacting
    }

    /// Whether a message is waiting for room.
    pub fn is_holding(&self) -> bool {
        self.leading.iter().flat_map(|leading| &leading.intake).any(Intake::is_holding)
    }

    /// Whether to take more entries. A leader that replays its log keeps pace with its own engine.
    pub fn wants_entries(&self, applied: Position) -> bool {
        let backlog = self.history.queue(self.me).filter(|queue| queue.can_feed(applied));
        self.leading.is_none()
            || backlog.is_none_or(|queue| queue.cost_after(applied) < 2 * MAX_BACKLOG_BYTES)
    }

    pub fn handle_committed(&mut self, committed: Committed) -> io::Result<()> {
        let view = self.view().position;
        match committed {
            Committed::Snapshot(progress, state) => {
                self.history = History::new(decode(&state)?);
                self.stability = Stability::new(self.limits, progress.position());
                self.progress = progress;
            }
            Committed::Entries(entries, progress) => {
                entries.into_iter().try_for_each(|entry| self.append(entry))?;
                self.progress = progress;
            }
        }
        if self.stability.is_mark_due() {
            self.mark();
        }
        if self.view().position != view {
            (self.is_beat_due, self.is_review_due) = (true, true);
        }
        self.establish();
        Ok(())
    }

    /// Raft has made this node the leader of a term, or it has stopped being one.
    pub fn handle_leadership(&mut self, now: Duration, term: Option<u64>) {
        if let Some(old) = &self.leading {
            self.is_changing_routers = old.supervisor.is_changing_routers;
        }
        self.leading = term.map(|term| Leading {
            term,
            intake: None,
            feeds: BTreeMap::new(),
            supervisor: Supervisor::new(now, self.replace_after, self.is_changing_routers),
            commands_in_flight: 0,
            waiting: Vec::new(),
            asking: None,
        });
        self.is_beat_due = true;
        self.establish();
    }

    /// Makes the whole log ready to be dropped. Returns the position that checkpoints must reach.
    pub fn hasten(&mut self) -> Position {
        if self.leading.is_none() {
            return 0;
        }
        self.mark();
        self.history.position()
    }

    /// The end of an [`Action::Compact`].
    pub fn handle_compacted(&mut self, result: Result<Position, String>) {
        result.iter().for_each(|position| self.stability.handle_dropped(*position));
        (self.is_compacting, self.is_review_due) = (false, true);
        self.compaction_failure = result.err();
    }

    /// The end of an [`Action::AskRaft`] of this term.
    pub fn handle_raft_answer<O>(
        &mut self,
        term: u64,
        committed: Option<Position>,
        out: &mut Output<O>,
    ) {
        let Some(leading) = self.leading.as_mut().filter(|leading| leading.term == term) else {
            return;
        };
        for ((node, run, round), position) in
            leading.asking.take().into_iter().flatten().zip(committed.iter().cycle())
        {
            leading.feeds.entry(node).and_modify(|feed| feed.want(*position));
            out.send(node, Packet::Confirmed(run, round, *position));
        }
    }

    /// The end of an [`Action::SetRouters`] or an [`Action::HandOver`].
    pub fn handle_routers_changed(&mut self) {
        (self.is_changing_routers, self.is_review_due) = (false, true);
        self.leading.iter_mut().for_each(|leading| leading.supervisor.is_changing_routers = false);
    }

    pub fn term_led(&self) -> Option<u64> {
        self.leading.as_ref().map(|leading| leading.term)
    }

    pub(super) fn handle_hello<O>(&mut self, now: Duration, from: NodeId, out: &mut Output<O>) {
        if self.history.function().has_removed(from) {
            out.send(from, Packet::Removed);
        } else if self.leading.is_some() {
            let beat = self.beat(now);
            let contact = self.contacts.entry(from).or_insert_with(|| Contact::new(now));
            out.send(from, Packet::Beat(beat.addressed(!contact.is_silent(now))));
        }
    }

    pub(super) fn handle_status(&mut self, from: NodeId, status: Status) {
        let Some(contact) = self.contacts.get_mut(&from) else { return };
        let is_late = contact.status.as_ref().is_some_and(|old| {
            status.echo.time < contact.heard_at
                || old.profile.run == status.profile.run && status.received < old.received
        });
        if status.echo.run != self.run || is_late {
            return;
        }
        if let Some(leading) = &mut self.leading {
            if contact.status.as_ref().is_some_and(|old| old.profile.run != status.profile.run) {
                leading.feeds.remove(&from);
            }
            leading.feeds.entry(from).or_insert_with(|| Feed::new(status.received));
        }
        // This node's own deliveries are routed anew if it restarts.
        self.history.trim(from, if from == self.me { status.applied } else { status.durable });
        (contact.heard_at, contact.status) = (status.echo.time, Some(status));
        self.is_review_due = true;
    }

    pub(super) fn handle_offer(&mut self, offer: Offer) {
        let intake = self.leading.as_mut().and_then(|leading| leading.intake.as_mut());
        let (sender, function) = (offer.link.sender, self.history.function());
        if let Some(intake) = intake.filter(|_| function.node_of(sender).is_some()) {
            intake.handle_offer(offer, self.history.last_of(sender));
        }
    }

    pub(super) fn handle_gap(&mut self, from: NodeId, gap: Gap) {
        if let Some(feed) = self.feed(from) {
            feed.handle_gap(gap);
        }
    }

    pub(super) fn handle_want(&mut self, from: NodeId, position: Position) {
        self.feed(from).into_iter().for_each(|feed| feed.want(position));
    }

    pub(super) fn handle_confirm(&mut self, from: NodeId, run: Run, round: u64) {
        let leading = self.leading.as_mut();
        if let Some(leading) = leading.filter(|it| !it.waiting.contains(&(from, run, round))) {
            leading.waiting.push((from, run, round));
        }
    }

    /// `applied` is the view as the node's member side has it.
    pub(super) fn handle_tick(&mut self, now: Duration, applied: &View) {
        let newest = std::cmp::max_by_key(applied, &**self.view(), |view| view.position);
        self.is_beat_due |= self.leading.is_some() || newest.routers.contains(&self.me);
        let (view, has_slept) = (self.view().clone(), now > self.ticked_at + SUSPECT_AFTER / 2);
        (self.ticked_at, self.is_review_due) = (now, true);
        self.contacts.retain(|node, contact| {
            *node == self.me || view.members.contains_key(node) || !contact.is_silent(now)
        });
        if let Some(leading) = &mut self.leading {
            leading.feeds.retain(|node, _| self.contacts.contains_key(node));
            leading.supervisor.handle_tick(now, has_slept);
        }
    }

    pub(super) fn poll<O>(
        &mut self,
        now: Duration,
        room: impl FnMut(&Bytes, Priority) -> Room,
        out: &mut Output<O>,
    ) {
        if std::mem::take(&mut self.is_beat_due) {
            for node in self.view().clone().members.keys().chain([&self.me]) {
                self.contacts.entry(*node).or_insert_with(|| Contact::new(now));
            }
            let beat = self.beat(now);
            self.contacts.retain(|node, contact| {
                let is_removed = self.history.function().has_removed(*node);
                let beat = beat.addressed(*node == self.me || !contact.is_silent(now));
                out.send(*node, if is_removed { Packet::Removed } else { Packet::Beat(beat) });
                !is_removed
            });
            // With a heartbeat goes a watermark.
            let feeds = self.leading.iter_mut().flat_map(|leading| leading.feeds.values_mut());
            feeds.for_each(Feed::probe);
        }
        if std::mem::take(&mut self.is_review_due) {
            self.compact(out);
            self.supervise(now, out);
        }
        self.order(now, room, out);
        let Some(leading) = &mut self.leading else { return };
        for (node, feed) in &mut leading.feeds {
            let contact =
                self.contacts.get(node).filter(|it| *node == self.me || !it.is_silent(now));
            let status = contact.and_then(|contact| contact.status.as_ref());
            let Some((queue, status)) = self.history.queue(*node).zip(status) else { continue };
            let (head, reached) = (self.history.position(), (status.received, status.applied));
            while let Some(parcel) = feed.poll(queue, head, reached) {
                out.send(*node, Packet::Parcel(parcel));
            }
        }
        if leading.asking.is_none() && !leading.waiting.is_empty() {
            leading.asking = Some(std::mem::take(&mut leading.waiting));
            out.act(Action::AskRaft(leading.term));
        }
    }

    fn feed(&mut self, node: NodeId) -> Option<&mut Feed> {
        self.leading.as_mut()?.feeds.get_mut(&node)
    }

    fn append(&mut self, Entry { position, term, payload }: Entry) -> io::Result<()> {
        self.term = term;
        self.establish();
        match payload {
            Payload::Blank => self.history.skip(position),
            Payload::Routers(routers, is_joint) => {
                self.history.announce(position, |it| it.set_routers(position, routers, is_joint))
            }
            Payload::Submission(submission) => {
                self.history.append(position, &submission)?;
                self.stability.add(submission.message.len());
                if let Some(leading) = self.leading.as_mut().filter(|leading| leading.term == term)
                {
                    leading.intake.iter_mut().for_each(|it| it.handle_ordered(&submission));
                    if submission.sender == LEADER {
                        leading.commands_in_flight = leading.commands_in_flight.saturating_sub(1);
                        self.is_review_due = true;
                    }
                }
            }
        }
        Ok(())
    }

    fn establish(&mut self) {
        let is_due = |leading: &&mut Leading| leading.intake.is_none() && leading.term == self.term;
        if let Some(leading) = self.leading.as_mut().filter(is_due) {
            leading.intake = Some(Intake::new(leading.term));
            (self.is_beat_due, self.is_review_due) = (true, true);
        }
    }

    fn mark(&mut self) {
        let state = || (self.progress.clone(), self.history.ledger().clone());
        self.stability.mark(self.history.position(), state);
        (self.is_beat_due, self.is_review_due) = (true, true);
    }

    fn situation(&self, now: Duration) -> Situation<'_, R> {
        let Self { me, history, contacts, stability, .. } = self;
        let (oldest_mark, is_half_full) = (stability.oldest(), stability.is_half_full());
        Situation { me: *me, now, history, contacts, oldest_mark, is_half_full }
    }

    fn beat(&self, now: Duration) -> Beat {
        let situation = self.situation(now);
        let lead = self.leading.as_ref().map(|leading| Lead {
            term: leading.term,
            is_ready: leading.intake.is_some() && leading.supervisor.has_majority(&situation),
            horizon: if leading.intake.is_some() { situation.horizon() } else { 0 },
        });
        let echo = Echo { run: self.run, time: now, position: self.history.position() };
        Beat { echo, lead, checkpoint: self.stability.wanted() }
    }

    fn compact<O>(&mut self, out: &mut Output<O>) {
        let situation = self.situation(Duration::ZERO);
        let stable = self.stability.newest(|mark| situation.behind(mark).next().is_none());
        if let Some((_, (progress, ledger))) = stable.filter(|_| !self.is_compacting) {
            out.act(Action::Compact(progress.clone(), encode(ledger)));
            self.is_compacting = true;
        }
    }

    fn supervise<O>(&mut self, now: Duration, out: &mut Output<O>) {
        let Some(mut leading) = self.leading.take() else { return };
        if let Some(intake) = &mut leading.intake {
            intake.retain_senders(|sender| self.history.function().node_of(sender).is_some());
            if leading.commands_in_flight == 0 {
                let commands = leading.supervisor.review(&self.situation(now), out);
                commands.iter().for_each(|command| intake.push_own(command.encode()));
                leading.commands_in_flight = commands.len();
            }
        }
        self.leading = Some(leading);
    }

    /// Why ordinary messages cannot be ordered now, if so: for the moment, or with an error.
    fn obstacle(&self, now: Duration) -> Option<Option<Error>> {
        let situation = self.situation(now);
        if self.stability.is_full() {
            let cause = self.compaction_failure.clone().or_else(|| situation.stuck_mark());
            return Some(cause.map(|cause| Error::LogFull { cause }));
        }
        situation.has_backlog(MAX_BACKLOG_BYTES).then_some(None)
    }

    fn order<O>(
        &mut self,
        now: Duration,
        mut room: impl FnMut(&Bytes, Priority) -> Room,
        out: &mut Output<O>,
    ) {
        let obstacle = self.is_holding().then(|| self.obstacle(now)).flatten();
        let Some(intake) = self.leading.as_mut().and_then(|leading| leading.intake.as_mut()) else {
            return;
        };
        let submissions = intake.poll(|message, priority| match (&obstacle, priority) {
            (Some(None), Priority::Ordinary) => Room::Later,
            (Some(Some(error)), Priority::Ordinary) => Room::Refused(error.clone()),
            _ => room(message, priority),
        });
        if !submissions.is_empty() {
            out.act(Action::Propose(submissions));
        }
        for (sender, standing) in intake.standings() {
            if let Some(node) = self.history.function().node_of(sender) {
                out.send(node, Packet::Standing(standing));
            }
        }
    }
}
