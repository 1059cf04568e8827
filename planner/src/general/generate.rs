//! `VALUES` and `generate_series`, both computed a batch at a time, and the system's views.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow_array::RecordBatch;
use crescando_frontend::{Scalar, SystemView};
use crescando_storage::{
    ArrayBuilder, BinaryOp, ColumnId, Error, Interval, Numeric, Result, SqlState, Type, Value,
    record_batch,
};
use datafusion::logical_expr::LogicalPlan;
use futures::{FutureExt, StreamExt, stream};

use super::execution::Scope;
use super::source::Source;
use super::translate::Translator;
use crate::objects::system_rows;

const BATCH_ROWS: usize = 4096;

impl Translator<'_> {
    pub fn values(
        &self,
        columns: &[ColumnId],
        rows: &Arc<Vec<Vec<Scalar>>>,
    ) -> Result<LogicalPlan> {
        let types: Vec<_> = columns.iter().map(|&id| self.ty(id)).collect();
        let (scope, rows, count) = (self.scope.clone(), rows.clone(), rows.len());
        let open = move || {
            let (scope, rows, types) = (scope.clone(), rows.clone(), types.clone());
            let batch = move |first| {
                let rows = &rows[first..count.min(first + BATCH_ROWS)];
                let value = |row: usize, column: usize| scope.constant(&rows[row][column]);
                Ok(record_batch(scope.execution.arrays(&types, rows.len(), value)?, rows.len()))
            };
            stream::iter((0..count).step_by(BATCH_ROWS).map(batch)).boxed()
        };
        self.source(
            columns,
            Source {
                title: "Values".into(),
                inputs: Vec::new(),
                rows: Some(count),
                open: Arc::new(open),
            },
        )
    }

    /// Its rows may take asking other nodes, which is done once, when they are first read.
    pub fn system(&self, view: SystemView, columns: &[ColumnId]) -> Result<LogicalPlan> {
        let types: Vec<_> = columns.iter().map(|&id| self.ty(id)).collect();
        let execution = self.scope.execution.clone();
        let batch = async move {
            let rows = system_rows(view, &execution.invocation).await?;
            let value = |row: usize, column: usize| Ok(rows[row][column].clone());
            Ok(record_batch(execution.arrays(&types, rows.len(), value)?, rows.len()))
        };
        let batch = batch.boxed().shared();
        let open = Arc::new(move || stream::once(batch.clone()).boxed());
        let title = format!("System View {}", view.name());
        self.source(columns, Source { title, inputs: Vec::new(), rows: None, open })
    }

    pub fn series(&self, column: ColumnId, arguments: [&Scalar; 3]) -> Result<LogicalPlan> {
        let (scope, arguments, ty) =
            (self.scope.clone(), arguments.map(Scalar::clone), self.ty(column));
        let open = move || match Series::new(&scope, &arguments, ty) {
            Ok(mut series) => {
                stream::iter(std::iter::from_fn(move || series.batch().transpose())).boxed()
            }
            Err(error) => stream::iter([Err(error)]).boxed(),
        };
        self.source(
            &[column],
            Source {
                title: "generate_series".into(),
                inputs: Vec::new(),
                rows: None,
                open: Arc::new(open),
            },
        )
    }
}

struct Series {
    scope: Scope,
    ty: Type,
    next: Option<Value>,
    stop: Value,
    step: Value,
    /// How a value that is past the end compares with `stop`.
    direction: Ordering,
}

impl Series {
    fn new(scope: &Scope, [start, stop, step]: &[Scalar; 3], ty: Type) -> Result<Self> {
        let (start, stop, step) =
            (scope.constant(start)?, scope.constant(stop)?, scope.constant(step)?);
        let direction = step.compare(&match step {
            Value::Numeric(_) => Value::Numeric(Numeric::from(0_i64)),
            Value::Interval(_) => Value::Interval(Interval::default()),
            _ => Value::Int8(0),
        });
        let is_empty = start.is_null() || stop.is_null() || step.is_null();
        if !is_empty {
            let invalid =
                |message: String| Err(Error::new(SqlState::INVALID_PARAMETER_VALUE, message));
            for (value, name) in
                [(&start, "start value"), (&stop, "stop value"), (&step, "step size")]
            {
                match value {
                    Value::Numeric(number) if number.is_nan() => {
                        return invalid(format!("{name} cannot be NaN"));
                    }
                    Value::Numeric(number) if !number.is_finite() => {
                        return invalid(format!("{name} cannot be infinity"));
                    }
                    _ => {}
                }
            }
            if direction.is_eq() {
                return invalid("step size cannot equal zero".into());
            }
        }
        Ok(Self {
            scope: scope.clone(),
            ty,
            next: (!is_empty).then_some(start),
            stop,
            step,
            direction,
        })
    }

    fn batch(&mut self) -> Result<Option<RecordBatch>> {
        let mut values = ArrayBuilder::new(self.ty, BATCH_ROWS);
        let mut rows = 0;
        while rows < BATCH_ROWS
            && let Some(value) =
                self.next.take().filter(|value| value.compare(&self.stop) != self.direction)
        {
            values.push(&value);
            rows += 1;
            self.next =
                match BinaryOp::Add.apply(&value, &self.step, &self.scope.execution.context().zone)
                {
                    // A series of integers may end at the edge of its type.
                    Err(_) if matches!(self.ty, Type::Int4 | Type::Int8) => None,
                    next => Some(next?),
                };
        }
        Ok((rows > 0).then(|| record_batch(vec![values.finish()], rows)))
    }
}
