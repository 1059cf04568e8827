//! Crescando's storage engine: tables in main memory that need no index on their data.
//!
//! All reads of a table share one scan, and it is the reads that are indexed (`scan`). Rows live in
//! compressed columnar chunks that never change (`chunk`); an update ends one version of a row and
//! appends another (`marks`, `write`), and `compaction` reclaims what no snapshot needs. Keys
//! have a deferred `index`.
//!
//! The [`Engine`] is a deterministic state machine. It takes [`Command`]s in the order of a log
//! that it knows nothing else about, and any two engines that are given the same commands hold the
//! same rows, however each is set up. A [`Read`] runs on a [`Snapshot`] and returns Arrow batches.
//!
//! In a cluster an engine holds some ranges of a `ring`. A write is then applied for one replica
//! group at a time, and `migration` moves ranges between engines.
//!
//! It leaves out SQL, names, the log itself and the network. The design is that of chapter 2 of
//! Philipp Unterbrunner's dissertation (ETH Zurich, 2012), whose sections the modules cite.

mod census;
mod check;
mod checkpoint;
mod chunk;
mod compaction;
mod engine;
mod error;
mod expr;
mod filter;
mod held;
mod horizon;
mod index;
mod ipc;
mod marks;
pub mod memory;
mod migration;
mod operation;
mod output;
mod read;
mod ring;
mod rows;
mod scan;
mod selection;
mod snapshot;
mod table;
mod value;
mod write;

pub use census::Size;
pub use check::{Check, Rule};
pub use checkpoint::Cut;
pub use chunk::MAX_CHUNK_ROWS;
pub use engine::{Engine, EngineOptions, Usage};
pub use error::*;
pub use expr::*;
pub use index::{Holder, Index, IndexUsage, Keys, Ruling, Uniqueness};
pub use migration::{Export, Import};
pub use operation::*;
pub use output::{Batches, Collector, Part, merge};
pub use ring::*;
pub use rows::Rows;
pub use scan::{Kernel, Sharing, Strategy};
pub use snapshot::Snapshot;
pub use value::*;
pub use write::{Emigrants, Written};
