//! The engine: its tables, and the order in which commands change them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, RwLock};

use crate::chunk::Chunk;
use crate::compaction::{Compactor, Errands};
use crate::held::Held;
use crate::horizon::Horizon;
use crate::marks::{Marks, View};
use crate::ring::covers;
use crate::scan::{Join, ScanThreads};
use crate::snapshot::Tables;
use crate::table::{Shared, Table};
use crate::write::{self, Search};
use crate::{
    Command, Index, Kernel, MAX_CHUNK_ROWS, Position, Result, Schema, Snapshot, Strategy, TableId,
    TransactionId, Written, whole_ring,
};

/// How an engine lays out and scans its data. No option changes any result or outcome.
#[derive(Clone, Debug)]
pub struct EngineOptions {
    pub scan_threads: usize,
    /// The rows of a full chunk, at most [`MAX_CHUNK_ROWS`].
    pub chunk_rows: usize,
    /// The rows at which a table's tail becomes a chunk. Every read tests these one by one.
    pub tail_rows: usize,
    pub kernel: Kernel,
    pub strategy: Strategy,
}

impl Default for EngineOptions {
    fn default() -> Self {
        Self {
            scan_threads: std::thread::available_parallelism().map_or(1, usize::from),
            chunk_rows: MAX_CHUNK_ROWS,
            tail_rows: 128,
            kernel: Kernel::default(),
            strategy: Strategy::default(),
        }
    }
}

impl EngineOptions {
    pub(crate) fn join(&self) -> Join {
        Join::new(self.kernel, self.strategy)
    }
}

/// Dropping it ends its threads.
pub struct Engine {
    pub(crate) shared: Arc<Shared>,
    pub(crate) threads: Arc<ScanThreads>,
    pub(crate) horizon: Arc<Horizon>,
    newest: RwLock<Snapshot>,
    pub(crate) writer: Mutex<Writer>,
}

/// What only those who change the engine use. Its lock comes before [`Shared::write_lock`].
pub(crate) struct Writer {
    join: Join,
    /// The tables in which each open transaction has provisional versions.
    pub open: BTreeMap<TransactionId, BTreeSet<TableId>>,
    /// The same as in the layout of each table.
    pub held: Arc<Held>,
}

/// All of a table, with its chunks in some form.
pub(crate) type TableImage<C> = (TableId, Schema, Vec<Index>, Vec<C>);

impl Engine {
    /// It holds the whole ring.
    pub fn new(options: EngineOptions) -> Self {
        Self::with_chunk_ids(options, Arc::default())
    }

    pub(crate) fn with_chunk_ids(
        mut options: EngineOptions,
        next_chunk_id: Arc<AtomicU64>,
    ) -> Self {
        assert!(
            options.scan_threads > 0 && (1..=MAX_CHUNK_ROWS).contains(&options.chunk_rows),
            "bad options: {options:?}"
        );
        // A tail that is one row short of its limit can take as many rows again.
        options.tail_rows = options.tail_rows.clamp(1, options.chunk_rows.div_ceil(2));
        let horizon = Arc::new(Horizon::default());
        let threads = Arc::new(ScanThreads::start(&options, || Compactor::new(horizon.clone())));
        Self {
            newest: RwLock::new(Snapshot::new(0, Arc::default(), threads.clone(), horizon.clone())),
            writer: Mutex::new(Writer {
                join: options.join(),
                open: BTreeMap::new(),
                held: Arc::new(Held::new(&whole_ring(), 0)),
            }),
            shared: Arc::new(Shared {
                options,
                next_chunk_id,
                write_lock: Mutex::new(()),
                errands: Errands::default(),
            }),
            threads,
            horizon,
        }
    }

    /// The state after the last batch.
    pub fn snapshot(&self) -> Snapshot {
        self.newest.read().clone()
    }

    /// Applies commands as if one by one, and gives the outcome of each. It blocks, and snapshots
    /// see the batch all at once. Commands that share a position belong in one batch.
    ///
    /// # Panics
    ///
    /// If positions go back, or a command names a table, a column or ranges that are not there.
    pub fn apply(&self, mut batch: Vec<(Position, Command)>) -> Vec<Result<Written>> {
        let mut writer = self.writer.lock();
        let writing = self.shared.write_lock.lock();
        self.shared.errands.run(&writing);
        let before = self.snapshot();
        let (mut last, mut tables) = (before.position(), before.tables().clone());

        for (_, command) in &mut batch {
            if let Command::Write { group, .. } = command {
                group.take_if(|group| covers(group, &(0..=u64::MAX)));
                let is_held = writer.held.includes(group.as_deref());
                assert!(is_held, "a write to ranges not held: {group:x?}");
            }
        }
        let searches = self.search(&mut batch, &tables, &mut writer.join);
        let mut outcomes = Vec::with_capacity(batch.len());
        for ((position, command), search) in batch.into_iter().zip(searches) {
            assert!(position >= last.max(1), "position {position} comes after {last}");
            last = position;
            outcomes.push(self.run(&mut writer, &mut tables, position, command, search));
        }
        self.publish(last, tables);
        outcomes
    }

    /// Says that no command is for this engine up to `position`, so that snapshots may be there.
    pub fn advance(&self, position: Position) {
        let _writer = self.writer.lock();
        let before = self.snapshot();
        if position > before.position() {
            self.publish(position, before.tables().clone());
        }
    }

    /// Keeps all history from `floor` on, as far as it is still there, for [`Snapshot::at`]. With no
    /// floor, as in a new engine, only what some snapshot sees is kept.
    pub fn retain(&self, floor: Option<Position>) {
        self.horizon.set_floor(floor);
    }

    /// Takes these tables in the place of its own, and builds their indexes.
    pub(crate) fn adopt(
        &self,
        position: Position,
        held: Held,
        images: Vec<TableImage<Arc<Chunk>>>,
    ) {
        let mut writer = self.writer.lock();
        let _writing = self.shared.write_lock.lock();
        writer.held = Arc::new(held);
        let mut tables = Arc::default();
        for (id, schema, indexes, chunks) in images {
            add(
                &mut tables,
                Table::new(id, schema, chunks, writer.held.clone(), self.shared.clone()),
            );
            tables[&id].set_indexes(indexes);
            self.enrol(&mut writer, &tables[&id]);
        }
        self.publish(position, tables);
    }

    /// Takes note of a table that came with row versions already in it.
    pub(crate) fn enrol(&self, writer: &mut Writer, table: &Arc<Table>) {
        table.for_each_marks(|marks| {
            for transaction in marks.open_transactions() {
                writer.open.entry(transaction).or_default().insert(table.id);
            }
        });
        self.threads.compact(table);
    }

    fn publish(&self, position: Position, tables: Arc<Tables>) {
        let snapshot = Snapshot::new(position, tables, self.threads.clone(), self.horizon.clone());
        let old = std::mem::replace(&mut *self.newest.write(), snapshot);
        // It may hold the last of a dropped table, which is freed outside the lock.
        drop(old);
    }

    /// Runs the update-data join for each table that the batch writes to.
    fn search(
        &self,
        batch: &mut [(Position, Command)],
        tables: &Tables,
        join: &mut Join,
    ) -> Vec<Option<Search>> {
        let start = |(_, command): &mut (Position, Command)| match command {
            Command::Write { table, change, terms, group, .. } => {
                Search::new(change, terms, group.as_ref(), tables.get(table)?)
            }
            _ => None,
        };
        let mut searches: Vec<_> = batch.iter_mut().map(start).collect();
        let mut by_table: BTreeMap<TableId, Vec<&mut Search>> = BTreeMap::new();
        for ((_, command), search) in batch.iter().zip(&mut searches) {
            if let (Command::Write { table, .. }, Some(search)) = (command, search) {
                by_table.entry(*table).or_default().push(search);
            }
        }
        for (table, searches) in by_table {
            write::join_batch(&tables[&table], searches, join, &self.threads);
        }
        searches
    }

    fn run(
        &self,
        writer: &mut Writer,
        tables: &mut Arc<Tables>,
        position: Position,
        command: Command,
        search: Option<Search>,
    ) -> Result<Written> {
        match command {
            Command::CreateTable { table, schema } => {
                let held = writer.held.clone();
                add(tables, Table::new(table, schema, Vec::new(), held, self.shared.clone()));
            }
            Command::DeriveTable { table, schema, source, columns } => {
                let derived = tables[&source].derive(table, schema, &columns);
                add(tables, derived);
                self.enrol(writer, &tables[&table]);
            }
            Command::SetIndexes { table, indexes } => {
                tables[&table].set_indexes(indexes);
                self.threads.compact(&tables[&table]);
            }
            Command::DropTable { table } => {
                let dropped = Arc::make_mut(tables).remove(&table);
                let dropped = dropped.unwrap_or_else(|| panic!("{table:?} is dropped twice"));
                self.horizon.keep_dropped(position, &dropped);
            }
            Command::Write { table, author, mut change, terms, group } => {
                let table = &tables[&table];
                if let Some(author) = author {
                    writer.open.entry(author.transaction).or_default().insert(table.id);
                }
                // A table that this batch created was not there for the join.
                let search =
                    search.or_else(|| Search::new(&mut change, &terms, group.as_ref(), table));
                let writer = View { position, author };
                let outcome =
                    write::apply(table, writer, &change, &terms, group.as_deref(), search);
                self.threads.compact(table);
                return outcome;
            }
            Command::Commit { transaction } => {
                self.mark(tables, writer.open.remove(&transaction).as_ref(), |marks| {
                    marks.commit(transaction, position)
                });
            }
            Command::Abort { transaction, from_statement } => {
                self.mark(tables, writer.open.get(&transaction), |marks| {
                    marks.abort(transaction, from_statement)
                });
                if from_statement == 0 {
                    writer.open.remove(&transaction);
                }
            }
        }
        Ok(Written::default())
    }

    /// Changes all marks of those of the tables `written` that are still there.
    fn mark(
        &self,
        tables: &Tables,
        written: Option<&BTreeSet<TableId>>,
        change: impl Fn(&mut Marks),
    ) {
        for table in written.into_iter().flatten().filter_map(|table| tables.get(table)) {
            table.for_each_marks(&change);
            self.threads.compact(table);
        }
    }

    /// What a table holds now, garbage included.
    pub fn usage(&self, table: TableId) -> Option<Usage> {
        let layout = self.snapshot().tables().get(&table)?.layout();
        let row_versions = layout.chunked_rows + layout.tail.read().rows.len();
        Some(Usage { chunks: layout.chunks.len(), row_versions })
    }
}

fn add(tables: &mut Arc<Tables>, table: Table) {
    let id = table.id;
    assert!(Arc::make_mut(tables).insert(id, Arc::new(table)).is_none(), "{id:?} is created twice");
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub chunks: usize,
    pub row_versions: usize,
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.threads.stop();
    }
}
