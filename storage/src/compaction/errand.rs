//! The steps of compaction that need the write lock.
//!
//! A scan thread with reads to serve cannot wait for that lock, which one write may hold for
//! seconds. Nor can it hope to find the lock free, if batches follow each other closely. So it
//! leaves the step as an *errand*, for whoever takes the lock next: itself or the writer.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use super::SLICE;
use crate::table::{Shared, Table};

/// At most one for each scan thread.
#[derive(Default)]
pub(crate) struct Errands(Mutex<Vec<Box<dyn FnOnce() + Send>>>);

impl Errands {
    pub fn run(&self, _writing: &MutexGuard<'_, ()>) {
        let errands = std::mem::take(&mut *self.0.lock());
        errands.into_iter().for_each(|errand| errand());
    }
}

/// A scan thread's receipt for an errand.
pub(super) struct Errand {
    shared: Arc<Shared>,
    /// The step holds this until it is done.
    pending: Weak<()>,
}

impl Errand {
    pub fn leave(table: &Arc<Table>, step: impl FnOnce(&Table) + Send + 'static) -> Self {
        let (shared, pending) = (table.shared.clone(), Arc::new(()));
        let errand = Self { shared, pending: Arc::downgrade(&pending) };
        // A table holds the errands, which must not hold it in turn.
        let table = Arc::downgrade(table);
        errand.shared.errands.0.lock().push(Box::new(move || {
            if let Some(table) = table.upgrade() {
                step(&table);
            }
            drop(pending);
        }));
        errand
    }

    /// Runs it if the lock is to be had, and says whether anyone has.
    pub fn try_to_finish(&self, may_wait: bool) -> bool {
        let (lock, is_done) = (&self.shared.write_lock, || self.pending.upgrade().is_none());
        // Never for long: the writer may be waiting for this very thread.
        if !is_done()
            && let Some(writing) = if may_wait { lock.try_lock_for(SLICE) } else { lock.try_lock() }
        {
            self.shared.errands.run(&writing);
        }
        is_done()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;
    use crate::{Command, Engine, EngineOptions, Placement, Schema, TableId};

    #[test]
    fn an_errand_is_run_once_by_whoever_next_has_the_lock() {
        let (engine, id) = (Engine::new(EngineOptions::default()), TableId(1));
        let schema = Schema { types: Vec::new(), placement: Placement::Random };
        engine.apply(vec![(1, Command::CreateTable { table: id, schema })]);
        for is_writers in [false, true] {
            let (sender, ran) = mpsc::channel();
            let step = move |table: &Table| sender.send(table.id).unwrap();
            let errand = Errand::leave(&engine.snapshot().tables()[&id], step);
            let writing = engine.shared.write_lock.lock();
            assert!(!errand.try_to_finish(false));
            drop(writing);

            let _writing = is_writers.then(|| {
                engine.apply(Vec::new());
                engine.shared.write_lock.lock()
            });
            assert!(errand.try_to_finish(false));
            assert_eq!(Vec::from_iter(ran), [id]);
        }
    }
}
