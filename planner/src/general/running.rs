//! A statement's work on the general path's threads.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use crescando_frontend::Scalar;
use crescando_storage::{ColumnId, Error, Result, SqlState, Value};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::sync::DropGuard;

use super::execution::{Execution, Scope};
use super::translate::Translator;
use super::{error, explain};
use crate::explain::Node;
use crate::lock::Recheck;
use crate::response::BatchStream;

/// How many batches a statement computes before its client has taken them.
const BATCHES_AHEAD: usize = 2;

/// Evaluates a folded expression, given the value of each column.
pub(crate) type Evaluate<'a> = &'a dyn Fn(&Scalar, &dyn Fn(ColumnId) -> Value) -> Result<Value>;

/// Its tasks, of which one runs at a time, share the answers of subqueries and `WITH` queries.
/// Dropping it and all its streams stops them.
pub(crate) struct Running {
    threads: Handle,
    lease: Arc<Lease>,
    cancel_on_drop: Arc<DropGuard>,
}

/// Releases an execution once nothing can use it any more.
struct Lease(Arc<Execution>);

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.release();
    }
}

impl Running {
    pub(super) fn new(threads: Handle, execution: Execution) -> Self {
        let cancel_on_drop = Arc::new(execution.cancellation.clone().drop_guard());
        Self { threads, lease: Arc::new(Lease(Arc::new(execution))), cancel_on_drop }
    }

    /// Starts the statement's query, which for a write is its source. See [`Scope::rechecks`].
    pub fn rows(&self, rechecks: Vec<(ColumnId, Recheck)>) -> BatchStream {
        self.spawn(|scope| {
            let scope = Scope { rechecks, ..scope };
            let start = async move {
                let plan = Translator::new(&scope).plan(scope.execution.query()?)?;
                scope.execution.start(&plan).await
            };
            stream::once(start).try_flatten().boxed()
        })
    }

    /// What [`Self::rows`] would do.
    pub async fn explain(&self) -> Result<Node> {
        self.call(|scope| explain::tree(&scope, scope.execution.query()?)).await
    }

    /// Does work whose expressions may have subqueries.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce(Evaluate) -> T + Send + 'static,
    ) -> Result<T> {
        self.call(|scope| Ok(work(&|scalar, column| scope.execution.evaluate(scalar, column))))
            .await
    }

    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(Scope) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut result = self.spawn(|scope| stream::once(async move { work(scope) }).boxed());
        result.try_next().await?.ok_or_else(error::failed)
    }

    /// Moves a stream's work to our threads.
    fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce(Scope) -> BoxStream<'static, Result<T>> + Send + 'static,
    ) -> BoxStream<'static, Result<T>> {
        let lease = self.lease.clone();
        // The end is a message too, so that a task that vanishes cannot pass for a whole result.
        let (sender, receiver) = mpsc::channel(BATCHES_AHEAD);
        self.threads.spawn(async move {
            let produce = async {
                let mut items = work(Scope::new(lease.0.clone()));
                while let Some(item) = items.try_next().await? {
                    sender.send(Ok(Some(item))).await.map_err(|_| error::canceled())?;
                }
                Ok(None)
            };
            let guarded = AssertUnwindSafe(produce).catch_unwind();
            let end = lease.0.cancellation.run_until_cancelled(guarded).await;
            let end = end.map(|end| end.unwrap_or_else(|_panic| Err(error::failed())));
            drop(lease);
            if let Some(end) = end {
                // The client may have gone in the meantime, and then nobody needs to know.
                sender.send(end).await.ok();
            }
        });
        let stopped = || Error::new(SqlState::ADMIN_SHUTDOWN, "the server is shutting down");
        let results = stream::try_unfold(
            (receiver, self.cancel_on_drop.clone()),
            move |(mut receiver, guard)| async move {
                let item = receiver.recv().await.ok_or_else(stopped)??;
                Ok(item.map(|item| (item, (receiver, guard))))
            },
        );
        results.fuse().boxed()
    }
}
