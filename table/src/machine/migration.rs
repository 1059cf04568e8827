//! Rows on their way from one node to another. Nothing else moves, since every node has the catalog.

use std::io;

use bytes::Bytes;
use crescando_replication::{self as replication, Task};
use crescando_storage as storage;

pub(crate) struct Export(pub(super) storage::Export);

impl replication::Export for Export {
    fn piece(&self, index: u64) -> Option<Bytes> {
        self.0.piece(index).map(Bytes::from)
    }
}

pub(crate) struct Import(pub(super) storage::Import);

impl replication::Import for Import {
    fn add(&mut self, piece: Bytes) -> io::Result<()> {
        self.0.add(&piece)
    }

    /// Of a notice, only the commands count here. The node itself has had the rest.
    fn apply(&mut self, tasks: Vec<Task>) -> io::Result<()> {
        let mut batch = Vec::with_capacity(tasks.len());
        for task in tasks {
            super::unpack(task, &mut batch)?;
        }
        self.0.apply(batch)
    }
}
