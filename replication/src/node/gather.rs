//! Reading from a cover: each place from exactly one of its holders, whichever fail meanwhile.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::Node;
use crate::peer::PATIENCE;
use crate::rubberband::Group;
use crate::shell::{Request, Shared};
use crate::{Engine, Error, NodeId, Position, Ranges, View};

/// How soon the holders of a range are tried again after all have failed. By then a range that has
/// moved may be in the view.
const RETRY_DELAY: Duration = Duration::from_millis(50);

impl<E: Engine> Node<E> {
    /// Reads `ranges` in parts from a minimal cover. This node reads its own by `local`. Another first
    /// reaches position `at`, and then answers `request` by [`crate::Service::read`].
    ///
    /// A part that fails, or that a node does not hold after all, is read elsewhere. So the parts
    /// have every place exactly once, or there is an error within seconds.
    pub async fn gather<T, F: Future<Output = Option<T>>>(
        &self,
        ranges: Ranges,
        at: Position,
        request: Bytes,
        local: impl Fn(Ranges) -> F,
        decode: impl Fn(Vec<Bytes>) -> T,
    ) -> Result<Vec<T>, Error> {
        let request = |ranges| Request::Read { ranges, at, request: request.clone() };
        self.shared.gather(ranges, request, local, decode).await
    }

    /// Has one node, which may be this one, answer by [`crate::Service::read`] with no ranges. `None`
    /// if it refuses, is suspected or cannot be reached.
    pub async fn ask(&self, node: NodeId, request: Bytes) -> Option<Vec<Bytes>> {
        let ranges = Ranges::new();
        match node == self.id() {
            true => self.shared.service.read(ranges, request).await,
            false => self.shared.request(node, Request::Read { ranges, at: 0, request }).await,
        }
    }
}

impl<E: Engine> Shared<E> {
    pub(super) async fn gather<T, F: Future<Output = Option<T>>>(
        &self,
        mut open: Ranges,
        request: impl Fn(Ranges) -> Request,
        local: impl Fn(Ranges) -> F,
        decode: impl Fn(Vec<Bytes>) -> T,
    ) -> Result<Vec<T>, Error> {
        let (request, local, decode) = (&request, &local, &decode);
        let read = |node: NodeId, part: Ranges| async move {
            let result = match node == self.id {
                true => Ok(local(part.clone()).await),
                false => {
                    self.try_request(node, request(part.clone())).await.map(|it| it.map(decode))
                }
            };
            (node, part, result)
        };
        let turn = self.turns.fetch_add(1, Ordering::Relaxed);
        let (mut results, mut reading) = (Vec::new(), FuturesUnordered::new());
        // The nodes not to ask, each with whether it has refused, rather than not answered.
        let (mut failed, mut stuck_since) = (Vec::<(NodeId, bool)>::new(), None);
        loop {
            let view = self.view();
            let is_usable = |node| {
                (node == self.id || view.is_live(node)) && failed.iter().all(|(it, _)| *it != node)
            };
            match view.keyspace.cover(&open, self.id, turn, is_usable) {
                Ok(cover) => {
                    reading.extend(cover.into_iter().map(|(node, part)| read(node, part)));
                    open.clear();
                }
                Err(group) if reading.is_empty() => {
                    if self.now() > *stuck_since.get_or_insert(self.now()) + PATIENCE / 2 {
                        return Err(self.explain(&view, group, &failed));
                    }
                    self.sleep(RETRY_DELAY).await?;
                    failed.clear();
                    continue;
                }
                Err(_) => {}
            }
            match reading.next().await {
                None => return Ok(results),
                Some((_, _, Ok(Some(result)))) => {
                    results.push(result);
                    stuck_since = None;
                }
                Some((node, part, result)) => {
                    failed.push((node, result.is_ok()));
                    open.extend(part);
                }
            }
        }
    }

    fn explain(&self, view: &View, group: &Group, failed: &[(NodeId, bool)]) -> Error {
        let holders = &group.replicas.holders;
        let state = self.state.read();
        if state.is_cut_off || state.leader.is_none() {
            Error::NoMajority
        } else if holders.iter().any(|holder| failed.contains(&(*holder, true))) {
            Error::TooOld
        } else {
            let addresses: Vec<&str> =
                holders.iter().map(|it| &*view.members[it].address).collect();
            Error::NoReplica { nodes: addresses.join(", ") }
        }
    }
}
