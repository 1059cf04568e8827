//! The cluster as an operator sees and changes it. Nodes are named by their addresses.

use std::ops::RangeInclusive;

use crescando_replication::{
    self as replication, Address, Member, NodeId, ORDERED_HALF, Reconfiguration, State as NodeState,
};
use crescando_storage::{Error, Result, SqlState};
use futures::future::join_all;

use crate::Database;
use crate::reply::client_error;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeStatus {
    /// Empty for a node that has no cluster port.
    pub address: Address,
    pub state: NodeState,
    pub is_router: bool,
    pub is_leader: bool,
    /// The rows that it holds, and their memory. `None` if it does not answer.
    pub rows: Option<u64>,
    pub bytes: Option<u64>,
}

/// Neighbouring places with the same replicas, all in one half of the ring.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyspaceRange {
    pub places: RangeInclusive<u64>,
    /// In order of address.
    pub holders: Vec<Address>,
    /// The nodes that are fetching it.
    pub incoming: Vec<Address>,
}

impl KeyspaceRange {
    /// Whether it is in the half for tables that are placed by range.
    pub fn is_ordered(&self) -> bool {
        *self.places.start() >= ORDERED_HALF
    }

    /// The fraction of its half that it spans.
    pub fn share(&self) -> f64 {
        (self.places.end() - self.places.start() + 1) as f64 / ORDERED_HALF as f64
    }
}

impl Database {
    /// The members as this node last knew them, in order of address. It needs no majority.
    pub async fn nodes(&self) -> Vec<NodeStatus> {
        let (view, leader) = (self.node().view(), self.node().leader());
        let status = |(&node, member): (&NodeId, &Member)| {
            let (address, view) = (member.address.clone(), &view);
            async move {
                let (rows, bytes) = self.load_of(node).await.unzip();
                let state = view.state(node).expect("it is a member");
                let (is_router, is_leader) = (view.routers.contains(&node), leader == Some(node));
                NodeStatus { address, state, is_router, is_leader, rows, bytes }
            }
        };
        let statuses: Vec<_> = view.members.iter().map(status).collect();
        let mut nodes = join_all(statuses).await;
        nodes.sort_by(|a, b| a.address.cmp(&b.address));
        nodes
    }

    /// The whole ring in order, as this node last knew it.
    pub fn keyspace(&self) -> Vec<KeyspaceRange> {
        let view = self.node().view();
        let addresses = |nodes: &[NodeId]| {
            let members = nodes.iter().filter_map(|node| view.members.get(node));
            let mut addresses: Vec<_> = members.map(|member| member.address.clone()).collect();
            addresses.sort();
            addresses
        };
        let mut ranges = Vec::new();
        for (places, replicas) in view.keyspace.segments() {
            let (first, last) = places.into_inner();
            let halves = [first..=last.min(ORDERED_HALF - 1), first.max(ORDERED_HALF)..=last];
            for places in halves.into_iter().filter(|places| !places.is_empty()) {
                let (holders, incoming) =
                    (addresses(&replicas.holders), addresses(&replicas.incoming));
                ranges.push(KeyspaceRange { places, holders, incoming });
            }
        }
        ranges
    }

    /// Gives a standby its share. Like the other changes, it returns once the rows have moved, and
    /// goes on if its future is dropped.
    pub async fn activate_node(&self, address: &str) -> Result<()> {
        self.reconfigure(Reconfiguration::Activate(self.member_at(address).await?)).await
    }

    /// Hands a node's ranges to the others, and takes it out of the cluster.
    pub async fn remove_node(&self, address: &str) -> Result<()> {
        self.reconfigure(Reconfiguration::Remove(self.member_at(address).await?)).await
    }

    /// Has a standby take the place of a node, which leaves the cluster.
    pub async fn replace_node(&self, old: &str, new: &str) -> Result<()> {
        let (old, new) = (self.member_at(old).await?, self.member_at(new).await?);
        self.reconfigure(Reconfiguration::Replace { old, new }).await
    }

    /// Divides the ring anew, so that the tables that are placed by range are spread evenly.
    pub async fn rebalance(&self) -> Result<()> {
        self.reconfigure(Reconfiguration::Rebalance).await
    }

    /// Resolves once this node has left its cluster, and never if it stops for another reason.
    pub async fn removed(&self) {
        if self.node().halted().await != replication::Error::Removed {
            std::future::pending().await
        }
    }

    async fn reconfigure(&self, change: Reconfiguration) -> Result<()> {
        self.node().reconfigure(change).await.map_err(client_error)
    }

    async fn member_at(&self, address: &str) -> Result<NodeId> {
        self.confirm().await?;
        self.node().view().member_at(address).ok_or_else(|| {
            Error::new(SqlState::UNDEFINED_OBJECT, format!("node \"{address}\" does not exist"))
                .with_hint("The view crescando.nodes has the address of every node.")
        })
    }
}
