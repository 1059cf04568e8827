//! A node's side of a migration: it copies an export, catches up, and claims the ranges.
//!
//! It claims them only once they are in its checkpoint. Until then, the cluster counts on no part of
//! this, so it can fail anywhere.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};

use super::{Request, Shared};
use crate::rubberband::{Command, Fetch};
use crate::store::Store;
use crate::{Engine, Import};

/// So that the next piece travels while the last is taken in.
const PIECES_IN_FLIGHT: usize = 2;
/// The engine's own thread applies what is left once a round of catching up is this short, or after
/// this many rounds.
const FEW_CHANGES: usize = 64;
const MAX_ROUNDS: usize = 16;
const RETRY_DELAY: Duration = Duration::from_millis(500);

/// Ends once the view no longer has the fetch.
pub(super) async fn run<E: Engine>(
    shared: Arc<Shared<E>>,
    store: Store,
    fetch: Fetch,
) -> io::Result<()> {
    let is_over = shared.until(|state| {
        let own = state.view.members.get(&shared.id).and_then(|member| member.fetch.as_ref());
        (own != Some(&fetch)).then_some(())
    });
    let work = async {
        let is_done = copy(&shared, &store, &fetch).await?;
        while is_done && shared.checkpoint().await.is_err() {
            tokio::time::sleep(RETRY_DELAY).await;
        }
        loop {
            if is_done {
                let _ = shared.command(Command::Fetched(fetch.position)).await;
            }
            tokio::time::sleep(RETRY_DELAY).await;
            if !is_done {
                let _ = shared.command(Command::Abandon(fetch.position)).await;
            }
        }
    };
    tokio::select! {
        biased;
        () = is_over => Ok(()),
        result = work => result,
    }
}

/// Returns whether the engine now holds the ranges.
async fn copy<E: Engine>(shared: &Shared<E>, store: &Store, fetch: &Fetch) -> io::Result<bool> {
    let Fetch { position, source, .. } = *fetch;
    let mut import = shared.with_replica(|replica| Ok(replica.import())).await?;
    let request =
        |index| shared.request(source, Request::Piece { fetch: (shared.id, position), index });
    let mut pieces = stream::iter(0..).map(request).buffered(PIECES_IN_FLIGHT);
    loop {
        let Some(mut answer) = pieces.next().await.flatten() else { return Ok(false) };
        let Some(piece) = answer.pop() else { break };
        import = store.blocking(move || import.add(piece).map(|()| import)).await??;
    }
    drop(pieces);
    for _ in 0..MAX_ROUNDS {
        let changes = shared.with_replica(move |replica| Ok(replica.take_changes(position)));
        let Some(changes) = changes.await? else { return Ok(false) };
        let are_few = changes.len() <= FEW_CHANGES;
        import = store.blocking(move || import.apply(changes).map(|()| import)).await??;
        if are_few {
            break;
        }
    }
    shared.with_replica(move |replica| replica.absorb(position, import)).await
}
