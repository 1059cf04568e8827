//! The machine's state after its last batch, as the node's clients see it.

use std::sync::Arc;

use crescando_storage::{self as storage, Position, TransactionId};
use parking_lot::RwLock;
use tokio::sync::watch;

use crate::Catalog;
use crate::incarnation::Dismissed;
use crate::message::Notice;
use crate::releases::Releases;
use crate::sequences::Sequences;

/// The committed catalog and rows at one position.
#[derive(Clone)]
pub(crate) struct Committed {
    pub catalog: Arc<Catalog>,
    pub rows: storage::Snapshot,
}

/// The machine's end.
pub(crate) struct Publisher {
    committed: Arc<RwLock<Option<Committed>>>,
    releases: watch::Sender<Releases>,
    sequences: Arc<Sequences>,
}

impl Publisher {
    /// Publishes a state that does not follow from the last one.
    pub fn start(&self, committed: Committed, dismissed: Dismissed) {
        let position = committed.rows.position();
        self.sequences.forget_all();
        self.releases.send_replace(Releases::starting_at(position, dismissed));
        self.publish(committed, &[]);
    }

    /// Tells what must be known before a notice has any effect on the rows or the catalog.
    pub fn forewarn(&self, position: Position, notice: &Notice) {
        notice.dropped_counters.iter().for_each(|counter| self.sequences.forget(*counter));
        notice.passed_counter.iter().for_each(|counter| self.sequences.pass(*counter, position));
        if let Some(incarnation) = notice.dismissed {
            self.releases.send_modify(|releases| releases.dismissed.insert(incarnation));
        }
    }

    /// Publishes the next state, and wakes those who wait for the transactions `released` in it.
    pub fn publish(&self, committed: Committed, released: &[(Position, TransactionId)]) {
        // Bound to a name, so that the old snapshot is freed after the lock is released.
        let _old = self.committed.write().replace(committed);
        if !released.is_empty() {
            self.releases.send_modify(|releases| {
                released.iter().for_each(|(position, id)| releases.push(*position, *id))
            });
        }
    }

    pub fn dismissed(&self) -> Dismissed {
        self.releases.borrow().dismissed.clone()
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.committed.write().take();
    }
}

/// The clients' end. Methods return `None` before the node has any state, and once it has stopped.
#[derive(Clone)]
pub(crate) struct Published {
    committed: Arc<RwLock<Option<Committed>>>,
    releases: watch::Receiver<Releases>,
}

impl Published {
    pub fn new(sequences: Arc<Sequences>) -> (Publisher, Self) {
        let committed = Arc::new(RwLock::new(None));
        let (sender, releases) = watch::channel(Releases::default());
        (
            Publisher { committed: committed.clone(), releases: sender, sequences },
            Self { committed, releases },
        )
    }

    pub fn committed(&self) -> Option<Committed> {
        self.committed.read().clone()
    }

    /// The position of the oldest snapshot that a client of this node holds, unless it is the newest.
    pub fn oldest_snapshot(&self) -> Option<Position> {
        self.committed()?.rows.oldest_snapshot()
    }

    /// Whether a transaction's incarnation is over. That is known before its versions are aborted
    /// here, so a read after which this is still false has seen them all.
    pub fn is_dismissed(&self, transaction: TransactionId) -> bool {
        self.releases.borrow().dismissed.contains(transaction)
    }

    /// Waits until this node has heard that each blocker has ended or rolled something back after
    /// `since`, or until the `waiter` is dismissed. It may return early if it cannot tell.
    pub async fn released(
        &self,
        mut blockers: Vec<TransactionId>,
        mut since: Position,
        waiter: Option<TransactionId>,
    ) -> Option<()> {
        let is_over = move |releases: &Releases| {
            releases.strike(&mut blockers, &mut since);
            blockers.is_empty() || waiter.is_some_and(|waiter| releases.dismissed.contains(waiter))
        };
        self.releases.clone().wait_for(is_over).await.ok().map(drop)
    }
}
