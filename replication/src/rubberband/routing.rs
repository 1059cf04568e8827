//! The routing function: the view and the application's routing, and whom each message reaches.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::keyspace::Keyspace;
use super::{Command, Member, Reconfiguration, Role, Start, View};
use crate::ecast::{self, RoutingFunction, Submission};
use crate::encoding::decode;
use crate::{Incarnation, NodeId, Origin, Position, Reach, Route, Routing};

/// About what a view takes on the wire for each of its members.
const VIEW_BYTES_PER_MEMBER: usize = 256;

pub(crate) type Delivery = ecast::Delivery<Message, Receipt>;
type Routed = ecast::Routed<Message, Receipt>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// For the groups with these numbers in the view.
    Operation {
        groups: Vec<usize>,
        payload: Bytes,
    },
    Notice(Bytes),
    Change(Arc<Change>),
}

/// A new view, and what goes with it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Change {
    pub view: Arc<View>,
    pub notices: Vec<Bytes>,
    /// A node that starts afresh here, and the state from which it does.
    pub welcome: Option<(NodeId, Bytes)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Receipt {
    /// The application's, or for a command why it was refused.
    pub verdict: Bytes,
    /// The groups that will send an outcome.
    pub groups: Vec<usize>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Cluster<R> {
    view: Arc<View>,
    last_incarnation: Incarnation,
    /// The nodes that have left, and whether each may return.
    departed: Vec<(NodeId, bool)>,
    application: R,
}

impl<R: Routing> RoutingFunction for Cluster<R> {
    type Message = Message;
    type Receipt = Receipt;

    fn node_of(&self, sender: Incarnation) -> Option<NodeId> {
        let is_sender = |member: &Member| member.incarnation == sender && !member.is_suspected;
        self.view.members.iter().find(|(_, member)| is_sender(member)).map(|(node, _)| *node)
    }

    fn recipients(&self) -> Vec<NodeId> {
        self.view.recipients().collect()
    }

    fn route(
        &mut self,
        position: Position,
        origin: Option<Origin>,
        submission: &Submission,
    ) -> io::Result<Routed> {
        let unreadable = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot read log entry {position}: {error}"))
        };
        match origin {
            Some(origin) if !submission.is_control => {
                let route =
                    self.application.route(position, origin, &submission.message, &self.view);
                Ok(self.multicast(route?))
            }
            _ => {
                let command = decode(&submission.message).map_err(unreadable)?;
                Ok(self.change(position, |cluster, view, change| {
                    cluster.obey(command, origin, view, change)
                }))
            }
        }
    }
}

impl<R: Routing> Cluster<R> {
    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    /// Whether a node has been removed for good.
    pub fn has_removed(&self, node: NodeId) -> bool {
        self.departed.contains(&(node, false))
    }

    /// Takes in a change of Raft's voters.
    pub fn set_routers(
        &mut self,
        position: Position,
        routers: BTreeSet<NodeId>,
        is_joint: bool,
    ) -> Routed {
        self.change(position, |_, view, _| {
            (view.routers, view.are_routers_joint) = (routers, is_joint);
            Ok(())
        })
    }

    fn multicast(&self, Route { verdict, operation }: Route) -> Routed {
        let mut receipt = Receipt { verdict, groups: Vec::new() };
        let bytes = operation.as_ref().map_or(0, |(_, payload)| payload.len());
        let keyspace = &self.view.keyspace;
        let replicas = |groups: &[usize], mut nodes: Vec<NodeId>| {
            nodes.extend(groups.iter().flat_map(|group| keyspace.groups()[*group].replicas.all()));
            nodes.sort_unstable();
            nodes.dedup();
            nodes
        };
        let message = operation.map(|(reach, payload)| match reach {
            Reach::Groups(ranges) => {
                let groups = keyspace.numbers_of(&ranges);
                let destinations = replicas(&groups, Vec::new());
                receipt.groups.clone_from(&groups);
                (Message::Operation { groups, payload }, destinations)
            }
            Reach::Holders(ranges, nodes) => {
                (Message::Notice(payload), replicas(&keyspace.numbers_of(&ranges), nodes))
            }
            Reach::Everyone => (Message::Notice(payload), self.recipients()),
        });
        Routed { message, receipt, bytes, is_reconfiguration: false, newcomer: None }
    }

    /// Edits the view, moves ranges on as far as they can go, and tells everyone. An edit that
    /// fails must have changed nothing but the view that it was given.
    fn change(
        &mut self,
        position: Position,
        edit: impl FnOnce(&mut Self, &mut View, &mut Change) -> Result<(), String>,
    ) -> Routed {
        let (mut view, mut change) =
            (View { position, ..View::clone(&self.view) }, Change::default());
        if let Err(reason) = edit(self, &mut view, &mut change) {
            return self.multicast(Route { verdict: reason.into(), operation: None });
        }
        view.migrate();

        if let Some((_, welcome)) = &mut change.welcome {
            *welcome = self.application.welcome();
        }
        self.view = Arc::new(view);
        change.view = self.view.clone();
        let (newcomer, welcome) = change.welcome.clone().unzip();
        let bytes = self.view.members.len() * VIEW_BYTES_PER_MEMBER
            + change.notices.iter().chain(&welcome).map(Bytes::len).sum::<usize>();
        let message = Some((Message::Change(Arc::new(change)), self.recipients()));
        Routed { message, receipt: Receipt::default(), bytes, is_reconfiguration: true, newcomer }
    }

    fn obey(
        &mut self,
        command: Command,
        origin: Option<Origin>,
        view: &mut View,
        change: &mut Change,
    ) -> Result<(), String> {
        let sender = origin.map(|origin| origin.node);
        match command {
            Command::Start(start) => self.start(start, view, change),
            Command::Suspect(node) => {
                let position = view.position;
                let member = view.members.get_mut(&node).filter(|member| !member.is_suspected);
                let member = member.ok_or("the node is not live")?;
                (member.is_suspected, member.changed_at) = (true, position);
                let origin = Origin { node, incarnation: member.incarnation };
                change.notices.extend(self.application.dismiss(position, origin, false));
                Ok(())
            }
            Command::Lapse(node) => view.lapse(node),
            Command::Supersede { old, new } => view.replace(old, new, true),
            Command::Reconfigure(reconfiguration, quantiles) => {
                view.quantiles = quantiles.unwrap_or_else(|| view.quantiles.clone());
                view.reconfigure(reconfiguration)
            }
            Command::Fetched(position) => view.end_fetch(sender, position, true),
            Command::Abandon(position) => view.end_fetch(sender, position, false),
            Command::Forget => {
                for (node, member) in view.take_leavers() {
                    let origin = Origin { node, incarnation: member.incarnation };
                    change.notices.extend(self.application.dismiss(view.position, origin, true));
                    self.departed.push((node, member.role == Role::Leaving { may_return: true }));
                }
                Ok(())
            }
        }
    }

    fn start(&mut self, start: Start, view: &mut View, change: &mut Change) -> Result<(), String> {
        let Start { node, run, address, is_standby, replication_factor } = start;
        if view.is_live(node) || self.has_removed(node) {
            return Err("the node is live, or has been removed".into());
        }
        let (position, twin) = (view.position, view.member_at(&address));
        self.last_incarnation.0 += 1;
        let is_returning = self.departed.contains(&(node, true));
        self.departed.retain(|(departed, _)| *departed != node);
        let mut member = Member {
            address,
            role: if is_standby || is_returning { Role::Standby } else { Role::Applicant },
            incarnation: self.last_incarnation,
            is_suspected: false,
            run,
            joined_at: position,
            changed_at: position,
            welcomed_at: None,
            fetch: None,
        };
        if let Some(old) = view.members.get(&node) {
            (member.role, member.joined_at) = (old.role, old.joined_at);
            member.welcomed_at = old.welcomed_at;
            if old.run != run {
                let origin = Origin { node, incarnation: old.incarnation };
                change.notices.extend(self.application.dismiss(position, origin, true));
            }
        }
        if member.welcomed_at.is_none() {
            (member.welcomed_at, change.welcome) = (Some(position), Some((node, Bytes::new())));
        }
        if view.members.is_empty() {
            (member.role, view.ring) = (Role::Active, vec![node]);
            view.keyspace = Keyspace::divided(&view.ring, 1, &[]);
            view.target = view.keyspace.clone();
        }
        view.members.insert(node, member);
        if view.members.len() == 1 {
            view.replication_factor = replication_factor.max(1);
        }
        // A node that has lost its data comes back under a new id, and takes over from its old self.
        // If that had the only copy of something, it stays, and an operator sees it suspected.
        if let Some(old) = twin.filter(|twin| *twin != node && !view.is_live(*twin)) {
            let mut edited = view.clone();
            let result = match view.ring.contains(&old) {
                true => edited.replace(old, node, true),
                false => edited.reconfigure(Reconfiguration::Remove(old)),
            };
            if result.is_ok() {
                *view = edited;
            }
        }
        Ok(())
    }
}
