//! Snapshots: an engine's tables at one position.

use std::sync::Arc;

use foldhash::HashMap;

use crate::chunk::{Chunk, RowSource};
use crate::filter::Filter;
use crate::horizon::{Horizon, Owner};
use crate::index::Lookup;
use crate::scan::ScanThreads;
use crate::selection::Selection;
use crate::table::{Layout, Table};
use crate::{Error, Expr, IndexUsage, Position, Ranges, Result, Schema, TableId};

pub(crate) type Tables = HashMap<TableId, Arc<Table>>;

/// The engine's state at one position. While a clone lives, the versions that it sees are kept.
#[derive(Clone)]
pub struct Snapshot(Arc<Pin>);

struct Pin {
    position: Position,
    owner: Owner,
    tables: Arc<Tables>,
    threads: Arc<ScanThreads>,
    horizon: Arc<Horizon>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.horizon.unpin(self.position, self.owner);
    }
}

impl Snapshot {
    pub(crate) fn new(
        position: Position,
        tables: Arc<Tables>,
        threads: Arc<ScanThreads>,
        horizon: Arc<Horizon>,
    ) -> Self {
        horizon.pin(position, Owner::ThisNode);
        Self(Arc::new(Pin { position, owner: Owner::ThisNode, tables, threads, horizon }))
    }

    /// Takes over a pin that the horizon has counted.
    fn pinned(&self, position: Position, owner: Owner, tables: Arc<Tables>) -> Self {
        let (threads, horizon) = (self.0.threads.clone(), self.0.horizon.clone());
        Self(Arc::new(Pin { position, owner, tables, threads, horizon }))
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

    /// An earlier position, or this one, for another node's read. It has this snapshot's tables and
    /// those dropped since. It can be had from the floor of [`crate::Engine::retain`] on, if that
    /// has never been higher.
    pub fn at(&self, position: Position) -> Option<Snapshot> {
        if position > self.0.position {
            return None;
        }
        let mut tables = self.tables().clone();
        for table in self.0.horizon.pin_past(position)? {
            Arc::make_mut(&mut tables).insert(table.id, table);
        }
        Some(self.pinned(position, Owner::OtherNode, tables))
    }

    /// What [`crate::Engine::retain`] was last given.
    pub fn floor(&self) -> Option<Position> {
        self.0.horizon.floor()
    }

    /// The position of the engine's oldest snapshot, if that is older than this one. Those made by
    /// [`Self::at`] do not count.
    pub fn oldest_snapshot(&self) -> Option<Position> {
        self.0.horizon.oldest_own_pin().filter(|oldest| *oldest < self.0.position)
    }

    /// This position, with the tables of a later snapshot as well. A transaction that reads at an
    /// old position thus finds the tables that it has made since.
    pub fn with_tables_of(&self, later: &Snapshot) -> Snapshot {
        let Pin { position, owner, tables, horizon, .. } = &*self.0;
        if Arc::ptr_eq(tables, later.tables()) {
            return self.clone();
        }
        let both =
            tables.iter().chain(later.tables().iter()).map(|(id, table)| (*id, table.clone()));
        horizon.pin(*position, *owner);
        self.pinned(*position, *owner, Arc::new(both.collect()))
    }

    pub fn schema(&self, table: TableId) -> Result<&Schema> {
        Ok(&self.table(table)?.schema)
    }

    /// The name of the index through which an operation with this filter would now find its rows.
    pub fn index_for(&self, table: TableId, filter: Option<Expr>) -> Result<Option<String>> {
        let table = self.table(table)?;
        let (layout, filter) = (table.layout(), Filter::new(filter, None, &table.schema));
        Ok(Lookup::run(&layout, &filter.conjunction, &table.schema)
            .map(|lookup| lookup.index.definition.name.clone()))
    }

    /// What a table's indexes hold now for some ranges. `None` if they are not held.
    pub fn index_usage(&self, table: TableId, ring: &Ranges) -> Result<Option<Vec<IndexUsage>>> {
        let table = self.table(table)?;
        let layout = table.layout();
        let usage =
            layout.indexes.iter().map(|index| index.usage(&layout.chunks, &table.schema, ring));
        Ok(layout.held.includes(Some(ring)).then(|| usage.collect()))
    }

    /// Whether a commit after this position, up to now, has added or ended a row version that
    /// passes one of the filters, in some ranges or else anywhere. A filter that fails on such a
    /// version counts as passed. `None` if the ranges are not held.
    pub fn is_outdated(
        &self,
        table: TableId,
        filters: Vec<Option<Expr>>,
        ring: Option<&Ranges>,
    ) -> Result<Option<bool>> {
        fn any_passes(filters: &[Filter], source: &impl RowSource, changed: Selection) -> bool {
            !changed.is_empty()
                && filters.iter().any(|filter| {
                    let mut rows = changed.clone();
                    rows.retain(|row| filter.conjunction.holds(source, row));
                    filter.apply_residuals(source, &mut rows).is_err() || !rows.is_empty()
                })
        }
        let Some((table, layout)) = self.holding(table, ring) else { return Ok(None) };
        let ring = ring.cloned().map(Arc::new);
        let filter = |filter| Filter::new(filter, ring.clone(), &table.schema);
        let filters: Vec<_> = filters.into_iter().map(filter).collect();
        let in_chunk = |chunk: &Arc<Chunk>| {
            let changed = chunk.marks.read().changed_after(self.0.position);
            any_passes(&filters, &chunk.data, changed)
        };
        Ok(Some(
            layout.chunks.iter().any(in_chunk) || {
                let tail = layout.tail.read();
                any_passes(&filters, &tail.rows, tail.marks.changed_after(self.0.position))
            },
        ))
    }

    /// A table and its layout, if that has all rows of some ranges, or else of the whole ring, as
    /// they were at this position. It stays so, whatever is evicted or absorbed afterwards.
    pub(crate) fn holding(
        &self,
        table: TableId,
        ring: Option<&Ranges>,
    ) -> Option<(&Table, Arc<Layout>)> {
        let table = self.0.tables.get(&table)?;
        let layout = table.layout();
        layout.held.serves(ring, self.0.position).then_some((table, layout))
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
