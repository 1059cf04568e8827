//! Snapshots, and the horizon below which none reaches.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::marks::View;
use crate::scan::ScanThreads;
use crate::table::Table;
use crate::{Author, Batches, Error, Position, Read, Result, TableId};

pub(crate) type Tables = HashMap<TableId, Arc<Table>>;

/// The positions of the snapshots that are alive, with a count for each.
#[derive(Default)]
pub(crate) struct Horizon(Mutex<BTreeMap<Position, usize>>);

impl Horizon {
    /// No snapshot is older than this, nor will be: the engine holds its newest.
    pub fn position(&self) -> Position {
        self.0.lock().first_key_value().map_or(0, |(position, _)| *position)
    }
}

/// The engine's state at one position. While a clone lives, the versions that it sees are kept.
#[derive(Clone)]
pub struct Snapshot(Arc<Pin>);

struct Pin {
    position: Position,
    tables: Arc<Tables>,
    threads: Arc<ScanThreads>,
    horizon: Arc<Horizon>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut counts = self.horizon.0.lock();
        let count = counts.get_mut(&self.position).expect("a pin is counted");
        *count -= 1;
        if *count == 0 {
            counts.remove(&self.position);
        }
    }
}

impl Snapshot {
    pub(crate) fn new(
        position: Position,
        tables: Arc<Tables>,
        threads: Arc<ScanThreads>,
        horizon: Arc<Horizon>,
    ) -> Self {
        *horizon.0.lock().entry(position).or_default() += 1;
        Self(Arc::new(Pin { position, tables, threads, horizon }))
    }

    pub(crate) fn tables(&self) -> &Arc<Tables> {
        &self.0.tables
    }

    pub fn position(&self) -> Position {
        self.0.position
    }

    /// Reads what was committed at this position, and what `author`'s earlier statements wrote.
    /// Dropping the future ends the scan.
    pub async fn read(&self, read: Read, author: Option<Author>) -> Result<Batches> {
        let table = self
            .0
            .tables
            .get(&read.table)
            .ok_or_else(|| Error::internal("a read names a table that is not there"))?;
        crate::read::run(table, read, View { position: self.0.position, author }, &self.0.threads)
            .await
    }
}
