//! Window functions.
//!
//! DataFusion sorts the rows by partition and order, and hands them over all at once. The rest is
//! done here, since its frames cannot measure our dates and numerics, and its sliding aggregates
//! need an inverse that ours lack.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::{Field, FieldRef};
use crescando_frontend::{WindowCall, WindowFunction};
use crescando_storage::{ArrayReader, ColumnId, Error, Result, SortKey, SqlState, Type, Value};
use datafusion::arrow::compute::partition;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{
    LogicalPlan, PartitionEvaluator, Signature, Volatility, Window, WindowUDF, WindowUDFImpl,
};

use super::error::{from_datafusion, to_datafusion};
use super::execution::Execution;
use super::formula::{Identity, column, identified, name};
use super::frame::{Frame, Place};
use super::sliding::Sliding;
use super::state::{State, depends_on_order, function_name};
use super::translate::Translator;

/// The most ways in which one plan may partition and order rows for its windows.
const MAX_WINDOW_SORTS: usize = 100;

impl Translator<'_> {
    pub fn window(
        &mut self,
        mut plan: LogicalPlan,
        calls: &[(ColumnId, WindowCall)],
    ) -> Result<LogicalPlan> {
        let mut waiting: Vec<_> = calls.iter().collect();
        while let Some(&(_, first)) = waiting.first() {
            self.window_sorts += 1;
            if self.window_sorts > MAX_WINDOW_SORTS {
                let message =
                    format!("a query can have at most {MAX_WINDOW_SORTS} different windows");
                return Err(Error::new(SqlState::STATEMENT_TOO_COMPLEX, message));
            }
            let shares_sort = |(_, call): &mut &(_, WindowCall)| {
                call.partition == first.partition && call.order == first.order
            };
            let mut exprs = Vec::new();
            for (id, call) in waiting.extract_if(.., shares_sort) {
                let sort_keys =
                    call.partition.iter().chain(call.order.iter().map(|key| &key.column));
                let values = call
                    .arguments
                    .iter()
                    .chain(&call.filter)
                    .chain(call.order.first().map(|key| &key.column));
                let inputs: Vec<_> = sort_keys
                    .map(|&id| self.key(id))
                    .chain(values.clone().map(|&id| column(id)))
                    .collect();
                let function = Function {
                    identity: Arc::new(Identity::unique(inputs.len(), Volatility::Immutable)),
                    execution: self.scope.execution.clone(),
                    call: call.clone(),
                    frame: Frame::new(self.scope, call)?,
                    types: values.map(|&id| self.ty(id)).collect(),
                    result: self.ty(*id),
                };
                exprs.push(WindowUDF::new_from_impl(function).call(inputs).alias(name(*id)));
            }
            let partition = first.partition.iter().map(|&column| SortKey {
                column,
                descending: false,
                nulls_first: false,
            });
            let keys: Vec<_> = partition.chain(first.order.iter().copied()).collect();
            plan = LogicalPlan::Window(
                Window::try_new(exprs, Arc::new(self.sort(plan, &keys)))
                    .map_err(from_datafusion)?,
            );
        }
        Ok(plan)
    }
}

/// Its inputs are the keys of the partition and of the order, then the values of the arguments,
/// of the filter and of the first sort column.
#[derive(Clone)]
struct Function {
    identity: Arc<Identity>,
    execution: Arc<Execution>,
    call: WindowCall,
    frame: Frame,
    /// Those of the values.
    types: Vec<Type>,
    result: Type,
}

identified!(Function);

/// For `EXPLAIN`: the name of a window function, and which of its inputs are its arguments.
pub fn describe(function: &WindowUDF) -> Option<(&'static str, Range<usize>)> {
    let call = &function.inner().downcast_ref::<Function>()?.call;
    let name = match call.function {
        WindowFunction::RowNumber => "row_number",
        WindowFunction::Rank => "rank",
        WindowFunction::DenseRank => "dense_rank",
        WindowFunction::PercentRank => "percent_rank",
        WindowFunction::CumeDist => "cume_dist",
        WindowFunction::Ntile => "ntile",
        WindowFunction::Lag => "lag",
        WindowFunction::Lead => "lead",
        WindowFunction::FirstValue => "first_value",
        WindowFunction::LastValue => "last_value",
        WindowFunction::NthValue => "nth_value",
        WindowFunction::Aggregate(function) => function_name(function),
    };
    let keys = call.partition.len() + call.order.len();
    Some((name, keys..keys + call.arguments.len()))
}

impl Function {
    fn compute(&self, inputs: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let (keys, values) = inputs.split_at(inputs.len() - self.types.len());
        let partitions = run_starts(&keys[..self.call.partition.len()], rows)?;
        let groups = run_starts(keys, rows)?;
        let readers: Vec<_> = values
            .iter()
            .zip(&self.types)
            .map(|(array, &ty)| ArrayReader::new(array, ty))
            .collect();
        let (arguments, rest) = readers.split_at(self.call.arguments.len());
        let (mut sliding, mut last_frame) = (None, 0..0);
        let mut place = Place::default();
        let mut partitions = partitions.windows(2);
        self.execution.array(self.result, rows, |row| {
            if row == place.rows().end {
                let end = partitions.next().map_or(rows, |bounds| bounds[1]);
                let groups = &groups[groups.partition_point(|&start| start < row)
                    ..groups.partition_point(|&start| start <= end)];
                place = Place { groups, group: 0, row };
            }
            place.advance(row);
            let mut frame = || {
                // Adding a month can take a later time to an earlier one, but PostgreSQL never
                // moves a frame back.
                let rows = self.frame.rows(&place, rest.last(), &self.execution.context().zone)?;
                last_frame = rows.start.max(last_frame.start)..rows.end.max(last_frame.end);
                Ok(place.without(self.call.frame.exclusion, last_frame.clone()))
            };
            let WindowFunction::Aggregate(function) = self.call.function else {
                return self.value(&place, arguments, frame);
            };
            let [before, after] = sliding.get_or_insert_with(|| {
                let input = self.types[..arguments.len()].first().copied();
                let empty = State::new(function, input, &self.execution.context().zone);
                let filter = self.call.filter.and(rest.first());
                let merges_exactly = !depends_on_order(function, self.result);
                [empty.clone(), empty].map(|empty| {
                    Sliding::new(&self.execution, empty, merges_exactly, arguments, filter)
                })
            });
            match (frame()?, self.call.frame.exclusion) {
                ([whole, ..], None) => before.value(whole),
                (parts, Some(_)) => before.value_around(parts, after),
            }
        })
    }

    /// The result of a function that is no aggregate.
    fn value(
        &self,
        place: &Place,
        arguments: &[ArrayReader],
        frame: impl FnOnce() -> Result<[Range<usize>; 3]>,
    ) -> Result<Value> {
        let (rows, peers, row) = (place.rows(), place.peers(), place.row);
        let integer = |index: usize, row| match arguments[index].value(row) {
            Value::Int4(value) => Some(i64::from(value)),
            _ => None,
        };
        let first_argument =
            |row: Option<usize>| row.map_or(Value::Null, |row| arguments[0].value(row));
        let frame = || frame().map(|[before, own, after]| before.chain(own).chain(after));
        let ordinal = |index: usize| Value::Int8(index as i64 + 1);
        Ok(match self.call.function {
            WindowFunction::RowNumber => ordinal(row - rows.start),
            WindowFunction::Rank => ordinal(peers.start - rows.start),
            WindowFunction::DenseRank => ordinal(place.group),
            WindowFunction::PercentRank => {
                Value::Float8((peers.start - rows.start) as f64 / (rows.len() - 1).max(1) as f64)
            }
            WindowFunction::CumeDist => {
                Value::Float8((peers.end - rows.start) as f64 / rows.len() as f64)
            }
            WindowFunction::Ntile => {
                let Some(buckets) = integer(0, rows.start) else { return Ok(Value::Null) };
                let buckets =
                    positive(buckets, "ntile", SqlState::INVALID_ARGUMENT_FOR_NTILE_FUNCTION)?;
                Value::Int4(bucket(row - rows.start, rows.len(), buckets) as i32 + 1)
            }
            WindowFunction::Lag | WindowFunction::Lead => {
                let Some(offset) = (if arguments.len() > 1 { integer(1, row) } else { Some(1) })
                else {
                    return Ok(Value::Null);
                };
                let offset =
                    if self.call.function == WindowFunction::Lag { -offset } else { offset };
                match row.checked_add_signed(offset as isize).filter(|other| rows.contains(other)) {
                    Some(other) => arguments[0].value(other),
                    None => arguments.get(2).map_or(Value::Null, |default| default.value(row)),
                }
            }
            WindowFunction::FirstValue => first_argument(frame()?.next()),
            WindowFunction::LastValue => first_argument(frame()?.next_back()),
            WindowFunction::NthValue => {
                let Some(nth) = integer(1, row) else { return Ok(Value::Null) };
                first_argument(frame()?.nth(
                    positive(nth, "nth_value", SqlState::INVALID_ARGUMENT_FOR_NTH_VALUE_FUNCTION)?
                        - 1,
                ))
            }
            WindowFunction::Aggregate(_) => {
                return Err(Error::internal("an aggregate has no state"));
            }
        })
    }
}

/// Where each run of rows with equal keys starts, and then where the last one ends.
fn run_starts(keys: &[ArrayRef], rows: usize) -> Result<Vec<usize>> {
    if keys.is_empty() {
        return Ok(vec![0, rows]);
    }
    let runs = partition(keys).map_err(|error| from_datafusion(error.into()))?.ranges();
    Ok(runs.iter().map(|run| run.start).chain([rows]).collect())
}

fn positive(argument: i64, function: &str, state: SqlState) -> Result<usize> {
    let positive = usize::try_from(argument).ok().filter(|&argument| argument > 0);
    positive.ok_or_else(|| {
        Error::new(state, format!("argument of {function} must be greater than zero"))
    })
}

/// The bucket of the row at `index`, counted from 0. The first buckets take the rows left over.
fn bucket(index: usize, rows: usize, buckets: usize) -> usize {
    let (size, larger) = (rows / buckets, rows % buckets);
    match index.checked_sub(larger * (size + 1)) {
        None => index / (size + 1),
        Some(beyond) => larger + beyond / size,
    }
}

impl WindowUDFImpl for Function {
    fn name(&self) -> &str {
        &self.identity.name
    }

    fn signature(&self) -> &Signature {
        &self.identity.signature
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> DataFusionResult<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(self.clone()))
    }

    fn field(&self, field: WindowUDFFieldArgs) -> DataFusionResult<FieldRef> {
        Ok(Arc::new(Field::new(field.name(), self.result.arrow_type(), true)))
    }
}

impl PartitionEvaluator for Function {
    fn evaluate_all(&mut self, inputs: &[ArrayRef], rows: usize) -> DataFusionResult<ArrayRef> {
        self.compute(inputs, rows).map_err(to_datafusion)
    }
}
