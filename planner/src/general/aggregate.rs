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
    AggregateFunction, ArrayBuilder, ArrayReader, ColumnId, Error, Result, Type,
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

use super::formula::{Identity, column, identified, name};
use super::gatherer::{Gatherer, Recipe};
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
                results.push(
                    call(Recipe::first(ty).into_udf(), vec![column(id)], None).alias(name(id)),
                );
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
        let AggregateCall { function, arguments, distinct, filter, .. } = aggregate;
        if *function == AggregateKind::Basic(AggregateFunction::Count) && !distinct {
            return call(
                count_udaf(),
                vec![arguments.first().map_or(lit(true), |&id| column(id))],
                *filter,
            );
        }
        let (recipe, columns) = self.recipe(aggregate, result);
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
    groups: Vec<Gatherer>,
    heap_bytes: usize,
}

impl Groups {
    fn new(recipe: &Arc<Recipe>, count: usize) -> Self {
        let mut groups = Self { recipe: recipe.clone(), groups: Vec::new(), heap_bytes: 0 };
        groups.grow(count);
        groups
    }

    fn grow(&mut self, count: usize) {
        let (recipe, known) = (&self.recipe, self.groups.len());
        self.groups.resize_with(count, || recipe.start());
        self.heap_bytes += self.groups[known..].iter().map(Gatherer::heap_bytes).sum::<usize>();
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
        self.groups.capacity() * size_of::<Gatherer>() + self.heap_bytes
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
