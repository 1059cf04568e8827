//! A node's registers, with their versions down to the horizon.
//!
//! The engine does as it is told and records it. Whether it should have been told so is for the
//! checkers to say.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use crescando_replication::{Incarnation, Position, Ranges, Saved, Service, Task};
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::routing::Routing;
use super::{Key, Message, Outcome, Part, Values, covers, decode, encode, keys_in, place};
use crate::history::{Delivery, Event, State, Witness};

/// Some ranges at one position: all that an engine holds, a checkpoint, or a piece of an export.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Registers {
    position: Position,
    epoch: u64,
    held: Ranges,
    /// Oldest first, and never none.
    versions: BTreeMap<Key, Vec<(Position, u64)>>,
}

impl Registers {
    fn apply(&mut self, Task { position, payload, group }: Task) -> (Delivery, Option<Outcome>) {
        let Message { id, operation, .. } = decode(&payload);
        self.epoch = operation.next_epoch(id, self.epoch);
        let is_concerned = |key: &&Key| group.as_ref().is_none_or(|it| it.contains(&place(**key)));
        let mut values = Values::new();
        for key in operation.keys().iter().filter(is_concerned) {
            if let Some(versions) = self.versions.get_mut(key) {
                let value = operation.next_value(id, self.epoch, newest(versions));
                versions.push((position, value));
                values.push((*key, value));
            }
        }
        let ballast = vec![0; operation.outcome_bytes()].into();
        let outcome = group.is_some().then_some(Outcome { values, ballast });
        (Delivery { position, id, group }, outcome)
    }

    fn merge(&mut self, other: Self) {
        self.held.extend(other.held);
        self.versions.extend(other.versions);
    }

    fn state(&self) -> State {
        let values = self.versions.iter().map(|(key, versions)| (*key, newest(versions))).collect();
        State { position: self.position, epoch: self.epoch, held: self.held.clone(), values }
    }
}

fn newest(versions: &[(Position, u64)]) -> u64 {
    versions.last().expect("a register has a version").1
}

/// What a reader asks of each node.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Request {
    pub at: Position,
    /// That of the reader's node when it took its snapshot.
    pub reader: Option<Incarnation>,
}

/// What a node's engine shares with its readers.
pub(crate) struct Shelf {
    witness: Witness,
    registers: Mutex<Registers>,
    /// The positions at which this node's clients are reading.
    pins: Mutex<Vec<Position>>,
}

impl Shelf {
    pub fn new(witness: Witness) -> Self {
        Self { witness, registers: Mutex::default(), pins: Mutex::default() }
    }

    pub fn state(&self) -> State {
        self.registers.lock().state()
    }

    /// Takes a snapshot where the engine is.
    pub fn pin(&self) -> Position {
        let position = self.registers.lock().position;
        self.pins.lock().push(position);
        position
    }

    pub fn unpin(&self, position: Position) {
        let mut pins = self.pins.lock();
        let index = pins.iter().position(|pin| *pin == position).expect("it was pinned");
        pins.swap_remove(index);
    }

    /// `None` if it does not hold the ranges, or no longer has the position.
    pub fn part(&self, ranges: Ranges, Request { at, reader }: Request) -> Option<Part> {
        let registers = self.registers.lock();
        if !covers(&registers.held, &ranges) {
            return None;
        }
        let value = |key| {
            let version = registers.versions[&key].iter().rfind(|(position, _)| *position <= at);
            version.map(|(_, value)| (key, *value))
        };
        let values: Option<Values> = keys_in(&ranges).map(value).collect();
        if values.is_none() {
            self.witness.record(Event::Forgotten { at, reader });
        }
        Some(Part { values: values?, ranges })
    }
}

impl Service for Shelf {
    fn read(&self, ranges: Ranges, request: Bytes) -> BoxFuture<'static, Option<Vec<Bytes>>> {
        ready(self.part(ranges, decode(&request)).map(|part| vec![encode(&part)])).boxed()
    }

    /// The weights follow the values, so that each rebalancing finds something to move.
    fn sample(&self, ranges: Ranges) -> BoxFuture<'static, Option<Vec<(u64, u64)>>> {
        let part = self.part(ranges, Request { at: Position::MAX, reader: None });
        let weigh = |(key, value): &(Key, u64)| (place(*key), 1 + value % 8);
        ready(part.map(|part| part.values.iter().map(weigh).collect())).boxed()
    }

    fn oldest_snapshot(&self) -> Option<Position> {
        self.pins.lock().iter().min().copied()
    }
}

pub(crate) struct Engine {
    shelf: Arc<Shelf>,
    horizon: Option<Position>,
}

impl Engine {
    pub fn open(shelf: Arc<Shelf>, saved: Option<Saved<'_>>) -> Self {
        if let Some(saved) = saved {
            *shelf.registers.lock() = decode(saved.manifest);
            shelf.witness.record(Event::Restored(shelf.state()));
        }
        Self { shelf, horizon: Some(0) }
    }

    /// Forgets each version as soon as it may.
    fn prune(&self) {
        let floor = self.horizon.into_iter().chain(self.shelf.oldest_snapshot()).min();
        for versions in self.shelf.registers.lock().versions.values_mut() {
            let passed = versions.partition_point(|(at, _)| floor.is_none_or(|floor| *at <= floor));
            versions.drain(..passed.saturating_sub(1));
        }
    }
}

impl crescando_replication::Engine for Engine {
    type Routing = Routing;
    type Outcome = Outcome;
    type Cut = Registers;
    type Export = Export;
    type Import = Import;

    fn apply(&mut self, tasks: Vec<Task>, through: Position) -> io::Result<Vec<Outcome>> {
        let mut registers = self.shelf.registers.lock();
        let (deliveries, outcomes): (_, Vec<_>) =
            tasks.into_iter().map(|task| registers.apply(task)).unzip();
        registers.position = through;
        self.shelf.witness.record(Event::Applied(deliveries, registers.state()));
        drop(registers);
        self.prune();
        Ok(outcomes.into_iter().flatten().collect())
    }

    fn reset(&mut self, position: Position, welcome: &[u8], ranges: &Ranges) -> io::Result<()> {
        let versions = keys_in(ranges).map(|key| (key, vec![(0, 0)])).collect();
        *self.shelf.registers.lock() =
            Registers { position, epoch: decode(welcome), held: ranges.clone(), versions };
        self.shelf.witness.record(Event::Reset(self.shelf.state()));
        Ok(())
    }

    fn retain(&mut self, horizon: Option<Position>) {
        self.horizon = horizon;
        self.prune();
    }

    fn cut(&self) -> Registers {
        self.shelf.registers.lock().clone()
    }

    fn export(&self, ranges: &Ranges) -> Export {
        let Registers { position, epoch, held, versions } = &*self.shelf.registers.lock();
        let head = Registers { position: *position, epoch: *epoch, ..Registers::default() };
        let rest: Vec<_> = versions.iter().filter(|it| ranges.contains(&place(*it.0))).collect();
        let pieces = rest.chunks(Export::PIECE_REGISTERS).map(|piece| {
            let versions = piece.iter().map(|(key, versions)| (**key, (*versions).clone()));
            Registers { versions: versions.collect(), ..head.clone() }
        });
        let last = Registers { held: held & ranges, ..head.clone() };
        Export(pieces.chain([last]).map(|piece| encode(&piece)).collect())
    }

    fn import(&self) -> Import {
        self.shelf.witness.record(Event::ImportBegun);
        Import(Registers::default())
    }

    fn absorb(&mut self, Import(mut import): Import) -> io::Result<()> {
        let mut registers = self.shelf.registers.lock();
        let is_overlapping = !(&registers.held & &import.held).is_empty();
        import.position = registers.position;
        self.shelf.witness.record(Event::Absorbed { import: import.state(), is_overlapping });
        registers.merge(import);
        Ok(())
    }

    fn evict(&mut self, ranges: &Ranges) {
        let mut registers = self.shelf.registers.lock();
        ranges.iter().for_each(|range| registers.held.remove(range.clone()));
        registers.versions.retain(|key, _| !ranges.contains(&place(*key)));
        self.shelf.witness.record(Event::Evicted(keys_in(ranges).collect()));
    }
}

impl crescando_replication::Cut for Registers {
    fn write(&self, _: &Path, stage: impl FnOnce(Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        stage(encode(self).into())
    }

    fn remove_unused(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Export(Vec<Bytes>);

impl Export {
    const PIECE_REGISTERS: usize = 2;
}

impl crescando_replication::Export for Export {
    fn piece(&self, index: u64) -> Option<Bytes> {
        self.0.get(index as usize).cloned()
    }
}

pub(crate) struct Import(Registers);

impl crescando_replication::Import for Import {
    fn add(&mut self, piece: Bytes) -> io::Result<()> {
        let piece: Registers = decode(&piece);
        self.0.epoch = piece.epoch;
        self.0.merge(piece);
        Ok(())
    }

    fn apply(&mut self, tasks: Vec<Task>) -> io::Result<()> {
        tasks.into_iter().for_each(|task| drop(self.0.apply(task)));
        Ok(())
    }
}
