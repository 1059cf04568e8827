//! The general path: any query, run by DataFusion's relational operators over the shared scan.
//!
//! DataFusion joins, groups and sorts. It never decides what a value means:
//!
//! - [`translate`] turns the bound tree into a logical plan whose scalars are opaque functions
//!   around storage's evaluator ([`formula`]), and whose comparisons are of [`key`]s.
//! - [`optimize`] applies the few rules that only move work, and [`scan`] takes the filters,
//!   columns and limit that reach a table.
//! - Aggregates ([`aggregate`]), window functions ([`window`]), `WITH` ([`cte`]) and subqueries
//!   ([`subquery`]) are computed here, because DataFusion's differ from PostgreSQL's.
//!
//! A statement is one task on threads apart from the connections', and all statements share one
//! memory pool. Left out: spilling to disk, several threads for one statement, and choosing a join
//! order by cost. Joins follow their equalities, and build on the side that has fewer rows.

mod aggregate;
mod cte;
mod error;
mod execution;
mod explain;
mod formula;
mod frame;
mod generate;
mod key;
mod optimize;
mod predicate;
mod relay;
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
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::prelude::SessionConfig;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::runtime::{self, Runtime};
use tokio::sync::mpsc;

use execution::{Execution, Scope};
pub(crate) use execution::{Memory, array_bytes};
use translate::Translator;

use crate::Options;
use crate::explain::Node;
use crate::prepared::Invocation;
use crate::response::BatchStream;

/// Plans and expressions are walked recursively, and a subquery runs on top of its parent's stack.
/// Only the pages that are touched take memory.
const STACK_BYTES: usize = 256 << 20;

/// How many batches a statement computes before its client has taken them.
const BATCHES_AHEAD: usize = 2;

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

    /// Starts the statement's query, which for a write is its source.
    pub(crate) fn run(&self, invocation: Invocation) -> BatchStream {
        self.spawn(invocation, |scope| {
            let start = async move {
                let plan = Translator::new(&scope).plan(scope.execution.query()?)?;
                scope.execution.start(&plan).await
            };
            stream::once(start).try_flatten().boxed()
        })
    }

    /// What [`Self::run`] would do.
    pub(crate) async fn explain(&self, invocation: Invocation) -> Result<Node> {
        let tree = |scope: Scope| {
            stream::once(async move { explain::tree(&scope, scope.execution.query()?) }).boxed()
        };
        self.spawn(invocation, tree).try_next().await?.ok_or_else(error::failed)
    }

    /// An empty share of the memory pool.
    pub(crate) fn memory(&self) -> Memory {
        Memory::new(&self.engine)
    }

    /// Moves a stream's work to our threads. Dropping the result stops it.
    fn spawn<T: Send + 'static>(
        &self,
        invocation: Invocation,
        work: impl FnOnce(Scope) -> BoxStream<'static, Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let execution = Arc::new(Execution::new(self.engine.clone(), invocation));
        let cancel_on_drop = execution.cancellation.clone().drop_guard();
        // The end is a message too, so that a task that vanishes cannot pass for a whole result.
        let (sender, receiver) = mpsc::channel(BATCHES_AHEAD);
        self.handle.spawn(async move {
            let produce = async {
                let mut items = work(Scope::new(execution.clone()));
                while let Some(item) = items.try_next().await? {
                    sender.send(Ok(Some(item))).await.map_err(|_| error::canceled())?;
                }
                Ok(None)
            };
            let guarded = AssertUnwindSafe(produce).catch_unwind();
            let end = execution.cancellation.run_until_cancelled(guarded).await;
            let end = end.map(|end| end.unwrap_or_else(|_panic| Err(error::failed())));
            execution.release();
            drop(execution);
            if let Some(end) = end {
                // The client may have gone in the meantime, and then nobody needs to know.
                sender.send(end).await.ok();
            }
        });
        let stopped = || Error::new(SqlState::ADMIN_SHUTDOWN, "the server is shutting down");
        let results = stream::try_unfold(
            (receiver, cancel_on_drop),
            move |(mut receiver, guard)| async move {
                let item = receiver.recv().await.ok_or_else(stopped)??;
                Ok(item.map(|item| (item, (receiver, guard))))
            },
        );
        results.fuse().boxed()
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
