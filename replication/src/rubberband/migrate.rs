//! How the keyspace follows its target. All of this is decided by the view alone, at each change.

use super::keyspace::{Ranges, difference, is_subset, whole_ring};
use super::{Fetch, Member, Role, View};
use crate::{NodeId, Position};

impl View {
    /// Calls off the fetches that cannot finish, releases what may go, and starts those that are due.
    pub(super) fn migrate(&mut self) {
        let nodes: Vec<NodeId> = self.members.keys().copied().collect();
        for node in &nodes {
            let is_futile = |fetch: &Fetch| {
                !self.is_live(*node)
                    || !self.is_live(fetch.source)
                    || !is_subset(&fetch.ranges, &self.target.held_by(*node))
            };
            if self.members[node].fetch.as_ref().is_some_and(is_futile) {
                self.take_fetch(*node);
            }
        }
        self.release(&nodes);
        nodes.iter().for_each(|node| self.start_fetch(*node));
    }

    pub(super) fn take_leavers(&mut self) -> Vec<(NodeId, Member)> {
        self.leavers().iter().filter_map(|node| self.members.remove_entry(node)).collect()
    }

    /// The members that are leaving and that nothing needs any more.
    pub(crate) fn leavers(&self) -> Vec<NodeId> {
        let is_source = |node: &NodeId| {
            self.members.values().flat_map(|it| &it.fetch).any(|fetch| fetch.source == *node)
        };
        let is_free = |(node, member): &(&NodeId, &Member)| {
            matches!(member.role, Role::Leaving { .. })
                && !self.routers.contains(node)
                && self.keyspace.held_by(**node).is_empty()
                && !is_source(node)
        };
        self.members.iter().filter(is_free).map(|(node, _)| *node).collect()
    }

    /// Whether the cluster is still on its way to the target, and needs no suspected node to go on.
    pub(crate) fn is_moving(&self) -> bool {
        self.members.values().any(|member| member.fetch.is_some())
            || !self.leavers().is_empty()
            || self.due_routers(|_| false).is_some()
    }

    pub(super) fn end_fetch(
        &mut self,
        node: Option<NodeId>,
        position: Position,
        is_done: bool,
    ) -> Result<(), String> {
        let fetch = node.and_then(|node| Some((node, self.take_fetch(node)?)));
        let (node, fetch) =
            fetch.filter(|(_, it)| it.position == position).ok_or("the fetch was called off")?;
        if is_done {
            self.keyspace.change(&fetch.ranges, |replicas| replicas.holders.push(node));
        }
        Ok(())
    }

    pub(super) fn lapse(&mut self, node: NodeId) -> Result<(), String> {
        if self.is_live(node) || !self.can_do_without(node) {
            return Err("the node is live, or has the only copy of a range".into());
        }
        self.members.entry(node).and_modify(|member| member.welcomed_at = None);
        self.evict(node, &whole_ring());
        Ok(())
    }

    fn take_fetch(&mut self, node: NodeId) -> Option<Fetch> {
        let fetch = self.members.get_mut(&node)?.fetch.take()?;
        let ranges = &fetch.ranges;
        self.keyspace.change(ranges, |replicas| replicas.incoming.retain(|other| *other != node));
        Some(fetch)
    }

    fn evict(&mut self, node: NodeId, ranges: &Ranges) {
        self.keyspace.change(ranges, |replicas| replicas.holders.retain(|other| *other != node));
    }

    /// A node keeps a range until all who should hold it do, even if it is suspected: it may be back
    /// in a moment, and another that seems live may be gone. Only one that is also being sent away
    /// waits for just the live ones. Either way one of those must be live.
    fn release(&mut self, nodes: &[NodeId]) {
        let (mut lacking, mut lacking_live, mut served) =
            (Ranges::new(), Ranges::new(), Ranges::new());
        for node in nodes {
            let missing = self.missing(*node);
            lacking.extend(missing.iter().cloned());
            if self.is_live(*node) {
                served.extend(difference(&self.target.held_by(*node), &missing));
                lacking_live.extend(missing);
            }
        }
        for node in nodes {
            let surplus = difference(&self.keyspace.held_by(*node), &self.target.held_by(*node));
            let Member { role, is_suspected, .. } = self.members[node];
            let is_written_off = is_suspected && matches!(role, Role::Leaving { .. });
            let lacking = if is_written_off { &lacking_live } else { &lacking };
            let released = difference(&(&surplus & &served), lacking);
            if !released.is_empty() {
                self.evict(*node, &released);
            }
        }
    }

    /// A node fetches from one source at a time, and takes all that it lacks and that source has.
    fn start_fetch(&mut self, node: NodeId) {
        if !self.is_live(node) || self.members[&node].fetch.is_some() {
            return;
        }
        let missing = self.missing(node);
        let groups = self.keyspace.groups_of(&missing).into_iter();
        let mut sources: Vec<_> = groups.flat_map(|it| &it.replicas.holders).copied().collect();
        sources.retain(|source| self.is_live(*source));
        // A fetch that has failed starts again at another position, and so likely elsewhere.
        let turn = (self.position ^ node.0).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        let Some(source) = sources.get(turn as usize % sources.len().max(1)).copied() else {
            return;
        };
        let ranges = &missing & &self.keyspace.held_by(source);
        self.keyspace.change(&ranges, |replicas| replicas.incoming.push(node));
        let fetch = Some(Fetch { position: self.position, source, ranges });
        self.members.entry(node).and_modify(|member| member.fetch = fetch);
    }
}
