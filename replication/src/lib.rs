//! An elastic, replicated cluster around any deterministic engine.
//!
//! A [`Node`] puts messages in one order, makes them durable, and delivers each to the engines that
//! hold the ranges which it concerns. It knows nothing else of the application (`application`). A
//! single node is a cluster of one, whose log is the write-ahead log. From the bottom up:
//!
//! | Module | Its job |
//! |---|---|
//! | `transport` | frames and requests between addresses: QUIC, or a network in memory |
//! | `store`, `log` | the data directory: checkpoints, and the routers' log |
//! | `consensus` | Raft among at most three routers |
//! | `ecast` | exactly-once FIFO multicast over that log, with stability and flow control |
//! | `rubberband` | the keyspace, replicas and migration |
//! | `peer` | heartbeats, suspicion and outcomes: a whole node as one state machine |
//! | `shell`, `node` | threads and time around it, and the handle |
//!
//! `ecast`, `rubberband` and `peer` have no socket, clock or thread. The design is that of chapters
//! 3 and 4 of Philipp Unterbrunner's dissertation (ETH Zurich, 2012), whose sections the modules cite.
//!
//! A full disk refuses messages before they are ordered (`admission`), for as long as it is full. A
//! write or sync of the log that fails ends the node's part in ordering.

mod admission;
mod application;
mod consensus;
mod directory;
mod ecast;
mod encoding;
mod error;
mod file;
mod log;
mod name;
mod node;
mod peer;
mod rubberband;
mod shell;
mod space;
mod stop;
mod store;
mod transport;

pub use admission::Priority;
pub use application::{Cut, Engine, Export, Import, Reach, Route, Routing, Saved, Service, Task};
pub use error::Error;
pub use name::{Address, Incarnation, NodeId, Origin, Position};
pub use node::{Answer, ClusterOptions, MAX_MESSAGE_BYTES, Node, Options};
pub use rubberband::{
    Group, Keyspace, Member, ORDERED_HALF, Ranges, Reconfiguration, Replicas, Role, State, View,
    whole_ring,
};
pub use store::SimulatedDisk;
pub use transport::{Handler, Lane, MAX_FRAME_BYTES, MemoryNetwork, Quic, Traffic, Transport};
