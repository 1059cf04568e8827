//! Expand, contract, replace and rebalance (4.4): each only sets a new target for the keyspace.
//!
//! What these functions refuse, they may have half done. Their caller works on a copy.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::keyspace::Keyspace;
use super::{Member, Role, View};
use crate::NodeId;

const MAX_ROUTERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reconfiguration {
    /// Expand: gives a standby its share of the ring.
    Activate(NodeId),
    /// Contract: the others take over a node's share, and it leaves the cluster.
    Remove(NodeId),
    /// A standby takes over exactly the share of a node, which leaves the cluster.
    Replace { old: NodeId, new: NodeId },
    /// Cuts the ordered half of the ring anew, where the data now lies.
    Rebalance,
}

impl View {
    pub(super) fn reconfigure(&mut self, reconfiguration: Reconfiguration) -> Result<(), String> {
        match reconfiguration {
            Reconfiguration::Activate(node) if self.ring.contains(&node) => {}
            Reconfiguration::Activate(node) => {
                self.enlist(node)?;
                // Arcs shift towards the new one, so they shift least if it is in the middle.
                self.ring.insert(self.ring.len() / 2, node);
            }
            Reconfiguration::Remove(node) => {
                self.ring.retain(|other| *other != node);
                self.dismiss(node, false)?;
            }
            Reconfiguration::Replace { old, new } => return self.replace(old, new, false),
            Reconfiguration::Rebalance => {}
        }
        self.retarget();
        Ok(())
    }

    pub(crate) fn replace(
        &mut self,
        old: NodeId,
        new: NodeId,
        may_return: bool,
    ) -> Result<(), String> {
        let Some(place) = self.ring.iter().position(|node| *node == old) else {
            return Err(format!("node {} has no share to hand over", self.member(old)?.address));
        };
        self.enlist(new)?;
        self.ring[place] = new;
        self.dismiss(old, may_return)?;
        self.retarget();
        Ok(())
    }

    /// Whether the cluster has a live copy, elsewhere, of all that a suspected node holds.
    pub(crate) fn can_do_without(&self, node: NodeId) -> bool {
        let groups = self.keyspace.groups().iter();
        groups
            .filter(|group| group.replicas.holders.contains(&node))
            .all(|it| self.is_available(it))
    }

    /// As [`Self::desired_routers`], if Raft has yet to come to them. A change that a leader has left
    /// half done must be finished, or one of the old routers could be needed for ever.
    pub(crate) fn due_routers(&self, is_gone: impl Fn(NodeId) -> bool) -> Option<BTreeSet<NodeId>> {
        self.desired_routers(is_gone).filter(|it| *it != self.routers || self.are_routers_joint)
    }

    /// Who the routers should be: those who are and stay, and then the oldest live members. One that
    /// `is_gone` stays only for lack of another. `None` if they would have no live majority.
    fn desired_routers(&self, is_gone: impl Fn(NodeId) -> bool) -> Option<BTreeSet<NodeId>> {
        let is_router = |node: &NodeId| self.routers.contains(node);
        let mut candidates: Vec<_> = (self.members.iter())
            .filter(|(_, member)| !matches!(member.role, Role::Leaving { .. }))
            .filter(|(node, member)| is_router(node) || !member.is_suspected)
            .map(|(node, it)| {
                (is_gone(*node), !is_router(node), it.is_suspected, it.joined_at, *node)
            })
            .collect();
        candidates.sort_unstable();
        let routers: BTreeSet<_> = candidates.iter().take(MAX_ROUTERS).map(|it| it.4).collect();
        let live = routers.iter().filter(|node| self.is_live(**node)).count();
        (live > routers.len() / 2).then_some(routers)
    }

    fn member(&self, node: NodeId) -> Result<&Member, String> {
        self.members.get(&node).ok_or_else(|| "the node is not in the cluster".into())
    }

    fn set_role(&mut self, node: NodeId, role: Role) {
        self.members.entry(node).and_modify(|member| member.role = role);
    }

    fn enlist(&mut self, node: NodeId) -> Result<(), String> {
        let Member { address, role, is_suspected, .. } = self.member(node)?;
        match role {
            _ if *is_suspected => return Err(format!("node {address} is not answering")),
            Role::Active | Role::Leaving { .. } => {
                return Err(format!("node {address} is not a standby"));
            }
            Role::Standby | Role::Applicant => self.set_role(node, Role::Active),
        }
        Ok(())
    }

    /// Sends a node away that is no longer in the ring.
    fn dismiss(&mut self, node: NodeId, may_return: bool) -> Result<(), String> {
        let address = self.member(node)?.address.clone();
        self.set_role(node, Role::Leaving { may_return });
        if !self.is_live(node) && !self.can_do_without(node) {
            Err(format!("node {address} is not answering, and no live node has some of its data"))
        } else if !self.ring.iter().any(|other| self.is_live(*other)) {
            Err(format!("without node {address}, no live node would be left to hold the data"))
        } else if self.desired_routers(|_| false).is_none() {
            Err(format!("without node {address}, the routers would have no live majority"))
        } else {
            Ok(())
        }
    }

    fn retarget(&mut self) {
        self.target = Keyspace::divided(&self.ring, self.replication_factor, &self.quantiles);
    }
}
