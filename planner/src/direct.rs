//! The direct path: a statement as one operation of storage, run on the caller's task.

use crescando_frontend::Operation;
use crescando_storage::{Change, Error, Result};
use crescando_table::Database;

use crate::pieces::PIECE_BYTES;
use crate::prepared::Invocation;
use crate::response::{Outcome, Source};

/// The statement's operation for these parameters, unless it needs the general path.
pub(crate) fn operation(invocation: &Invocation) -> Result<Option<Operation>> {
    let Some(direct) = &invocation.plan.direct else { return Ok(None) };
    let needs_pieces = |operation: &Operation| matches!(operation, Operation::Insert { rows, .. } if rows.len() > 1 && rows.size_bytes() > PIECE_BYTES);
    Ok(direct.operation(&invocation.bindings())?.filter(|operation| !needs_pieces(operation)))
}

pub(crate) async fn run(
    database: &Database,
    invocation: &Invocation,
    operation: Operation,
) -> Result<Outcome> {
    let (change, returning) = match operation {
        Operation::Read { read, mut finish } => {
            let context = invocation.context.clone();
            let batches = invocation
                .snapshot
                .read(read)
                .await?
                .map(move |batch| finish.apply(batch, &context));
            return Ok(Outcome { written: None, rows: Source::Ready(Box::new(batches)) });
        }
        Operation::Rows(batch) => {
            return Ok(Outcome { written: None, rows: Source::of(vec![batch]) });
        }
        Operation::Write(change) => (change, None),
        Operation::Insert { rows, returning } => (Change::Insert(rows), returning),
    };
    let write =
        invocation.plan.write().ok_or_else(|| Error::internal("a query was lowered to a write"))?;
    let mut written = database.write(&write.table, change).await?;
    written.returning.extend(returning);
    Ok(Outcome { written: Some(written.rows), rows: Source::of(written.returning) })
}
