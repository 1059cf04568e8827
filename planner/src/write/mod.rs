//! Writes whose rows are computed by the client's node, and sent to the log as values.
//!
//! An update or a delete reads its rows at the statement's snapshot, and then replaces those very
//! versions, a piece at a time. A piece waits for whoever holds one of its rows. If a version is then
//! no longer current, the piece changes nothing, and only `READ COMMITTED` goes on. At the end it
//! locks the rows of all such pieces and rechecks them, as a locking query does (see `lock`). That
//! second pass cannot fail in the same way, so no stream of small writes can starve a large one.
//!
//! `RETURNING` is computed before its rows are written, so an error in it cannot follow a commit.
//!
//! Left out: reporting, of several faults in one statement, the one that PostgreSQL would meet first.

mod decision;
mod keys;
mod upsert;

use std::collections::HashSet;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch};
use crescando_frontend::{Finish, Scalar, Write, WriteKind};
use crescando_storage::{ArrayReader, Collector, Result, RowVersion, Value, record_batch};
use crescando_table::Table;
use futures::{StreamExt, TryStreamExt, stream};

use self::upsert::Upsert;
use crate::Planner;
use crate::general::{Memory, batch_bytes};
use crate::lock::{self, Recheck};
use crate::pieces::{Pieces, Sent};
use crate::prepared::Invocation;
use crate::response::{BatchStream, Outcome, Source};

/// `INSERT ... VALUES` on the direct path.
pub(crate) async fn values(
    planner: &Planner,
    invocation: &Invocation,
    write: &Write,
    rows: &[Vec<Scalar>],
    returning: Option<Finish>,
) -> Result<Outcome> {
    let Invocation { statement, context, is_last, .. } = invocation;
    let compute = |row: &[Scalar]| {
        let bindings = invocation.bindings();
        let row = row.iter().map(|scalar| scalar.evaluate(&bindings));
        let row = row.collect::<Result<Vec<Value>>>()?;
        write.constraints.verify(|column| &row[column], context).map(|()| row)
    };
    if let Some(conflict) = &write.conflict {
        let mut upsert = Upsert::new(planner, invocation, write, conflict)?;
        for row in rows {
            upsert.push(compute(row)?).await?;
        }
        return Box::pin(upsert.finish()).await;
    }
    let mut pieces = Pieces::new(statement, &write.table, WriteKind::Insert);
    let types = || write.table.columns.iter().map(|column| column.ty).collect();
    let mut inserted = returning.map(|finish| (Collector::new(types()), finish));
    for row in rows {
        if pieces.is_full() {
            pieces.flush().await?;
        }
        let row = compute(row)?;
        pieces.rows.push_row(&row);
        inserted.iter_mut().for_each(|(inserted, _)| inserted.push_row(&row));
    }
    let mut returned = Vec::new();
    if let Some((inserted, mut finish)) = inserted {
        for batch in inserted.finish() {
            returned.push(finish.apply(batch, context)?);
        }
    }
    let written = pieces.finish(*is_last).await?.rows;
    Ok(Outcome { written: Some(written), rows: Source::of(returned) })
}

/// Any write on the general path.
pub(crate) async fn run(
    planner: &Planner,
    invocation: &Invocation,
    write: &Write,
) -> Result<Outcome> {
    let Invocation { statement, context, is_last, .. } = invocation;
    let running = planner.executor.start(invocation.clone());
    let mut batches = running.rows(Vec::new());
    if let Some(conflict) = &write.conflict {
        let mut upsert = Upsert::new(planner, invocation, write, conflict)?;
        if let Some(own) = &mut upsert.running {
            // Its subqueries share `WITH` queries with the source, and cannot run beside it.
            batches = stream::iter(lock::gather(planner, batches).await?).map(Ok).boxed();
            *own = running;
        }
        while let Some(batch) = batches.try_next().await? {
            let columns = readers(batch.columns(), &write.table);
            for row in 0..batch.num_rows() {
                let row: Vec<_> = columns.iter().map(|column| column.value(row)).collect();
                write.constraints.verify(|column| &row[column], context)?;
                upsert.push(row).await?;
            }
        }
        return upsert.finish().await;
    }

    let mut writer =
        Writer { invocation, write, returned: Vec::new(), memory: planner.executor.memory() };
    let Sent { mut rows, stale } = writer.pass(batches, *is_last).await?;
    if let (Some(target), [_, ..]) = (&write.target, &stale[..]) {
        lock::take_current(statement, &write.table, &stale, lock::FOR_UPDATE).await?;
        writer.forget(&stale.iter().copied().collect())?;
        let recheck = Recheck { ids: stale.into(), snapshot: statement.newest().await? };
        let second = writer.pass(running.rows(vec![(target.first, recheck)]), false).await?;
        if !second.stale.is_empty() {
            return Err(lock::changed_while_locked());
        }
        rows += second.rows;
    }
    let returned = writer.returned.into_iter().map(|batch| {
        record_batch(batch.columns()[write.identity().len()..].to_vec(), batch.num_rows())
    });
    Ok(Outcome { written: Some(rows), rows: Source::of(returned.collect()) })
}

struct Writer<'a> {
    invocation: &'a Invocation,
    write: &'a Write,
    /// The columns of [`Write::identity`] and [`Write::returning`].
    returned: Vec<RecordBatch>,
    memory: Memory,
}

impl Writer<'_> {
    /// Writes the rows of the source.
    async fn pass(&mut self, mut batches: BatchStream, is_last: bool) -> Result<Sent> {
        let (write, Invocation { statement, context, .. }) = (self.write, self.invocation);
        let mut pieces = Pieces::new(statement, &write.table, write.kind);
        let mut values = Vec::with_capacity(write.row().len());
        while let Some(batch) = batches.try_next().await? {
            let (identity, rest) = batch.columns().split_at(write.identity().len());
            let (new_row, returning) = rest.split_at(write.row().len());
            let versions =
                if identity.is_empty() { Vec::new() } else { RowVersion::from_batch(&batch, 0)? };
            let columns = readers(new_row, &write.table);
            for row in 0..batch.num_rows() {
                if pieces.is_full() {
                    pieces.flush().await?;
                }
                pieces.versions.extend(versions.get(row));
                if write.kind != WriteKind::Delete {
                    values.clear();
                    values.extend(columns.iter().map(|column| column.value(row)));
                    write.constraints.verify(|column| &values[column], context)?;
                    pieces.rows.push_row(&values);
                }
            }
            if !returning.is_empty() {
                let returned = record_batch([identity, returning].concat(), batch.num_rows());
                self.memory.grow(batch_bytes(&returned))?;
                self.returned.push(returned);
            }
        }
        pieces.finish(is_last).await
    }

    /// Drops what was to be returned of rows that have not been written after all.
    fn forget(&mut self, ids: &HashSet<i64>) -> Result<()> {
        for batch in &mut self.returned {
            let is_written =
                RowVersion::from_batch(batch, 0)?.into_iter().map(|row| !ids.contains(&row.id));
            *batch = lock::keep(batch, &BooleanArray::from_iter(is_written))?;
        }
        Ok(())
    }
}

/// For arrays that start with a table's columns.
pub(crate) fn readers<'a>(arrays: &'a [ArrayRef], table: &Table) -> Vec<ArrayReader<'a>> {
    let columns = arrays.iter().zip(&table.columns);
    columns.map(|(array, column)| ArrayReader::new(array, column.ty)).collect()
}
