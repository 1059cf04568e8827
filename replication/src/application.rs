//! What a cluster asks of the application that it replicates.
//!
//! An application has three parts. Its [`Routing`] runs on the routers, sees every message, and says
//! which ranges of the ring each concerns. Its [`Engine`] runs on every node, and sees only what
//! concerns the ranges that the node holds. Its [`Service`] answers reads, which skip the log.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{NodeId, Origin, Position, Ranges, View};

/// The routers' part: a deterministic state machine. It is cloned for each checkpoint.
pub trait Routing: Clone + Default + Serialize + DeserializeOwned + Send + 'static {
    /// Decides a message. An error stops every router, and would do so again at every start.
    fn route(
        &mut self,
        position: Position,
        origin: Origin,
        message: &Bytes,
        view: &View,
    ) -> io::Result<Route>;

    /// An incarnation is over, and nothing more of it will be routed. If its process `has_stopped`,
    /// it was restarted or removed. Otherwise it is only suspected, and a second call may follow.
    /// Returns a notice for every engine, if there is anything to tell.
    fn dismiss(&mut self, position: Position, origin: Origin, has_stopped: bool) -> Option<Bytes>;

    /// All that an engine which holds no range must know to follow from here: see [`Engine::reset`].
    fn welcome(&self) -> Bytes;
}

/// What becomes of a message.
#[derive(Debug, Default)]
pub struct Route {
    /// For the sender.
    pub verdict: Bytes,
    /// For the engines.
    pub operation: Option<(Reach, Bytes)>,
}

/// Which engines an operation reaches.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reach {
    /// Each replica group that has any of these ranges applies it by itself, and gives an outcome.
    Groups(#[serde(deserialize_with = "crate::encoding::ranges")] Ranges),
    /// A notice, which has no outcome, for the nodes with any of these ranges and for those named.
    Holders(#[serde(deserialize_with = "crate::encoding::ranges")] Ranges, Vec<NodeId>),
    /// A notice for all.
    Everyone,
}

/// An operation, as an engine gets it.
#[derive(Clone, Debug)]
pub struct Task {
    pub position: Position,
    pub payload: Bytes,
    /// All ranges of the replica group for which to apply it, or `None` for a notice. What the task
    /// does must depend on these ranges alone, since the group's other nodes hold other ones beside
    /// them. A node that is in several groups gets a task for each, all at one position.
    pub group: Option<Arc<Ranges>>,
}

/// A node's part: a deterministic state machine. It lives on a thread of its own with a large stack.
///
/// An error or a panic stops the node, and would do so again at every start. So a message that could
/// cause one must be refused before it is ordered.
pub trait Engine: Sized + Send + 'static {
    type Routing: Routing;
    /// The answer to a task, which includes any error that every replica would hit.
    type Outcome: Serialize + DeserializeOwned + Send + 'static;
    type Cut: Cut;
    type Export: Export;
    type Import: Import;

    /// Applies tasks as if one by one, and returns an outcome for each that has a group. The state is
    /// then that at `through`, for readers too. There may be no task.
    fn apply(&mut self, tasks: Vec<Task>, through: Position) -> io::Result<Vec<Self::Outcome>>;

    /// Forgets everything, and takes up the state that [`Routing::welcome`] described at `position`.
    /// It then holds `ranges`, with nothing in them. This is the first call that a new engine gets.
    /// The files of its last checkpoint must stay as they are.
    fn reset(&mut self, position: Position, welcome: &[u8], ranges: &Ranges) -> io::Result<()>;

    /// From now on other nodes may read at any position from `horizon` on, as far as the engine
    /// still has it. `None` means that there is no other node. A restored engine keeps all at first.
    fn retain(&mut self, horizon: Option<Position>);

    /// Captures the state. Writes wait for this, so it must be quick.
    fn cut(&self) -> Self::Cut;

    /// Captures ranges that it holds, with their history, for another node. It must be quick too.
    fn export(&self, ranges: &Ranges) -> Self::Export;

    /// An empty place in which to put another node's export together.
    fn import(&self) -> Self::Import;

    /// Comes to hold the ranges of an import that has had every task so far.
    fn absorb(&mut self, import: Self::Import) -> io::Result<()>;

    /// Gives up ranges.
    fn evict(&mut self, ranges: &Ranges);
}

/// An engine's state at one position, to be saved while the engine goes on.
pub trait Cut: Send + 'static {
    /// Makes the bulk of the state durable in `chunk_dir`, and hands `stage` a manifest from which it
    /// can be restored. The files of the last checkpoint must stay as they are. If this or `stage`
    /// fails, it removes the files that it made, and may be called again.
    fn write(
        &self,
        chunk_dir: &Path,
        stage: impl FnOnce(Vec<u8>) -> io::Result<()>,
    ) -> io::Result<()>;

    /// Removes the files that this cut does not need, now that its manifest is durable.
    fn remove_unused(&self, chunk_dir: &Path) -> io::Result<()>;
}

/// What [`Cut::write`] saved. Restoring from it must modify nothing.
pub struct Saved<'a> {
    pub chunk_dir: &'a Path,
    pub manifest: &'a [u8],
}

/// Some ranges at one position. It is read on a thread that may block, while the engine goes on.
pub trait Export: Send + Sync + 'static {
    /// A piece of a few megabytes, the same each time that it is asked for, or `None` past the last.
    fn piece(&self, index: u64) -> Option<Bytes>;
}

/// Ranges on their way in. It is filled on a thread that may block, while the engine goes on.
pub trait Import: Send + 'static {
    /// Takes the next piece of an export.
    fn add(&mut self, piece: Bytes) -> io::Result<()>;

    /// After the last piece, applies what has happened since the export: the tasks for its ranges,
    /// and every notice that the node has had.
    fn apply(&mut self, tasks: Vec<Task>) -> io::Result<()>;
}

/// A node's part that reads. It is called on the thread that sends heartbeats, so any real work
/// belongs on another.
pub trait Service: Send + Sync + 'static {
    /// Answers a [`crate::Node::gather`] or [`crate::Node::ask`] for some ranges, once the engine has
    /// reached the position that it named. `None` says that this node cannot read all of them there.
    /// Dropping the future cancels the read.
    fn read(&self, ranges: Ranges, request: Bytes) -> BoxFuture<'static, Option<Vec<Bytes>>>;

    /// Places of the data in some ranges, each with the amount that it stands for. `None` as above.
    fn sample(&self, ranges: Ranges) -> BoxFuture<'static, Option<Vec<(u64, u64)>>>;

    /// The oldest position at which a client of this node may yet read, if any holds one. A client
    /// that holds none will read where the engine is by then.
    fn oldest_snapshot(&self) -> Option<Position>;
}
