//! The catalog and transactions, over storage and the replicated log.
//!
//! A [`Database`] is a state machine over the log. Every change, whether to rows, to the catalog or
//! to a sequence, is a message: it is checked (`validate`), ordered and made durable by
//! `replication`, then applied (`machine`). Applying is deterministic and never waits. A message
//! that meets an open transaction names it; the sender waits, and sends again.
//!
//! Reads skip the log and take no lock. After each batch the machine publishes its state, and only
//! then are the batch's writes acknowledged, so a read sees every write that was acknowledged before
//! it began.
//!
//! A [`Transaction`] leaves provisional row versions and catalog edits, each marked with its
//! [`Statement`], and one last message commits or aborts them. A transaction that is a single small
//! write is a single message.
//!
//! This crate knows no SQL. It leaves out routing to other nodes.

mod catalog;
mod database;
mod machine;
mod message;
mod published;
mod sequences;
mod snapshot;
mod transaction;
mod validate;

pub use catalog::*;
pub use crescando_replication::MAX_MESSAGE_BYTES;
pub use crescando_storage::EngineOptions;
pub use database::{Database, Options};
pub use snapshot::Snapshot;
pub use transaction::{Isolation, Savepoint, Statement, StatementOptions, Transaction, WhenLocked};
pub use validate::{MAX_COLUMNS, MAX_EXPRESSION_DEPTH};
