//! `VALUES` and set-returning functions, both computed a batch at a time, and the system's views.

use std::sync::Arc;

use arrow_array::RecordBatch;
use crescando_frontend::{Relation, Scalar, SetCall, SystemView};
use crescando_storage::{ArrayBuilder, ColumnId, Error, Result, Type, record_batch};
use datafusion::logical_expr::LogicalPlan;
use futures::{FutureExt, StreamExt, stream};

use super::compile::{Program, compile};
use super::execution::Scope;
use super::source::Source;
use super::translate::Translator;
use super::walk;
use crate::objects::system_rows;

const BATCH_ROWS: usize = 4096;

/// A batch of computed rows ends with the row that takes it past this size.
const BATCH_BYTES: usize = 8 << 20;

/// Batches start small and grow, so that little is computed for a `LIMIT` that needs little.
pub struct BatchSize(usize);

impl Default for BatchSize {
    fn default() -> Self {
        Self(16)
    }
}

impl BatchSize {
    pub fn rows(&self) -> usize {
        self.0
    }

    pub fn is_reached(&self, rows: usize, bytes: usize) -> bool {
        rows >= self.0 || bytes >= BATCH_BYTES
    }

    pub fn grow(&mut self) {
        self.0 = BATCH_ROWS.min(4 * self.0);
    }
}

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

    pub fn functions(
        &self,
        calls: &Arc<[SetCall]>,
        ordinality: Option<ColumnId>,
    ) -> Result<LogicalPlan> {
        // A constant that fails is reported here, as it would keep the calls from being compiled.
        let bare = Scope::new(self.scope.execution.clone());
        for argument in calls.iter().flat_map(|call| &call.arguments) {
            bare.fold(argument)?;
        }
        let relation = Relation::Functions { calls: calls.clone(), ordinality };
        let (scope, columns) = (self.scope.clone(), walk::outputs(&relation));
        let ids = columns.clone();
        let open = move || match Generator::new(&scope, &relation, &ids) {
            Ok(mut rows) => {
                stream::iter(std::iter::from_fn(move || rows.batch().transpose())).boxed()
            }
            Err(error) => stream::iter([Err(error)]).boxed(),
        };
        let title = functions_title(calls);
        self.source(
            &columns,
            Source { title, inputs: Vec::new(), rows: None, open: Arc::new(open) },
        )
    }
}

/// For `EXPLAIN`.
pub fn functions_title(calls: &[SetCall]) -> String {
    let name = |call: &SetCall| call.function.map_or("Result", |function| function.name());
    calls.iter().map(name).collect::<Vec<_>>().join(", ")
}

struct Generator {
    program: Program,
    types: Vec<Type>,
    size: BatchSize,
    has_ended: bool,
}

impl Generator {
    fn new(scope: &Scope, functions: &Relation, columns: &[ColumnId]) -> Result<Self> {
        let (outer, values): (Vec<_>, Vec<_>) = scope.outer.iter().cloned().unzip();
        let mut program = compile(&scope.execution, functions, columns, &outer)
            .ok_or_else(|| Error::internal("a function in FROM could not be prepared"))?;
        program.machine.write(&program.outer, values);
        program.cursor.open(&mut program.machine)?;
        let types = columns.iter().map(|&id| scope.execution.columns().ty(id)).collect();
        Ok(Self { program, types, size: BatchSize::default(), has_ended: false })
    }

    fn batch(&mut self) -> Result<Option<RecordBatch>> {
        let Program { machine, cursor, columns, .. } = &mut self.program;
        let mut builders: Vec<_> =
            self.types.iter().map(|&ty| ArrayBuilder::new(ty, self.size.rows())).collect();
        let (mut rows, mut memory) = (0, machine.execution.memory());
        while !self.has_ended && !self.size.is_reached(rows, memory.bytes()) {
            self.has_ended = !cursor.advance(machine)?;
            if !self.has_ended {
                for (builder, &column) in builders.iter_mut().zip(&*columns) {
                    memory.grow(machine.registers[column].content_bytes())?;
                    builder.push(&machine.registers[column]);
                }
                rows += 1;
            }
        }
        self.size.grow();
        let arrays = builders.into_iter().map(ArrayBuilder::finish).collect();
        Ok((rows > 0).then(|| record_batch(arrays, rows)))
    }
}
