//! Grouping and aggregates.
//!
//! DataFusion assigns rows to groups by their keys. The states are storage's and frontend's, which
//! have PostgreSQL's result types and overflow rules. Only `count` is DataFusion's own.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray};
use arrow_schema::DataType;
use crescando_frontend::{AggregateCall, AggregateKind, Relation};
use crescando_storage::{
    AggregateFunction, ArrayBuilder, ArrayReader, ColumnId, Error, Result, SortKey, Type, Value,
};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, Aggregate, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, GroupsAccumulator,
    LogicalPlan, Signature, Volatility, expr, lit,
};

use super::error::{from_datafusion, to_datafusion};
use super::execution::row_bytes;
use super::formula::{Identity, column, identified, name};
use super::state::{State, depends_on_order, function_name};
use super::translate::{Translator, fence};

impl Translator<'_> {
    pub fn aggregate(
        &mut self,
        input: LogicalPlan,
        keys: &[ColumnId],
        calls: &[(ColumnId, AggregateCall)],
    ) -> Result<LogicalPlan> {
        let (mut groups, mut results) = (Vec::new(), Vec::new());
        let mut distinct = HashSet::new();
        for &id in keys.iter().filter(|&&id| distinct.insert(id)) {
            let ty = self.ty(id);
            if ty.has_equal_forms() {
                // A key does not tell the value, so the group shows that of its first row.
                groups.push(self.key(id).alias(name(self.add_column(ty))));
                let first = Recipe {
                    title: None,
                    empty: State::First(None),
                    inputs: vec![ty],
                    arguments: 1,
                    distinct: false,
                    order: Vec::new(),
                    result: ty,
                };
                results.push(call(first.into_udf(), vec![column(id)], None).alias(name(id)));
            } else {
                groups.push(self.key(id).alias(name(id)));
            }
        }
        for (id, aggregate) in calls {
            results.push(self.aggregate_call(aggregate, self.ty(*id)).alias(name(*id)));
        }
        if groups.is_empty() && results.is_empty() {
            return self.relation(&Relation::Unit);
        }
        let plan = LogicalPlan::Aggregate(
            Aggregate::try_new(Arc::new(input), groups, results).map_err(from_datafusion)?,
        );
        // DataFusion would move a constant filter below, where it cannot remove the one row.
        Ok(if keys.is_empty() { fence(plan) } else { plan })
    }

    fn aggregate_call(&self, aggregate: &AggregateCall, result: Type) -> Expr {
        let AggregateCall { function, arguments, distinct, filter, order } = aggregate;
        if *function == AggregateKind::Basic(AggregateFunction::Count) && !distinct {
            return call(
                count_udaf(),
                vec![arguments.first().map_or(lit(true), |&id| column(id))],
                *filter,
            );
        }
        let columns: Vec<_> =
            arguments.iter().copied().chain(order.iter().map(|key| key.column)).collect();
        let inputs: Vec<_> = columns.iter().map(|&id| self.ty(id)).collect();
        let empty = State::new(*function, inputs.first().copied());
        let mut order: Vec<_> = (arguments.len()..)
            .zip(order)
            .map(|(column, key)| SortKey { column, ..*key })
            .collect();
        if *distinct && depends_on_order(*function, result) {
            // PostgreSQL finds distinct values by sorting them, and that order shows.
            order.extend((0..arguments.len()).map(|column| SortKey {
                column,
                descending: false,
                nulls_first: false,
            }));
        }
        let title = Some(function_name(*function));
        let recipe = Recipe {
            title,
            empty,
            inputs,
            arguments: arguments.len(),
            distinct: *distinct,
            order,
            result,
        };
        call(recipe.into_udf(), columns.into_iter().map(column).collect(), *filter)
    }
}

fn call(function: Arc<AggregateUDF>, arguments: Vec<Expr>, filter: Option<ColumnId>) -> Expr {
    let filter = filter.map(|id| Box::new(column(id)));
    Expr::AggregateFunction(expr::AggregateFunction::new_udf(
        function,
        arguments,
        false,
        filter,
        Vec::new(),
        None,
    ))
}

/// How to compute one aggregate.
#[derive(Debug)]
struct Recipe {
    title: Option<&'static str>,
    empty: State,
    /// The types of the arguments, then of the sort keys.
    inputs: Vec<Type>,
    arguments: usize,
    distinct: bool,
    /// Its columns are indexes into the inputs.
    order: Vec<SortKey>,
    result: Type,
}

impl Recipe {
    fn into_udf(self) -> Arc<AggregateUDF> {
        let identity = Identity::unique(self.inputs.len(), Volatility::Immutable);
        Arc::new(AggregateUDF::new_from_impl(Function { identity, recipe: Arc::new(self) }))
    }
}

struct Function {
    identity: Identity,
    recipe: Arc<Recipe>,
}

identified!(Function);

/// For `EXPLAIN`: an aggregate's name and number of arguments, unless it only stands for a key.
pub fn describe(function: &AggregateUDF) -> Option<(&str, usize)> {
    match function.inner().downcast_ref::<Function>() {
        Some(ours) => Some((ours.recipe.title?, ours.recipe.arguments)),
        None => Some((function.name(), 1)),
    }
}

impl AggregateUDFImpl for Function {
    fn name(&self) -> &str {
        &self.identity.name
    }

    fn signature(&self) -> &Signature {
        &self.identity.signature
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Ok(self.recipe.result.arrow_type())
    }

    fn accumulator(&self, _: AccumulatorArgs) -> DataFusionResult<Box<dyn Accumulator>> {
        Ok(Box::new(Groups::new(&self.recipe, 1)))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        _: AccumulatorArgs,
    ) -> DataFusionResult<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Groups::new(&self.recipe, 0)))
    }
}

#[derive(Debug)]
struct Groups {
    recipe: Arc<Recipe>,
    groups: Vec<Group>,
    heap_bytes: usize,
}

#[derive(Clone, Debug)]
struct Group {
    state: State,
    /// Only for `DISTINCT` and `ORDER BY`.
    held: Option<Box<Held>>,
}

#[derive(Clone, Debug, Default)]
struct Held {
    seen: HashSet<Vec<Value>>,
    /// Rows that reach the state once they are sorted.
    rows: Vec<Vec<Value>>,
    bytes: usize,
}

impl Group {
    fn heap_bytes(&self) -> usize {
        self.state.heap_bytes()
            + self.held.as_ref().map_or(0, |held| size_of::<Held>() + held.bytes)
    }

    fn add(&mut self, recipe: &Recipe, row: &[Value]) -> Result<()> {
        if recipe.distinct {
            let key: Vec<_> = row[..recipe.arguments].iter().map(Value::key).collect();
            let (held, bytes) = (self.held.get_or_insert_default(), row_bytes(&key));
            if !held.seen.insert(key) {
                return Ok(());
            }
            held.bytes += bytes;
        }
        if recipe.order.is_empty() {
            return self.state.add(row);
        }
        let held = self.held.get_or_insert_default();
        held.bytes += row_bytes(row);
        held.rows.push(row.to_vec());
        Ok(())
    }

    fn finish(mut self, recipe: &Recipe) -> Result<Value> {
        let mut rows = self.held.map(|held| held.rows).unwrap_or_default();
        rows.sort_by(|a, b| {
            let mut orderings =
                recipe.order.iter().map(|key| match (&a[key.column], &b[key.column]) {
                    (a, b) if a.is_null() || b.is_null() => {
                        if key.nulls_first {
                            b.is_null().cmp(&a.is_null())
                        } else {
                            a.is_null().cmp(&b.is_null())
                        }
                    }
                    (a, b) if key.descending => b.compare(a),
                    (a, b) => a.compare(b),
                });
            orderings.find(|ordering| ordering.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
        });
        rows.iter().try_for_each(|row| self.state.add(&row[..recipe.arguments]))?;
        self.state.finish()
    }
}

impl Groups {
    fn new(recipe: &Arc<Recipe>, count: usize) -> Self {
        let mut groups = Self { recipe: recipe.clone(), groups: Vec::new(), heap_bytes: 0 };
        groups.grow(count);
        groups
    }

    fn grow(&mut self, count: usize) {
        self.groups.resize(count, Group { state: self.recipe.empty.clone(), held: None });
    }

    /// Adds each `(row, group)`.
    fn add(
        &mut self,
        inputs: &[ArrayRef],
        rows: impl Iterator<Item = (usize, usize)>,
    ) -> DataFusionResult<()> {
        let readers: Vec<_> = inputs
            .iter()
            .zip(&self.recipe.inputs)
            .map(|(array, &ty)| ArrayReader::new(array, ty))
            .collect();
        let mut values = Vec::with_capacity(readers.len());
        for (row, group) in rows {
            values.clear();
            values.extend(readers.iter().map(|reader| reader.value(row)));
            let group = &mut self.groups[group];
            self.heap_bytes -= group.heap_bytes();
            let added = group.add(&self.recipe, &values);
            self.heap_bytes += group.heap_bytes();
            added.map_err(to_datafusion)?;
        }
        Ok(())
    }
}

/// A statement is one stream and nothing spills, so no state is ever handed from phase to phase.
fn one_phase_only<T>() -> DataFusionResult<T> {
    Err(to_datafusion(Error::internal("an aggregate was planned in two phases")))
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        inputs: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> DataFusionResult<()> {
        self.grow(count);
        let passes = |row| filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
        self.add(inputs, groups.iter().copied().enumerate().filter(|&(row, _)| passes(row)))
    }

    fn evaluate(&mut self, emit: EmitTo) -> DataFusionResult<ArrayRef> {
        let groups = emit.take_needed(&mut self.groups);
        let mut results = ArrayBuilder::new(self.recipe.result, groups.len());
        for group in groups {
            self.heap_bytes -= group.heap_bytes();
            results.push(&group.finish(&self.recipe).map_err(to_datafusion)?);
        }
        Ok(results.finish())
    }

    fn size(&self) -> usize {
        self.groups.capacity() * size_of::<Group>() + self.heap_bytes
    }

    fn state(&mut self, _: EmitTo) -> DataFusionResult<Vec<ArrayRef>> {
        one_phase_only()
    }

    fn merge_batch(&mut self, _: &[ArrayRef], _: &[usize], _: usize) -> DataFusionResult<()> {
        one_phase_only()
    }

    fn convert_to_state(
        &self,
        _: &[ArrayRef],
        _: Option<&BooleanArray>,
    ) -> DataFusionResult<Vec<ArrayRef>> {
        one_phase_only()
    }
}

/// Without keys, all rows are group 0.
impl Accumulator for Groups {
    fn update_batch(&mut self, inputs: &[ArrayRef]) -> DataFusionResult<()> {
        self.add(inputs, (0..inputs[0].len()).map(|row| (row, 0)))
    }

    fn evaluate(&mut self) -> DataFusionResult<ScalarValue> {
        ScalarValue::try_from_array(&GroupsAccumulator::evaluate(self, EmitTo::All)?, 0)
    }

    fn size(&self) -> usize {
        GroupsAccumulator::size(self)
    }

    fn state(&mut self) -> DataFusionResult<Vec<ScalarValue>> {
        one_phase_only()
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> DataFusionResult<()> {
        one_phase_only()
    }
}
