//! A network within one process, for tests and the simulation.
//!
//! It does all that the [`Transport`] contract allows a network to do, when it is told to: it delays,
//! loses, lets frames overtake those of a broken connection, and cuts one direction of a link. A
//! sender draws each packet's fate, and the receiver's [`Transport::serve`] holds it until it is due.
//!
//! It spawns no task and knows only tokio's clock. So on one paused runtime a seed fixes the whole
//! run, and dropping a node's future leaves nothing of the node behind. Nodes may as well have a
//! runtime each. It leaves out bandwidth and secrets.

mod port;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;
use tokio::time::Instant;

use self::port::{Packet, Port};
use super::{Lane, Transport};
use crate::Address;

/// It starts with no delay, no loss and no cut. Clones are handles to the same network.
#[derive(Clone)]
pub struct MemoryNetwork(Arc<Mutex<State>>);

/// What was sent, whether or not it arrived. A request is one frame, and so is a whole answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub frames: u64,
    pub bytes: u64,
}

/// A sender, a receiver and a lane.
type Path = (Address, Address, Lane);

struct State {
    rng: StdRng,
    inboxes: BTreeMap<Address, mpsc::UnboundedSender<Packet>>,
    cuts: BTreeSet<(Address, Address)>,
    delay: RangeInclusive<Duration>,
    loss: f64,
    /// When the last frame on each unbroken path is due. The next may not come before it.
    last_due: BTreeMap<Path, Instant>,
    traffic: BTreeMap<Path, Traffic>,
}

impl MemoryNetwork {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            rng: StdRng::seed_from_u64(seed),
            inboxes: BTreeMap::new(),
            cuts: BTreeSet::new(),
            delay: Duration::ZERO..=Duration::ZERO,
            loss: 0.0,
            last_due: BTreeMap::new(),
            traffic: BTreeMap::new(),
        })))
    }

    /// Whoever had the address before is cut off for good, and what was on its way there is lost.
    pub fn join(&self, address: impl Into<Address>) -> Arc<dyn Transport> {
        let (address, (sender, inbox)) = (address.into(), mpsc::unbounded_channel());
        let port = Port::new(self.clone(), address.clone(), &sender, inbox);
        self.0.lock().inboxes.insert(address, sender);
        Arc::new(port)
    }

    /// Loses all that goes one way, including what is under way. Calls need both ways.
    pub fn cut(&self, from: &str, to: &str) {
        self.0.lock().cuts.insert((from.into(), to.into()));
    }

    /// Cuts both ways between an address and every other that has joined so far.
    pub fn isolate(&self, address: &str) {
        let State { inboxes, cuts, .. } = &mut *self.0.lock();
        for other in inboxes.keys().filter(|other| ***other != *address) {
            cuts.extend([(address.into(), other.clone()), (other.clone(), address.into())]);
        }
    }

    /// Undoes one [`Self::cut`].
    pub fn mend(&self, from: &str, to: &str) {
        self.0.lock().cuts.remove(&(from.into(), to.into()));
    }

    /// Undoes all cuts. Delay and loss stay.
    pub fn heal(&self) {
        self.0.lock().cuts.clear();
    }

    /// From now on each frame takes a time drawn evenly from `delay`, or waits for the one before it.
    pub fn set_delay(&self, delay: RangeInclusive<Duration>) {
        assert!(!delay.is_empty(), "a delay cannot be drawn from {delay:?}");
        self.0.lock().delay = delay;
    }

    /// From now on each frame, request and answer is lost with this probability. That counts as a
    /// broken connection, so later frames may overtake those that are under way.
    pub fn set_loss(&self, probability: f64) {
        assert!((0.0..=1.0).contains(&probability), "{probability} is not a probability");
        self.0.lock().loss = probability;
    }

    /// What has been sent since the last call, by sender, receiver and lane.
    pub fn take_traffic(&self) -> BTreeMap<(Address, Address, Lane), Traffic> {
        std::mem::take(&mut self.0.lock().traffic)
    }
}

impl State {
    fn is_cut(&self, from: &Address, to: &Address) -> bool {
        !self.cuts.is_empty() && self.cuts.contains(&(from.clone(), to.clone()))
    }

    /// Counts something that is sent, and says when it arrives, if ever.
    fn draw_fate(&mut self, path: &Path, bytes: usize) -> Option<Instant> {
        let traffic = self.traffic.entry(path.clone()).or_default();
        traffic.frames += 1;
        traffic.bytes += bytes as u64;
        if self.is_cut(&path.0, &path.1) || self.rng.random_bool(self.loss) {
            self.last_due.remove(path);
            return None;
        }
        Some(Instant::now() + self.rng.random_range(self.delay.clone()))
    }

    /// Holds a frame back until the one before it has arrived.
    fn keep_order(&mut self, path: Path, due: Instant) -> Instant {
        *self.last_due.entry(path).and_modify(|last| *last = due.max(*last)).or_insert(due)
    }
}
