//! Open transactions: what they have touched, who waits for them, and their ends.

use std::collections::BTreeSet;

use crescando_replication::{NodeId, Origin, Ranges};
use crescando_storage::{
    Author, Command, Error, Position, Result, SqlState, TransactionId, coarsened,
};
use serde::{Deserialize, Serialize};

use super::{Effects, Router, check_incarnation, void};
use crate::Edit;
use crate::reply::Verdict;

/// A transaction that has sent a message and has not ended.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Open {
    node: NodeId,
    /// All places where it may have provisional versions, and perhaps more. They are places and not
    /// nodes, since rows may migrate before it ends.
    #[serde(deserialize_with = "crescando_storage::read_ranges")]
    touched: Ranges,
    /// When it last gave anything up by a partial rollback.
    undone_at: Position,
    /// Earlier statements have been undone or are over, and a late message of theirs is void.
    first_live_statement: u32,
    /// Its changes to the catalog, each with its statement, which never goes down.
    pub edits: Vec<(u32, Edit)>,
    /// Its statements wait until each of these has ended or undone something, which is also when it
    /// leaves this set. A statement that gives up waiting is undone, and that empties it.
    waits_for: BTreeSet<TransactionId>,
    /// The other nodes that are to hear when it next ends or undoes something.
    watchers: BTreeSet<NodeId>,
}

impl Open {
    pub fn touch(&mut self, ranges: &Ranges) {
        if self.touched != *ranges {
            self.touched.extend(ranges.iter().cloned());
            self.touched = coarsened(std::mem::take(&mut self.touched));
        }
    }

    pub fn void_before(&mut self, statement: u32, position: Position) {
        (self.undone_at, self.first_live_statement) = (position, statement);
    }
}

impl Router {
    /// Opens a transaction, unless it is open or its incarnation is over.
    pub(super) fn enter(
        &mut self,
        origin: Origin,
        transaction: TransactionId,
    ) -> Result<&mut Open> {
        check_incarnation(origin, transaction)?;
        Ok(self.open.entry(transaction).or_insert_with(|| Open {
            node: origin.node,
            touched: Ranges::new(),
            undone_at: 0,
            first_live_statement: 0,
            edits: Vec::new(),
            waits_for: BTreeSet::new(),
            watchers: BTreeSet::new(),
        }))
    }

    /// Opens the statement's transaction, and fails if the statement is void.
    pub(super) fn admit(&mut self, origin: Origin, author: Author) -> Result<&mut Open> {
        let open = self.enter(origin, author.transaction)?;
        if author.statement < open.first_live_statement { Err(void()) } else { Ok(open) }
    }

    /// The verdict for a message that these open transactions keep back, if there are any. Its
    /// sender will hear when they release something.
    pub(super) fn block(&mut self, origin: Origin, blockers: Vec<TransactionId>) -> Verdict {
        for blocker in &blockers {
            let open = self.open.get_mut(blocker).expect("a blocker is open");
            if open.node != origin.node {
                open.watchers.insert(origin.node);
            }
        }
        if blockers.is_empty() { Verdict::Done } else { Verdict::Blocked(blockers) }
    }

    /// Records a wait, unless it would close a cycle, and names the blockers that are still there.
    pub(super) fn wait(
        &mut self,
        origin: Origin,
        author: Option<Author>,
        mut blockers: Vec<TransactionId>,
        since: Position,
    ) -> Result<Verdict> {
        blockers
            .retain(|blocker| self.open.get(blocker).is_some_and(|open| open.undone_at <= since));
        if let Some(author) = author {
            let is_deadlock = self.lead_to(&blockers, author.transaction);
            let open = self.admit(origin, author)?;
            if is_deadlock {
                let detail =
                    "The transaction waits for another that, directly or not, waits for it.";
                let error = Error::new(SqlState::DEADLOCK_DETECTED, "deadlock detected");
                return Err(error.with_detail(detail));
            }
            open.waits_for.extend(&blockers);
        }
        Ok(self.block(origin, blockers))
    }

    /// Whether one of `blockers` is `waiter`, or waits for it however indirectly.
    fn lead_to(&self, blockers: &[TransactionId], waiter: TransactionId) -> bool {
        let (mut reached, mut unvisited) = (BTreeSet::new(), blockers.to_vec());
        while let Some(transaction) = unvisited.pop() {
            if reached.insert(transaction) {
                let open = self.open.get(&transaction);
                unvisited.extend(open.into_iter().flat_map(|open| &open.waits_for));
            }
        }
        reached.contains(&waiter)
    }

    pub(super) fn commit(
        &mut self,
        transaction: TransactionId,
        effects: &mut Effects,
    ) -> Result<()> {
        let open = self
            .open
            .remove(&transaction)
            .ok_or_else(|| Error::internal("the transaction has been aborted"))?;
        effects.ranges = open.touched;
        effects.nodes.extend(open.watchers.into_iter().chain([open.node]));
        effects.notice.commands.push(Command::Commit { transaction });
        self.release(transaction, 0);
        let edits = open.edits.into_iter().map(|(_, edit)| edit);
        self.make_permanent(Some(open.node), edits, effects);
        Ok(())
    }

    pub(super) fn abort(&mut self, transaction: TransactionId, effects: &mut Effects) {
        self.undo(transaction, 0, effects);
        self.open.remove(&transaction);
    }

    pub(super) fn undo(
        &mut self,
        transaction: TransactionId,
        from_statement: u32,
        effects: &mut Effects,
    ) {
        let Some(open) = self.open.get_mut(&transaction) else { return };
        effects.ranges.extend(open.touched.iter().cloned());
        effects.nodes.extend(std::mem::take(&mut open.watchers).into_iter().chain([open.node]));
        effects.notice.commands.push(Command::Abort { transaction, from_statement });
        self.release(transaction, from_statement);
        self.undo_edits(transaction, from_statement, effects);
    }

    /// Gives up locks. Those who waited for the transaction will look again.
    fn release(&mut self, transaction: TransactionId, from_statement: u32) {
        self.locks.release(transaction, from_statement);
        for (waiter, open) in &mut self.open {
            open.waits_for.retain(|blocker| *blocker != transaction && *waiter != transaction);
        }
    }
}
