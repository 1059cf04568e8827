//! What the log asks of the state that it drives.

use std::io;
use std::path::Path;

use bytes::Bytes;

/// The index of a log entry. Raft has entries of its own, so an engine sees gaps.
pub type Position = u64;

/// A deterministic state machine. It lives on a thread of its own with a large stack.
pub trait Engine: Sized + Send + 'static {
    /// The answer to a message, which includes any error that every replica would hit.
    type Outcome: Send + 'static;
    type Cut: Cut;

    /// Applies messages as if one by one, and returns an outcome for each. An error or a panic
    /// stops the node, and would do so again at every start: refuse such a message before ordering.
    fn apply(&mut self, batch: Vec<(Position, Bytes)>) -> io::Result<Vec<Self::Outcome>>;

    /// Captures the state after the last batch. Writes wait for this, so it must be quick.
    fn cut(&self) -> Self::Cut;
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
