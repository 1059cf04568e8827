//! The direct path: a statement as operations of storage, run on the caller's task.

use std::collections::HashSet;

use arrow_array::{BooleanArray, RecordBatch};
use crescando_frontend::{Finish, Operation, RowLock};
use crescando_storage::{Error, Read, Result, RowVersion};
use crescando_table::Snapshot;
use futures::{StreamExt, TryStreamExt, stream};

use crate::lock::{self, Recheck};
use crate::prepared::Invocation;
use crate::response::{BatchStream, Outcome, Source};
use crate::{Planner, write};

/// How many rows beyond its limit a locking read finds at first, in case some cannot be had.
const SPARE_CANDIDATES: u64 = 16;

pub(crate) async fn run(
    planner: &Planner,
    invocation: &Invocation,
    operation: Operation,
) -> Result<Outcome> {
    let write =
        || invocation.plan.write().ok_or_else(|| Error::internal("a query was lowered to a write"));
    match operation {
        Operation::Read { read, mut finish } => {
            let context = invocation.context.clone();
            let batches = invocation
                .snapshot
                .read(read)
                .await?
                .map(move |batch| finish.apply(batch, &context));
            Ok(Outcome { written: None, rows: Source::Ready(Box::new(batches)) })
        }
        Operation::Rows(mut finish) => {
            let unit = crescando_storage::record_batch(Vec::new(), 1);
            let batch = finish.apply(unit, &invocation.context)?;
            Ok(Outcome { written: None, rows: Source::of(vec![batch]) })
        }
        Operation::Write(change) => {
            let Invocation { statement, is_last, .. } = invocation;
            let written = statement.write(&write()?.table, change, *is_last).await?;
            Ok(Outcome { written: Some(written.rows), rows: Source::of(written.returning) })
        }
        // These are boxed, so that the future of a read stays small.
        Operation::Insert { rows, returning } => {
            Box::pin(write::values(planner, invocation, write()?, &rows, returning)).await
        }
        Operation::Lock { read, finish, lock } => {
            Box::pin(locking_read(planner, invocation, read, finish, lock)).await
        }
    }
}

async fn locking_read(
    planner: &Planner,
    invocation: &Invocation,
    read: Read,
    mut finish: Finish,
    lock: RowLock,
) -> Result<Outcome> {
    let table = invocation.plan.direct.as_ref().and_then(|direct| direct.table());
    let table = table.ok_or_else(|| Error::internal("a locking read has no table"))?;
    let reread = |rechecks: Vec<Recheck>| {
        let Recheck { ids, snapshot } = &rechecks[0];
        let filter = Some(lock::among(ids, read.filter.clone()));
        let read = Read { filter, order: Vec::new(), limit: None, ..read.clone() };
        candidates(snapshot.clone(), read)
    };
    let limit = read.limit.map(|rows| rows.saturating_add(SPARE_CANDIDATES));
    let locker = lock::Locker {
        invocation,
        tables: vec![(table, Some(lock))],
        reread: &reread,
        memory: planner.executor.memory(),
    };
    let found = candidates(invocation.snapshot.clone(), Read { limit, ..read.clone() });
    let locked = locker.lock(found, read.limit).await?;
    let finished = locked.into_iter().map(|batch| finish.apply(batch, &invocation.context));
    Ok(Outcome { written: None, rows: Source::of(finished.collect::<Result<_>>()?) })
}

/// All rows of a read, past its limit too. For those it is repeated with twice the limit.
fn candidates(snapshot: Snapshot, read: Read) -> BatchStream {
    let next = move |(read, mut seen): (Option<Read>, HashSet<i64>)| {
        let snapshot = snapshot.clone();
        async move {
            let Some(read) = read else { return Ok(None) };
            let batches = snapshot.read(read.clone()).await?;
            let Some(limit) = read.limit else {
                return Ok(Some((stream::iter(batches.map(Ok)).boxed(), (None, seen))));
            };
            let has_more = batches.rows() as u64 == limit;
            let unseen = |batch: RecordBatch| {
                let rows = RowVersion::from_batch(&batch, batch.num_columns() - 2)?;
                let is_new = rows.into_iter().map(|row| seen.insert(row.id));
                lock::keep(&batch, &BooleanArray::from_iter(is_new))
            };
            let batches = stream::iter(batches.map(unseen).collect::<Vec<_>>()).boxed();
            let again = has_more.then(|| Read { limit: Some(2 * limit), ..read });
            Ok::<_, Error>(Some((batches, (again, seen))))
        }
    };
    stream::try_unfold((Some(read), HashSet::new()), next).try_flatten().boxed()
}
