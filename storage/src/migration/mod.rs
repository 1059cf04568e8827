//! Migration: ranges of the ring leave one engine and join another, while both go on (section 4.4).
//!
//! The source takes an [`Export`] at some position: all versions of the ranges' rows, with their
//! marks, provisional ones included. The receiver puts its pieces into an [`Import`], which is an
//! engine of its own, and there applies the commands that have come since. Absorbing the import
//! then only hands chunks over, so the receiver's writes never wait for a copy. The source evicts
//! last.
//!
//! What a table holds is part of its layout, and changes in one step with its chunks. A read keeps
//! one layout from start to end. So it either finds that its ranges are not held, or gets all their
//! rows and each once, whatever comes and goes meanwhile.
//!
//! Tables that were dropped before a copy was absorbed do not move with it: a read of one at an old
//! position finds the new ranges not held. Who copies what, and when, is for the cluster to say.

mod export;
mod handover;
mod import;
mod piece;

use std::sync::Arc;

pub use self::export::Export;
pub use self::import::Import;
use crate::held::Held;
use crate::{Engine, Position, Ranges, whole_ring};

impl Engine {
    /// Drops all tables, and from `position` on holds `ranges`. The files of the last checkpoint
    /// keep their names to themselves.
    ///
    /// # Panics
    ///
    /// If the position goes back.
    pub fn reset(&self, position: Position, ranges: &Ranges) {
        let last = self.snapshot().position();
        assert!(position >= last, "a reset at {position} comes after {last}");
        // Older snapshots must not take the old tables, which miss what follows, to be up to date.
        self.evict(&whole_ring());
        self.adopt(position, Held::new(ranges, position), Default::default());
    }

    /// Gives up ranges, with all their row versions. Compaction then frees their memory.
    pub fn evict(&self, ranges: &Ranges) {
        let mut writer = self.writer.lock();
        let _writing = self.shared.write_lock.lock();
        writer.held = Arc::new(writer.held.without(ranges));
        // The end of a transaction that wrote only to those ranges will not come here.
        writer.open.clear();
        for table in self.snapshot().tables().values() {
            if table.evict(ranges, writer.held.clone()) {
                drop(self.threads.vacuum(table));
            }
            self.enrol(&mut writer, table);
        }
    }
}
