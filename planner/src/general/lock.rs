//! A query with a locking clause, as a leaf of the plan around it.
//!
//! It is run once for each set of outer values, and its rows are kept. Were it run again when the
//! statement around it rechecks its own rows, `SKIP LOCKED` could give it others.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use crescando_frontend::{Locking, RowCountClause};
use crescando_storage::{Result, Value, record_batch};
use datafusion::logical_expr::LogicalPlan;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::execution::Scope;
use super::memory::{Memory, batch_bytes, row_bytes};
use super::source::Source;
use super::translate::Translator;
use crate::explain::lock_title;
use crate::lock::{Locker, Recheck};

/// The address of a [`Locking`], and the values of the outer columns.
type Question = (usize, Vec<Value>);

/// What a statement's locking queries have given.
pub struct Locked {
    answers: Mutex<HashMap<Question, Result<Vec<RecordBatch>>>>,
    memory: Mutex<Memory>,
}

impl Locked {
    pub fn new(memory: Memory) -> Self {
        Self { answers: Mutex::default(), memory: Mutex::new(memory) }
    }
}

impl Translator<'_> {
    pub fn lock(&self, locking: &Arc<Locking>) -> Result<LogicalPlan> {
        let offset = self.row_count(locking.offset.as_ref(), RowCountClause::Offset)?;
        let limit = self.row_count(locking.limit.as_ref(), RowCountClause::Limit)?;
        let plan = Translator::new(self.scope).plan(&locking.query)?;
        let locks = locking.tables.iter().filter_map(|(scan, lock)| Some((&*scan.table, (*lock)?)));
        let (title, inputs) = (lock_title(locks, offset, limit), vec![plan.clone()]);
        let (scope, shared) = (self.scope.clone(), locking.clone());
        let open = move || {
            let (scope, locking, plan) = (scope.clone(), shared.clone(), plan.clone());
            let rows = async move {
                let outer: Vec<_> = scope.outer.iter().map(|(_, value)| value.clone()).collect();
                let outer_bytes = row_bytes(&outer);
                let question = (Arc::as_ptr(&locking).addr(), outer);
                let Locked { answers, memory } = &scope.execution.locked;
                if let Some(answer) = answers.lock().get(&question) {
                    return answer.clone();
                }
                let answer = run(&scope, &locking, &plan, offset.unwrap_or(0), limit).await;
                let bytes: usize = answer.iter().flatten().map(batch_bytes).sum();
                memory.lock().grow(outer_bytes + bytes)?;
                answers.lock().insert(question, answer.clone());
                answer
            };
            stream::once(rows).map_ok(|rows| stream::iter(rows).map(Ok)).try_flatten().boxed()
        };
        let rows = limit.and_then(|rows| rows.try_into().ok());
        self.source(locking.columns(), Source { title, inputs, rows, open: Arc::new(open) })
    }
}

/// As in PostgreSQL, the rows that an offset passes over are locked too.
async fn run(
    scope: &Scope,
    locking: &Arc<Locking>,
    plan: &LogicalPlan,
    mut offset: u64,
    limit: Option<u64>,
) -> Result<Vec<RecordBatch>> {
    let execution = &scope.execution;
    let reread = |rechecks: Vec<Recheck>| {
        let scans = locking.tables.iter().map(|(scan, _)| scan.first);
        let scope = Scope { rechecks: scans.zip(rechecks).collect(), ..scope.clone() };
        let locking = locking.clone();
        let start = async move {
            let plan = Translator::new(&scope).plan(&locking.query)?;
            scope.execution.start(&plan).await
        };
        stream::once(start).try_flatten().boxed()
    };
    let locker = Locker {
        invocation: &execution.invocation,
        tables: locking.tables.iter().map(|(scan, lock)| (&scan.table, *lock)).collect(),
        reread: &reread,
        memory: execution.memory(),
    };
    let found = execution.start(plan).await?;
    let locked = locker.lock(found, limit.map(|limit| limit + offset)).await?;
    let trim = |batch: RecordBatch| {
        let skipped = offset.min(batch.num_rows() as u64) as usize;
        offset -= skipped as u64;
        let batch = batch.slice(skipped, batch.num_rows() - skipped);
        record_batch(batch.columns()[..locking.columns().len()].to_vec(), batch.num_rows())
    };
    Ok(locked.into_iter().map(trim).collect())
}
