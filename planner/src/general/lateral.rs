//! Lateral joins as DataFusion sees them: an operator of one input, through which filters on that
//! input's columns can move. [`super::pairing`] does the work.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use crescando_frontend::{JoinKind, Lateral};
use crescando_storage::{self as storage, ColumnId};
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, DFSchemaRef, Statistics};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore, Volatility,
};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use futures::{StreamExt, TryStreamExt};

use super::error::{from_datafusion, to_datafusion};
use super::formula::{Identity, column, identified, name};
use super::pairing::{Argument, Pairing, Right};
use super::source::{named, one_partition};
use super::translate::{Translator, project};

/// Its columns are the input's, less the arguments, and then the right side's.
pub struct LateralJoin {
    identity: Arc<Identity>,
    input: LogicalPlan,
    pub right: Arc<Right>,
    schema: DFSchemaRef,
}

identified!(LateralJoin);

impl Translator<'_> {
    pub fn lateral(
        &mut self,
        kind: JoinKind,
        left: LogicalPlan,
        lateral: &Arc<Lateral>,
    ) -> storage::Result<LogicalPlan> {
        // An argument is a copy that goes no further, lest an array be repeated for each element.
        let mut exprs: Vec<_> = left.schema().columns().into_iter().map(Expr::Column).collect();
        let mut arguments = Vec::new();
        for &id in &lateral.outer {
            arguments.push(match self.scope.outer_value(id) {
                Some(value) => Argument::Constant(value.clone()),
                None => {
                    let copy = self.add_column(self.ty(id));
                    exprs.push(column(id).alias(name(copy)));
                    Argument::Column(name(copy), self.ty(id))
                }
            });
        }
        let execution = self.scope.execution.clone();
        let is_used = |id: &ColumnId| execution.columns().is_used(*id);
        let columns: Vec<_> = lateral.query.columns.iter().copied().filter(is_used).collect();
        let right = Right {
            schema: self.schema(columns.iter().copied()),
            execution,
            lateral: lateral.clone(),
            is_outer: kind == JoinKind::Left,
            arguments,
            columns,
            work_tables: self.work_tables.clone(),
        };
        let identity = Arc::new(Identity::unique(0, Volatility::Volatile));
        let join = LateralJoin::new(identity, project(left, exprs)?, Arc::new(right));
        Ok(LogicalPlan::Extension(Extension { node: Arc::new(join.map_err(from_datafusion)?) }))
    }
}

impl LateralJoin {
    fn new(identity: Arc<Identity>, input: LogicalPlan, right: Arc<Right>) -> Result<Self> {
        let passed = input.schema().fields().iter().filter(|field| !right.takes(field.name()));
        let fields = passed.chain(right.schema.fields()).cloned().collect();
        let schema = Arc::new(DFSchema::from_unqualified_fields(fields, HashMap::new())?);
        Ok(Self { identity, input, right, schema })
    }

    /// The indexes of the input's columns that are passed on.
    fn passed(&self) -> Vec<usize> {
        let fields = self.input.schema().fields();
        (0..fields.len()).filter(|&index| !self.right.takes(fields[index].name())).collect()
    }
}

impl PartialOrd for LateralJoin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.identity.name.partial_cmp(&other.identity.name)
    }
}

impl UserDefinedLogicalNodeCore for LateralJoin {
    fn name(&self) -> &str {
        "LateralJoin"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        let columns = self.input.schema().columns().into_iter();
        columns.filter(|column| self.right.takes(&column.name)).map(Expr::Column).collect()
    }

    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        self.right.columns.iter().copied().map(name).collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.identity.name)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Self::new(self.identity.clone(), inputs.remove(0), self.right.clone())
    }

    fn necessary_children_exprs(&self, output: &[usize]) -> Option<Vec<Vec<usize>>> {
        let passed = self.passed();
        Some(vec![output.iter().filter_map(|&index| passed.get(index).copied()).collect()])
    }
}

pub struct LateralPlanner;

#[async_trait]
impl ExtensionPlanner for LateralPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        Ok(node.as_any().downcast_ref::<LateralJoin>().map(|join| {
            let properties = one_partition(join.schema.inner().clone());
            Arc::new(LateralExec {
                input: inputs[0].clone(),
                right: join.right.clone(),
                properties,
            }) as _
        }))
    }
}

struct LateralExec {
    input: Arc<dyn ExecutionPlan>,
    right: Arc<Right>,
    properties: Arc<PlanProperties>,
}

impl fmt::Debug for LateralExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for LateralExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for LateralExec {
    fn name(&self) -> &str {
        "Lateral"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (right, properties) = (self.right.clone(), self.properties.clone());
        Ok(Arc::new(Self { input: children[0].clone(), right, properties }))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let left = self.input.execute(0, context)?.map_err(from_datafusion).boxed();
        let pairing = Pairing::new(self.right.clone(), &self.input.schema(), left);
        Ok(named(self.schema(), pairing.map_err(to_datafusion)?.batches()))
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let unknown = Statistics::new_unknown(&self.schema());
        Ok(Arc::new(match inputs.first() {
            Some(input) => unknown.with_num_rows(input.num_rows.to_inexact()),
            None => unknown,
        }))
    }
}
