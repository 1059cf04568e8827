//! The part of a correlated query that no outer value affects: read once, and hashed on the
//! expressions that the query compares with outer values.

use std::collections::HashMap;
use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};
use std::sync::Arc;

use arrow_array::RecordBatch;
use crescando_frontend::Scalar;
use crescando_storage::{ArrayReader, Result, Type, Value, Zone};
use futures::TryStreamExt;

use super::cursor::{Cursor, Machine, Register};
use super::error::out_of_memory;
use super::execution::Execution;
use super::memory::Memory;
use crate::response::BatchStream;

const MAX_BYTES: usize = 256 << 20;

/// With no keys, each run goes through all the rows. Past this many, the scan's kernels make up for
/// the cost of planning each run.
const MAX_UNHASHED_ROWS: usize = 1 << 15;

/// What a row takes in the hash table and its chain.
const INDEX_BYTES_PER_ROW: usize = 32;

/// In the conjuncts of a [`Probe`], columns from this one on are those of the row at hand.
pub const FIRST_OWN_COLUMN: usize = 1 << 30;

pub struct Lookup {
    types: Vec<Type>,
    /// Over a row, each with the type as which it is compared.
    keys: Vec<(Scalar, Type)>,
    /// `None` once all are read.
    unread: Option<BatchStream>,
    /// Row after row.
    values: Vec<Value>,
    /// For each hash of keys, its first and its last row.
    chains: HashMap<u64, [u32; 2]>,
    /// For each row, the next with the same hash.
    next: Vec<Option<u32>>,
    seed: RandomState,
    memory: Memory,
}

impl Lookup {
    pub fn new(
        rows: BatchStream,
        types: Vec<Type>,
        keys: Vec<(Scalar, Type)>,
        memory: Memory,
    ) -> Self {
        let (values, chains, next, seed) = Default::default();
        Self { types, keys, unread: Some(rows), values, chains, next, seed, memory }
    }

    pub fn is_complete(&self) -> bool {
        self.unread.is_none()
    }

    /// Reads one more batch. After an error, such as for having too many rows, it is of no use.
    pub async fn load(&mut self, execution: &Arc<Execution>) -> Result<()> {
        let Some(unread) = &mut self.unread else { return Ok(()) };
        match unread.try_next().await? {
            Some(batch) => self.add(&batch, execution)?,
            None => self.unread = None,
        }
        let is_too_long = self.keys.is_empty() && self.next.len() > MAX_UNHASHED_ROWS;
        if is_too_long || self.memory.bytes() > MAX_BYTES { Err(out_of_memory()) } else { Ok(()) }
    }

    fn add(&mut self, batch: &RecordBatch, execution: &Arc<Execution>) -> Result<()> {
        let columns = batch.columns().iter().zip(&self.types);
        let readers: Vec<_> = columns.map(|(array, &ty)| ArrayReader::new(array, ty)).collect();
        for at in 0..batch.num_rows() {
            let index = self.next.len() as u32;
            self.values.extend(readers.iter().map(|reader| reader.value(at)));
            self.next.push(None);
            let row = self.row(index);
            let bytes = size_of_val(row) + row.iter().map(Value::content_bytes).sum::<usize>();
            let column = |column: usize| row[column - FIRST_OWN_COLUMN].clone();
            let hash =
                self.hash(self.keys.iter().map(|(key, _)| execution.evaluate(key, column)))?;
            self.memory.grow(bytes + INDEX_BYTES_PER_ROW)?;
            if let Some(hash) = hash {
                let [_, last] = self.chains.entry(hash).or_insert([index; 2]);
                if *last != index {
                    self.next[std::mem::replace(last, index) as usize] = Some(index);
                }
            }
        }
        Ok(())
    }

    fn row(&self, index: u32) -> &[Value] {
        &self.values[index as usize * self.types.len()..][..self.types.len()]
    }

    /// `None` if a key is NULL, which nothing equals.
    fn hash(&self, keys: impl Iterator<Item = Result<Value>>) -> Result<Option<u64>> {
        let mut hasher: DefaultHasher = self.seed.build_hasher();
        for (key, (_, ty)) in keys.zip(&self.keys) {
            match (key?, ty) {
                (Value::Null, _) => return Ok(None),
                (key, Type::Int8 | Type::Float8) => {
                    key.cast(*ty, false, &Zone::UTC)?.key().hash(&mut hasher);
                }
                (key, _) => key.key().hash(&mut hasher),
            }
        }
        Ok(Some(hasher.finish()))
    }
}

/// The rows of a [`Lookup`] that pass a filter.
pub struct Probe {
    /// Its index in the machine.
    pub lookup: usize,
    /// What the keys must equal.
    pub keys: Vec<Scalar>,
    /// These include the equalities, since other keys may have the same hash.
    pub conjuncts: Vec<Scalar>,
    pub columns: Vec<Register>,
    pub next: Option<u32>,
    pub follows_chain: bool,
}

impl Cursor for Probe {
    fn open(&mut self, machine: &mut Machine) -> Result<()> {
        let lookup = &machine.lookups[self.lookup];
        let hash = lookup.hash(self.keys.iter().map(|key| machine.evaluate(key)));
        self.follows_chain = hash.is_ok();
        self.next = match hash {
            Ok(hash) => hash.and_then(|hash| lookup.chains.get(&hash)).map(|[first, _]| *first),
            // The error counts only if some row passes the other conjuncts.
            Err(_) => (!lookup.next.is_empty()).then_some(0),
        };
        Ok(())
    }

    fn advance(&mut self, machine: &mut Machine) -> Result<bool> {
        while let Some(index) = self.next {
            machine.step()?;
            let Machine { execution, registers, lookups, .. } = machine;
            let lookup = &lookups[self.lookup];
            self.next = match self.follows_chain {
                true => lookup.next[index as usize],
                false => Some(index + 1).filter(|&next| (next as usize) < lookup.next.len()),
            };
            let row = lookup.row(index);
            let column = |column: usize| match column.checked_sub(FIRST_OWN_COLUMN) {
                Some(own) => row[own].clone(),
                None => registers[column].clone(),
            };
            if execution.passes(&self.conjuncts, column)? {
                self.columns.iter().zip(row).for_each(|(&to, value)| registers[to] = value.clone());
                return Ok(true);
            }
        }
        Ok(false)
    }
}
