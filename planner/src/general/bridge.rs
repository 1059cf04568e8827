//! One of DataFusion's operators among [`Cursor`]s, for the work that those cannot do.
//!
//! It is planned once. Each run gathers the rows of its inputs, and executes it over them.

use std::sync::Arc;

use crescando_storage::{ArrayBuilder, Result, Type, record_batch};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::reset_plan_states;

use super::cte::WorkTable;
use super::cursor::{Cursor, Input, Machine, Register};
use super::error::from_datafusion;
use super::generate::BatchSize;
use super::memory::Memory;
use super::runner::Planned;

pub struct Bridge {
    feeds: Vec<Feed>,
    /// It reads the tables of the feeds, and gives the values of `columns`.
    plan: LogicalPlan,
    operators: Option<Arc<dyn ExecutionPlan>>,
    columns: Vec<Register>,
    types: Vec<Type>,
    /// The run at hand, and what its feeds hold.
    run: Option<(Planned, Memory)>,
}

/// An input of the operator.
pub struct Feed {
    pub input: Input,
    pub columns: Vec<Register>,
    pub types: Vec<Type>,
    pub table: WorkTable,
}

impl Feed {
    fn fill(&mut self, machine: &mut Machine, memory: &mut Memory) -> Result<()> {
        self.table.lock().clear();
        self.input.open(machine)?;
        let (mut size, mut has_more) = (BatchSize::default(), self.input.advance(machine)?);
        while has_more {
            let builder = |&ty| ArrayBuilder::new(ty, size.rows());
            let mut builders: Vec<_> = self.types.iter().map(builder).collect();
            let (mut rows, start) = (0, memory.bytes());
            while has_more && !size.is_reached(rows, memory.bytes() - start) {
                for (builder, &column) in builders.iter_mut().zip(&self.columns) {
                    let value = &machine.registers[column];
                    memory.grow(size_of_val(value) + value.content_bytes())?;
                    builder.push(value);
                }
                rows += 1;
                has_more = self.input.advance(machine)?;
            }
            size.grow();
            let arrays = builders.into_iter().map(ArrayBuilder::finish).collect();
            self.table.lock().push(record_batch(arrays, rows));
        }
        Ok(())
    }
}

impl Bridge {
    pub fn new(
        feeds: Vec<Feed>,
        plan: LogicalPlan,
        columns: Vec<Register>,
        types: Vec<Type>,
    ) -> Self {
        Self { feeds, plan, operators: None, columns, types, run: None }
    }
}

impl Cursor for Bridge {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        self.run = None;
        let execution = machine.execution.clone();
        let mut memory = execution.memory();
        self.feeds.iter_mut().try_for_each(|feed| feed.fill(machine, &mut memory))?;
        let operators = match self.operators.take() {
            // A join would otherwise keep the side that it hashed in the run before.
            Some(used) => reset_plan_states(used).map_err(from_datafusion)?,
            None => execution.wait(execution.operators(&self.plan))?,
        };
        let batches = execution.execute(&**self.operators.insert(operators))?;
        self.run = Some((Planned::new(execution, self.types.clone(), batches), memory));
        Ok(())
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        let Some((rows, _)) = &mut self.run else { return Ok(false) };
        machine.step()?;
        let mut row = Vec::with_capacity(self.columns.len());
        let found = rows.advance(&mut row)?;
        machine.write(&self.columns, row);
        Ok(found)
    }
}
