//! Runs a query again and again for other outer values, as a subquery or a lateral join must.
//!
//! There are two ways. Planning each run puts the values in as constants, which reach the scan and
//! its indexes. That suits every query, and costs a fraction of a millisecond each time. A
//! [`Program`] costs next to nothing for each run, but first has to load its tables. So the first
//! runs are planned, each later one also loads a batch, and the program takes over when it has them
//! all. However many runs there turn out to be, that costs a small multiple of the better way.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use crescando_frontend::Relation;
use crescando_storage::{ColumnId, Result, Type, Value};
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::compile::{Program, compile};
use super::cte::WorkTable;
use super::execution::{Execution, Scope};
use super::translate::{Translator, limit};
use super::walk;
use crate::response::BatchStream;

/// So many runs are planned before any table is loaded.
const RUNS_BEFORE_LOADING: usize = 3;

/// A query, and what is wanted of it.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub relation: &'a Relation,
    pub columns: &'a [ColumnId],
    pub outer: &'a [ColumnId],
    /// The most rows that will be asked for.
    pub limit: Option<u64>,
    pub work_tables: &'a [(usize, WorkTable)],
}

impl Job<'_> {
    pub fn plan(&self, scope: &Scope) -> Result<LogicalPlan> {
        let mut translator = Translator::new(scope);
        translator.work_tables = self.work_tables.to_vec();
        let plan = translator.relation(self.relation)?;
        let plan = translator.only(plan, self.columns)?;
        translator.optimize(if self.limit.is_some() { limit(plan, None, self.limit) } else { plan })
    }
}

/// The runners of a statement that are between runs, by the address of their query.
#[derive(Default)]
pub struct Runners(Mutex<HashMap<usize, Box<Runner>>>);

impl Runners {
    pub fn take(&self, relation: &Relation) -> Box<Runner> {
        let known = self.0.lock().remove(&std::ptr::from_ref(relation).addr());
        known.unwrap_or_else(|| Box::new(Runner::new(relation)))
    }

    pub fn put_back(&self, relation: &Relation, mut runner: Box<Runner>) {
        runner.planned = None;
        self.0.lock().insert(std::ptr::from_ref(relation).addr(), runner);
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

pub struct Runner {
    /// Whether two runs for the same values may differ.
    pub is_volatile: bool,
    pub reads_tables: bool,
    runs: usize,
    program: Option<Program>,
    /// The run at hand, unless it is the program's.
    planned: Option<Planned>,
}

/// The rows of a plan, one at a time.
pub struct Planned {
    execution: Arc<Execution>,
    types: Vec<Type>,
    batches: BatchStream,
    batch: Option<RecordBatch>,
    row: usize,
}

impl Runner {
    fn new(relation: &Relation) -> Self {
        let is_volatile = walk::is_volatile_relation(relation);
        let reads_tables = walk::reads_tables(relation);
        Self { is_volatile, reads_tables, runs: 0, program: None, planned: None }
    }

    /// Starts a run. `values` are those of the job's outer columns.
    pub fn open(&mut self, execution: &Arc<Execution>, job: Job, values: &[Value]) -> Result<()> {
        self.planned = None;
        // What has no outer columns may well be run only once.
        let planned_runs =
            if self.reads_tables { RUNS_BEFORE_LOADING } else { usize::from(job.outer.is_empty()) };
        if self.runs == planned_runs {
            self.program = compile(execution, job.relation, job.columns, job.outer);
        }
        self.runs += 1;
        if let Some(program) = &mut self.program {
            match load(program) {
                Ok(true) => {
                    program.machine.write(&program.outer, values.iter().cloned());
                    return program.cursor.open(&mut program.machine);
                }
                Ok(false) => {}
                // The fault may lie in rows that no run needs.
                Err(_) => self.program = None,
            }
        }
        let outer = job.outer.iter().copied().zip(values.iter().cloned()).collect();
        let plan = job.plan(&Scope { outer, ..Scope::new(execution.clone()) })?;
        let types = job.columns.iter().map(|&column| execution.columns().ty(column)).collect();
        let batches = execution.wait(execution.start(&plan))?;
        self.planned = Some(Planned::new(execution.clone(), types, batches));
        Ok(())
    }

    /// Replaces `row` with the run's next. After `false`, only `open` may be called.
    pub fn advance(&mut self, row: &mut Vec<Value>) -> Result<bool> {
        row.clear();
        match (&mut self.planned, &mut self.program) {
            (Some(planned), _) => planned.advance(row),
            (None, Some(Program { machine, cursor, columns, .. })) => {
                let found = cursor.advance(machine)?;
                row.extend(columns.iter().map(|&column| machine.registers[column].clone()));
                Ok(found)
            }
            (None, None) => Ok(false),
        }
    }
}

/// Loads a little more of each table, and tells whether that was all.
fn load(Program { machine, .. }: &mut Program) -> Result<bool> {
    for lookup in machine.lookups.iter_mut().filter(|lookup| !lookup.is_complete()) {
        // It takes two reads to learn that a table has one batch.
        machine.execution.wait(async {
            lookup.load(&machine.execution).await?;
            lookup.load(&machine.execution).await
        })?;
    }
    Ok(machine.lookups.iter().all(|lookup| lookup.is_complete()))
}

impl Planned {
    pub fn new(execution: Arc<Execution>, types: Vec<Type>, batches: BatchStream) -> Self {
        Self { execution, types, batches, batch: None, row: 0 }
    }

    /// Adds the values of the next row to `row`.
    pub fn advance(&mut self, row: &mut Vec<Value>) -> Result<bool> {
        loop {
            if let Some(batch) = self.batch.as_ref().filter(|batch| self.row < batch.num_rows()) {
                let columns = batch.columns().iter().zip(&self.types);
                row.extend(columns.map(|(array, &ty)| Value::from_array(array, self.row, ty)));
                self.row += 1;
                return Ok(true);
            }
            (self.batch, self.row) = (self.execution.wait(self.batches.try_next())?, 0);
            if self.batch.is_none() {
                return Ok(false);
            }
        }
    }
}
