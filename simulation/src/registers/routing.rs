//! The routers' part. It also tells the history what was ordered, and when the log was dropped.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use crescando_replication::{Origin, Position, Reach, Route, View};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{KEYS, Key, Message, Operation, Verdict, decode, encode, mix, places};
use crate::history::{Cause, Entry, Event, Witness};

tokio::task_local! {
    /// That of the node which is being polled. A node makes its routing by `Default`, so the routing
    /// cannot be handed one.
    pub(crate) static WITNESS: Witness;
}

#[derive(Clone, Default)]
pub(crate) struct Routing {
    /// That of the last entry which it has seen.
    position: Position,
    digest: u64,
    epoch: u64,
    /// The last view, so that the entries under it share one copy.
    view: Arc<View>,
}

/// The digest after one more entry.
pub(crate) fn chain(digest: u64, position: Position, id: u64) -> u64 {
    mix(mix(digest, position), id)
}

impl Routing {
    fn take(&mut self, origin: Origin, cause: Cause, id: u64, operation: Option<Operation>) {
        self.epoch = operation.as_ref().map_or(self.epoch, |it| it.next_epoch(id, self.epoch));
        let (position, digest, view) = (self.position, self.digest, self.view.clone());
        record(Event::Routed(Entry { position, origin, cause, id, operation, digest, view }));
    }

    fn advance(&mut self, position: Position, id: u64) {
        (self.position, self.digest) = (position, chain(self.digest, position, id));
    }
}

impl crescando_replication::Routing for Routing {
    fn route(
        &mut self,
        position: Position,
        origin: Origin,
        message: &Bytes,
        view: &View,
    ) -> io::Result<Route> {
        let Message { id, operation: submitted, ballast } = decode(message);
        self.advance(position, id);
        if self.view.position != view.position {
            self.view = Arc::new(view.clone());
        }
        let operation = match &submitted {
            Operation::Follow => Operation::write([self.digest as Key % KEYS]),
            other => other.clone(),
        };
        let ranges = places(operation.keys());
        let is_refused = !operation.is_notice()
            && !view.keyspace.groups_of(&ranges).iter().all(|group| view.is_available(group));
        let reach = match &operation {
            Operation::Announce => Reach::Everyone,
            Operation::Touch { nodes, .. } => Reach::Holders(ranges, nodes.clone()),
            _ => Reach::Groups(ranges),
        };
        self.take(origin, Cause::Message(submitted), id, (!is_refused).then(|| operation.clone()));
        Ok(Route {
            verdict: encode(&Verdict { digest: self.digest, is_refused }),
            operation: (!is_refused).then(|| (reach, encode(&Message { id, operation, ballast }))),
        })
    }

    fn dismiss(&mut self, position: Position, origin: Origin, has_stopped: bool) -> Option<Bytes> {
        // Clients' ids count up from zero.
        let id = !(origin.incarnation.0 * 2 + u64::from(has_stopped));
        self.advance(position, id);
        self.take(origin, Cause::Dismissal { has_stopped }, id, Some(Operation::Announce));
        Some(encode(&Message { id, operation: Operation::Announce, ballast: Bytes::new() }))
    }

    fn welcome(&self) -> Bytes {
        encode(&self.epoch)
    }
}

/// A router writes its routing out only as a snapshot, in place of the log before it.
impl Serialize for Routing {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        record(Event::Compacted(self.position));
        (self.position, self.digest, self.epoch).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Routing {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (position, digest, epoch) = Deserialize::deserialize(deserializer)?;
        record(Event::SnapshotLoaded(position));
        Ok(Self { position, digest, epoch, view: Arc::default() })
    }
}

fn record(event: Event) {
    WITNESS.with(|witness| witness.record(event));
}
