//! Copies a table's rows into its new, empty self, for columns that must be computed row by row.
//!
//! The old rows stay in storage until the transaction commits, so they can still be read by their id.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use crescando_frontend::functions::Context;
use crescando_frontend::{Row, Scalar};
use crescando_storage::{ArrayBuilder, ArrayReader, Expr, Result, Type, record_batch};
use crescando_table::{Statement, Table};

use super::whole;
use crate::fill;
use crate::response::Source;

/// `row` is a new row as expressions over an old one.
pub(super) async fn copy(
    statement: &Statement,
    old: &Arc<Table>,
    new: &Arc<Table>,
    row: Vec<Scalar>,
    context: Context,
) -> Result<()> {
    let batches =
        statement.newest().await?.read(whole(old, (0..old.columns.len()).collect())).await?;
    let columns: Vec<_> = row.into_iter().zip(new.columns.iter().map(|column| column.ty)).collect();
    let old = old.clone();
    let rows = batches.map(move |batch| {
        let arrays = columns.iter().map(|(value, ty)| compute(value, *ty, &old, &batch, &context));
        Ok(record_batch(arrays.collect::<Result<_>>()?, batch.num_rows()))
    });
    fill::insert(statement, new, Source::Ready(Box::new(rows))).await.map(drop)
}

fn compute(
    value: &Scalar,
    ty: Type,
    old: &Table,
    batch: &RecordBatch,
    context: &Context,
) -> Result<ArrayRef> {
    if let Expr::Column(kept) = value {
        return Ok(batch.column(*kept).clone());
    }
    let inputs = batch.columns().iter().zip(&old.columns);
    let inputs: Vec<_> = inputs.map(|(array, column)| ArrayReader::new(array, column.ty)).collect();
    let mut builder = ArrayBuilder::new(ty, batch.num_rows());
    for row in 0..batch.num_rows() {
        builder.push(&value.evaluate(&Row { column: |at: usize| inputs[at].value(row), context })?);
    }
    Ok(builder.finish())
}
