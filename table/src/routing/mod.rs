//! The routers' state machine: what each message does to the catalog, the locks, the counters and
//! the open transactions, and which nodes must hear of it.
//!
//! None of this depends on what a write matched, so a router needs no rows. It reads only a write's
//! header, and passes the message on as it is, to the replica groups that the header names (`write`).
//! All else reaches the engines as a [`Notice`], and only those that need it:
//!
//! | What | Who hears |
//! |---|---|
//! | A commit or a rollback | the holders of what the transaction touched, its own node, and the nodes that wait for it |
//! | A change of the catalog, or the end of an incarnation | everyone |
//! | That a sequence has moved on | the node that took the last block of it |
//!
//! A transaction belongs to the incarnation under which it began, and is aborted with it. The node
//! may not know that yet, so whatever it sends for the transaction afterwards is refused.
//!
//! It leaves out row locks and keys, which are storage's.

pub(crate) mod counters;
mod edits;
pub(crate) mod locks;
mod transactions;
mod write;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use crescando_replication::{NodeId, Origin, Ranges, Reach, Route, Routing, View};
use crescando_storage::{Error, Position, Result, SqlState, TransactionId};
use serde::{Deserialize, Serialize};

use self::counters::Counters;
use self::locks::Locks;
use self::transactions::Open;
use crate::incarnation::{self, Dismissed};
use crate::message::{self, Message, Notice, Welcome};
use crate::reply::Verdict;
use crate::{Catalog, Oid};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Router {
    catalog: Arc<Catalog>,
    open: BTreeMap<TransactionId, Open>,
    locks: Locks,
    counters: Counters,
    /// The node of each temporary schema's session, or `None` once that node has stopped.
    temporary: BTreeMap<Oid, Option<NodeId>>,
    dismissed: Dismissed,
}

/// What a message that is no write asks of the engines.
#[derive(Default)]
struct Effects {
    notice: Notice,
    /// Unless the notice is for all, it is for the holders of these ranges and for these nodes.
    ranges: Ranges,
    nodes: Vec<NodeId>,
}

impl Effects {
    fn into_operation(self, view: &View) -> Option<(Reach, Bytes)> {
        let Effects { notice, ranges, mut nodes } = self;
        nodes.retain(|node| view.members.contains_key(node));
        let reach = match notice.is_for_everyone() {
            true => Reach::Everyone,
            false if ranges.is_empty() && nodes.is_empty() => return None,
            false => Reach::Holders(ranges, nodes),
        };
        Some((reach, message::encode(&notice).into()))
    }
}

impl Routing for Router {
    fn route(
        &mut self,
        position: Position,
        origin: Origin,
        bytes: &Bytes,
        view: &View,
    ) -> io::Result<Route> {
        let (verdict, operation) = match message::decode_entry(position, bytes)? {
            Message::Write(header, ()) => match self.write(position, origin, header, view) {
                Ok((verdict, ranges)) => {
                    (Ok(verdict), ranges.map(|ranges| (Reach::Groups(ranges), bytes.clone())))
                }
                Err(error) => (Err(error), None),
            },
            other => {
                let mut effects = Effects::default();
                let verdict = self.decide(position, origin, other, &mut effects);
                self.drop_orphans(&mut effects);
                (verdict, effects.into_operation(view))
            }
        };
        Ok(Route { verdict: Verdict::encode(&verdict), operation })
    }

    fn dismiss(&mut self, _: Position, origin: Origin, has_stopped: bool) -> Option<Bytes> {
        let mut effects = Effects::default();
        let is_over = |transaction: &TransactionId| {
            incarnation::incarnation_of(*transaction) == origin.incarnation
        };
        for transaction in self.open.keys().copied().filter(is_over).collect::<Vec<_>>() {
            self.abort(transaction, &mut effects);
        }
        if has_stopped {
            for owner in self.temporary.values_mut() {
                owner.take_if(|owner| *owner == origin.node);
            }
        }
        self.drop_orphans(&mut effects);
        self.dismissed.insert(origin.incarnation);
        effects.notice.dismissed = Some(origin.incarnation);
        Some(message::encode(&effects.notice).into())
    }

    fn welcome(&self) -> Bytes {
        let (catalog, dismissed) = (self.catalog.clone(), self.dismissed.clone());
        message::encode(&Welcome { catalog, dismissed, tables: self.empty_tables() }).into()
    }
}

impl Router {
    /// Decides any message but a write. If this fails, it has had no effect on the engines.
    fn decide(
        &mut self,
        position: Position,
        origin: Origin,
        message: Message<()>,
        effects: &mut Effects,
    ) -> Result<Verdict> {
        match message {
            Message::Write(..) => unreachable!("a write is routed by its header"),
            Message::Lock { author, requests } => {
                self.admit(origin, author)?;
                let blockers = requests
                    .iter()
                    .flat_map(|(resource, mode)| self.locks.request(author, resource, *mode));
                let blockers = blockers.collect();
                return Ok(self.block(origin, blockers));
            }
            Message::Define { author, edits } => {
                self.admit(origin, author)?;
                self.define(author, edits, effects)?
            }
            Message::Wait { author, blockers, since } => {
                return self.wait(origin, author, blockers, since);
            }
            Message::Undo { transaction, from_statement, next_statement } => {
                self.enter(origin, transaction)?.void_before(next_statement, position);
                self.undo(transaction, from_statement.max(1), effects);
            }
            Message::Commit { transaction } => {
                check_incarnation(origin, transaction)?;
                self.commit(transaction, effects)?
            }
            Message::Abort { transaction } => self.abort(transaction, effects),
            Message::Advance { counter, steps, count } => {
                let counter = self.counters.get(counter)?;
                if count == 0 {
                    return Ok(Verdict::Counted(counter.value));
                }
                counter.pass(position, origin.node, effects);
                return Ok(Verdict::Advanced(counter.value.advance(steps, count)));
            }
            Message::SetCounter { counter, to } => {
                let counter = self.counters.get(counter)?;
                counter.pass(position, origin.node, effects);
                counter.value = to;
            }
            Message::GiveBack { counter, taken_at, to } => {
                self.counters.get(counter)?.give_back(taken_at, to)
            }
        }
        Ok(Verdict::Done)
    }
}

fn check_incarnation(origin: Origin, transaction: TransactionId) -> Result<()> {
    let is_own = incarnation::incarnation_of(transaction) == origin.incarnation;
    if is_own { Ok(()) } else { Err(dismissed()) }
}

/// The error for a statement that goes on after its time. Nobody is waiting for it.
pub(crate) fn void() -> Error {
    Error::internal("the statement has been rolled back")
}

/// The error for a statement that was planned for a catalog that has changed since.
pub(crate) fn outdated() -> Error {
    Error::new(
        SqlState::SERIALIZATION_FAILURE,
        "could not serialize access due to a concurrent change of the schema",
    )
}

/// The error for a transaction that was aborted with its incarnation. It is not 40001, upon which
/// only the last statement would be run again.
pub(crate) fn dismissed() -> Error {
    Error::new(
        SqlState::TRANSACTION_ROLLBACK,
        "the transaction was rolled back because this node lost touch with its cluster",
    )
    .with_hint("Run the whole transaction again.")
}

#[cfg(test)]
mod tests;
