//! The general path: any query, run by DataFusion's relational operators over the shared scan.
//!
//! DataFusion joins, groups and sorts. It never decides what a value means:
//!
//! - [`translate`] turns the bound tree into a logical plan whose scalars are opaque functions
//!   around storage's evaluator ([`formula`]), and whose comparisons are of [`key`]s.
//! - [`optimize`] applies the few rules that only move work, and [`scan`] takes the filters,
//!   columns and limit that reach a table.
//! - Aggregates ([`aggregate`]), window functions ([`window`]), `WITH` ([`cte`]) and subqueries
//!   ([`subquery`]) are computed here, because DataFusion's differ from PostgreSQL's. So are
//!   locking clauses ([`lock`]) and lateral joins ([`lateral`]), which it lacks.
//! - What is run for each row of another query goes through [`runner`], which soon stops planning
//!   each run and uses operators of its own ([`cursor`]).
//!
//! A statement is one task on threads apart from the connections', and all statements share one
//! memory pool. [`join_order`] gives the order of inner joins, and each join builds on the side
//! that has fewer rows. Left out: spilling to disk, and several threads for one statement.

mod aggregate;
mod bridge;
mod buffered;
mod compile;
mod cte;
mod cursor;
mod error;
mod execution;
mod explain;
mod formula;
mod frame;
mod gatherer;
mod generate;
mod join_order;
mod key;
mod lateral;
mod lock;
mod lookup;
mod members;
mod memory;
mod optimize;
mod pairing;
mod predicate;
mod relay;
mod runner;
mod running;
mod scan;
mod set_operation;
mod sliding;
mod source;
mod state;
mod subquery;
mod translate;
mod walk;
mod window;

use std::io;
use std::sync::Arc;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::prelude::SessionConfig;
use tokio::runtime::{self, Runtime};

use execution::Execution;
pub(crate) use memory::{Memory, batch_bytes, row_bytes};
pub(crate) use running::{Evaluate, Running};

use crate::Options;
use crate::prepared::Invocation;
use crate::response::BatchStream;

/// Plans and expressions are walked recursively, and a subquery runs on top of its parent's stack.
/// Only the pages that are touched take memory.
const STACK_BYTES: usize = 256 << 20;

/// The threads and the memory of the general path.
pub(crate) struct Executor {
    /// Present until the drop.
    runtime: Option<Runtime>,
    handle: runtime::Handle,
    engine: Arc<Engine>,
}

/// DataFusion, configured once. It has no catalog and none of its own functions.
struct Engine {
    state: SessionState,
    task: Arc<TaskContext>,
}

impl Executor {
    pub(crate) fn new(options: &Options) -> io::Result<Self> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(options.query_threads.max(1))
            .thread_name("query")
            .thread_stack_size(STACK_BYTES)
            .enable_time()
            .build()?;
        let environment = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(GreedyMemoryPool::new(options.query_memory_bytes)))
            .with_disk_manager_builder(
                DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled),
            )
            .build_arc()
            .map_err(io::Error::other)?;
        let mut config =
            SessionConfig::new().with_target_partitions(1).with_sort_spill_reservation_bytes(0);
        // Scans that are planned together share a pass over their tables.
        config.options_mut().execution.planning_concurrency = 64;
        let state = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(environment)
            .with_physical_optimizer_rules(optimize::physical_rules())
            .build();
        let engine = Arc::new(Engine { task: state.task_ctx(), state });
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime), engine })
    }

    /// Prepares to run a statement in several steps.
    pub(crate) fn start(&self, invocation: Invocation) -> Running {
        Running::new(self.handle.clone(), Execution::new(self.engine.clone(), invocation))
    }

    /// Starts the statement's query. Dropping the result stops it.
    pub(crate) fn run(&self, invocation: Invocation) -> BatchStream {
        self.start(invocation).rows(Vec::new())
    }

    /// An empty share of the memory pool.
    pub(crate) fn memory(&self) -> Memory {
        Memory::new(&self.engine)
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        // The last session is usually dropped by a task, which must not block.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
