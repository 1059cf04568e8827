//! What edits of the catalog do to storage's tables and to counters.
//!
//! An edit makes its new rows or counter at once, so that its transaction can use them. Those that
//! it replaces go at the commit, and its own go if it is undone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crescando_replication::NodeId;
use crescando_storage::{Author, Command, Error, Result, TableId, TransactionId};

use super::locks::Resource;
use super::{Effects, Router};
use crate::{Contents, Definition, Edit, Object, Oid, Table, validate};

impl Router {
    /// An object as a transaction sees it.
    pub(crate) fn object(
        &self,
        transaction: Option<TransactionId>,
        oid: Oid,
    ) -> Option<&Arc<Object>> {
        let edits = transaction
            .and_then(|transaction| self.open.get(&transaction))
            .map_or(&[][..], |open| &open.edits);
        edits
            .iter()
            .rfind(|(_, edit)| edit.oid() == oid)
            .map_or_else(|| self.catalog.object(oid), |(_, edit)| edit.object())
    }

    /// The sender has checked the edits against the catalog that its locks protect. What storage
    /// takes on trust is checked again, since a panic here would recur at every start.
    pub(super) fn define(
        &mut self,
        author: Author,
        edits: Vec<Edit>,
        effects: &mut Effects,
    ) -> Result<()> {
        let transaction = author.transaction;
        let is_sound = |edit: &Edit| {
            self.locks.holds_alone(transaction, &Resource::Object(edit.oid()))
                && validate::follows(edit, self.object(Some(transaction), edit.oid()))
        };
        if !edits.iter().all(is_sound) {
            return Err(Error::internal("a change does not fit the catalog that it has locked"));
        }
        for edit in edits {
            if let Edit::Put(object, contents) = &edit {
                self.make_contents(transaction, object, contents, effects);
            }
            let own = &mut self.open.get_mut(&transaction).expect("it has a lock").edits;
            // It builds on the edits before it, so it must be undone with any of them.
            let statement = own.last().map_or(0, |(last, _)| *last).max(author.statement);
            own.push((statement, edit));
        }
        Ok(())
    }

    fn make_contents(
        &mut self,
        transaction: TransactionId,
        object: &Object,
        contents: &Contents,
        effects: &mut Effects,
    ) {
        if let Some(table) = object.table() {
            let old = self.object(Some(transaction), object.oid).and_then(|old| old.table());
            let (id, schema) = (table.id, table.schema());
            effects.notice.commands.extend(match (contents, old) {
                (Contents::Keep, Some(_)) => None,
                (Contents::Derive(columns), Some(old)) => {
                    let (source, columns) = (old.id, columns.clone());
                    Some(Command::DeriveTable { table: id, schema, source, columns })
                }
                _ => Some(Command::CreateTable { table: id, schema }),
            });
            effects
                .notice
                .commands
                .push(Command::SetIndexes { table: id, indexes: table.stored_indexes() });
        } else if let (Some(sequence), Contents::Restart(value)) = (object.sequence(), contents) {
            self.counters.start(sequence.counter, *value);
        }
    }

    /// Commits edits. A temporary schema among them belongs to `node`.
    pub(super) fn make_permanent(
        &mut self,
        node: Option<NodeId>,
        edits: impl IntoIterator<Item = Edit>,
        effects: &mut Effects,
    ) {
        for edit in edits {
            if let Some(old) = self.catalog.object(edit.oid()).cloned() {
                self.discard(&old, edit.object(), effects);
            }
            if edit.object().is_some_and(|object| validate::is_temporary_schema(object)) {
                self.temporary.entry(edit.oid()).or_insert(node);
            } else {
                self.temporary.remove(&edit.oid());
            }
            Arc::make_mut(&mut self.catalog).commit(&edit);
            effects.notice.edits.push(edit);
        }
    }

    pub(super) fn undo_edits(
        &mut self,
        transaction: TransactionId,
        from_statement: u32,
        effects: &mut Effects,
    ) {
        let is_undone = |(statement, _): &mut (u32, Edit)| *statement >= from_statement;
        while let Some((_, edit)) =
            self.open.get_mut(&transaction).and_then(|open| open.edits.pop_if(is_undone))
        {
            let Some(undone) = edit.object() else { continue };
            let restored = self.object(Some(transaction), undone.oid).cloned();
            self.discard(undone, restored.as_ref(), effects);
            if let Some(table) = restored.as_ref().and_then(|object| object.table()) {
                let indexes = table.stored_indexes();
                effects.notice.commands.push(Command::SetIndexes { table: table.id, indexes });
            }
        }
    }

    /// Drops the temporary schemas of nodes that have stopped, with all that needs them. One in which
    /// a transaction of another node has a lock, as for a `DROP` that cascades, stays until it is free.
    pub(super) fn drop_orphans(&mut self, effects: &mut Effects) {
        let orphans = self.temporary.iter().filter(|(_, node)| node.is_none());
        let is_free = |oids: &BTreeSet<Oid>| {
            !oids.iter().any(|oid| self.locks.is_requested(&Resource::Object(*oid)))
        };
        let closures = orphans.map(|(schema, _)| self.catalog.closure([*schema]));
        let dropped: BTreeSet<Oid> = closures.filter(is_free).flatten().collect();
        self.make_permanent(None, dropped.into_iter().map(Edit::Drop), effects);
    }

    /// Commands that make every table that the engines have now, those of open transactions too.
    pub(super) fn empty_tables(&self) -> Vec<Command> {
        let edits = self.open.values().flat_map(|open| &open.edits);
        let objects = self.catalog.objects().chain(edits.filter_map(|(_, edit)| edit.object()));
        // Of the definitions that share rows, the last has set the indexes.
        let mut tables = BTreeMap::new();
        tables.extend(objects.filter_map(|object| object.table()).map(|table| (table.id, table)));
        let make = |(id, table): (TableId, &Arc<Table>)| {
            [
                Command::CreateTable { table: id, schema: table.schema() },
                Command::SetIndexes { table: id, indexes: table.stored_indexes() },
            ]
        };
        tables.into_iter().flat_map(make).collect()
    }

    /// Frees the rows or the counter of an object, unless the one that takes its place has them too.
    fn discard(&mut self, object: &Object, successor: Option<&Arc<Object>>, effects: &mut Effects) {
        match (&object.definition, successor.map(|successor| &successor.definition)) {
            (Definition::Table(old), Some(Definition::Table(new))) if old.id == new.id => {}
            (Definition::Table(old), _) => {
                effects.notice.commands.push(Command::DropTable { table: old.id })
            }
            (Definition::Sequence(old), Some(Definition::Sequence(new)))
                if old.counter == new.counter => {}
            (Definition::Sequence(old), _) => {
                self.counters.remove(old.counter);
                effects.notice.dropped_counters.push(old.counter);
            }
            _ => {}
        }
    }
}
