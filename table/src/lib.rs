//! The catalog and transactions, over storage and the replicated log.
//!
//! A [`Database`] is one node of a state machine over the log. Every change, whether to rows, to the
//! catalog or to a sequence, is a `message`: it is checked (`validate`), ordered and made durable by
//! `replication`, decided by the routers (`routing`), and applied by the nodes that it concerns
//! (`machine`). Both steps are deterministic and never wait. A message that meets an open transaction
//! names it in its `reply`; the sender waits, and sends again.
//!
//! Reads skip the log and take no lock. After each batch the machine publishes its state, and only
//! then are the batch's writes acknowledged, so a read sees every write that its node has acknowledged.
//! To see those of all nodes, it first has the log confirm how far that is.
//!
//! A [`Transaction`] leaves provisional row versions and catalog edits, each marked with its
//! [`Statement`], and one last message commits or aborts them. A transaction that is a single small
//! write is a single message.
//!
//! This crate knows no SQL, and leaves it to `replication` which node holds which range.

mod catalog;
mod cluster;
mod database;
mod incarnation;
mod machine;
mod message;
mod meter;
mod presence;
mod published;
mod releases;
mod reply;
mod routing;
mod sequences;
mod service;
mod snapshot;
mod transaction;
mod validate;

pub use catalog::*;
pub use cluster::{KeyspaceRange, NodeActivity, NodeStatus};
pub use crescando_replication::{
    Address, ClusterOptions, Incarnation, MAX_MESSAGE_BYTES, MemoryNetwork, NodeId, Quic,
    State as NodeState, Transport,
};
pub use crescando_storage::{EngineOptions, Placement};
pub use database::{Database, Options};
pub use meter::{Activity, BUCKETS, FIRST_BUCKET, Meter};
pub use presence::Presence;
pub use snapshot::Snapshot;
pub use transaction::{
    Consistency, Intent, Isolation, Savepoint, Statement, StatementOptions, Transaction, WhenLocked,
};
pub use validate::{MAX_COLUMNS, MAX_EXPRESSION_DEPTH};
