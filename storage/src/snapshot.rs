//! Snapshots, and the horizon below which none reaches.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::chunk::{Chunk, RowSource};
use crate::filter::Filter;
use crate::index::Lookup;
use crate::scan::ScanThreads;
use crate::selection::Selection;
use crate::table::Table;
use crate::{Error, Expr, IndexUsage, Position, Result, TableId};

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

    pub(crate) fn threads(&self) -> &ScanThreads {
        &self.0.threads
    }

    pub fn position(&self) -> Position {
        self.0.position
    }

    /// This position, with the tables of a later snapshot as well. A transaction that reads at an old
    /// position thus finds the tables that it has made since.
    pub fn with_tables_of(&self, later: &Snapshot) -> Snapshot {
        let Pin { position, tables, threads, horizon } = &*self.0;
        if Arc::ptr_eq(tables, later.tables()) {
            return self.clone();
        }
        let both =
            tables.iter().chain(later.tables().iter()).map(|(id, table)| (*id, table.clone()));
        Self::new(*position, Arc::new(both.collect()), threads.clone(), horizon.clone())
    }

    /// The name of the index through which an operation with this filter would now find its rows.
    pub fn index_for(&self, table: TableId, filter: Option<Expr>) -> Result<Option<String>> {
        let table = self.table(table)?;
        let (layout, filter) = (table.layout(), Filter::new(filter, None, &table.schema));
        Ok(Lookup::run(&layout, &filter.conjunction, &table.schema)
            .map(|lookup| lookup.index.definition.name.clone()))
    }

    /// What a table's indexes hold now.
    pub fn index_usage(&self, table: TableId) -> Result<Vec<IndexUsage>> {
        let layout = self.table(table)?.layout();
        Ok(layout.indexes.iter().map(|index| index.usage(&layout.chunks)).collect())
    }

    /// Whether a commit after this position, up to now, has added or ended a row version that passes
    /// one of the filters. A filter that fails on such a version counts as passed.
    pub fn is_outdated(&self, table: TableId, filters: Vec<Option<Expr>>) -> Result<bool> {
        fn any_passes(filters: &[Filter], source: &impl RowSource, changed: Selection) -> bool {
            !changed.is_empty()
                && filters.iter().any(|filter| {
                    let mut rows = changed.clone();
                    rows.retain(|row| filter.conjunction.holds(source, row));
                    filter.apply_residuals(source, &mut rows).is_err() || !rows.is_empty()
                })
        }
        let table = self.table(table)?;
        let filters: Vec<_> =
            filters.into_iter().map(|filter| Filter::new(filter, None, &table.schema)).collect();
        let layout = table.layout();
        let in_chunk = |chunk: &Arc<Chunk>| {
            let changed = chunk.marks.read().changed_after(self.0.position);
            any_passes(&filters, &chunk.data, changed)
        };
        Ok(layout.chunks.iter().any(in_chunk) || {
            let tail = layout.tail.read();
            any_passes(&filters, &tail.rows, tail.marks.changed_after(self.0.position))
        })
    }

    /// Rewrites every chunk of a table that has any garbage, with its statistics and its index
    /// entries. What this or an older snapshot sees is no garbage.
    pub async fn vacuum(&self, table: TableId) -> Result<()> {
        let done = self.0.threads.vacuum(self.table(table)?);
        done.await.map_err(|_| Error::internal("the scan stopped before the vacuum was done"))
    }

    pub(crate) fn table(&self, id: TableId) -> Result<&Arc<Table>> {
        self.0.tables.get(&id).ok_or_else(|| Error::internal("a table is not in the snapshot"))
    }
}
