//! What the operators of one running statement share.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::ArrayRef;
use crescando_frontend::functions::{Context, Function};
use crescando_frontend::{Bindings, Columns, Extension, Query, Scalar, fold};
use crescando_storage::{
    ArrayBuilder, ColumnId, Environment, Error, Expr, Result, Type, Value, Zone,
};

use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::error::{self, from_datafusion};
use super::lateral::LateralPlanner;
use super::lock::Locked;
use super::memory::Memory;
use super::runner::Runners;
use super::{Engine, cte, subquery, walk};
use crate::lock::Recheck;
use crate::prepared::Invocation;
use crate::response::BatchStream;

/// A loop over rows looks for a cancel after this many.
const ROWS_PER_CANCEL_CHECK: usize = 64;

/// The most that the values of one computed array may take. Arrow can address twice as much.
const MAX_ARRAY_BYTES: usize = 1 << 30;

pub struct Execution {
    engine: Arc<Engine>,
    pub invocation: Invocation,
    pub cancellation: CancellationToken,
    pub ctes: cte::Shelf,
    pub answers: subquery::Answers,
    pub runners: Runners,
    pub locked: Locked,
}

impl Execution {
    pub(super) fn new(engine: Arc<Engine>, invocation: Invocation) -> Self {
        let (ctes, answers, runners) = Default::default();
        let locked = Locked::new(Memory::new(&engine));
        Self {
            engine,
            invocation,
            cancellation: CancellationToken::new(),
            ctes,
            answers,
            runners,
            locked,
        }
    }

    pub fn query(&self) -> Result<&Query> {
        self.invocation.plan.query().ok_or_else(|| Error::internal("the statement has no query"))
    }

    pub fn columns(&self) -> &Columns {
        &self.invocation.plan.columns
    }

    pub fn context(&self) -> &Context {
        &self.invocation.context
    }

    pub fn memory(&self) -> Memory {
        Memory::new(&self.engine)
    }

    /// For a loop that may run long without yielding. `step` counts its turns.
    pub fn check_cancel(&self, step: usize) -> Result<()> {
        let canceled =
            step.is_multiple_of(ROWS_PER_CANCEL_CHECK) && self.cancellation.is_cancelled();
        if canceled { Err(error::canceled()) } else { Ok(()) }
    }

    /// Chooses the operators for an optimized plan. Its scans are run now, to learn their sizes.
    pub async fn operators(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let planner =
            DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(LateralPlanner)]);
        planner.create_physical_plan(plan, &self.engine.state).await.map_err(from_datafusion)
    }

    pub fn execute(&self, operators: &dyn ExecutionPlan) -> Result<BatchStream> {
        let batches = operators.execute(0, self.engine.task.clone()).map_err(from_datafusion)?;
        Ok(batches.map_err(from_datafusion).boxed())
    }

    pub async fn start(&self, plan: &LogicalPlan) -> Result<BatchStream> {
        self.execute(&*self.operators(plan).await?)
    }

    /// For the evaluator, which is not async. While this thread waits, another takes over its tasks.
    pub fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let work = self.cancellation.run_until_cancelled(work);
        tokio::task::block_in_place(|| Handle::current().block_on(work))
            .ok_or_else(error::canceled)?
    }

    fn sleep(&self, seconds: Value) -> Result<Value> {
        let Value::Float8(seconds) = seconds else { return Ok(Value::Null) };
        let time = Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX);
        self.wait(async {
            tokio::time::sleep(time).await;
            Ok(Value::Text("".into()))
        })
    }

    /// Must end every execution: its `WITH` queries and its runners point back at it.
    pub fn release(&self) {
        self.runners.clear();
        self.ctes.clear();
    }

    /// Evaluates a folded expression for the row whose values `column` gives.
    pub fn evaluate(
        self: &Arc<Self>,
        scalar: &Scalar,
        column: impl Fn(ColumnId) -> Value,
    ) -> Result<Value> {
        scalar.evaluate(&Row { execution: self, column })
    }

    /// Applies the scan's rule for filters: a row that any conjunct rejects raises no error in another.
    pub fn passes(
        self: &Arc<Self>,
        conjuncts: &[Scalar],
        column: impl Fn(ColumnId) -> Value + Copy,
    ) -> Result<bool> {
        let mut failure = None;
        for conjunct in conjuncts {
            match self.evaluate(conjunct, column) {
                Ok(Value::Bool(true)) => {}
                Ok(_) => return Ok(false),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.map_or(Ok(true), Err)
    }

    /// Builds an array from the value of each row, within the pool and open to a cancel.
    pub fn array(
        &self,
        ty: Type,
        rows: usize,
        mut value: impl FnMut(usize) -> Result<Value>,
    ) -> Result<ArrayRef> {
        Ok(self.arrays(&[ty], rows, |row, _| value(row))?.remove(0))
    }

    /// As [`Self::array`] for several columns. All values of a row are computed before the next's.
    pub fn arrays(
        &self,
        types: &[Type],
        rows: usize,
        mut value: impl FnMut(usize, usize) -> Result<Value>,
    ) -> Result<Vec<ArrayRef>> {
        let mut builders: Vec<_> = types.iter().map(|&ty| ArrayBuilder::new(ty, rows)).collect();
        let mut memory = self.memory();
        for row in 0..rows {
            self.check_cancel(row)?;
            for (column, builder) in builders.iter_mut().enumerate() {
                let value = value(row, column)?;
                memory.grow(value.content_bytes())?;
                if memory.bytes() > MAX_ARRAY_BYTES {
                    return Err(error::column_too_large());
                }
                builder.push(&value);
            }
        }
        Ok(builders.into_iter().map(ArrayBuilder::finish).collect())
    }
}

struct Row<'a, F> {
    execution: &'a Arc<Execution>,
    column: F,
}

impl<F: Fn(ColumnId) -> Value> Environment<Extension> for Row<'_, F> {
    fn column(&self, column: ColumnId) -> Value {
        (self.column)(column)
    }

    fn extension(&self, extension: &Extension, arguments: &[Scalar]) -> Result<Value> {
        if let (Extension::Call { function, .. }, [seconds]) = (extension, arguments)
            && *function == Function::SLEEP
        {
            return self.execution.sleep(seconds.evaluate(self)?);
        }
        let Extension::Subquery(query) = extension else {
            return extension.evaluate(arguments, self, self.execution.context());
        };
        let values =
            arguments.iter().map(|argument| argument.evaluate(self)).collect::<Result<_>>()?;
        subquery::evaluate(self.execution, query, values)
    }

    fn zone(&self) -> &Zone {
        &self.execution.context().zone
    }
}

/// One run of a query: the statement's own, or a subquery's for some values of its outer columns.
#[derive(Clone)]
pub struct Scope {
    pub execution: Arc<Execution>,
    pub outer: Vec<(ColumnId, Value)>,
    /// The mentions of tables that read only some rows, each known by its first column.
    pub rechecks: Vec<(ColumnId, Recheck)>,
}

impl Scope {
    pub fn new(execution: Arc<Execution>) -> Self {
        Self { execution, outer: Vec::new(), rechecks: Vec::new() }
    }

    pub fn outer_value(&self, column: ColumnId) -> Option<&Value> {
        self.outer.iter().find(|(id, _)| *id == column).map(|(_, value)| value)
    }

    /// Puts in the values of parameters and outer columns, and computes what is then constant.
    pub fn fold(&self, scalar: &Scalar) -> Result<Scalar> {
        let bindings = self.execution.invocation.bindings();
        fold(scalar, &Bindings { outer: &self.outer, ..bindings }).or_else(|_| {
            // An outer column is no constant to PostgreSQL, so `1 / outer.x` must not fail until
            // some row needs it.
            let mut folded = fold(scalar, &bindings)?;
            walk::replace(&mut folded, &|part| match part {
                Expr::Extension(Extension::Outer { column, .. }, _) => {
                    self.outer_value(*column).cloned().map(Expr::Literal)
                }
                _ => None,
            });
            Ok(folded)
        })
    }

    /// The value of an expression that reads no column.
    pub fn constant(&self, scalar: &Scalar) -> Result<Value> {
        match scalar {
            Expr::Literal(value) => Ok(value.clone()),
            _ => self.execution.evaluate(&self.fold(scalar)?, |_| Value::Null),
        }
    }
}
