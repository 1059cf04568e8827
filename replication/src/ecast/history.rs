//! A router's history: the state after the last entry, and the deliveries that are not yet stable.

use std::collections::{BTreeMap, VecDeque};
use std::io;

use serde::{Deserialize, Serialize};

use super::{Delivery, DeliveryOf, LEADER, Routed, RoutingFunction, Submission, cost};
use crate::{Incarnation, NodeId, Origin, Position};

/// All that follows from the log up to a position. It is Raft's snapshot.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ledger<F> {
    position: Position,
    /// The number of each sender's last message.
    last: BTreeMap<Incarnation, u64>,
    function: F,
}

/// The deliveries to one node.
pub(crate) struct Queue<D> {
    /// It has all that a node needs which has reached this position.
    floor: Position,
    /// Each after its position, and the cost of all before it.
    deliveries: VecDeque<(Position, u64, D)>,
    total_cost: u64,
}

impl<D> Queue<D> {
    fn new(floor: Position) -> Self {
        Self { floor, deliveries: VecDeque::new(), total_cost: 0 }
    }

    pub fn can_feed(&self, received: Position) -> bool {
        received >= self.floor
    }

    pub fn after(&self, position: Position) -> impl Iterator<Item = (Position, &D)> {
        let rest = self.deliveries.range(self.index_after(position)..);
        rest.map(|(position, _, delivery)| (*position, delivery))
    }

    pub fn cost_after(&self, position: Position) -> u64 {
        let first = self.deliveries.get(self.index_after(position));
        first.map_or(0, |(_, before, _)| self.total_cost - before)
    }

    fn index_after(&self, position: Position) -> usize {
        self.deliveries.partition_point(|(at, ..)| *at <= position)
    }
}

pub(crate) struct History<F: RoutingFunction> {
    ledger: Ledger<F>,
    queues: BTreeMap<NodeId, Queue<DeliveryOf<F>>>,
}

impl<F: RoutingFunction> History<F> {
    pub fn new(ledger: Ledger<F>) -> Self {
        let queue = |node| (node, Queue::new(ledger.position));
        Self { queues: ledger.function.recipients().into_iter().map(queue).collect(), ledger }
    }

    pub fn ledger(&self) -> &Ledger<F> {
        &self.ledger
    }

    pub fn function(&self) -> &F {
        &self.ledger.function
    }

    pub fn position(&self) -> Position {
        self.ledger.position
    }

    pub fn last_of(&self, sender: Incarnation) -> u64 {
        self.ledger.last.get(&sender).copied().unwrap_or(0)
    }

    pub fn queue(&self, node: NodeId) -> Option<&Queue<DeliveryOf<F>>> {
        self.queues.get(&node)
    }

    /// Passes an entry that is no message.
    pub fn skip(&mut self, position: Position) {
        assert!(position >= self.ledger.position, "the log only grows");
        self.ledger.position = position;
    }

    /// Routes a message, unless it is a repeat, follows a gap, or comes from a sender that is over.
    pub fn append(&mut self, position: Position, submission: &Submission) -> io::Result<()> {
        self.skip(position);
        let Submission { sender, sequence, after, .. } = *submission;
        let origin = match self.ledger.function.node_of(sender) {
            _ if sender == LEADER => None,
            Some(node) if after == self.last_of(sender) => {
                self.ledger.last.insert(sender, sequence);
                Some(Origin { node, incarnation: sender })
            }
            _ => return Ok(()),
        };
        let routed = self.ledger.function.route(position, origin, submission)?;
        self.enqueue(origin.map(|origin| (origin, sequence)), routed);
        Ok(())
    }

    /// Passes an entry that is no message, but of which the routing function makes one.
    pub fn announce(
        &mut self,
        position: Position,
        route: impl FnOnce(&mut F) -> Routed<F::Message, F::Receipt>,
    ) {
        self.skip(position);
        let routed = route(&mut self.ledger.function);
        self.enqueue(None, routed);
    }

    /// Forgets a node's deliveries up to a position that it will never need again.
    pub fn trim(&mut self, node: NodeId, position: Position) {
        if let Some(queue) = self.queues.get_mut(&node) {
            queue.deliveries.drain(..queue.index_after(position));
            queue.floor = queue.floor.max(position);
            if queue.deliveries.len() < queue.deliveries.capacity() / 8 {
                queue.deliveries.shrink_to(1024.max(2 * queue.deliveries.len()));
            }
        }
    }

    fn enqueue(&mut self, ticket: Option<(Origin, u64)>, routed: Routed<F::Message, F::Receipt>) {
        let Ledger { position, last, function } = &mut self.ledger;
        if routed.is_reconfiguration {
            let recipients = function.recipients();
            self.queues.retain(|node, _| recipients.contains(node));
            last.retain(|sender, _| function.node_of(*sender).is_some());
        }
        self.queues.extend(routed.newcomer.map(|node| (node, Queue::new(0))));

        let (message, destinations) = routed.message.unzip();
        let (destinations, sender) =
            (destinations.unwrap_or_default(), ticket.map(|(origin, _)| origin.node));
        let mut receipt = Some(routed.receipt);
        let mut push = |node: NodeId, message: Option<F::Message>| {
            let Some(queue) = self.queues.get_mut(&node) else { return };
            let bytes = cost(message.as_ref().map_or(0, |_| routed.bytes));
            let receipt = receipt.take_if(|_| sender == Some(node));
            let delivery = Delivery { position: *position, ticket, message, receipt };
            queue.deliveries.push_back((*position, queue.total_cost, delivery));
            queue.total_cost += bytes as u64;
        };
        destinations.iter().for_each(|node| push(*node, message.clone()));
        if let Some(sender) = sender.filter(|sender| !destinations.contains(sender)) {
            push(sender, None);
        }
    }
}
