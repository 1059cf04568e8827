//! The cluster as an operator sees and changes it. Nodes are named by their addresses.

use std::ops::RangeInclusive;

use crescando_replication::{
    self as replication, Address, Member, NodeId, ORDERED_HALF, Reconfiguration,
    State as NodeState, View,
};
use crescando_storage::{Error, Result, SqlState};
use futures::future::join_all;

use crate::reply::client_error;
use crate::service::Request;
use crate::{Activity, Database};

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

#[derive(Clone, Debug)]
pub struct NodeActivity {
    pub address: Address,
    /// The fraction of the ring that it should hold and does not yet.
    pub missing_share: f64,
    /// `None` if it does not answer.
    pub counts: Option<Activity>,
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
        let view = self.node().view();
        let statuses: Vec<_> = view.members.keys().map(|node| self.status(&view, *node)).collect();
        let mut nodes = Vec::from_iter(join_all(statuses).await.into_iter().flatten());
        nodes.sort_by(|a, b| a.address.cmp(&b.address));
        nodes
    }

    /// That of this node if it is a member, and the states of all. It asks no other node.
    pub async fn own_status(&self) -> (Option<NodeStatus>, Vec<NodeState>) {
        let view = self.node().view();
        (
            self.status(&view, self.node_id()).await,
            view.members.keys().filter_map(|node| view.state(*node)).collect(),
        )
    }

    async fn status(&self, view: &View, node: NodeId) -> Option<NodeStatus> {
        let (address, state) = (view.members.get(&node)?.address.clone(), view.state(node)?);
        let (rows, bytes) = self.ask_node(node, Request::Load).await.unzip();
        let (is_router, is_leader) =
            (view.routers.contains(&node), self.node().leader() == Some(node));
        Some(NodeStatus { address, state, is_router, is_leader, rows, bytes })
    }

    /// As [`Self::nodes`], for what each member has done.
    pub async fn activity(&self) -> Vec<NodeActivity> {
        let view = self.node().view();
        let of = |(&node, member): (&NodeId, &Member)| {
            let places: f64 = view
                .missing(node)
                .iter()
                .map(|range| (range.end() - range.start()) as f64 + 1.0)
                .sum();
            let (address, missing_share) =
                (member.address.clone(), places / 2.0 / ORDERED_HALF as f64);
            async move {
                NodeActivity {
                    address,
                    missing_share,
                    counts: self.ask_node(node, Request::Activity).await,
                }
            }
        };
        let asked: Vec<_> = view.members.iter().map(of).collect();
        let mut nodes = join_all(asked).await;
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
