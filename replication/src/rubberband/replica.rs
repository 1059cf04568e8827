//! A node's replica: it applies deliveries to the engine, and keeps it to the ranges of the view.
//!
//! While a node fetches ranges, its engine goes on with the others. The tasks for the fetched ones
//! are set aside as *changes*, for the import to catch up with on another thread. Only the last few
//! are applied here, just before the engine absorbs it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::keyspace::{difference, is_subset};
use super::routing::{Change, Delivery, Message, Receipt};
use super::{Fetch, FetchId, Ranges, View};
use crate::encoding::{decode, encode};
use crate::name::Run;
use crate::{Engine, Export, Import, NodeId, Origin, Position, Task};

/// A fetch that falls this far behind the writes is given up, and starts again from a new export.
const MAX_CHANGES_BYTES: usize = 1 << 30;

/// What came of some deliveries. All of it has been applied.
pub(crate) struct Report<O> {
    pub through: Position,
    pub events: Vec<Event<O>>,
    /// The exports that other nodes will ask for.
    pub exports: Vec<(FetchId, Arc<dyn Export>)>,
}

pub(crate) enum Event<O> {
    /// The engine has started afresh, so receipts may have been missed.
    Reset,
    View(Arc<View>),
    Receipt {
        ticket: (Origin, u64),
        position: Position,
        receipt: Receipt,
    },
    Outcome {
        ticket: (Origin, u64),
        group: usize,
        outcome: Outcome<O>,
    },
}

pub(crate) enum Outcome<O> {
    /// For this node.
    Own(O),
    Encoded(Bytes),
}

struct Changes {
    fetch: Fetch,
    tasks: Vec<Task>,
    bytes: usize,
}

/// Tasks for the engine, with whom to give each outcome: a ticket and a group's number, or nobody.
#[derive(Default)]
struct Batch {
    tasks: Vec<Task>,
    askers: Vec<Option<((Origin, u64), usize)>>,
}

pub(crate) struct Replica<E> {
    me: NodeId,
    run: Run,
    engine: E,
    position: Position,
    view: Arc<View>,
    /// What the engine holds: the node's ranges, and those that it has absorbed and not yet claimed.
    present: Ranges,
    changes: Option<Changes>,
    horizon: Position,
    /// Whether the engine has lost its data to a reset, and has had none since.
    is_refilling: bool,
}

impl<E: Engine> Replica<E> {
    /// `saved` is what [`Self::cut`] gave with the engine's checkpoint, if there is one.
    pub fn new(
        me: NodeId,
        run: Run,
        mut engine: E,
        saved: Option<(Position, &[u8])>,
    ) -> io::Result<Self> {
        let (position, (view, present)): (_, (Arc<View>, Ranges)) = match saved {
            Some((position, bytes)) => (position, decode(bytes)?),
            None => Default::default(),
        };
        if position > 0 {
            engine.retain((view.members.len() > 1).then_some(0));
        }
        let (changes, horizon, is_refilling) = (None, 0, false);
        Ok(Self { me, run, engine, position, view, present, changes, horizon, is_refilling })
    }

    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    /// `None` while a checkpoint would put nothing in the place of the node's old data.
    pub fn cut(&self) -> Option<(E::Cut, Position, Bytes)> {
        let is_empty_for_now = self.is_refilling && !self.view.missing(self.me).is_empty();
        (self.position > 0 && !is_empty_for_now)
            .then(|| (self.engine.cut(), self.position, encode(&(&self.view, &self.present))))
    }

    pub fn retain(&mut self, horizon: Position) {
        self.horizon = self.horizon.max(horizon);
        if self.position > 0 {
            self.engine.retain((self.view.members.len() > 1).then_some(self.horizon));
        }
    }

    pub fn apply(
        &mut self,
        deliveries: Vec<Delivery>,
        through: Position,
    ) -> io::Result<Report<E::Outcome>> {
        let mut report = Report { through, events: Vec::new(), exports: Vec::new() };
        let mut batch = Batch::default();
        for Delivery { position, ticket, message, receipt } in deliveries {
            if let Some((ticket, receipt)) = ticket.zip(receipt) {
                report.events.push(Event::Receipt { ticket, position, receipt });
            }
            match message {
                None => {}
                Some(Message::Notice(payload)) => self.notice(position, payload, &mut batch),
                Some(Message::Operation { groups, payload }) => {
                    let ticket = ticket.expect("an operation has a sender");
                    for group in groups {
                        self.operation(position, (ticket, group), &payload, &mut batch);
                    }
                }
                Some(Message::Change(change)) => {
                    self.change(position, &change, std::mem::take(&mut batch), &mut report)?
                }
            }
        }
        if through > self.position {
            self.flush(batch, through, &mut report)?;
        }
        Ok(report)
    }

    /// An import for a fetch of this node.
    pub fn import(&self) -> E::Import {
        self.engine.import()
    }

    /// The changes since the last call, or `None` if the fetch is off.
    pub fn take_changes(&mut self, fetch: Position) -> Option<Vec<Task>> {
        let changes = self.changes.as_mut().filter(|changes| changes.fetch.position == fetch)?;
        changes.bytes = 0;
        Some(std::mem::take(&mut changes.tasks))
    }

    /// Returns whether the fetch was still on.
    pub fn absorb(&mut self, fetch: Position, mut import: E::Import) -> io::Result<bool> {
        let Some(changes) = self.changes.take_if(|changes| changes.fetch.position == fetch) else {
            return Ok(false);
        };
        import.apply(changes.tasks)?;
        self.engine.absorb(import)?;
        self.present.extend(changes.fetch.ranges);
        self.is_refilling = false;
        Ok(true)
    }

    fn notice(&mut self, position: Position, payload: Bytes, batch: &mut Batch) {
        let task = Task { position, payload, group: None };
        self.set_aside(&task);
        batch.tasks.push(task);
    }

    fn operation(
        &mut self,
        position: Position,
        (ticket, number): ((Origin, u64), usize),
        payload: &Bytes,
        batch: &mut Batch,
    ) {
        let group = &self.view.keyspace.groups()[number];
        let task =
            || Task { position, payload: payload.clone(), group: Some(group.ranges.clone()) };
        let (holders, sender) = (&group.replicas.holders, ticket.0.node);
        if holders.contains(&self.me) {
            // A sender that is a holder has the outcome from its own engine.
            let is_asked = sender == self.me || !holders.contains(&sender);
            batch.tasks.push(task());
            batch.askers.push(is_asked.then_some((ticket, number)));
        } else if group.replicas.incoming.contains(&self.me) {
            if is_subset(&group.ranges, &self.present) {
                batch.tasks.push(task());
                batch.askers.push(None);
            } else {
                self.set_aside(&task());
            }
        }
    }

    fn set_aside(&mut self, task: &Task) {
        if let Some(changes) = &mut self.changes {
            changes.bytes += task.payload.len() + size_of::<Task>();
            changes.tasks.push(task.clone());
        }
        self.changes.take_if(|changes| changes.bytes > MAX_CHANGES_BYTES);
    }

    fn flush(
        &mut self,
        batch: Batch,
        through: Position,
        report: &mut Report<E::Outcome>,
    ) -> io::Result<()> {
        let outcomes = self.engine.apply(batch.tasks, through)?;
        assert_eq!(outcomes.len(), batch.askers.len(), "every task for a group has an outcome");
        self.position = through;
        for (outcome, asker) in outcomes.into_iter().zip(batch.askers) {
            let Some((ticket, group)) = asker else { continue };
            let outcome = match ticket.0.node == self.me {
                true => Outcome::Own(outcome),
                false => Outcome::Encoded(encode(&outcome)),
            };
            report.events.push(Event::Outcome { ticket, group, outcome });
        }
        Ok(())
    }

    fn change(
        &mut self,
        position: Position,
        Change { view, notices, welcome }: &Change,
        mut batch: Batch,
        report: &mut Report<E::Outcome>,
    ) -> io::Result<()> {
        let me = self.me;
        if let Some((_, welcome)) = welcome.as_ref().filter(|(node, _)| *node == me) {
            if let Some(last) = batch.tasks.last().map(|task| task.position) {
                self.flush(batch, last, report)?;
            }
            self.is_refilling |= !self.present.is_empty();
            (self.present, self.changes) = (view.keyspace.held_by(me), None);
            self.engine.reset(position, welcome, &self.present)?;
            self.position = position;
            report.events.push(Event::Reset);
        } else {
            notices.iter().for_each(|notice| self.notice(position, notice.clone(), &mut batch));
            self.flush(batch, position, report)?;
        }
        self.view = view.clone();
        self.retain(0);
        report.events.push(Event::View(view.clone()));

        // What an earlier run of this node was to fetch or to export is called off further on.
        let own = view.members.get(&me).filter(|member| member.run == self.run);
        for (node, member) in view.members.iter().filter(|_| own.is_some()) {
            if let Some(fetch) = &member.fetch
                && (fetch.source, fetch.position) == (me, position)
            {
                let export = Arc::new(self.engine.export(&fetch.ranges));
                report.exports.push(((*node, position), export));
            }
        }
        let fetch = own.and_then(|member| member.fetch.as_ref());
        self.changes.take_if(|changes| Some(&changes.fetch) != fetch);
        let mut kept = view.keyspace.places_where(|replicas| replicas.all().any(|it| it == me));
        if let Some(new) = view.members.get(&me).and_then(|member| member.fetch.as_ref())
            && new.position == position
        {
            // It may have absorbed some of them for a fetch that has just been called off.
            kept = difference(&kept, &new.ranges);
            let changes = |fetch: &Fetch| Changes { fetch: fetch.clone(), tasks: vec![], bytes: 0 };
            self.changes = fetch.map(changes);
        }
        let surplus = difference(&self.present, &kept);
        if !surplus.is_empty() {
            self.engine.evict(&surplus);
            self.present = difference(&self.present, &surplus);
        }
        Ok(())
    }
}
