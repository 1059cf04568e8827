//! Routing a write: whether it may go ahead, and to which replica groups.

use crescando_replication::{self as replication, Group, Origin, Ranges, View, whole_ring};
use crescando_storage::{Position, Result, Schema};

use super::locks::{Mode, Resource};
use super::{Router, outdated};
use crate::message::{Header, Touches};
use crate::reply::{Verdict, client_error};

impl Router {
    /// Returns the ranges whose groups are to apply the write, if any are.
    pub(super) fn write(
        &mut self,
        position: Position,
        origin: Origin,
        Header { table, revision, rows, author, touches }: Header,
        view: &View,
    ) -> Result<(Verdict, Option<Ranges>)> {
        author.map(|author| self.admit(origin, author)).transpose()?;
        let (transaction, resource) =
            (author.map(|author| author.transaction), Resource::Object(table));
        let blockers = self.locks.blockers(transaction, &resource, Mode::Share);
        if !blockers.is_empty() {
            return Ok((self.block(origin, blockers), None));
        }
        let current = self.object(transaction, table).and_then(|object| object.table());
        current
            .filter(|table| (table.revision, table.id) == (revision, rows))
            .ok_or_else(outdated)?;

        let all_groups = view.keyspace.groups();
        let ranges = match touches {
            Touches::Ranges(ranges) => ranges,
            Touches::NewRows(rows) if all_groups.len() > 1 => {
                Schema::reach_of_insert(position, rows)
            }
            Touches::NewRows(_) | Touches::Everything => whole_ring(),
        };
        let verdict = if let [only] = all_groups {
            check_available(view, only)?;
            Verdict::Done
        } else {
            let groups = view.keyspace.groups_of(&ranges);
            groups.iter().try_for_each(|group| check_available(view, group))?;
            // One group might commit its part while another fails.
            if author.is_none() && groups.len() > 1 {
                return Ok((Verdict::NeedsAuthor, None));
            }
            Verdict::Partitioned
        };
        if let Some(author) = author {
            self.locks.request(author, &resource, Mode::Share);
            self.admit(origin, author)?.touch(&ranges);
        }
        Ok((verdict, (!ranges.is_empty()).then_some(ranges)))
    }
}

/// A write to a group with no live copy would be applied at some later time, with nobody to hear how.
fn check_available(view: &View, group: &Group) -> Result<()> {
    if view.is_available(group) {
        return Ok(());
    }
    let holders = group.replicas.holders.iter().filter_map(|holder| view.members.get(holder));
    let addresses: Vec<&str> = holders.map(|holder| &*holder.address).collect();
    Err(client_error(replication::Error::NoReplica { nodes: addresses.join(", ") }))
}
