//! How new a statement's snapshot is (section 4.5.2).
//!
//! Reads skip the log, and a node's engine runs a little behind it. A snapshot is always the
//! engine's newest state, so the choice is only whether to let the engine catch up first.

use std::time::Duration;

use crescando_storage::{Position, Result};

use super::{Isolation, Transaction};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consistency {
    /// Linearizable: a read sees every commit that any node acknowledged before it began. It costs
    /// a round trip to a majority of the routers, which all reads that are waiting share.
    #[default]
    Sequential,
    /// One position of the log, with every commit that was acknowledged `max_staleness` ago.
    Snapshot { max_staleness: Duration },
    /// Whatever each node has. A read of several nodes can see a part of a commit.
    Basic,
}

/// What a statement is going to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// It writes, locks or defines.
    Write,
    Read,
    /// It reads, and its transaction may do nothing else.
    ReadOnly,
}

impl Transaction {
    /// Has even basic reads see all up to a position that this node has applied. A commit is
    /// acknowledged before its replicas have it, so a session needs this to see its own.
    pub fn follow(&self, position: Position) {
        self.0.progress.lock().follows = position;
    }

    /// Makes the catalog and the snapshots of the next statement as new as `wanted`.
    ///
    /// What a change may be based on is always read sequentially: by a statement that writes, by a
    /// transaction that has written, and by one that keeps its snapshot and may yet write.
    pub async fn refresh(&self, wanted: Consistency, intent: Intent) -> Result<()> {
        let database = &self.0.database;
        let consistency = {
            let mut progress = self.0.progress.lock();
            let keeps_snapshot = progress.isolation != Isolation::ReadCommitted;
            let may_write = match intent {
                Intent::Write => true,
                Intent::Read => keeps_snapshot,
                Intent::ReadOnly => false,
            };
            let consistency =
                if may_write || progress.is_open { Consistency::Sequential } else { wanted };
            progress.is_basic = consistency == Consistency::Basic && !keeps_snapshot;
            if progress.pinned.is_some() || database.is_alone() {
                return Ok(());
            }
            consistency
        };
        match consistency {
            Consistency::Basic => Ok(()),
            Consistency::Snapshot { max_staleness } if database.node().is_fresh(max_staleness) => {
                Ok(())
            }
            _ => Box::pin(database.confirm()).await,
        }
    }
}
