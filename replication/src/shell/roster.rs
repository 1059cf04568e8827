//! The roster: which cluster a node belongs to and where the others were, so that it can find them
//! again before it has a log or a view.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Shared;
use super::checkpoints::RETRY_DELAY;
use crate::encoding::{decode, encode};
use crate::store::Store;
use crate::{Address, ClusterOptions, Engine, NodeId, Position, View};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Roster {
    /// A cluster is named after the node that founded it.
    pub cluster: NodeId,
    /// That of the view which it was taken from.
    pub position: Position,
    pub peers: BTreeMap<NodeId, Address>,
}

impl Roster {
    /// The roster of a starting node, or `None` if it is to join a cluster. A founder saves none until
    /// it has had company.
    pub fn restore(
        id: NodeId,
        saved: Option<Bytes>,
        is_new: bool,
        options: Option<&ClusterOptions>,
    ) -> io::Result<Option<Self>> {
        let is_to_join = options.is_some_and(|options| !options.join.is_empty());
        let roster: Self = match saved {
            Some(bytes) => decode(&bytes)?,
            None if is_new && is_to_join => return Ok(None),
            None => Self { cluster: id, position: 0, peers: BTreeMap::new() },
        };
        let refusal = if options.is_none() && !roster.peers.is_empty() {
            let peers: Vec<&str> = roster.peers.values().map(|address| &**address).collect();
            format!(
                "the data directory is that of a member of a cluster, with {}, so the node needs \
                 its cluster address",
                peers.join(", ")
            )
        } else if is_to_join && roster.cluster == id && roster.position == 0 {
            "the data directory has a database of its own, which cannot join another cluster: \
             join with an empty directory"
                .into()
        } else {
            return Ok(Some(roster));
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, refusal))
    }

    pub fn of(cluster: NodeId, view: &View, without: Option<NodeId>) -> Self {
        let others = view.members.iter().filter(|(node, _)| Some(**node) != without);
        let peers = others.map(|(node, member)| (*node, member.address.clone())).collect();
        Self { cluster, position: view.position, peers }
    }

    pub fn encode(&self) -> Bytes {
        encode(self)
    }

    /// Follows the node's view, and saves each change.
    pub async fn keep<E: Engine>(mut self, shared: Arc<Shared<E>>, store: Store) -> io::Result<()> {
        loop {
            let newer = shared.until(|state| {
                let view = Some(&state.view).filter(|view| view.position > self.position)?;
                Some(Self::of(self.cluster, view, Some(shared.id)))
                    .filter(|it| it.peers != self.peers)
            });
            let newer = newer.await;
            let moved = newer.peers.iter().filter(|(node, at)| self.peers.get(node) != Some(at));
            for (node, address) in moved {
                shared.network.iter().for_each(|network| network.learn(*node, address));
            }
            match store.save_roster(newer.encode()).await {
                Ok(()) => self = newer,
                Err(error) => {
                    tracing::warn!("could not save the addresses of the other nodes: {error}");
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }
}
