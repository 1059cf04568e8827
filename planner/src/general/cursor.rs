//! Operators that give one row at a time, and can be run again at almost no cost.
//!
//! A row is the values in some registers of a [`Machine`]. Each column has a register of its own,
//! and so has each outer column, so a cursor reads the rows of those around it as it reads its own.
//! Those that need all their input first are in [`super::buffered`].

use std::sync::Arc;

use crescando_frontend::functions::{Rows, SetFunction};
use crescando_frontend::{RowCountClause, Scalar, row_count};
use crescando_storage::{Result, Value};

use super::execution::Execution;
use super::lookup::Lookup;

pub type Register = usize;

/// What the cursors of one query work on. Their expressions name columns by [`Register`].
pub struct Machine {
    pub execution: Arc<Execution>,
    pub registers: Vec<Value>,
    pub lookups: Vec<Lookup>,
    steps: usize,
}

impl Machine {
    pub fn new(execution: Arc<Execution>, registers: usize, lookups: Vec<Lookup>) -> Self {
        Self { execution, registers: vec![Value::Null; registers], lookups, steps: 0 }
    }

    pub fn evaluate(&self, scalar: &Scalar) -> Result<Value> {
        self.execution.evaluate(scalar, |register| self.registers[register].clone())
    }

    pub fn read(&self, registers: &[Register]) -> Vec<Value> {
        registers.iter().map(|&register| self.registers[register].clone()).collect()
    }

    pub fn write(&mut self, registers: &[Register], values: impl IntoIterator<Item = Value>) {
        registers.iter().zip(values).for_each(|(&to, value)| self.registers[to] = value);
    }

    pub fn clear(&mut self, registers: &[Register]) {
        self.write(registers, std::iter::repeat(Value::Null));
    }

    /// Each leaf calls this for each of its rows, so that no loop is beyond a cancel.
    pub fn step(&mut self) -> Result<()> {
        self.steps += 1;
        self.execution.check_cancel(self.steps)
    }
}

pub trait Cursor: Send {
    /// Starts again, for the outer values that are now in the registers.
    fn open(&mut self, machine: &mut Machine) -> Result<()>;

    /// Puts the next row in its registers. After `false`, only `open` may be called.
    fn advance(&mut self, machine: &mut Machine) -> Result<bool>;
}

pub type Input = Box<dyn Cursor>;

pub struct Values {
    pub columns: Vec<Register>,
    pub rows: Vec<Vec<Scalar>>,
    pub next: usize,
}

impl Cursor for Values {
    fn open(&mut self, _: &mut Machine) -> Result<()> {
        self.next = 0;
        Ok(())
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        let Some(row) = self.rows.get(self.next) else { return Ok(false) };
        self.next += 1;
        machine.step()?;
        for (&column, scalar) in self.columns.iter().zip(row) {
            machine.registers[column] = machine.evaluate(scalar)?;
        }
        Ok(true)
    }
}

/// See [`crescando_frontend::Relation::Functions`].
pub struct Functions {
    pub calls: Vec<Call>,
    pub ordinality: Option<Register>,
    pub count: i64,
}

pub struct Call {
    pub function: Option<SetFunction>,
    pub arguments: Vec<Scalar>,
    pub columns: Vec<Register>,
    /// `None` once they have ended.
    pub rows: Option<Rows>,
}

impl Cursor for Functions {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        self.count = 0;
        for call in &mut self.calls {
            let values = call.arguments.iter().map(|argument| machine.evaluate(argument));
            let values = values.collect::<Result<Vec<_>>>()?;
            call.rows = Some(match call.function {
                Some(function) => function.call(&values, machine.execution.context())?,
                None => Box::new(std::iter::once(Ok(values))),
            });
        }
        Ok(())
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        machine.step()?;
        for call in &mut self.calls {
            match call.rows.as_mut().and_then(Iterator::next) {
                Some(row) => machine.write(&call.columns, row?),
                None => {
                    call.rows = None;
                    machine.clear(&call.columns);
                }
            }
        }
        self.count += 1;
        machine.write(self.ordinality.as_slice(), [Value::Int8(self.count)]);
        Ok(self.calls.iter().any(|call| call.rows.is_some()))
    }
}

pub struct Filter {
    pub input: Input,
    pub conjuncts: Vec<Scalar>,
}

impl Cursor for Filter {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        self.input.open(machine)
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        while self.input.advance(machine)? {
            let column = |register: Register| machine.registers[register].clone();
            if machine.execution.passes(&self.conjuncts, column)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

pub struct Map {
    pub input: Input,
    pub columns: Vec<(Register, Scalar)>,
}

impl Cursor for Map {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        self.input.open(machine)
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        if !self.input.advance(machine)? {
            return Ok(false);
        }
        for (column, scalar) in &self.columns {
            machine.registers[*column] = machine.evaluate(scalar)?;
        }
        Ok(true)
    }
}

/// Runs the right side for each row of the left. Any condition is part of the right side.
pub struct Join {
    pub left: Input,
    pub right: Input,
    /// For an outer join, the right side's columns.
    pub padded: Option<Vec<Register>>,
    pub is_right_open: bool,
}

impl Cursor for Join {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        self.is_right_open = false;
        self.left.open(machine)
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        self.is_right_open = self.is_right_open && self.right.advance(machine)?;
        while !self.is_right_open {
            if !self.left.advance(machine)? {
                return Ok(false);
            }
            self.right.open(machine)?;
            self.is_right_open = self.right.advance(machine)?;
            if let (false, Some(padded)) = (self.is_right_open, &self.padded) {
                machine.clear(padded);
                break;
            }
        }
        Ok(true)
    }
}

/// The rows of one input, and then those of the other.
pub struct Append {
    pub inputs: [Input; 2],
    pub current: usize,
}

impl Cursor for Append {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        self.current = 0;
        self.inputs[0].open(machine)
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        if self.current == 0 {
            if self.inputs[0].advance(machine)? {
                return Ok(true);
            }
            self.current = 1;
            self.inputs[1].open(machine)?;
        }
        self.inputs[1].advance(machine)
    }
}

pub struct Limit {
    pub input: Input,
    pub limit: Option<Scalar>,
    pub offset: Option<Scalar>,
    /// Where a sort below finds how many of its rows are needed.
    pub needed: Register,
    pub to_skip: u64,
    pub to_give: u64,
}

impl Cursor for Limit {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        let count = |scalar: &Option<Scalar>, clause| match scalar {
            Some(scalar) => row_count(machine.evaluate(scalar)?, clause),
            None => Ok(None),
        };
        self.to_skip = count(&self.offset, RowCountClause::Offset)?.unwrap_or(0);
        self.to_give = count(&self.limit, RowCountClause::Limit)?.unwrap_or(u64::MAX);
        let needed = i64::try_from(self.to_give.saturating_add(self.to_skip));
        machine.registers[self.needed] = needed.map_or(Value::Null, Value::Int8);
        if self.to_give == 0 { Ok(()) } else { self.input.open(machine) }
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        while self.to_give > 0 && self.input.advance(machine)? {
            if self.to_skip == 0 {
                self.to_give -= 1;
                return Ok(true);
            }
            self.to_skip -= 1;
        }
        Ok(false)
    }
}
