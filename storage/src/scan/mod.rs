//! Clock Scan: many operations, one pass over the data.
//!
//! A scan thread's [`clock`] moves a hand over the chunks of its segment. At each chunk it runs a
//! [`join`] between the chunk's rows and all operations that want it, while the chunk is in the
//! cache. The [`optimizer`] plans that join from the chunk's statistics. An operation's first
//! predicate is either a vector pass of its own ([`kernel`]) or an entry in a predicate [`index`]
//! that it shares with others; its further predicates narrow what is left.
//!
//! This follows sections 2.4 to 2.7 of the dissertation. There, a cycle starts all its operations
//! together, so that a read sees a snapshot. Here a read's snapshot comes from row versions, so it
//! joins at any chunk and leaves when the hand comes round again.

mod clock;
mod index;
mod join;
mod kernel;
mod optimizer;
mod threads;

pub(crate) use self::clock::Scan;
pub use self::clock::Sharing;
pub(crate) use self::join::{Join, Operand};
pub use self::kernel::Kernel;
pub(crate) use self::kernel::{Gatherer, Total, fold_by_group};
pub(crate) use self::optimizer::Plan;
pub use self::optimizer::Strategy;
pub(crate) use self::threads::ScanThreads;
