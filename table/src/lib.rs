//! The catalog, and the routing of reads and writes to storage.
//!
//! A [`Database`] is a state machine over the replicated log. Every change, whether to rows or to
//! the catalog, is a message: it is checked (`validate`), ordered and made durable by
//! `replication`, then applied (`machine`). Applying is deterministic and never waits. A message
//! that meets an open transaction changes nothing and names it; the sender waits and sends again.
//!
//! Reads skip the log. After each batch the machine publishes a [`Snapshot`], and only then are the
//! batch's writes acknowledged, so a read sees every write that was acknowledged before it began.
//!
//! A statement too large for one message is a [`Transaction`]: its pieces leave provisional row
//! versions, which one last message commits or aborts.
//!
//! This crate knows no SQL. It leaves out transactions of several statements, and routing to other
//! nodes.

mod catalog;
mod database;
mod locks;
mod machine;
mod message;
mod snapshot;
mod transaction;
mod validate;

pub use catalog::{Catalog, Column, Table};
pub use crescando_replication::MAX_MESSAGE_BYTES;
pub use crescando_storage::EngineOptions;
pub use database::{Database, Options};
pub use snapshot::Snapshot;
pub use transaction::Transaction;
pub use validate::{MAX_COLUMNS, MAX_EXPRESSION_DEPTH};
