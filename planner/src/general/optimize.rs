//! The rules that are applied to a plan, and why no others are.
//!
//! Those chosen only move or drop work. Simplifying expressions and sharing their common parts are
//! left out, as they can evaluate a branch that is not taken, and so is decorrelation, which gives
//! wrong answers around NULLs and empty groups. No rule removes a sort, so the order of a subquery
//! reaches the query around it, as in PostgreSQL.

use std::sync::{Arc, LazyLock};

use crescando_storage::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{Expr, Filter, Join, LogicalPlan, Projection, lit};
use datafusion::optimizer::eliminate_limit::EliminateLimit;
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::push_down_limit::PushDownLimit;
use datafusion::optimizer::{Optimizer, OptimizerContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::combine_partial_final_agg::CombinePartialFinalAggregate;
use datafusion::physical_optimizer::join_selection::JoinSelection;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::windows::WindowAggExec;

use super::error::{from_datafusion, to_datafusion};
use super::formula::recover_conjuncts;
use super::relay::Relay;
use super::translate::Translator;

/// Each is run once, in this order.
static RULES: LazyLock<([Optimizer; 3], OptimizerContext)> = LazyLock::new(|| {
    let filters = Optimizer::with_rules(vec![
        Arc::new(ExtractEquijoinPredicate::new()),
        Arc::new(PushDownFilter::new()),
        // For the equalities that have only now reached their join.
        Arc::new(ExtractEquijoinPredicate::new()),
    ]);
    let columns = Optimizer::with_rules(vec![Arc::new(OptimizeProjections::new())]);
    let limits = Optimizer::with_rules(vec![
        // Takes away the fences, and each LIMIT 0, which a sort would refuse.
        Arc::new(EliminateLimit::new()),
        Arc::new(PushDownLimit::new()),
    ]);
    ([filters, columns, limits], OptimizerContext::new().with_max_passes(1))
});

/// Puts a filter that reads them above volatile columns, so that they are computed even if nothing
/// else does. It is the only filter that is an `IN` to DataFusion.
fn pin_volatile_columns(node: LogicalPlan) -> DataFusionResult<Transformed<LogicalPlan>> {
    let LogicalPlan::Projection(Projection { expr, schema, .. }) = &node else {
        return Ok(Transformed::no(node));
    };
    let volatile = expr.iter().enumerate().filter(|(_, expr)| expr.is_volatile());
    let columns = Vec::from_iter(
        volatile.map(|(place, _)| Expr::Column(schema.qualified_field(place).into())),
    );
    if columns.is_empty() {
        return Ok(Transformed::no(node));
    }
    let pin = Filter::try_new(lit(true).in_list(columns, false), Arc::new(node))?;
    Ok(Transformed::yes(LogicalPlan::Filter(pin)))
}

fn unpin(node: LogicalPlan) -> DataFusionResult<Transformed<LogicalPlan>> {
    Ok(match node {
        LogicalPlan::Filter(Filter { predicate: Expr::InList(_), input, .. }) => {
            Transformed::yes(Arc::unwrap_or_clone(input))
        }
        _ => Transformed::no(node),
    })
}

impl Translator<'_> {
    pub fn optimize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let ([filters, columns, limits], context) = &*RULES;
        let run = |rules: &Optimizer, plan| rules.optimize(plan, context, |_, _| {});
        let optimized = || {
            let plan = run(filters, plan)?.transform_up(pin_volatile_columns).data()?;
            let plan = run(columns, plan)?.transform_up(unpin).data()?;
            run(limits, plan)?.transform_up(|node| self.fuse(node).map_err(to_datafusion)).data()
        };
        optimized().map_err(from_datafusion)
    }

    /// Makes one call of the conjuncts that have ended up in one place.
    fn fuse(&self, mut node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let predicate: &mut Expr = match &mut node {
            LogicalPlan::Filter(filter) => &mut filter.predicate,
            LogicalPlan::Join(Join { filter: Some(condition), .. }) => condition,
            _ => return Ok(Transformed::no(node)),
        };
        *predicate = self.fused_filter(recover_conjuncts([&*predicate])?);
        Ok(Transformed::yes(node))
    }
}

pub fn physical_rules() -> Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>> {
    vec![
        Arc::new(JoinSelection::new()),
        Arc::new(OneStream),
        Arc::new(CombinePartialFinalAggregate::new()),
    ]
}

/// Makes a plan one stream that can be stopped at any time and is pulled no further than needed.
#[derive(Debug)]
struct OneStream;

impl PhysicalOptimizerRule for OneStream {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let adapt = |node: Arc<dyn ExecutionPlan>| {
            Ok(if node.children().len() > 1 {
                Transformed::yes(Relay::passing(node))
            } else if let Some(filter) = node.downcast_ref::<FilterExec>() {
                // Waiting for a full batch would read past a LIMIT, and a recursion may have no end.
                Transformed::yes(Arc::new(filter.with_batch_size(1)?) as _)
            } else if let Some(window) = node.downcast_ref::<WindowAggExec>() {
                let input = Relay::reserving(window.input().clone());
                Transformed::yes(Arc::new(WindowAggExec::try_new(
                    window.window_expr().to_vec(),
                    input,
                    false,
                )?) as _)
            } else {
                Transformed::no(node)
            })
        };
        plan.transform_up(adapt).data()
    }

    fn name(&self) -> &str {
        "one_stream"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
