//! The leader's judgement of the members: whom to suspect, start, leave behind and replace (4.2.3).
//!
//! It only proposes. The routing function checks each command again, so a wrong suspicion costs a
//! node its open transactions and never any data.

use std::collections::BTreeMap;
use std::time::Duration;

use super::packet::Status;
use super::{Action, Output, SUSPECT_AFTER};
use crate::ecast::History;
use crate::rubberband::{Cluster, Command, Start};
use crate::{Member, NodeId, Position, Role, Routing, View};

/// A router that has just come to lead, or was itself not running, may be the one that was cut off.
/// It judges nobody's silence for this long.
const GRACE: Duration = Duration::from_millis(250);

/// What a router has heard from a node.
pub(super) struct Contact {
    /// When it sent the last heartbeat that was answered, or else the first.
    pub heard_at: Duration,
    pub status: Option<Status>,
}

impl Contact {
    pub fn new(now: Duration) -> Self {
        Self { heard_at: now, status: None }
    }

    pub fn is_silent(&self, now: Duration) -> bool {
        self.heard_at + SUSPECT_AFTER < now
    }
}

/// All that a router knows.
pub(super) struct Situation<'a, R: Routing> {
    pub me: NodeId,
    pub now: Duration,
    pub history: &'a History<Cluster<R>>,
    pub contacts: &'a BTreeMap<NodeId, Contact>,
    pub oldest_mark: Option<Position>,
    pub is_half_full: bool,
}

impl<R: Routing> Situation<'_, R> {
    /// The position before which no live member reads.
    pub fn horizon(&self) -> Position {
        let oldest = |node: NodeId| self.status(node).map_or(0, |status| status.oldest);
        self.live().map(oldest).fold(self.history.position(), Position::min)
    }

    /// The members that still need the log before a mark.
    pub fn behind(&self, mark: Position) -> impl Iterator<Item = NodeId> {
        let needs_it = move |(node, member): &(&NodeId, &Member)| {
            member.welcomed_at.is_some_and(|welcomed_at| welcomed_at <= mark)
                && self.status(**node).is_none_or(|status| status.durable < mark)
        };
        self.view().members.iter().filter(needs_it).map(|(node, _)| *node)
    }

    /// Why the oldest mark is not going to become stable by itself, if it is not.
    pub fn stuck_mark(&self) -> Option<String> {
        self.behind(self.oldest_mark?).find_map(|node| {
            let address = &self.view().members[&node].address;
            if self.is_silent(node) {
                let cause = format!("node {address} is not answering, and still needs the log");
                return (!self.may_lapse(node)).then_some(cause);
            }
            let cause = self.status(node)?.checkpoint_failure.clone()?;
            Some(if node == self.me { cause } else { format!("on node {address}, {cause}") })
        })
    }

    /// Whether a live member has more than this left to apply.
    pub fn has_backlog(&self, bytes: u64) -> bool {
        self.live().any(|node| {
            let known = self.history.queue(node).zip(self.status(node));
            known.is_some_and(|(queue, status)| queue.cost_after(status.applied) > bytes)
        })
    }

    fn view(&self) -> &View {
        self.history.function().view()
    }

    fn live(&self) -> impl Iterator<Item = NodeId> {
        self.view().members.iter().filter(|(_, it)| !it.is_suspected).map(|(node, _)| *node)
    }

    fn status(&self, node: NodeId) -> Option<&Status> {
        self.contacts.get(&node)?.status.as_ref()
    }

    fn silence(&self, node: NodeId) -> Duration {
        let contact = self.contacts.get(&node).filter(|_| node != self.me);
        contact.map_or(Duration::ZERO, |contact| self.now - contact.heard_at)
    }

    fn is_silent(&self, node: NodeId) -> bool {
        self.silence(node) > SUSPECT_AFTER
    }

    /// Whether live nodes are a majority of the replicas of all that a suspected one holds. The log
    /// is dropped only once all of those have checkpoints.
    fn may_lapse(&self, node: NodeId) -> bool {
        let groups = self.view().keyspace.groups().iter().map(|group| &group.replicas.holders);
        groups.filter(|holders| holders.contains(&node)).all(|holders| {
            holders.iter().filter(|holder| self.view().is_live(**holder)).count()
                > holders.len() / 2
        })
    }

    /// Whether a node has come back with a checkpoint from before the start of the log.
    fn is_behind_log(&self, node: NodeId) -> bool {
        let known = self.history.queue(node).zip(self.status(node));
        known.is_some_and(|(queue, status)| !queue.can_feed(status.received))
    }
}

pub(super) struct Supervisor {
    replace_after: Duration,
    /// When the grace ends.
    judges_from: Duration,
    /// How far each node that is heard again must apply before it gets a new incarnation.
    catching_up: BTreeMap<NodeId, Position>,
    /// It may have been begun in an earlier term.
    pub is_changing_routers: bool,
    /// So that a change of routers that fails is tried once a tick.
    may_change_routers: bool,
}

impl Supervisor {
    pub fn new(now: Duration, replace_after: Duration, is_changing_routers: bool) -> Self {
        Self {
            replace_after,
            judges_from: now + GRACE,
            catching_up: BTreeMap::new(),
            is_changing_routers,
            may_change_routers: true,
        }
    }

    pub fn handle_tick(&mut self, now: Duration, has_slept: bool) {
        self.may_change_routers = true;
        if has_slept {
            self.judges_from = now + GRACE;
        }
    }

    pub fn has_majority<R: Routing>(&self, situation: &Situation<R>) -> bool {
        let routers = &situation.view().routers;
        let heard = routers.iter().filter(|router| !situation.is_silent(**router)).count();
        // While two sets of voters overlap, a majority of each can be half of all.
        situation.now < self.judges_from || heard > routers.len().min(3) / 2
    }

    /// The commands that are due. It must not be asked again until they are in the history.
    pub fn review<R: Routing, O>(
        &mut self,
        situation: &Situation<R>,
        out: &mut Output<O>,
    ) -> Vec<Command> {
        let (view, may_judge) = (situation.view(), situation.now >= self.judges_from);
        self.catching_up.retain(|node, _| !view.is_live(*node) && !situation.is_silent(*node));
        let mut commands = Vec::new();
        for node in situation.contacts.keys().copied() {
            let is_silent = situation.is_silent(node);
            let command = match view.members.get(&node) {
                Some(member) if !member.is_suspected => {
                    let has_restarted = situation.status(node).is_some_and(|status| {
                        status.profile.run != member.run
                            && status.echo.position >= member.changed_at
                    });
                    (has_restarted || is_silent && may_judge).then_some(Command::Suspect(node))
                }
                Some(member) if is_silent => {
                    self.give_up_on(node, member, situation).filter(|_| may_judge)
                }
                Some(_) if situation.is_behind_log(node) => {
                    view.can_do_without(node).then_some(Command::Lapse(node))
                }
                _ if is_silent => None,
                member => self.start(node, member, situation),
            };
            commands.extend(command);
        }
        if !self.is_changing_routers && !view.leavers().is_empty() {
            commands.push(Command::Forget);
        }
        if commands.is_empty() && view.is_live(situation.me) {
            self.choose_routers(situation, out);
        }
        commands
    }

    fn start<R: Routing>(
        &mut self,
        node: NodeId,
        member: Option<&Member>,
        situation: &Situation<R>,
    ) -> Option<Command> {
        let (view, Status { echo, profile, applied, .. }) =
            (situation.view(), situation.status(node)?);
        // The founder comes first, and a node that has taken another's address waits for its end.
        let twin = view.member_at(&profile.address).filter(|twin| *twin != node);
        let is_its_turn = node == situation.me
            || !view.members.is_empty() && twin.is_none_or(|twin| !view.is_live(twin));
        // An answer to an older heartbeat may come from a process that has since been restarted.
        let is_current = member.is_none_or(|member| echo.position >= member.changed_at);
        let has_caught_up = member.is_none_or(|member| {
            member.welcomed_at.is_none()
                || applied
                    >= self.catching_up.entry(node).or_insert(view.position.max(echo.position))
        });
        let is_welcome = !situation.history.function().has_removed(node);
        (is_its_turn && is_current && has_caught_up && is_welcome).then(|| {
            Command::Start(Start {
                node,
                run: profile.run,
                address: profile.address.clone(),
                is_standby: profile.is_standby,
                replication_factor: profile.replication_factor,
            })
        })
    }

    /// What to do about a member that is suspected and still silent.
    fn give_up_on<R: Routing>(
        &self,
        node: NodeId,
        member: &Member,
        situation: &Situation<R>,
    ) -> Option<Command> {
        let view = situation.view();
        let is_standby = |other: &NodeId| view.members[other].role == Role::Standby;
        if member.role == Role::Active
            && situation.silence(node) > self.replace_after
            && let Some(new) = situation.live().find(is_standby)
            && view.clone().replace(node, new, true).is_ok()
        {
            return Some(Command::Supersede { old: node, new });
        }
        let holds_up_log =
            situation.oldest_mark.is_some_and(|mark| situation.behind(mark).any(|it| it == node));
        let is_worth_it = situation.is_half_full || view.keyspace.held_by(node).is_empty();
        (holds_up_log && is_worth_it && situation.may_lapse(node)).then_some(Command::Lapse(node))
    }

    fn choose_routers<R: Routing, O>(&mut self, situation: &Situation<R>, out: &mut Output<O>) {
        let (view, me) = (situation.view(), situation.me);
        let may_judge = situation.now >= self.judges_from;
        let is_gone = |node| may_judge && situation.silence(node) > self.replace_after;
        let Some(mut routers) = view.due_routers(is_gone) else { return };
        if self.is_changing_routers || !std::mem::take(&mut self.may_change_routers) {
            return;
        }
        self.is_changing_routers = true;
        // A leader that is leaving hands over first, so that nobody waits for an election.
        let heir = routers.intersection(&view.routers).copied().find(|node| view.is_live(*node));
        match heir.filter(|_| !routers.contains(&me)) {
            Some(heir) => out.act(Action::HandOver(heir)),
            None => {
                routers.insert(me);
                out.act(Action::SetRouters(routers));
            }
        }
    }
}
