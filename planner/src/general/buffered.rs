//! The [`Cursor`]s that keep rows: sorting, grouping and removing duplicates.

use std::collections::{HashMap, HashSet};
use std::vec;

use crescando_storage::{Result, SortKey, Value};

use super::cursor::{Cursor, Input, Machine, Register};
use super::gatherer::{Gatherer, Recipe, compare_rows};
use super::memory::{Memory, row_bytes};

/// A sort with a limit drops its surplus once it has this many rows more than twice the limit.
const SURPLUS_ROWS: usize = 16;

/// Rows that were computed when their cursor was opened.
#[derive(Default)]
pub struct Buffer {
    rows: vec::IntoIter<Vec<Value>>,
    _memory: Option<Memory>,
}

impl Buffer {
    fn new(rows: Vec<Vec<Value>>, memory: Memory) -> Self {
        Self { rows: rows.into_iter(), _memory: Some(memory) }
    }

    fn advance(&mut self, machine: &mut Machine, columns: &[Register]) -> Result<bool> {
        machine.step()?;
        Ok(self.rows.next().map(|row| machine.write(columns, row)).is_some())
    }
}

fn keys(machine: &Machine, columns: &[Register]) -> Vec<Value> {
    columns.iter().map(|&column| machine.registers[column].key()).collect()
}

pub struct Sort {
    pub input: Input,
    pub columns: Vec<Register>,
    /// By register.
    pub keys: Vec<SortKey>,
    /// See [`super::cursor::Limit::needed`].
    pub needed: Option<Register>,
    pub buffer: Buffer,
}

impl Cursor for Sort {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        self.buffer = Buffer::default();
        let needed = self.needed.and_then(|register| machine.registers[register].as_i64());
        let needed = needed.map_or(usize::MAX, |rows| rows as usize);
        let place = |key: &SortKey| {
            let column = self.columns.iter().position(|&column| column == key.column)?;
            Some(SortKey { column, ..*key })
        };
        let order: Vec<_> = self.keys.iter().filter_map(place).collect();
        let sort = |rows: &mut Vec<Vec<Value>>| {
            rows.sort_by(|a, b| compare_rows(&order, a, b));
            rows.truncate(needed);
        };
        let (mut rows, mut memory) = (Vec::new(), machine.execution.memory());
        // The registers as they were for the last row that is needed so far.
        let mut cutoff: Option<Vec<Value>> = None;
        self.input.open(machine)?;
        while self.input.advance(machine)? {
            let is_past =
                |last: &Vec<_>| compare_rows(&self.keys, &machine.registers, last).is_ge();
            if cutoff.as_ref().is_some_and(is_past) {
                continue;
            }
            let row = machine.read(&self.columns);
            memory.grow(row_bytes(&row))?;
            rows.push(row);
            if rows.len() > needed.saturating_mul(2).saturating_add(SURPLUS_ROWS) {
                sort(&mut rows);
                memory = machine.execution.memory();
                memory.grow(rows.iter().map(|row| row_bytes(row)).sum())?;
                let last = cutoff.insert(vec![Value::Null; machine.registers.len()]);
                for (&column, value) in self.columns.iter().zip(rows.last().into_iter().flatten()) {
                    last[column] = value.clone();
                }
            }
        }
        sort(&mut rows);
        self.buffer = Buffer::new(rows, memory);
        Ok(())
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        self.buffer.advance(machine, &self.columns)
    }
}

/// Passes on the first of the rows with equal keys.
pub struct Distinct {
    pub input: Input,
    pub keys: Vec<Register>,
    pub seen: HashSet<Vec<Value>>,
    pub memory: Memory,
}

impl Cursor for Distinct {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        (self.seen, self.memory) = (HashSet::new(), machine.execution.memory());
        self.input.open(machine)
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        while self.input.advance(machine)? {
            let key = keys(machine, &self.keys);
            let bytes = row_bytes(&key);
            if self.seen.insert(key) {
                return self.memory.grow(bytes).map(|()| true);
            }
        }
        Ok(false)
    }
}

pub struct Aggregate {
    pub input: Input,
    /// The keys, then the results.
    pub columns: Vec<Register>,
    pub calls: Vec<AggregateCall>,
    pub buffer: Buffer,
}

pub struct AggregateCall {
    pub recipe: Recipe,
    pub inputs: Vec<Register>,
    pub filter: Option<Register>,
}

impl Cursor for Aggregate {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        self.buffer = Buffer::default();
        let key_columns = &self.columns[..self.columns.len() - self.calls.len()];
        let empty = || self.calls.iter().map(|call| call.recipe.start()).collect::<Vec<_>>();
        let (mut places, mut memory) = (HashMap::new(), machine.execution.memory());
        let mut groups = Vec::from_iter(key_columns.is_empty().then(|| (Vec::new(), empty())));
        let mut inputs = Vec::new();
        self.input.open(machine)?;
        while self.input.advance(machine)? {
            let mut place = 0;
            if !key_columns.is_empty() {
                place = *places.entry(keys(machine, key_columns)).or_insert(groups.len());
            }
            if place == groups.len() {
                let values = machine.read(key_columns);
                memory.grow(2 * row_bytes(&values) + self.calls.len() * size_of::<Gatherer>())?;
                groups.push((values, empty()));
            }
            for (call, gatherer) in self.calls.iter().zip(&mut groups[place].1) {
                if call.filter.is_none_or(|filter| machine.registers[filter] == Value::Bool(true)) {
                    inputs.clear();
                    inputs.extend(call.inputs.iter().map(|&at| machine.registers[at].clone()));
                    let before = gatherer.heap_bytes();
                    gatherer.add(&call.recipe, &inputs)?;
                    memory.grow(gatherer.heap_bytes().saturating_sub(before))?;
                }
            }
        }
        let finish = |(keys, gatherers): (Vec<Value>, Vec<Gatherer>)| {
            let results = gatherers
                .into_iter()
                .zip(&self.calls)
                .map(|(gatherer, call)| gatherer.finish(&call.recipe));
            keys.into_iter().map(Ok).chain(results).collect()
        };
        self.buffer = Buffer::new(groups.into_iter().map(finish).collect::<Result<_>>()?, memory);
        Ok(())
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        self.buffer.advance(machine, &self.columns)
    }
}
