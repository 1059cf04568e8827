//! Crescando's storage engine: tables in main memory that need no index on their data.
//!
//! All reads of a table share one scan, and it is the reads that are indexed (`scan`). Rows live in
//! compressed columnar chunks that never change (`chunk`); an update ends one version of a row and
//! appends another (`marks`, `write`), and `compaction` reclaims what no snapshot needs. Keys
//! have a deferred `index`.
//!
//! The [`Engine`] is a deterministic state machine. It takes [`Command`]s in the order of a log that
//! it knows nothing else about, and any two engines that are given the same commands hold the same
//! rows, however each is set up. A [`Read`] runs on a [`Snapshot`] and returns Arrow batches.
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
mod index;
mod ipc;
mod marks;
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
pub use index::{Index, IndexUsage, Uniqueness};
pub use operation::*;
pub use output::{Batches, Collector, Part, merge};
pub use ring::*;
pub use rows::Rows;
pub use scan::{Kernel, Strategy};
pub use snapshot::Snapshot;
pub use value::*;
