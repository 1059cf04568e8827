//! The choice between the two ways of running a query or a write.

use crescando_frontend::Operation;
use crescando_storage::Result;

use crate::prepared::Invocation;
use crate::response::{Outcome, Source};
use crate::{Planner, direct, lock, write};

#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the common one, and must not allocate"
)]
pub(crate) enum Path {
    Direct(Operation),
    General,
}

impl Path {
    /// Choosing has no effect, not even on a sequence.
    pub fn choose(invocation: &Invocation, allows_direct: bool) -> Result<Self> {
        let Some(direct) = invocation.plan.direct.as_ref().filter(|_| allows_direct) else {
            return Ok(Self::General);
        };
        Ok(direct.operation(&invocation.bindings())?.map_or(Self::General, Self::Direct))
    }

    /// All writing and locking is done when this returns, and the rows of such a statement are ready.
    pub async fn run(self, planner: &Planner, invocation: &Invocation) -> Result<Outcome> {
        match (self, invocation.plan.write()) {
            (Self::Direct(operation), _) => direct::run(planner, invocation, operation).await,
            (Self::General, Some(write)) => Box::pin(write::run(planner, invocation, write)).await,
            (Self::General, None) => {
                let batches = planner.executor.run(invocation.clone());
                let rows = if invocation.plan.locks.is_empty() {
                    Source::Running(batches)
                } else {
                    Source::of(Box::pin(lock::gather(planner, batches)).await?)
                };
                Ok(Outcome { written: None, rows })
            }
        }
    }
}
