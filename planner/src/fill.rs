//! What a change of the schema does with a table's rows: add them, or test them all.

use std::sync::Arc;

use crescando_frontend::functions::Context;
use crescando_frontend::{Bindings, Row, Scalar, WriteKind, fold};
use crescando_storage::{ArrayReader, Output, Read, Result, Value};
use crescando_table::{Statement, Table};
use tokio::task::coop::consume_budget;

use crate::pieces::Pieces;
use crate::response::Source;
use crate::write::readers;

/// Inserts batches that have the table's types, and checks nothing but its keys.
pub(crate) async fn insert(
    statement: &Statement,
    table: &Arc<Table>,
    mut rows: Source,
) -> Result<u64> {
    let mut pieces = Pieces::new(statement, table, WriteKind::Insert);
    while let Some(batch) = rows.next().await? {
        let columns = readers(batch.columns(), table);
        for row in 0..batch.num_rows() {
            columns.iter().for_each(|column| pieces.rows.push(&column.value(row)));
            pieces.rows.end_row();
            if pieces.is_full() {
                pieces.flush().await?;
            }
        }
        consume_budget().await;
    }
    Ok(pieces.finish(false).await?.rows)
}

/// Whether a condition over the table's columns, by their indexes, is false for any of its newest rows.
pub(crate) async fn any_fails(
    statement: &Statement,
    table: &Table,
    condition: &Scalar,
    context: &Context,
) -> Result<bool> {
    let condition = fold(condition, &Bindings { parameters: &[], outer: &[], context })?;
    let columns = condition.columns();
    let output = Output::Rows(columns.clone());
    let read =
        Read { table: table.id, filter: None, ring: None, output, order: Vec::new(), limit: None };
    for batch in statement.newest().await?.read(read).await? {
        let reader = |(array, &column): (_, &usize)| {
            ArrayReader::new(arrow_array::ArrayRef::as_ref(array), table.columns[column].ty)
        };
        let readers: Vec<_> = batch.columns().iter().zip(&columns).map(reader).collect();
        for row in 0..batch.num_rows() {
            let column = |id| readers[columns.partition_point(|&other| other < id)].value(row);
            if condition.evaluate(&Row { column, context })? == Value::Bool(false) {
                return Ok(true);
            }
        }
        consume_budget().await;
    }
    Ok(false)
}
