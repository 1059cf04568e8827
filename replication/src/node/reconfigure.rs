//! Asking for a reconfiguration, and waiting for the data to move.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Node;
use crate::encoding::decode;
use crate::peer::PATIENCE;
use crate::rubberband::{Command, quantiles};
use crate::shell::{Request, Shared};
use crate::{Engine, Error, ORDERED_HALF, Priority, Ranges, Reconfiguration, Role, View};

const RETRY_DELAY: Duration = Duration::from_millis(500);

impl<E: Engine> Node<E> {
    /// Returns once the change is made and no data is moving. Once the cluster has accepted it, it
    /// goes on whatever becomes of this call.
    pub async fn reconfigure(&self, reconfiguration: Reconfiguration) -> Result<(), Error> {
        use Reconfiguration::*;
        let is_done = |view: &View| match reconfiguration {
            Activate(node) => view.missing(node).is_empty(),
            Remove(old) | Replace { old, .. } => !view.members.contains_key(&old),
            Rebalance => view.keyspace == view.target,
        };
        let shared = &self.shared;
        let change = async {
            shared.begin(reconfiguration).await?;
            loop {
                let view = shared.until(|it| (!it.view.is_moving()).then(|| it.view.clone())).await;
                if is_done(&view) {
                    return Ok(());
                }
                // It waits for a suspected node, which may soon be back.
                let has_changed =
                    shared.until(|it| (it.view.position > view.position).then_some(()));
                tokio::select! {
                    biased;
                    () = has_changed => {}
                    slept = shared.sleep(PATIENCE) => return slept.and(Err(stalled(&view))),
                }
            }
        };
        // A node that is cut off refuses to begin, and that is the better error.
        let is_lost = async {
            shared.cut_off().await;
            shared.sleep(PATIENCE).await?;
            Err(shared.cut_off().await)
        };
        let result = tokio::select! {
            biased;
            result = change => result,
            result = is_lost => result.map_err(|error| match error {
                Error::NoMajority => Error::Stalled { reason: error.to_string() },
                error => error,
            }),
        };
        let is_leaving =
            matches!(reconfiguration, Remove(old) | Replace { old, .. } if old == self.id());
        let has_left = matches!(shared.state.read().halt, Some((Error::Removed, _)));
        if is_leaving && has_left { Ok(()) } else { result }
    }
}

impl<E: Engine> Shared<E> {
    /// Asks for a share of the ring whenever the node is an applicant. It never returns.
    pub async fn apply_for_share(self: Arc<Self>) -> io::Result<()> {
        loop {
            self.until(|state| {
                let role = state.view.members.get(&self.id)?.role;
                state.incarnation.filter(|_| role == Role::Applicant)
            })
            .await;
            if self.begin(Reconfiguration::Activate(self.id)).await.is_err() {
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
    }

    pub async fn command(self: &Arc<Self>, command: Command) -> Result<(), Error> {
        let verdict = self.submit(command.encode(), (Priority::Freeing, true), None).await?.verdict;
        match verdict.is_empty() {
            true => Ok(()),
            false => Err(Error::Refused { reason: String::from_utf8_lossy(&verdict).into() }),
        }
    }

    /// Whatever divides the ring anew does so by where the data lies, if that can be learned.
    async fn begin(self: &Arc<Self>, reconfiguration: Reconfiguration) -> Result<(), Error> {
        self.confirm().await?;
        let view = self.view();
        let quantiles = match reconfiguration {
            Reconfiguration::Rebalance => Some(self.quantiles().await?),
            Reconfiguration::Replace { .. } => None,
            _ if !view.keyspace.groups().iter().all(|group| view.is_available(group)) => None,
            Reconfiguration::Remove(node) if !view.ring.contains(&node) => None,
            _ => self.quantiles().await.ok(),
        };
        self.command(Command::Reconfigure(reconfiguration, quantiles)).await
    }

    async fn quantiles(&self) -> Result<Vec<u64>, Error> {
        let half = Ranges::from_iter([ORDERED_HALF..=u64::MAX]);
        let read = |pieces: Vec<Bytes>| decode(&pieces.concat()).unwrap_or_default();
        let local = |ranges| self.service.sample(ranges);
        let parts = self.gather(half, |ranges| Request::Sample { ranges }, local, read).await?;
        Ok(quantiles(parts.concat()))
    }
}

fn stalled(view: &View) -> Error {
    let suspected = view.members.values().filter(|member| member.is_suspected);
    let addresses: Vec<&str> = suspected.map(|member| &*member.address).collect();
    Error::Stalled {
        reason: format!("it waits for {} to answer or be removed", addresses.join(", ")),
    }
}
