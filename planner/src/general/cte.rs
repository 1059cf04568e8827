//! `WITH` queries.
//!
//! As in PostgreSQL, one that is mentioned once and is not volatile becomes part of the query
//! around it. Any other is run once, no further than some mention has read, and its rows are kept.
//! A recursive one plans its step once and runs it again for each round.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use arrow_array::{BooleanArray, RecordBatch};
use crescando_frontend::{Cte, Query};
use crescando_storage::{ArrayReader, ColumnId, Error, Result, Type, Value};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::error::from_datafusion;
use super::execution::Execution;
use super::memory::{Memory, batch_bytes, row_bytes};
use super::source::Source;
use super::translate::{Translator, fence};
use super::walk;
use crate::response::BatchStream;

/// The kept `WITH` queries of a statement, by the address of their [`Cte`].
#[derive(Default)]
pub struct Shelf(Mutex<HashMap<usize, Arc<Kept>>>);

impl Shelf {
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

struct Kept {
    /// The values of the outer columns that the rows are for.
    outer: Vec<Option<Value>>,
    rows: Mutex<KeptRows>,
}

struct KeptRows {
    batches: Vec<RecordBatch>,
    memory: Memory,
    /// After an error it is that error, so that no mention takes a part for the whole.
    rest: Result<BatchStream>,
}

impl KeptRows {
    /// A statement is a single task, so whoever polled last is the only one that waits.
    fn poll_batch(
        &mut self,
        index: usize,
        context: &mut Context,
    ) -> Poll<Option<Result<RecordBatch>>> {
        if index == self.batches.len() {
            let rest = self.rest.as_mut().map_err(|error| error.clone())?;
            let Some(next) = ready!(rest.poll_next_unpin(context)) else {
                return Poll::Ready(None);
            };
            let kept = next.and_then(|batch| self.memory.grow(batch_bytes(&batch)).map(|()| batch));
            self.batches.push(kept.inspect_err(|error| self.rest = Err(error.clone()))?);
        }
        Poll::Ready(Some(Ok(self.batches[index].clone())))
    }
}

/// The rows that the last round of a recursive query produced.
pub type WorkTable = Arc<Mutex<Vec<RecordBatch>>>;

impl Translator<'_> {
    pub fn cte(&mut self, cte: &Arc<Cte>, columns: &[ColumnId]) -> Result<LogicalPlan> {
        if walk::is_inlined(cte) {
            let plan = self.query_as(&cte.query, columns)?;
            return Ok(if cte.is_materialized { fence(plan) } else { plan });
        }
        if !cte.outer.is_empty() && walk::is_volatile_relation(&cte.query.relation) {
            return Err(Error::unsupported("a WITH query that is both correlated and volatile"));
        }
        let execution = &self.scope.execution;
        let address = Arc::as_ptr(cte).addr();
        let outer: Vec<_> =
            cte.outer.iter().map(|&id| self.scope.outer_value(id).cloned()).collect();
        let known =
            execution.ctes.0.lock().get(&address).filter(|kept| kept.outer == outer).cloned();
        let mut inputs = Vec::new();
        let kept = match known {
            Some(kept) => kept,
            None => {
                // A translator of its own knows no work table, whose rows could not be kept.
                let plan = Translator::new(self.scope).plan(&cte.query)?;
                inputs.push(plan.clone());
                let runner = execution.clone();
                let rest = stream::once(async move { runner.start(&plan).await })
                    .try_flatten()
                    .fuse()
                    .boxed();
                let rows =
                    KeptRows { batches: Vec::new(), memory: execution.memory(), rest: Ok(rest) };
                let kept = Arc::new(Kept { outer, rows: Mutex::new(rows) });
                execution.ctes.0.lock().insert(address, kept.clone());
                kept
            }
        };
        let open = move || {
            let (kept, mut index) = (kept.clone(), 0);
            let next = move |context: &mut Context| {
                let batch = ready!(kept.rows.lock().poll_batch(index, context));
                index += usize::from(matches!(batch, Some(Ok(_))));
                Poll::Ready(batch)
            };
            stream::poll_fn(next).boxed()
        };
        self.source(
            columns,
            Source {
                title: format!("CTE Scan on {}", cte.name),
                inputs,
                rows: None,
                open: Arc::new(open),
            },
        )
    }

    pub fn recursive(
        &mut self,
        id: usize,
        initial: &Query,
        step: &Query,
        all: bool,
        columns: &[ColumnId],
    ) -> Result<LogicalPlan> {
        let initial = self.plan(initial)?;
        let work_table = WorkTable::default();
        self.work_tables.push((id, work_table.clone()));
        let step = self.plan(step)?;
        self.work_tables.pop();

        let inputs = vec![initial.clone(), step.clone()];
        let types: Vec<_> = columns.iter().map(|&id| self.ty(id)).collect();
        let execution = self.scope.execution.clone();
        let open = move || {
            let (execution, initial, step) = (execution.clone(), initial.clone(), step.clone());
            let seen = (!all).then(|| Seen {
                types: types.clone(),
                keys: HashSet::new(),
                memory: execution.memory(),
            });
            let work_table = work_table.clone();
            let start = async move {
                let (round, step) =
                    (execution.start(&initial).await?, execution.operators(&step).await?);
                let memory = [execution.memory(), execution.memory()];
                let recursion = Recursion {
                    execution,
                    step,
                    work_table,
                    round,
                    produced: Vec::new(),
                    memory,
                    seen,
                };
                Ok(stream::try_unfold(recursion, |mut recursion| async move {
                    Ok(recursion.next().await?.map(|batch| (batch, recursion)))
                }))
            };
            stream::once(start).try_flatten().boxed()
        };
        let title = if all { "Recursive Union All" } else { "Recursive Union" }.into();
        self.source(columns, Source { title, inputs, rows: None, open: Arc::new(open) })
    }

    pub fn work_table(&self, id: usize, columns: &[ColumnId]) -> Result<LogicalPlan> {
        let Some((_, table)) = self.work_tables.iter().find(|(known, _)| *known == id).cloned()
        else {
            return Err(Error::unsupported(
                "a recursive reference in a WITH query that is volatile or used twice",
            ));
        };
        self.read_work_table(table, columns)
    }

    pub fn read_work_table(&self, table: WorkTable, columns: &[ColumnId]) -> Result<LogicalPlan> {
        let open = Arc::new(move || stream::iter(table.lock().clone()).map(Ok).boxed());
        // A round is usually small, which makes it the side of a join to hash.
        self.source(
            columns,
            Source { title: "WorkTable Scan".into(), inputs: Vec::new(), rows: Some(1), open },
        )
    }
}

struct Recursion {
    execution: Arc<Execution>,
    step: Arc<dyn ExecutionPlan>,
    work_table: WorkTable,
    round: BatchStream,
    produced: Vec<RecordBatch>,
    /// For the work table, and for `produced`.
    memory: [Memory; 2],
    /// `None` for `UNION ALL`.
    seen: Option<Seen>,
}

impl Recursion {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            while let Some(batch) = self.round.try_next().await? {
                let batch = match &mut self.seen {
                    Some(seen) => seen.new_rows(&batch)?,
                    None => batch,
                };
                if batch.num_rows() > 0 {
                    self.memory[1].grow(batch_bytes(&batch))?;
                    self.produced.push(batch.clone());
                    return Ok(Some(batch));
                }
            }
            if self.produced.is_empty() {
                return Ok(None);
            }
            *self.work_table.lock() = std::mem::take(&mut self.produced);
            self.memory[0] = std::mem::replace(&mut self.memory[1], self.execution.memory());
            // A join would otherwise keep the side that it hashed in the round before.
            let step = reset_plan_states(self.step.clone()).map_err(from_datafusion)?;
            self.round = self.execution.execute(&*step)?;
        }
    }
}

struct Seen {
    types: Vec<Type>,
    keys: HashSet<Vec<Value>>,
    memory: Memory,
}

impl Seen {
    fn new_rows(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let readers: Vec<_> = batch
            .columns()
            .iter()
            .zip(&self.types)
            .map(|(array, &ty)| ArrayReader::new(array, ty))
            .collect();
        let mut is_new = Vec::with_capacity(batch.num_rows());
        for row in 0..batch.num_rows() {
            let key: Vec<_> = readers.iter().map(|reader| reader.value(row).key()).collect();
            let bytes = row_bytes(&key);
            is_new.push(self.keys.insert(key));
            if is_new[row] {
                self.memory.grow(bytes)?;
            }
        }
        filter_record_batch(batch, &BooleanArray::from(is_new))
            .map_err(|error| from_datafusion(error.into()))
    }
}
