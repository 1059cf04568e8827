//! The view: a cluster's members and its keyspace at one position of the log. Every node has it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::keyspace::{Group, Keyspace, Ranges};
use crate::name::Run;
use crate::{Address, Incarnation, NodeId, Position};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct View {
    /// Where it last changed.
    pub position: Position,
    pub members: BTreeMap<NodeId, Member>,
    /// Raft's voters.
    pub routers: BTreeSet<NodeId>,
    /// Whether they are the old and the new set of a change, of which each must have a majority.
    pub(crate) are_routers_joint: bool,
    /// How many copies of each range there should be.
    pub replication_factor: usize,
    /// Who holds what now.
    pub keyspace: Keyspace,
    /// Who should. Ranges move until the two are the same.
    pub target: Keyspace,
    /// The nodes among which the target is divided, each before its successor.
    pub(crate) ring: Vec<NodeId>,
    /// Of the data in the ordered half of the ring, when it was last sampled.
    pub(crate) quantiles: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// Empty for a node that has no cluster port.
    pub address: Address,
    pub role: Role,
    /// Its last, which is over if it is suspected.
    pub incarnation: Incarnation,
    pub is_suspected: bool,
    pub(crate) run: Run,
    pub(crate) joined_at: Position,
    /// Where it last started or came under suspicion.
    pub(crate) changed_at: Position,
    /// Where its engine was last reset, from when on it gets deliveries. `None` once it has *lapsed*:
    /// the log has gone on without it, and it must start again with nothing.
    pub(crate) welcomed_at: Option<Position>,
    pub(crate) fetch: Option<Fetch>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// It takes statements and holds no range.
    Standby,
    /// It is about to ask for a place in the ring.
    Applicant,
    /// It has a place in the ring.
    Active,
    /// It goes once others have taken over from it. If it `may_return`, it is then let in again as a
    /// standby.
    Leaving { may_return: bool },
}

/// The node that fetches, and where it began. Several may begin at one position.
pub(crate) type FetchId = (NodeId, Position);

/// A copy of some ranges that a node is taking from another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fetch {
    /// The source exports its state there, and the node gets the operations from there on.
    pub position: Position,
    pub source: NodeId,
    #[serde(deserialize_with = "crate::encoding::ranges")]
    pub ranges: Ranges,
}

/// A member's state, as an operator sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Standby,
    /// It does not yet hold its share.
    Joining,
    Active,
    Suspected,
}

impl View {
    /// A cluster of these nodes at rest, on which to try a [`crate::Routing`]. A node's address and its
    /// incarnation are its id.
    pub fn settled(nodes: &[NodeId], copies: usize) -> Self {
        let member = |node: &NodeId| Member {
            address: node.0.to_string().into(),
            role: Role::Active,
            incarnation: Incarnation(node.0),
            is_suspected: false,
            run: Run(0),
            joined_at: 0,
            changed_at: 0,
            welcomed_at: Some(0),
            fetch: None,
        };
        let keyspace = Keyspace::divided(nodes, copies, &[]);
        Self {
            members: nodes.iter().map(|node| (*node, member(node))).collect(),
            replication_factor: copies,
            target: keyspace.clone(),
            keyspace,
            ring: nodes.to_vec(),
            ..Self::default()
        }
    }

    /// Whether a node is a member, and not suspected.
    pub fn is_live(&self, node: NodeId) -> bool {
        self.members.get(&node).is_some_and(|member| !member.is_suspected)
    }

    /// Whether a group has a live copy.
    pub fn is_available(&self, group: &Group) -> bool {
        group.replicas.holders.iter().any(|holder| self.is_live(*holder))
    }

    pub fn state(&self, node: NodeId) -> Option<State> {
        let member = self.members.get(&node)?;
        Some(match member.role {
            _ if member.is_suspected => State::Suspected,
            Role::Standby => State::Standby,
            Role::Applicant => State::Joining,
            Role::Active if !self.missing(node).is_empty() => State::Joining,
            Role::Active | Role::Leaving { .. } => State::Active,
        })
    }

    /// The member at an address. Of two there, it is the one that came later.
    pub fn member_at(&self, address: &str) -> Option<NodeId> {
        let there = self.members.iter().filter(|(_, member)| *member.address == *address);
        there.max_by_key(|(_, member)| member.joined_at).map(|(node, _)| *node)
    }

    /// Whether every range is where it should be, and nobody is coming or going.
    pub fn is_settled(&self) -> bool {
        let is_staying = |member: &Member| matches!(member.role, Role::Standby | Role::Active);
        self.keyspace == self.target
            && !self.are_routers_joint
            && self.members.values().all(is_staying)
    }

    /// What a node should hold and does not.
    pub fn missing(&self, node: NodeId) -> Ranges {
        super::keyspace::difference(&self.target.held_by(node), &self.keyspace.held_by(node))
    }

    /// The members that get deliveries.
    pub(crate) fn recipients(&self) -> impl Iterator<Item = NodeId> {
        let welcomed = self.members.iter().filter(|(_, member)| member.welcomed_at.is_some());
        welcomed.map(|(node, _)| *node)
    }
}
