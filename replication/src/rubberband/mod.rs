//! Rubberband: an elastic, partitioned and replicated engine over E-Cast (chapter 4).
//!
//! The ring is divided among the nodes by successor replication (`keyspace`). A write goes to all
//! replicas of its ranges and a read to one of each. Who the members are and what they hold is the
//! [`View`], which changes only in log order, so a message finds the replicas of its own position.
//!
//! The routers' part (`routing`) is E-Cast's routing function. Expand, contract, replace and
//! rebalance only set a new *target* for the keyspace (`reconfigure`). One rule then does all the
//! moving (`migrate`): a node fetches what it should hold and does not, and gives up what it should
//! not hold once those who should have it on disk. A range thus never has fewer copies for being
//! moved, and a fetch that fails just starts again from another replica.
//!
//! Each node's part (`replica`) turns deliveries into tasks for its engine, and exports, imports and
//! evicts as the view says.
//!
//! It leaves out time: whom to suspect, and when, is for the leader's `peer::supervisor` to say.

mod command;
mod keyspace;
mod migrate;
mod reconfigure;
mod replica;
mod routing;
#[cfg(test)]
mod tests;
mod view;

pub(crate) use self::command::{Command, Start};
pub(crate) use self::keyspace::quantiles;
pub use self::keyspace::{Group, Keyspace, ORDERED_HALF, Ranges, Replicas, whole_ring};
pub use self::reconfigure::Reconfiguration;
pub(crate) use self::replica::{Event, Outcome, Replica, Report};
pub(crate) use self::routing::{Cluster, Delivery};
pub(crate) use self::view::{Fetch, FetchId};
pub use self::view::{Member, Role, State, View};
