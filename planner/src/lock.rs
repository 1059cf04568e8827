//! Locking the rows that a query has found.
//!
//! A query finds its rows at its snapshot, and then locks those very versions. Mostly that works,
//! and takes one message for each table. If one has been replaced meanwhile, `REPEATABLE READ` and
//! `SERIALIZABLE` fail. `READ COMMITTED` locks the rows by identity, whatever their versions, and
//! *rechecks* them: the query is run again over only those rows, as they now are, while all else
//! that it reads stays at its snapshot. A row that has changed keeps its place in the order, or
//! drops out if it no longer qualifies. Rows that have newly come to qualify are not seen.
//!
//! Under a `LIMIT`, no more rows are taken at a time than are still wanted, so none is locked in
//! vain. Left out: locking rows only as the client fetches them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow_array::{BooleanArray, RecordBatch};
use crescando_frontend::RowLock;
use crescando_storage::{
    Error, Expr, LockStrength, ROW_ID, Result, RowVersion, Scope, SqlState, Value,
};
use crescando_table::{Isolation, Snapshot, Statement, Table, WhenLocked};
use datafusion::arrow::compute::{filter_record_batch, interleave_record_batch};
use futures::TryStreamExt;

use crate::Planner;
use crate::general::{Memory, batch_bytes};
use crate::prepared::Invocation;
use crate::response::BatchStream;

/// The most rows that one message locks.
const ROWS_PER_MESSAGE: usize = 1 << 17;

/// The lock that a write takes.
pub(crate) const FOR_UPDATE: RowLock =
    RowLock { strength: LockStrength::Update, when_locked: WhenLocked::Wait };

/// What one mention of a table is to read in the place of all its rows.
#[derive(Clone)]
pub(crate) struct Recheck {
    pub ids: Arc<[i64]>,
    pub snapshot: Snapshot,
}

/// Locks the rows of a query whose last columns are the identity and version of a row of each table.
pub(crate) struct Locker<'a> {
    pub invocation: &'a Invocation,
    pub tables: Vec<(&'a Arc<Table>, Option<RowLock>)>,
    /// Runs the query again, given a recheck for each table.
    pub reread: &'a (dyn Fn(Vec<Recheck>) -> BatchStream + Sync),
    pub memory: Memory,
}

/// A row of the query: its batch, its place in that, and its row of each table.
struct Candidate {
    place: (usize, usize),
    versions: Vec<RowVersion>,
}

impl Candidate {
    fn ids(&self) -> Vec<i64> {
        self.versions.iter().map(|version| version.id).collect()
    }
}

impl Locker<'_> {
    /// The first `limit` rows that can be locked.
    pub async fn lock(
        mut self,
        mut found: BatchStream,
        limit: Option<u64>,
    ) -> Result<Vec<RecordBatch>> {
        let mut wanted = limit.map_or(usize::MAX, |rows| rows.try_into().unwrap_or(usize::MAX));
        let (mut locked, mut rest, mut replaced) = (Vec::new(), None, HashMap::new());
        let mut is_exhausted = false;
        while wanted > 0 && !is_exhausted {
            let (mut batches, mut rows) = (Vec::new(), Vec::new());
            while rows.len() < wanted && !is_exhausted {
                let next = if rest.is_some() { rest.take() } else { found.try_next().await? };
                is_exhausted = next.is_none();
                let Some(batch) = next else { break };
                let taken = batch.num_rows().min(wanted - rows.len());
                rest = (taken < batch.num_rows())
                    .then(|| batch.slice(taken, batch.num_rows() - taken));
                self.add(batch.slice(0, taken), &mut batches, &mut rows)?;
            }
            let (count, most) = (rows.len(), batches.iter().map(RecordBatch::num_rows).max());
            let is_stale = self.take_locks(&mut rows).await?;
            if is_stale {
                rows = self.recheck(rows, &mut batches, &mut replaced).await?;
            }
            wanted -= rows.len();
            if !is_stale && rows.len() == count {
                locked.extend(batches);
                continue;
            }
            let sources: Vec<_> = batches.iter().collect();
            for rows in rows.chunks(most.unwrap_or(0).max(1)) {
                let places: Vec<_> = rows.iter().map(|row| row.place).collect();
                locked.push(interleave_record_batch(&sources, &places).map_err(arrow_error)?);
            }
        }
        Ok(locked)
    }

    fn add(
        &mut self,
        batch: RecordBatch,
        batches: &mut Vec<RecordBatch>,
        rows: &mut Vec<Candidate>,
    ) -> Result<()> {
        let row_bytes = size_of::<Candidate>() + self.tables.len() * size_of::<RowVersion>();
        self.memory.grow(batch_bytes(&batch) + batch.num_rows() * row_bytes)?;
        let first = batch.num_columns() - 2 * self.tables.len();
        let tables =
            (first..batch.num_columns()).step_by(2).map(|at| RowVersion::from_batch(&batch, at));
        let tables = tables.collect::<Result<Vec<_>>>()?;
        rows.extend((0..batch.num_rows()).map(|row| Candidate {
            place: (batches.len(), row),
            versions: tables.iter().map(|table| table[row]).collect(),
        }));
        batches.push(batch);
        Ok(())
    }

    /// Drops the rows that are skipped, and tells whether any of the rest may have changed.
    async fn take_locks(&self, rows: &mut Vec<Candidate>) -> Result<bool> {
        let mut is_stale = false;
        for (index, (table, lock)) in self.tables.iter().enumerate() {
            let Some(lock) = *lock else { continue };
            let versions: HashSet<_> = rows.iter().map(|row| row.versions[index]).collect();
            let versions = Vec::from_iter(versions);
            let taken = take(&self.invocation.statement, table, &versions, lock).await?;
            rows.retain(|row| !taken.skipped.contains(&row.versions[index].id));
            is_stale |= taken.is_stale;
        }
        Ok(is_stale && !rows.is_empty())
    }

    /// Several rows can be made of the same rows of the tables, by a join with something else.
    /// `replaced` counts how many of each such kind have been given their new form.
    async fn recheck(
        &mut self,
        rows: Vec<Candidate>,
        batches: &mut Vec<RecordBatch>,
        replaced: &mut HashMap<Vec<i64>, usize>,
    ) -> Result<Vec<Candidate>> {
        let newest = self.invocation.statement.newest().await?;
        let recheck = |(index, (_, lock)): (usize, &(_, Option<RowLock>))| Recheck {
            ids: rows.iter().map(|row| row.versions[index].id).collect(),
            snapshot: if lock.is_some() { &newest } else { &self.invocation.snapshot }.clone(),
        };
        let mut found = (self.reread)(self.tables.iter().enumerate().map(recheck).collect());
        let mut current = Vec::new();
        while let Some(batch) = found.try_next().await? {
            self.add(batch, batches, &mut current)?;
        }
        let mut by_ids = HashMap::<_, Vec<_>>::new();
        current.into_iter().for_each(|row| by_ids.entry(row.ids()).or_default().push(row));
        let update = |row: Candidate| {
            let kind = by_ids.get(&row.ids())?;
            if kind[0].versions == row.versions {
                return Some(row);
            }
            let count = replaced.entry(row.ids()).or_default();
            *count += 1;
            Some(Candidate { place: kind.get(*count - 1)?.place, ..row })
        };
        Ok(rows.into_iter().filter_map(update).collect())
    }
}

/// The outcome of [`take`].
#[derive(Default)]
pub(crate) struct Taken {
    pub skipped: HashSet<i64>,
    /// Whether some row was no longer of its version. It is locked all the same, if it still exists.
    pub is_stale: bool,
}

/// Locks distinct rows that were read at these versions.
pub(crate) async fn take(
    statement: &Statement,
    table: &Table,
    versions: &[RowVersion],
    lock: RowLock,
) -> Result<Taken> {
    let mut taken = Taken::default();
    for versions in versions.chunks(ROWS_PER_MESSAGE) {
        let scope = Scope::Versions(versions.to_vec());
        match statement.lock_rows(table, scope, lock.strength, lock.when_locked).await {
            Err(error) if is_recoverable(&error, statement) => {
                let ids: Vec<_> = versions.iter().map(|version| version.id).collect();
                taken.skipped.extend(take_current(statement, table, &ids, lock).await?);
                taken.is_stale = true;
            }
            skipped => taken.skipped.extend(skipped?),
        }
    }
    Ok(taken)
}

/// Locks rows in whatever version they have, and returns those that it skipped.
pub(crate) async fn take_current(
    statement: &Statement,
    table: &Table,
    ids: &[i64],
    RowLock { strength, when_locked }: RowLock,
) -> Result<Vec<i64>> {
    let mut skipped = Vec::new();
    for ids in ids.chunks(ROWS_PER_MESSAGE) {
        let rows = Scope::Rows(ids.to_vec());
        skipped.extend(statement.lock_rows(table, rows, strength, when_locked).await?);
    }
    Ok(skipped)
}

/// Whether a change that named versions has failed in a way that a recheck can make up for. A
/// changed table gives the same error, but gives it again when the rows are locked by identity.
pub(crate) fn is_recoverable(error: &Error, statement: &Statement) -> bool {
    error.state == SqlState::SERIALIZATION_FAILURE
        && statement.isolation() == Isolation::ReadCommitted
}

pub(crate) fn changed_while_locked() -> Error {
    Error::internal("a row has changed while it was locked")
}

/// Runs a query to its end, within the memory pool.
pub(crate) async fn gather(planner: &Planner, batches: BatchStream) -> Result<Vec<RecordBatch>> {
    let mut memory = planner.executor.memory();
    let counted = |batch| std::future::ready(memory.grow(batch_bytes(&batch)).map(|()| batch));
    batches.and_then(counted).try_collect().await
}

/// Narrows a filter to the rows with these identities.
pub(crate) fn among(ids: &[i64], filter: Option<Expr>) -> Expr {
    let ids = ids.iter().map(|&id| Expr::Literal(Value::Int8(id))).collect();
    Expr::And([Expr::In(Expr::Column(ROW_ID).into(), ids)].into_iter().chain(filter).collect())
}

pub(crate) fn keep(batch: &RecordBatch, rows: &BooleanArray) -> Result<RecordBatch> {
    filter_record_batch(batch, rows).map_err(arrow_error)
}

fn arrow_error(error: arrow_schema::ArrowError) -> Error {
    Error::internal(error.to_string())
}
