//! The work of a lateral join: each row of the left, beside each that the right gives for it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch, UInt32Array};
use arrow_schema::{Schema, SchemaRef};
use crescando_frontend::{Lateral, Relation};
use crescando_storage::{ArrayBuilder, ColumnId, Result, Type, Value, record_batch};
use datafusion::arrow::compute::take;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::block_in_place;

use super::cte::WorkTable;
use super::error::from_datafusion;
use super::execution::Execution;
use super::generate::BatchSize;
use super::memory::{Memory, row_bytes};
use super::runner::{Job, Runner};
use super::subquery::MAX_REMEMBERED_BYTES;
use super::walk;
use crate::response::BatchStream;

/// The right side of a lateral join.
pub struct Right {
    pub execution: Arc<Execution>,
    pub lateral: Arc<Lateral>,
    /// Whether a left row with no partner is kept.
    pub is_outer: bool,
    /// One for each outer column.
    pub arguments: Vec<Argument>,
    /// Those that the statement reads.
    pub columns: Vec<ColumnId>,
    pub schema: SchemaRef,
    pub work_tables: Vec<(usize, WorkTable)>,
}

pub enum Argument {
    Constant(Value),
    /// A column of the left side, by its name.
    Column(String, Type),
}

impl Right {
    pub fn takes(&self, column: &str) -> bool {
        self.arguments.iter().any(|own| matches!(own, Argument::Column(name, _) if name == column))
    }

    fn job(&self) -> Job<'_> {
        let Lateral { query, outer } = &*self.lateral;
        let (columns, work_tables) = (&self.columns, &self.work_tables);
        Job { relation: &query.relation, columns, outer, limit: None, work_tables }
    }
}

pub struct Pairing {
    right: Arc<Right>,
    left: BatchStream,
    /// The indexes of the left's columns that are arguments, and of the others.
    taken: Vec<usize>,
    passed: Vec<usize>,
    /// The left row at hand.
    row: usize,
    /// Its partners, once they have been asked for, and how many there have been.
    partners: Option<Partners>,
    count: usize,
    runner: Box<Runner>,
    memo: Option<Memo>,
    size: BatchSize,
}

type Rows = Vec<Vec<Value>>;

enum Partners {
    /// The runner has them. With the arguments and the rows so far, if those are to be remembered.
    Running(Option<(Vec<Value>, Rows)>),
    Remembered(Arc<Rows>),
}

/// The partners of the arguments that have been seen.
struct Memo {
    rows: HashMap<Vec<Value>, Arc<Rows>>,
    memory: Memory,
}

impl Memo {
    /// Forgets everything if there is no room for this much more.
    fn reserve(&mut self, bytes: usize, execution: &Execution) -> bool {
        let fits = self.memory.grow(bytes).is_ok() && self.memory.bytes() <= MAX_REMEMBERED_BYTES;
        if !fits {
            (self.rows, self.memory) = (HashMap::new(), execution.memory());
        }
        fits
    }
}

impl Pairing {
    pub fn new(right: Arc<Right>, schema: &Schema, left: BatchStream) -> Result<Self> {
        let taken = right.arguments.iter().filter_map(|argument| match argument {
            Argument::Column(name, _) => Some(schema.index_of(name)),
            Argument::Constant(_) => None,
        });
        let taken: Vec<_> = taken
            .collect::<std::result::Result<_, _>>()
            .map_err(|error| from_datafusion(error.into()))?;
        let passed = (0..schema.fields().len()).filter(|index| !taken.contains(index)).collect();
        let relation = &right.lateral.query.relation;
        let runner = right.execution.runners.take(relation);
        let memo = (runner.reads_tables && walk::is_repeatable(relation))
            .then(|| Memo { rows: HashMap::new(), memory: right.execution.memory() });
        let size = BatchSize::default();
        Ok(Self {
            right,
            left,
            taken,
            passed,
            row: 0,
            partners: None,
            count: 0,
            runner,
            memo,
            size,
        })
    }

    pub fn batches(self) -> BatchStream {
        let next = |(mut pairing, mut batch): (Self, Option<RecordBatch>)| async move {
            while batch.as_ref().is_none_or(|batch| pairing.row == batch.num_rows()) {
                (batch, pairing.row) = (pairing.left.try_next().await?, 0);
                if batch.is_none() {
                    let Self { right, runner, .. } = pairing;
                    right.execution.runners.put_back(&right.lateral.query.relation, runner);
                    return Ok(None);
                }
            }
            let Some(left) = &batch else { return Ok(None) };
            // Other statements must not wait for this thread while it runs a query for each row.
            let paired = match pairing.right.lateral.query.relation {
                Relation::Functions { .. } => pairing.pair(left),
                _ => block_in_place(|| pairing.pair(left)),
            };
            Ok(Some((paired?, (pairing, batch))))
        };
        stream::try_unfold((self, None), next).boxed()
    }

    /// The next pairs for the rows of a batch.
    fn pair(&mut self, left: &RecordBatch) -> Result<RecordBatch> {
        let execution = self.right.execution.clone();
        let builder = |&id| ArrayBuilder::new(execution.columns().ty(id), self.size.rows());
        let mut builders: Vec<_> = self.right.columns.iter().map(builder).collect();
        let passed: Vec<_> = self.passed.iter().map(|&index| left.column(index)).collect();
        let (mut rows, mut partner, mut memory) = (Vec::new(), Vec::new(), execution.memory());
        while self.row < left.num_rows() && !self.size.is_reached(rows.len(), memory.bytes()) {
            execution.check_cancel(self.row)?;
            let row = self.row;
            if self.advance(left, &mut partner)? {
                self.count += 1;
            } else {
                self.row += 1;
                if std::mem::take(&mut self.count) > 0 || !self.right.is_outer {
                    continue;
                }
                partner = vec![Value::Null; builders.len()];
            }
            let left_bytes: usize = passed.iter().map(|array| value_bytes(array, row)).sum();
            memory.grow(left_bytes + partner.iter().map(Value::content_bytes).sum::<usize>())?;
            builders.iter_mut().zip(&partner).for_each(|(builder, value)| builder.push(value));
            rows.push(row as u32);
        }
        self.size.grow();
        let rows = UInt32Array::from(rows);
        let repeat = |array: &ArrayRef| {
            take(array, &rows, None).map_err(|error| from_datafusion(error.into()))
        };
        let rights = builders.into_iter().map(|builder| Ok(builder.finish()));
        let columns = passed.into_iter().map(repeat).chain(rights).collect::<Result<_>>()?;
        Ok(record_batch(columns, rows.len()))
    }

    /// Replaces `partner` with the next one of the left row at hand, if there is one.
    fn advance(&mut self, left: &RecordBatch, partner: &mut Vec<Value>) -> Result<bool> {
        let mut partners = match self.partners.take() {
            Some(partners) => partners,
            None => self.start(left)?,
        };
        let found = match &mut partners {
            Partners::Remembered(rows) => {
                rows.get(self.count).map(|row| partner.clone_from(row)).is_some()
            }
            Partners::Running(kept) => {
                let found = self.runner.advance(partner)?;
                if let (Some(memo), Some((arguments, mut rows))) = (&mut self.memo, kept.take()) {
                    let bytes = row_bytes(if found { partner } else { &arguments });
                    match (memo.reserve(bytes, &self.right.execution), found) {
                        (false, _) => {}
                        (true, false) => drop(memo.rows.insert(arguments, Arc::new(rows))),
                        (true, true) => {
                            rows.push(partner.clone());
                            *kept = Some((arguments, rows));
                        }
                    }
                }
                found
            }
        };
        self.partners = found.then_some(partners);
        Ok(found)
    }

    fn start(&mut self, left: &RecordBatch) -> Result<Partners> {
        let mut taken = self.taken.iter().map(|&index| left.column(index));
        let value = |argument: &Argument| match argument {
            Argument::Constant(value) => Some(value.clone()),
            Argument::Column(_, ty) => Some(Value::from_array(taken.next()?, self.row, *ty)),
        };
        let arguments: Vec<_> = self.right.arguments.iter().filter_map(value).collect();
        if let Some(rows) = self.memo.as_ref().and_then(|memo| memo.rows.get(&arguments)) {
            return Ok(Partners::Remembered(rows.clone()));
        }
        self.runner.open(&self.right.execution, self.right.job(), &arguments)?;
        Ok(Partners::Running(self.memo.is_some().then(|| (arguments, Vec::new()))))
    }
}

/// What a value of variable length takes.
fn value_bytes(array: &ArrayRef, row: usize) -> usize {
    let text = array.as_string_opt::<i32>().map(|texts| texts.value_length(row));
    let bytes = || array.as_binary_opt::<i32>().map(|values| values.value_length(row));
    text.or_else(bytes).unwrap_or(0) as usize
}
