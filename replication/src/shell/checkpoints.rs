//! Taking checkpoints, one at a time.
//!
//! The engine is cut between two batches and the cut is written in the background. One that fails
//! leaves the last as it was, and is tried again for as long as a router wants it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::Shared;
use crate::store::Store;
use crate::{Engine, Error, space};

/// The pause after a failure, on top of as long as the attempt took.
pub(super) const RETRY_DELAY: Duration = Duration::from_secs(1);

pub(super) type Reply = oneshot::Sender<Result<(), Error>>;
/// With whoever waits for it. One that nobody waits for is not in a hurry.
pub(super) type Request = Option<Reply>;

pub(super) async fn run<E: Engine>(
    shared: Arc<Shared<E>>,
    store: Store,
    mut requests: mpsc::UnboundedReceiver<Request>,
) -> io::Result<()> {
    let (mut retry_at, mut has_failed) = (None, false);
    while let Some(first) = requests.recv().await {
        let mut waiting = Vec::from_iter(first);
        while let Some(deadline) = retry_at.filter(|_| waiting.is_empty())
            && let Ok(Some(request)) = timeout_at(deadline, requests.recv()).await
        {
            waiting.extend(request);
        }
        waiting.extend(std::iter::from_fn(|| requests.try_recv().ok()).flatten());

        let start = Instant::now();
        let cut = shared.with_replica(|replica| Ok(replica.cut())).await?;
        let is_attempted = cut.is_some();
        let result = match cut {
            Some((cut, position, replica)) => {
                store.save_checkpoint(cut, position, replica).await.map(|()| position)
            }
            None => {
                // Nothing is at risk, so those who asked are content.
                waiting.drain(..).for_each(|reply| _ = reply.send(Ok(())));
                Err(io::Error::other("the node is waiting to be refilled"))
            }
        };
        let failure = result.as_ref().err().filter(|_| is_attempted);
        if let Some(error) = failure.filter(|_| !has_failed) {
            tracing::error!("could not write a checkpoint, and will keep trying: {error}");
        }
        has_failed = failure.is_some();
        retry_at = result.is_err().then(|| Instant::now() + RETRY_DELAY + start.elapsed());
        shared.call(move |driver| driver.handle_checkpoint(result, waiting));
    }
    Ok(())
}

pub(super) fn failure(error: &io::Error) -> Error {
    Error::CheckpointFailed { cause: error.to_string(), lacks_space: space::is_lacking(error) }
}
