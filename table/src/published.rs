//! The machine's state after its last batch, as the node's clients see it.

use std::collections::BTreeMap;
use std::sync::Arc;

use crescando_storage::{self as storage, Position, TransactionId};
use parking_lot::RwLock;
use tokio::sync::watch;

use crate::Catalog;
use crate::machine::state::State;
use crate::sequences::Sequences;

/// The committed catalog and rows at one position.
#[derive(Clone)]
pub(crate) struct Committed {
    pub catalog: Arc<Catalog>,
    pub rows: storage::Snapshot,
}

#[derive(Default)]
struct OpenTransactions {
    incarnation: u64,
    /// With the position of each one's last partial rollback.
    undone_at: BTreeMap<TransactionId, Position>,
}

/// The machine's end.
pub(crate) struct Publisher {
    committed: Arc<RwLock<Option<Committed>>>,
    open: watch::Sender<OpenTransactions>,
    sequences: Arc<Sequences>,
}

impl Publisher {
    pub fn publish(&self, state: &State, rows: storage::Snapshot, dropped_counters: &[u32]) {
        dropped_counters.iter().for_each(|counter| self.sequences.forget(*counter));
        // Bound to a name, so that the old snapshot is freed after the lock is released.
        let _old =
            self.committed.write().replace(Committed { catalog: state.catalog.clone(), rows });
        self.open.send_if_modified(|open| {
            let now: BTreeMap<_, _> =
                state.open.iter().map(|(id, open)| (*id, open.undone_at)).collect();
            // A transaction that has only just begun frees no waiter.
            let has_released =
                open.undone_at.iter().any(|(id, before)| now.get(id) != Some(before));
            *open = OpenTransactions { incarnation: state.incarnation, undone_at: now };
            has_released
        });
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.committed.write().take();
    }
}

/// The clients' end. Methods return `None` once the node has stopped.
pub(crate) struct Published {
    committed: Arc<RwLock<Option<Committed>>>,
    open: watch::Receiver<OpenTransactions>,
}

impl Published {
    pub fn new(sequences: Arc<Sequences>) -> (Publisher, Self) {
        let committed = Arc::new(RwLock::new(None));
        let (sender, open) = watch::channel(OpenTransactions::default());
        (
            Publisher { committed: committed.clone(), open: sender, sequences },
            Self { committed, open },
        )
    }

    pub fn committed(&self) -> Option<Committed> {
        self.committed.read().clone()
    }

    pub fn incarnation(&self) -> u64 {
        self.open.borrow().incarnation
    }

    /// Waits until each of the transactions has ended, or has rolled something back after `since`.
    pub async fn released(&self, transactions: &[TransactionId], since: Position) -> Option<()> {
        let released = |open: &OpenTransactions| {
            transactions
                .iter()
                .all(|id| open.undone_at.get(id).is_none_or(|undone_at| *undone_at > since))
        };
        self.open.clone().wait_for(released).await.ok().map(drop)
    }
}
