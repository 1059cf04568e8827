//! The ordered, durable log, and delivery to an engine.
//!
//! A [`Node`] puts messages in one order, makes them durable, and hands them in batches to an
//! [`Engine`], of which it knows nothing else. The order is Raft's. A single node is a cluster of
//! one voter, whose Raft log is the write-ahead log:
//!
//! ```text
//! submit ─▶ raft thread ─▶ log thread ─▶ raft thread ─▶ apply thread ─▶ outcome
//!           (order)        (one fdatasync (commit,       (one batch
//!                           for a group)   route)         for the engine)
//! ```
//!
//! Each stage takes all that has queued up while it was busy, so batches grow with the load and
//! nothing waits on a timer. Raft has a thread to itself, so a load of reads cannot delay it.
//!
//! Raft's own state machine only routes entries to the engine (`router`), and its snapshot is just
//! a position and a membership. The engine's state is saved by checkpoints (`checkpoint`), and the
//! log is dropped only as far as one covers it. Recovery restores the checkpoint and replays the
//! rest. With no data directory the same code runs, and skips the files.
//!
//! A full disk refuses messages before they are ordered (`admission`), for as long as it is full. A
//! write or sync of the log that fails ends all ordering. The engine outlives both.
//!
//! This crate leaves out a network, and so a second node.

mod admission;
mod checkpoint;
mod delivery;
mod directory;
mod engine;
mod error;
mod file;
mod log;
mod node;
mod raft;
mod router;
mod sequencer;
mod space;
mod stop;

pub use admission::Priority;
pub use engine::{Cut, Engine, Position, Saved};
pub use error::Error;
pub use node::{MAX_MESSAGE_BYTES, Node, Options};
