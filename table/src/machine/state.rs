//! What each message does to the catalog, the locks and the open transactions.
//!
//! None of this depends on what a write matched, so it can be decided before storage runs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crescando_storage::{Author, Command, Error, Position, Result, SqlState, TransactionId};
use serde::{Deserialize, Serialize};

use super::counters::{Block, Counter, OID_COUNTER};
use super::locks::{Locks, Mode, Resource};
use crate::message::Message;
use crate::{Catalog, Contents, Definition, Edit, Object, Oid};

/// All that a checkpoint holds beside the rows.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct State {
    /// How many times the node has started.
    pub incarnation: u64,
    pub catalog: Arc<Catalog>,
    pub open: BTreeMap<TransactionId, Open>,
    locks: Locks,
    counters: BTreeMap<u32, Counter>,
}

/// A transaction that has sent a message and has not ended.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Open {
    /// When it last gave anything up by a partial rollback.
    pub undone_at: Position,
    /// Earlier statements have been undone or are over, and a late message of theirs is void.
    first_live_statement: u32,
    /// Its changes to the catalog, each with its statement.
    edits: Vec<(u32, Edit)>,
    waits_for: Vec<TransactionId>,
}

/// What a message comes to, once its commands have run.
pub(super) enum Decision {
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

type Commands = Vec<Command>;

impl State {
    /// If this fails, it has given no command.
    pub(super) fn decide(
        &mut self,
        position: Position,
        message: Message,
        commands: &mut Commands,
    ) -> Result<Decision> {
        match message {
            Message::Start => self.start(commands),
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
                commands.push(Command::Write { table, author, change, terms });
                return Ok(Decision::Stored);
            }
            Message::Lock { author, requests } => {
                self.admit(author)?;
                let blockers = requests
                    .iter()
                    .flat_map(|(resource, mode)| self.locks.request(author, resource, *mode));
                return Ok(Decision::Blocked(blockers.collect()));
            }
            Message::Define { author, edits } => self.define(author, edits, commands)?,
            Message::Wait { author, blockers, since } => self.wait(author, blockers, since)?,
            Message::Undo { transaction, from_statement, next_statement } => {
                self.open.entry(transaction).or_default();
                self.undo(transaction, from_statement.max(1), commands);
                let open = self.open.entry(transaction).or_default();
                (open.undone_at, open.first_live_statement) = (position, next_statement);
            }
            Message::Commit { transaction } => self.commit(transaction, commands)?,
            Message::Abort { transaction } => self.abort(transaction, commands),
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
    fn start(&mut self, commands: &mut Commands) {
        self.incarnation += 1;
        while let Some(&transaction) = self.open.keys().next() {
            self.abort(transaction, commands);
        }
        let temporary = self
            .catalog
            .objects()
            .filter(|object| object.definition == Definition::Schema { temporary: true });
        let drops: Vec<_> = self
            .catalog
            .closure(temporary.map(|schema| schema.oid))
            .into_iter()
            .map(Edit::Drop)
            .collect();
        self.make_permanent(&drops, commands);
    }

    /// Notes that a statement is running, and so is not waiting.
    fn admit(&mut self, author: Author) -> Result<()> {
        let open = self.open.entry(author.transaction).or_default();
        if author.statement < open.first_live_statement {
            return Err(Error::internal("the statement has been rolled back"));
        }
        open.waits_for.clear();
        Ok(())
    }

    /// An object as a transaction sees it.
    fn object(&self, transaction: Option<TransactionId>, oid: Oid) -> Option<&Arc<Object>> {
        let edits = transaction
            .and_then(|transaction| self.open.get(&transaction))
            .map_or(&[][..], |open| &open.edits);
        edits
            .iter()
            .rfind(|(_, edit)| edit.oid() == oid)
            .map_or_else(|| self.catalog.object(oid), |(_, edit)| edit.object())
    }

    /// The sender holds the locks, and has checked the edits against the catalog that they protect.
    fn define(&mut self, author: Author, edits: Vec<Edit>, commands: &mut Commands) -> Result<()> {
        self.admit(author)?;
        for edit in edits {
            let old = self
                .object(Some(author.transaction), edit.oid())
                .and_then(|old| old.table())
                .map(|old| old.id);
            if let Edit::Put(object, contents) = &edit {
                if let Some(table) = object.table() {
                    let (id, schema) = (table.id, table.schema());
                    commands.extend(match (contents, old) {
                        (Contents::Keep, Some(_)) => None,
                        (Contents::Derive(columns), Some(source)) => Some(Command::DeriveTable {
                            table: id,
                            schema,
                            source,
                            columns: columns.clone(),
                        }),
                        _ => Some(Command::CreateTable { table: id, schema }),
                    });
                    commands
                        .push(Command::SetIndexes { table: id, indexes: table.stored_indexes() });
                } else if let (Some(sequence), Contents::Restart(value)) =
                    (object.sequence(), contents)
                {
                    self.counters
                        .insert(sequence.counter, Counter { value: *value, is_called: false });
                }
            }
            self.open.entry(author.transaction).or_default().edits.push((author.statement, edit));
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
        self.open.entry(author.transaction).or_default().waits_for = blockers;
        Ok(())
    }

    fn commit(&mut self, transaction: TransactionId, commands: &mut Commands) -> Result<()> {
        let open = self
            .open
            .remove(&transaction)
            .ok_or_else(|| Error::internal("the transaction has been aborted"))?;
        self.locks.release(transaction, 0);
        commands.push(Command::Commit { transaction });
        self.make_permanent(
            &open.edits.into_iter().map(|(_, edit)| edit).collect::<Vec<_>>(),
            commands,
        );
        Ok(())
    }

    fn make_permanent(&mut self, edits: &[Edit], commands: &mut Commands) {
        for edit in edits {
            if let Some(old) = self.catalog.object(edit.oid()).cloned() {
                self.discard(&old, edit.object(), commands);
            }
            let catalog = Arc::make_mut(&mut self.catalog);
            catalog.apply(edit);
            catalog.version += 1;
        }
    }

    fn abort(&mut self, transaction: TransactionId, commands: &mut Commands) {
        self.undo(transaction, 0, commands);
        self.open.remove(&transaction);
    }

    fn undo(&mut self, transaction: TransactionId, from_statement: u32, commands: &mut Commands) {
        commands.push(Command::Abort { transaction, from_statement });
        self.locks.release(transaction, from_statement);
        // Those who waited for it will look again.
        for (waiter, open) in &mut self.open {
            open.waits_for.retain(|blocker| *blocker != transaction && *waiter != transaction);
        }
        let is_undone = |(statement, _): &mut (u32, Edit)| *statement >= from_statement;
        while let Some((_, edit)) =
            self.open.get_mut(&transaction).and_then(|open| open.edits.pop_if(is_undone))
        {
            let Some(undone) = edit.object() else { continue };
            let restored = self.object(Some(transaction), undone.oid).cloned();
            self.discard(undone, restored.as_ref(), commands);
            if let Some(table) = restored.as_ref().and_then(|object| object.table()) {
                commands
                    .push(Command::SetIndexes { table: table.id, indexes: table.stored_indexes() });
            }
        }
    }

    /// Frees the rows or the counter of an object, unless the one that takes its place has them too.
    fn discard(
        &mut self,
        object: &Object,
        successor: Option<&Arc<Object>>,
        commands: &mut Commands,
    ) {
        match (&object.definition, successor.map(|successor| &successor.definition)) {
            (Definition::Table(old), Some(Definition::Table(new))) if old.id == new.id => {}
            (Definition::Table(old), _) => commands.push(Command::DropTable { table: old.id }),
            (Definition::Sequence(old), Some(Definition::Sequence(new)))
                if old.counter == new.counter => {}
            (Definition::Sequence(old), _) => _ = self.counters.remove(&old.counter),
            _ => {}
        }
    }
}

/// The error for a statement that was planned for a catalog that has changed since.
pub(crate) fn outdated() -> Error {
    Error::new(
        SqlState::SERIALIZATION_FAILURE,
        "could not serialize access due to a concurrent change of the schema",
    )
}
