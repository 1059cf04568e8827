//! Writes on the general path: read the rows at a snapshot, then replace those very versions.
//!
//! If another statement has changed one of them meanwhile, nothing is written and the statement is
//! run again. The second attempt locks the table before it reads, so it cannot starve.

use crescando_frontend::{Write, WriteKind};
use crescando_storage::{ArrayReader, Error, Result, RowVersion, SqlState, Value, record_batch};
use futures::TryStreamExt;

use crate::Planner;
use crate::general::array_bytes;
use crate::pieces::Pieces;
use crate::prepared::Invocation;
use crate::response::{Outcome, Source};

pub(crate) async fn run(
    planner: &Planner,
    invocation: &Invocation,
    write: &Write,
    contended: bool,
) -> Result<Outcome> {
    let Planner { database, executor } = planner;
    let mut invocation = invocation.clone();
    let mut lock = None;
    if contended {
        lock.insert(database.begin()).lock(&write.table).await?;
        invocation.snapshot = database.snapshot().await?;
        if invocation.snapshot.catalog().version() != invocation.plan.catalog_version {
            return Err(Error::new(SqlState::SERIALIZATION_FAILURE, "the catalog has changed"));
        }
    }
    let types: Vec<_> =
        write.source.columns.iter().map(|&id| invocation.plan.columns.ty(id)).collect();
    let (identity, written) = (write.identity().len(), types.len() - write.returning().len());
    let mut pieces = Pieces::new(database, &write.table, write.kind, lock);
    // RETURNING is computed with the rows and held until the commit, so an error in it aborts.
    let (mut returning, mut memory) = (Vec::new(), executor.memory());

    let mut batches = executor.run(invocation);
    while let Some(batch) = batches.try_next().await? {
        let (stored, returned) = batch.columns().split_at(written);
        let readers: Vec<_> =
            stored.iter().zip(&types).map(|(array, &ty)| ArrayReader::new(array, ty)).collect();
        let (identity, new_row) = readers.split_at(identity);
        for row in 0..batch.num_rows() {
            if let [id, version] = identity {
                let (Value::Int8(id), Value::Int8(version)) = (id.value(row), version.value(row))
                else {
                    return Err(Error::internal("a row to be changed has no identity"));
                };
                pieces.versions.push(RowVersion { id, version });
            }
            if write.kind != WriteKind::Delete {
                new_row.iter().for_each(|column| pieces.rows.push(&column.value(row)));
                pieces.rows.end_row();
            }
            if pieces.is_full() {
                pieces.flush().await?;
            }
        }
        if !returned.is_empty() {
            memory.grow(returned.iter().map(array_bytes).sum())?;
            returning.push(record_batch(returned.to_vec(), batch.num_rows()));
        }
    }
    Ok(Outcome { written: Some(pieces.finish().await?), rows: Source::of(returning) })
}
