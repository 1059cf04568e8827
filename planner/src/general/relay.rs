//! An operator that passes its input on, to make up for what DataFusion's operators leave undone.
//!
//! It reads the branches of a union one after another, where DataFusion would start a task for
//! each. It yields now and then, as a join may produce rows for hours without reading any, and
//! could not be canceled. And it can charge the pool for the rows that a window keeps.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};

use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PhysicalExpr,
    PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::memory::batch_bytes;
use super::source::{one_partition, yielding};

#[derive(Debug)]
pub struct Relay {
    input: Arc<dyn ExecutionPlan>,
    reserves: bool,
    properties: Arc<PlanProperties>,
}

impl Relay {
    pub fn passing(input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self { properties: one_partition(input.schema()), input, reserves: false })
    }

    pub fn reserving(input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self { properties: one_partition(input.schema()), input, reserves: true })
    }
}

impl DisplayAs for Relay {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Relay {
    fn name(&self) -> &str {
        "Relay"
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
        Ok(Arc::new(Self {
            input: children[0].clone(),
            reserves: self.reserves,
            properties: self.properties.clone(),
        }))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let reservation =
            self.reserves.then(|| MemoryConsumer::new(self.name()).register(context.memory_pool()));
        let input = self.input.clone();
        let batches = stream::iter(0..input.output_partitioning().partition_count())
            .map(move |partition| input.execute(partition, context.clone()))
            .try_flatten()
            .map(move |batch| {
                if let (Some(reservation), Ok(batch)) = (&reservation, &batch) {
                    // The window will copy all of them into one batch.
                    reservation.try_grow(2 * batch_bytes(batch))?;
                }
                batch
            });
        Ok(yielding(self.schema(), batches))
    }
}
