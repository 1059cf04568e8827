//! What each message does to the locks, the counters and the open transactions.
//!
//! None of this depends on what a write matched, so it can be decided before storage runs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crescando_storage::{Author, Command, Error, Position, Result, SqlState, TransactionId};
use serde::{Deserialize, Serialize};

use super::counters::{Block, Counter, OID_COUNTER};
use super::locks::{Locks, Mode, Resource};
use crate::message::Message;
use crate::{Catalog, Edit, Oid};

/// All that a checkpoint holds beside the rows.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct State {
    /// How many times the node has started.
    pub incarnation: u64,
    pub catalog: Arc<Catalog>,
    pub open: BTreeMap<TransactionId, Open>,
    pub(super) locks: Locks,
    pub(super) counters: BTreeMap<u32, Counter>,
}

/// A transaction that has sent a message and has not ended.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Open {
    /// When it last gave anything up by a partial rollback.
    pub undone_at: Position,
    /// Earlier statements have been undone or are over, and a late message of theirs is void.
    first_live_statement: u32,
    /// Its changes to the catalog, each with its statement, which never goes down.
    pub(super) edits: Vec<(u32, Edit)>,
    /// Its statements wait until each of these has ended or undone something, which is also when it
    /// leaves this set. A statement that gives up waiting is undone, and that empties it.
    waits_for: BTreeSet<TransactionId>,
}

/// What a message comes to, once its commands have run.
pub(crate) enum Decision {
    /// The outcome is that of the message's one command.
    Stored,
    Done,
    Blocked(Vec<TransactionId>),
    Advanced(Block),
}

impl Default for State {
    fn default() -> Self {
        let oids = Counter { value: Oid::FIRST_NEW.0.into(), is_called: false };
        Self {
            incarnation: 0,
            catalog: Arc::default(),
            open: BTreeMap::new(),
            locks: Locks::default(),
            counters: [(OID_COUNTER, oids)].into(),
        }
    }
}

/// What messages ask of the rest of the node.
#[derive(Default)]
pub(crate) struct Effects {
    pub commands: Vec<Command>,
    pub dropped_counters: Vec<u32>,
}

impl State {
    /// If this fails, it has given no command.
    pub(crate) fn decide(
        &mut self,
        position: Position,
        message: Message,
        effects: &mut Effects,
    ) -> Result<Decision> {
        match message {
            Message::Start => self.start(effects),
            Message::Write { table, revision, author, change, terms } => {
                author.iter().try_for_each(|author| self.admit(*author))?;
                let (transaction, resource) =
                    (author.map(|author| author.transaction), Resource::Object(table));
                let blockers = self.locks.blockers(transaction, &resource, Mode::Share);
                if !blockers.is_empty() {
                    return Ok(Decision::Blocked(blockers));
                }
                let current = self.object(transaction, table).and_then(|object| object.table());
                let table =
                    current.filter(|table| table.revision == revision).ok_or_else(outdated)?.id;
                author.map(|author| self.locks.request(author, &resource, Mode::Share));
                effects.commands.push(Command::Write { table, author, change, terms });
                return Ok(Decision::Stored);
            }
            Message::Lock { author, requests } => {
                self.admit(author)?;
                let blockers = requests
                    .iter()
                    .flat_map(|(resource, mode)| self.locks.request(author, resource, *mode));
                return Ok(Decision::Blocked(blockers.collect()));
            }
            Message::Define { author, edits } => {
                self.admit(author)?;
                self.define(author, edits, effects)?
            }
            Message::Wait { author, blockers, since } => self.wait(author, blockers, since)?,
            Message::Undo { transaction, from_statement, next_statement } => {
                self.undo(transaction, from_statement.max(1), effects);
                let open = self.open.entry(transaction).or_default();
                (open.undone_at, open.first_live_statement) = (position, next_statement);
            }
            Message::Commit { transaction } => self.commit(transaction, effects)?,
            Message::Abort { transaction } => self.abort(transaction, effects),
            Message::Advance { counter, steps, count } => {
                return Ok(Decision::Advanced(
                    self.counters.get_mut(&counter).ok_or_else(outdated)?.advance(steps, count),
                ));
            }
            Message::SetCounter { counter, to } => {
                *self.counters.get_mut(&counter).ok_or_else(outdated)? = to
            }
        }
        Ok(Decision::Done)
    }

    /// Ends what the last incarnation left: its transactions and its sessions' temporary objects.
    fn start(&mut self, effects: &mut Effects) {
        self.incarnation += 1;
        while let Some(&transaction) = self.open.keys().next() {
            self.abort(transaction, effects);
        }
        self.drop_temporary_objects(effects);
    }

    /// Opens the statement's transaction, and fails if the statement is void.
    fn admit(&mut self, author: Author) -> Result<()> {
        let open = self.open.entry(author.transaction).or_default();
        if author.statement < open.first_live_statement {
            return Err(void());
        }
        Ok(())
    }

    /// Records a wait, unless it would close a cycle.
    fn wait(
        &mut self,
        author: Author,
        mut blockers: Vec<TransactionId>,
        since: Position,
    ) -> Result<()> {
        self.admit(author)?;
        blockers
            .retain(|blocker| self.open.get(blocker).is_some_and(|open| open.undone_at < since));
        let (mut reached, mut unvisited) = (BTreeSet::new(), blockers.clone());
        while let Some(transaction) = unvisited.pop() {
            if transaction == author.transaction {
                return Err(Error::new(SqlState::DEADLOCK_DETECTED, "deadlock detected")
                    .with_detail(
                        "The transaction waits for another that, directly or not, waits for it.",
                    ));
            }
            if reached.insert(transaction) {
                unvisited.extend(
                    self.open.get(&transaction).into_iter().flat_map(|open| &open.waits_for),
                );
            }
        }
        self.open.entry(author.transaction).or_default().waits_for.extend(blockers);
        Ok(())
    }

    fn commit(&mut self, transaction: TransactionId, effects: &mut Effects) -> Result<()> {
        let open = self
            .open
            .remove(&transaction)
            .ok_or_else(|| Error::internal("the transaction has been aborted"))?;
        self.release(transaction, 0);
        effects.commands.push(Command::Commit { transaction });
        self.make_permanent(
            &open.edits.into_iter().map(|(_, edit)| edit).collect::<Vec<_>>(),
            effects,
        );
        Ok(())
    }

    fn abort(&mut self, transaction: TransactionId, effects: &mut Effects) {
        self.undo(transaction, 0, effects);
        self.open.remove(&transaction);
    }

    fn undo(&mut self, transaction: TransactionId, from_statement: u32, effects: &mut Effects) {
        effects.commands.push(Command::Abort { transaction, from_statement });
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
