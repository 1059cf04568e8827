//! The leaves of a plan: streams of ours that DataFusion reads as tables.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use crescando_storage::{self as storage, ColumnId};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, Statistics, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::physical_expr::EquivalenceProperties;

use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PhysicalExpr, PlanProperties,
};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::task::coop::consume_budget;
use tokio::task::yield_now;

use super::error::{from_datafusion, to_datafusion};
use super::formula::name;
use super::translate::{Translator, project};
use crate::response::BatchStream;

/// How long a statement keeps its thread while others wait, unless one batch takes longer.
const TIME_SLICE: Duration = Duration::from_millis(10);

/// Starts a stream anew. The step of a recursive query opens its leaves once for each round.
pub type Open = Arc<dyn Fn() -> BatchStream + Send + Sync>;

/// Rows that come from no table.
pub struct Source {
    /// For `EXPLAIN`.
    pub title: String,
    /// The plans that it runs, for `EXPLAIN`.
    pub inputs: Vec<LogicalPlan>,
    /// How many, if that is known.
    pub rows: Option<usize>,
    pub open: Open,
}

pub struct SourceProvider {
    pub source: Source,
    schema: SchemaRef,
}

impl Translator<'_> {
    pub fn schema(&self, columns: impl IntoIterator<Item = ColumnId>) -> SchemaRef {
        let fields =
            columns.into_iter().map(|id| Field::new(name(id), self.ty(id).arrow_type(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    pub fn source(&self, columns: &[ColumnId], source: Source) -> storage::Result<LogicalPlan> {
        leaf(Arc::new(SourceProvider { source, schema: self.schema(columns.iter().copied()) }))
    }
}

pub fn leaf(provider: Arc<dyn TableProvider>) -> storage::Result<LogicalPlan> {
    let scan =
        LogicalPlanBuilder::scan(TableReference::bare("t"), provider_as_source(provider), None);
    let scan = scan.and_then(LogicalPlanBuilder::build).map_err(from_datafusion)?;
    // A scan qualifies its columns by the table's name, and ours have no qualifier.
    let unqualified = |column: Column| Expr::Column(column.clone()).alias(column.name);
    let columns = scan.schema().columns().into_iter().map(unqualified).collect();
    project(scan, columns)
}

impl fmt::Debug for SourceProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source.title)
    }
}

#[async_trait]
impl TableProvider for SourceProvider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let projection = projected(&self.schema, projection);
        let schema = Arc::new(self.schema.project(&projection)?);
        let open = self.source.open.clone();
        let open_projected = move || {
            let projection = projection.clone();
            open()
                .map(move |batch| {
                    batch?.project(&projection).map_err(|error| from_datafusion(error.into()))
                })
                .boxed()
        };
        Ok(SourceExec::plan(schema, self.source.rows, Arc::new(open_projected)))
    }
}

/// The indexes of the fields that a scan is asked for.
pub fn projected(schema: &Schema, projection: Option<&[usize]>) -> Vec<usize> {
    projection.map_or_else(|| (0..schema.fields().len()).collect(), <[usize]>::to_vec)
}

pub fn one_partition(schema: SchemaRef) -> Arc<PlanProperties> {
    let (equivalences, partitioning) =
        (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(1));
    Arc::new(PlanProperties::new(
        equivalences,
        partitioning,
        EmissionType::Incremental,
        Boundedness::Bounded,
    ))
}

/// Gives way to other tasks every so many batches. DataFusion's `cooperative` pays before it polls,
/// so in a plan deeper than a task's budget no poll would ever reach a leaf.
///
/// It also gives way by the clock, since a budget lasts for half a million rows, whatever they cost.
pub fn yielding(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    let paid =
        stream::unfold((batches.boxed(), Instant::now()), |(mut batches, mut since)| async move {
            let batch = batches.next().await?;
            if since.elapsed() >= TIME_SLICE {
                yield_now().await;
                since = Instant::now();
            }
            consume_budget().await;
            Some((batch, (batches, since)))
        });
    Box::pin(RecordBatchStreamAdapter::new(schema, paid.fuse()))
}

/// Hands DataFusion batches that have the types of `schema`, but not yet its names.
pub fn named(schema: SchemaRef, batches: BatchStream) -> SendableRecordBatchStream {
    let own = schema.clone();
    let named = batches.map_err(to_datafusion).map(move |batch| {
        let (_, columns, rows) = batch?.into_parts();
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(own.clone(), columns, &options)?)
    });
    yielding(schema, named)
}

pub struct SourceExec {
    properties: Arc<PlanProperties>,
    rows: Option<usize>,
    open: Open,
}

impl SourceExec {
    /// The batches need only have the types of `schema`, not its names.
    pub fn plan(schema: SchemaRef, rows: Option<usize>, open: Open) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self { properties: one_partition(schema), rows, open })
    }
}

impl fmt::Debug for SourceExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for SourceExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for SourceExec {
    fn name(&self) -> &str {
        "Source"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok(named(self.schema(), (self.open)()))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = self.rows.map_or(Precision::Absent, Precision::Inexact);
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)))
    }
}
