//! A running node as its clients see it, and the load that they put on it.

use std::future::ready;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use crescando_replication::{
    Error, Node, NodeId, Position, Priority, Ranges, Reconfiguration, View, whole_ring,
};
use futures::FutureExt;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::history::{Answer, Event, Outlook, Witness};
use crate::registers::{Engine, KEYS, Key, Message, Operation, Request, Shelf};
use crate::registers::{decode, encode, places};

/// For each node.
const MAX_IN_FLIGHT: usize = 12;
/// Too large to be sent unasked.
const LARGE_OUTCOME_BYTES: usize = 70 << 10;
/// How often a node's view and leader are looked at.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// How to read. The default is a linearizable read.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// How old an acknowledged write must be for the read to be sure to see it.
    pub max_staleness: Duration,
    /// How long the snapshot is held before it is used.
    pub delay: Duration,
}

/// Every operation is recorded, and so checked.
pub struct Process {
    pub(crate) node: Node<Engine>,
    pub(crate) shelf: Arc<Shelf>,
    pub(crate) witness: Witness,
    /// Whether the load is to go on.
    pub(crate) is_loaded: AtomicBool,
}

impl Process {
    pub fn id(&self) -> NodeId {
        self.node.id()
    }

    pub fn view(&self) -> Arc<View> {
        self.node.view()
    }

    /// Returns the write's position. One that the routers refuse is an [`Error::NoReplica`].
    pub async fn write(&self, operation: Operation) -> Result<Position, Error> {
        self.submit(operation, Priority::Ordinary, 0).await
    }

    /// As [`Self::write`], for a message that is longer by `ballast_bytes`.
    pub async fn submit(
        &self,
        operation: Operation,
        priority: Priority,
        ballast_bytes: usize,
    ) -> Result<Position, Error> {
        let id = self.witness.begin(|id| Event::Submitted {
            id,
            operation: operation.clone(),
            priority,
        });
        let message = encode(&Message { id, operation, ballast: vec![0; ballast_bytes].into() });
        let answer = match priority {
            Priority::Ordinary => self.node.submit(message).await,
            _ => self.node.submit_now(message, priority).await,
        };
        let answer = answer.map(|answer| Answer {
            position: answer.position,
            verdict: decode(&answer.verdict),
            outcomes: answer.outcomes.into_iter().map(|it| (it.values, it.ballast.len())).collect(),
        });
        let result = match &answer {
            Ok(answer) if answer.verdict.is_refused => {
                Err(Error::NoReplica { nodes: String::new() })
            }
            Ok(answer) => Ok(answer.position),
            Err(error) => Err(error.clone()),
        };
        self.witness.record(Event::Answered { id, answer });
        result
    }

    /// Reads the whole ring. Returns the position at which it did.
    pub async fn read(&self, reading: Reading) -> Result<Position, Error> {
        self.read_ranges(whole_ring(), reading).await
    }

    pub async fn reconfigure(&self, reconfiguration: Reconfiguration) -> Result<(), Error> {
        self.witness.record(Event::Note(format!("asks for {reconfiguration:?}")));
        let result = self.node.reconfigure(reconfiguration).await;
        self.witness.record(Event::Note(format!("{reconfiguration:?} gives {result:?}")));
        result
    }

    pub async fn checkpoint(&self) -> Result<(), Error> {
        self.node.checkpoint().await
    }

    async fn read_ranges(&self, ranges: Ranges, reading: Reading) -> Result<Position, Error> {
        let Reading { max_staleness, delay } = reading;
        let id =
            self.witness.begin(|id| Event::ReadBegun { id, ranges: ranges.clone(), max_staleness });
        let read = async {
            if !self.node.is_fresh(max_staleness) {
                self.node.confirm().await?;
            }
            let request = Request { at: self.shelf.pin(), reader: self.node.incarnation() };
            if !delay.is_zero() {
                sleep(delay).await;
            }
            let local = |ranges| ready(self.shelf.part(ranges, request));
            let remote = |pieces: Vec<Bytes>| decode(&pieces.concat());
            let parts = self.node.gather(ranges, request.at, encode(&request), local, remote).await;
            self.shelf.unpin(request.at);
            Ok((request.at, parts?))
        };
        let result: Result<_, Error> = read.await;
        let position = result.as_ref().map(|(at, _)| *at).map_err(Error::clone);
        self.witness.record(Event::ReadEnded { id, result });
        position
    }

    /// Starts operations in bursts, `pause_ms` apart on average. It ends once the load is taken off
    /// and all have been answered.
    pub(crate) async fn load(self: Arc<Self>, mut rng: SmallRng, pause_ms: u64) {
        let mut in_flight = JoinSet::new();
        while self.is_loaded.load(Ordering::Relaxed) {
            while in_flight.try_join_next().is_some() {}
            for _ in 0..rng.random_range(1..=3).min(MAX_IN_FLIGHT - in_flight.len()) {
                let operation = self.clone().operate(SmallRng::from_rng(&mut rng));
                in_flight.spawn(guard(self.witness.clone(), operation));
                // Some overlap in the network, and some share a packet.
                if rng.random() {
                    sleep(Duration::from_millis(1)).await;
                }
            }
            sleep(Duration::from_millis(rng.random_range(1..=2 * pause_ms))).await;
        }
        in_flight.join_all().await;
    }

    async fn operate(self: Arc<Self>, mut rng: SmallRng) {
        let key = rng.random_range(0..KEYS);
        let keys: Vec<Key> = (0..KEYS).filter(|it| *it == key || rng.random_bool(0.2)).collect();
        let operation = match rng.random_range(0..100) {
            0..25 => Operation::write([key]),
            25..37 => Operation::write(keys),
            37..39 => Operation::Write { keys: vec![key], outcome_bytes: LARGE_OUTCOME_BYTES },
            39..49 => {
                let seen = self.shelf.state().values.into_iter().choose(&mut rng);
                let (key, expected) = seen.unwrap_or((key, 0));
                Operation::Swap { key, expected }
            }
            49..55 => Operation::Follow,
            55..65 => {
                let named = self.view().members.keys().copied().choose(&mut rng);
                Operation::Touch { keys, nodes: named.into_iter().collect() }
            }
            65..70 => Operation::Announce,
            _ => {
                let ranges = if rng.random() { whole_ring() } else { places(&keys) };
                let mut seldom = |max_ms| {
                    Duration::from_millis(
                        rng.random_range(0..max_ms) * u64::from(rng.random_bool(0.2)),
                    )
                };
                let reading = Reading { max_staleness: seldom(500), delay: seldom(1000) };
                return drop(self.read_ranges(ranges, reading).await);
            }
        };
        let is_urgent = operation.is_notice() && rng.random();
        let priority = if is_urgent { Priority::Urgent } else { Priority::Ordinary };
        // The checkers judge the answer.
        let _ = self.submit(operation, priority, 0).await;
    }

    /// Records changes of the node's view and leader.
    pub(crate) async fn watch(self: Arc<Self>) {
        let mut last = Outlook::default();
        loop {
            let now = Outlook { leader: self.node.leader(), view: self.view() };
            if (now.leader, now.view.position) != (last.leader, last.view.position) {
                self.witness.record(Event::Sees(now.clone()));
                last = now;
            }
            sleep(WATCH_INTERVAL).await;
        }
    }
}

/// Records a panic, which the runtime would swallow.
pub(crate) async fn guard(witness: Witness, work: impl Future<Output = ()>) {
    if let Err(panic) = AssertUnwindSafe(work).catch_unwind().await {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("it gives no reason");
        witness.record(Event::Failed(format!("a panic: {text}")));
    }
}
