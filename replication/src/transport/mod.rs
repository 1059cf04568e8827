//! How nodes reach each other. All else in this crate knows only the [`Transport`] trait.
//!
//! [`Quic`] is the real network. [`MemoryNetwork`] joins nodes within one process, and fails on demand.

#[cfg(test)]
mod contract;
mod frame;
mod memory;
mod quic;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;

pub use self::memory::{MemoryNetwork, Traffic};
pub use self::quic::Quic;
use crate::{Address, MAX_MESSAGE_BYTES};

/// The most that a frame, a request or a piece of an answer may hold: the largest message, and room
/// for what travels with it.
pub const MAX_FRAME_BYTES: usize = MAX_MESSAGE_BYTES + (32 << 20);

/// A kind of traffic. None waits behind another, and where they compete the earlier goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Lane {
    /// Heartbeats and votes, which are all small.
    Heartbeat,
    /// The routers' log.
    Log,
    /// Submissions, deliveries and outcomes.
    Cast,
    Read,
    Migration,
}

impl Lane {
    pub const ALL: [Self; 5] =
        [Self::Heartbeat, Self::Log, Self::Cast, Self::Read, Self::Migration];
}

/// A network that may lose anything, but that neither invents nor repeats nor changes it.
///
/// All methods but [`Self::address`] are called within the runtime of the node's own thread.
pub trait Transport: Send + Sync + 'static {
    /// Where the others reach this node.
    fn address(&self) -> Address;

    /// Starts to hand what arrives to `handler`, until the future is dropped. It is called once, and
    /// before anything is sent.
    fn serve(&self, handler: Arc<dyn Handler>) -> io::Result<BoxFuture<'static, ()>>;

    /// Sends a frame and never waits. Frames to one address on one lane arrive in order, unless a
    /// connection breaks: then some are lost, and older ones may arrive after newer ones.
    fn send(&self, to: &Address, lane: Lane, frame: Bytes);

    /// Asks and waits for the answer, which may take any time. It fails within seconds if the peer
    /// cannot be reached or goes away, and with [`io::ErrorKind::PermissionDenied`] if the two do not
    /// share a secret. Dropping the future drops the handler's too.
    fn call(
        &self,
        to: &Address,
        lane: Lane,
        request: Bytes,
    ) -> BoxFuture<'static, io::Result<Vec<Bytes>>>;
}

/// What a node does with what arrives.
pub trait Handler: Send + Sync + 'static {
    fn receive(&self, frame: Bytes);

    fn answer(&self, request: Bytes) -> BoxFuture<'static, Vec<Bytes>>;
}
