//! The driver: it hands events to the protocol, and carries out what that asks for.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::MissedTickBehavior;

use super::checkpoints::{self, RETRY_DELAY, Reply};
use super::shared::{Chore, Input, Shared, Waiter};
use super::worker::Job;
use super::{Request, fetch};
use crate::admission::{Admission, RESERVE_BYTES};
use crate::consensus::{Committed, Consensus, Progress};
use crate::log::Growth;
use crate::peer::{Action, Peer, TICK};
use crate::rubberband::Report;
use crate::store::Store;
use crate::{Engine, Error, Position};

/// The most events that are taken in before what follows from them is done.
const MAX_INPUTS: usize = 4096;
/// How often an urgent message that has no room asks for it again.
const HELD_RETRY_DELAY: Duration = Duration::from_millis(200);

pub(super) struct Driver<E: Engine> {
    pub peer: Peer<E>,
    shared: Arc<Shared<E>>,
    store: Store,
    consensus: Consensus,
    admission: Admission,
    new_chores: Vec<Chore>,
    now: Duration,

    /// Those who wait: for a submission, a round of confirmation, a position, the log to be dropped.
    submitters: BTreeMap<u64, Waiter<E::Outcome>>,
    readers: BTreeMap<u64, Vec<Reply>>,
    laggards: BTreeMap<Position, Vec<Reply>>,
    checkpointers: Vec<Reply>,

    /// The position of the last fetch that it has begun.
    fetch: Position,
    has_compaction_failed: bool,
    is_retry_set: bool,
    is_removed: bool,
}

impl<E: Engine> Driver<E> {
    pub fn new(peer: Peer<E>, shared: Arc<Shared<E>>, store: Store, consensus: Consensus) -> Self {
        Self {
            peer,
            now: shared.now(),
            shared,
            store,
            consensus,
            admission: Admission::default(),
            new_chores: Vec::new(),
            submitters: BTreeMap::new(),
            readers: BTreeMap::new(),
            laggards: BTreeMap::new(),
            checkpointers: Vec::new(),
            fetch: 0,
            has_compaction_failed: false,
            is_retry_set: false,
            is_removed: false,
        }
    }

    /// Returns once the cluster has removed the node.
    pub async fn run(
        mut self,
        mut inputs: mpsc::UnboundedReceiver<Input<E>>,
        mut committed: mpsc::Receiver<Committed>,
        mut leading: watch::Receiver<Option<u64>>,
        chores: Vec<Chore>,
    ) -> io::Result<()> {
        let mut chores = FuturesUnordered::from_iter(chores);
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        leading.mark_changed();
        while !self.is_removed {
            let wants_entries = self.peer.router.wants_entries(self.peer.member.applied());
            let (mut is_tick, mut has_changed) = (false, false);
            let (mut entries, mut input) = (None, None);
            tokio::select! {
                biased;
                // A node with no cluster port needs no time, so it never wakes while it is idle.
                _ = ticks.tick(), if self.shared.network.is_some() => is_tick = true,
                Ok(()) = leading.changed() => has_changed = true,
                Some(result) = chores.next() => result?,
                Some(next) = committed.recv(), if wants_entries => entries = Some(next),
                Some(next) = inputs.recv() => input = Some(next),
            }
            self.now = self.shared.now();
            if has_changed {
                self.consensus.log().forget_promises();
                self.peer.router.handle_leadership(self.now, *leading.borrow_and_update());
            }
            if let Some(entries) = entries {
                self.handle_committed(entries)?;
            }
            let more = std::iter::from_fn(|| inputs.try_recv().ok()).take(MAX_INPUTS);
            input.into_iter().chain(more).for_each(|input| self.handle(input));
            if is_tick {
                self.peer.handle_tick(self.now);
            }
            self.flush();
            chores.extend(self.new_chores.drain(..));
        }
        Ok(())
    }

    pub fn await_position(&mut self, position: Position, reply: Reply) {
        self.peer.member.want(position);
        self.laggards.entry(position).or_default().push(reply);
    }

    pub fn handle_checkpoint(&mut self, result: io::Result<Position>, waiting: Vec<Reply>) {
        match &result {
            Ok(_) => self.checkpointers.extend(waiting),
            Err(error) => answer_all(waiting, &Err(checkpoints::failure(error))),
        }
        self.peer.member.handle_checkpoint(result.map_err(|error| error.to_string()));
    }

    pub fn hand_over(&self) -> Option<BoxFuture<'static, ()>> {
        let (view, consensus) = (self.peer.router.view(), self.consensus.clone());
        let mut heirs =
            view.routers.iter().filter(|it| **it != self.shared.id && view.is_live(**it));
        let heir = *heirs.next().filter(|_| self.peer.router.term_led().is_some())?;
        Some(async move { consensus.hand_over(heir).await }.boxed())
    }

    fn handle_committed(&mut self, committed: Committed) -> io::Result<()> {
        let before = self.peer.router.view().position;
        self.peer.router.handle_committed(committed)?;
        let view = self.peer.router.view();
        if let Some(network) = self.shared.network.as_ref().filter(|_| view.position != before) {
            network.fill_in_members(view);
        }
        Ok(())
    }

    fn handle(&mut self, input: Input<E>) {
        let Peer { member, out, .. } = &mut self.peer;
        match input {
            Input::Submit { message, priority, is_control, waiter } => {
                self.submitters
                    .insert(member.submit(self.now, message, priority, is_control), waiter);
            }
            Input::Confirm(reply) => {
                self.readers.entry(member.confirm(self.now)).or_default().push(reply)
            }
            Input::Packet(from, packet) => self.peer.handle_packet(self.now, from, packet),
            Input::Applied(Report { through, events, exports }) => {
                let before = member.view().position;
                member.handle_applied(self.now, through, events, out);
                if member.view().position != before {
                    self.shared.exports.lock().extend(exports);
                    self.follow_view();
                }
            }
            Input::Call(call) => call(self),
            Input::Chore(chore) => self.new_chores.push(chore),
        }
    }

    fn follow_view(&mut self) {
        let view = self.peer.member.view();
        self.shared.network.iter().for_each(|network| network.fill_in_members(view));
        self.shared.exports.lock().retain(|(node, at), _| {
            view.members
                .get(node)
                .and_then(|it| it.fetch.as_ref())
                .is_some_and(|it| it.position == *at)
        });
        let own =
            view.members.get(&self.shared.id).filter(|_| self.peer.member.incarnation().is_some());
        if let Some(fetch) =
            own.and_then(|own| own.fetch.clone()).filter(|it| it.position > self.fetch)
        {
            self.fetch = fetch.position;
            self.new_chores
                .push(fetch::run(self.shared.clone(), self.store.clone(), fetch).boxed());
        }
    }

    fn flush(&mut self) {
        let Self { peer, admission, consensus, shared, .. } = self;
        let room = |message: &Bytes, priority| admission.room(consensus.log(), message, priority);
        let actions = peer.poll(self.now, room, || shared.service.oldest_snapshot());
        shared.publish(peer);
        actions.into_iter().for_each(|action| self.perform(action));
        if let Some(message) = self.admission.end_round() {
            self.grow_log(message);
        }
        let (applied, is_cut_off) = (self.peer.member.applied(), self.peer.member.is_cut_off());
        while let Some(entry) =
            self.laggards.first_entry().filter(|it| *it.key() <= applied || is_cut_off)
        {
            let result = if *entry.key() <= applied { Ok(()) } else { Err(Error::NoMajority) };
            answer_all(entry.remove(), &result);
        }
        if !self.peer.router.is_compacting() {
            answer_all(std::mem::take(&mut self.checkpointers), &Ok(()));
        }
    }

    fn perform(&mut self, action: Action<E::Outcome>) {
        let (network, consensus) = (self.shared.network.as_ref(), || self.consensus.clone());
        match action {
            Action::Send(to, packet) => {
                if let Some(network) = network {
                    network.send(to, packet);
                }
            }
            Action::Greet => network.iter().for_each(|network| network.greet()),
            Action::Apply(deliveries, through) => {
                _ = self.shared.jobs.send(Job::Apply(deliveries, through))
            }
            Action::Retain(horizon) => {
                let _ = self.shared.jobs.send(Job::Run(Box::new(move |replica| {
                    replica.retain(horizon);
                    Ok(())
                })));
            }
            Action::Checkpoint => _ = self.shared.checkpoints.send(None),
            Action::Collect(node, key) => {
                let shared = self.shared.clone();
                let pieces = async move { shared.request(node, Request::Outcome(key)).await };
                self.then(pieces, move |Self { peer, now, .. }, pieces| {
                    let outcome = pieces.map(|pieces| pieces.concat().into());
                    peer.member.handle_collected(*now, key, outcome, &mut peer.out);
                });
            }
            Action::Answer(sequence, answer) => {
                // A submitter may have given up waiting.
                let _ = self.submitters.remove(&sequence).map(|waiter| waiter.answer.send(answer));
            }
            Action::Confirmed(round, result) => {
                let result = result.map(|asked_at| self.shared.note_confirmed(asked_at));
                answer_all(self.readers.remove(&round).unwrap_or_default(), &result);
            }
            Action::Propose(submissions) => self.consensus.propose(submissions),
            Action::AskRaft(term) => {
                let consensus = consensus();
                self.then(
                    async move { consensus.confirm().await },
                    move |Self { peer, .. }, position| {
                        peer.router.handle_raft_answer(term, position, &mut peer.out)
                    },
                );
            }
            Action::SetRouters(routers) => {
                let consensus = consensus();
                self.then(async move { consensus.set_routers(routers).await }, |driver, result| {
                    if let Err(error) = result {
                        tracing::warn!("could not change the routers, and will try again: {error}");
                    }
                    driver.peer.router.handle_routers_changed();
                });
            }
            Action::HandOver(heir) => {
                let consensus = consensus();
                self.then(async move { consensus.hand_over(heir).await }, |driver, ()| {
                    driver.peer.router.handle_routers_changed()
                });
            }
            Action::Compact(progress, state) => self.compact(progress, state),
            Action::Leave => self.is_removed = true,
        }
    }

    fn compact(&mut self, progress: Progress, state: Bytes) {
        let (consensus, has_failed) = (self.consensus.clone(), self.has_compaction_failed);
        let compact = async move {
            if has_failed {
                tokio::time::sleep(RETRY_DELAY).await;
            }
            let position = progress.position();
            consensus.compact(progress, state).await.map(|()| position)
        };
        self.then(compact, |driver, result| {
            if let Err(error) = &result {
                let waiting = std::mem::take(&mut driver.checkpointers);
                answer_all(waiting, &Err(checkpoints::failure(error)));
            }
            driver.has_compaction_failed = result.is_err();
            driver.peer.router.handle_compacted(result.map_err(|error| error.to_string()));
        });
    }

    fn grow_log(&mut self, message: Bytes) {
        let (log, length) = (self.consensus.log().clone(), message.len());
        self.then(async move { log.grow(&message, RESERVE_BYTES).await }, move |driver, growth| {
            // A log that has failed gives its own signal.
            let Ok(growth) = growth else { return };
            // A disk that is short of space starts a checkpoint early, since that frees the log.
            if !matches!(growth, Growth::Grown) {
                driver.peer.router.hasten();
            }
            let refusal = if let Growth::Refused(error) = growth { Some(error) } else { None };
            if refusal.is_some() && !std::mem::replace(&mut driver.is_retry_set, true) {
                driver.then(tokio::time::sleep(HELD_RETRY_DELAY), |it, ()| it.is_retry_set = false);
            }
            driver.admission.handle_growth(length, refusal);
        });
    }

    /// Does something in the background, and then takes its result in as an event.
    fn then<T: Send + 'static>(
        &mut self,
        work: impl Future<Output = T> + Send + 'static,
        finish: impl FnOnce(&mut Self, T) + Send + 'static,
    ) {
        let shared = self.shared.clone();
        let chore = work.map(move |result| shared.call(move |driver| finish(driver, result)));
        self.new_chores.push(chore.map(Ok).boxed());
    }
}

fn answer_all(waiting: Vec<oneshot::Sender<Result<(), Error>>>, result: &Result<(), Error>) {
    waiting.into_iter().for_each(|reply| _ = reply.send(result.clone()));
}
