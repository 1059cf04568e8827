//! Statements that change tables and indexes, as edits of the catalog and work on the rows.
//!
//! As in PostgreSQL, such a statement is checked when it runs and not when it is prepared. It works
//! on a [`Draft`] of its table, so that all of an `ALTER TABLE`'s actions come to one edit of the
//! table and at most one copy of its rows. A [`Redefinition`] says what to edit, how to make the new
//! rows, and what they must then be checked for. The planner carries it out.
//!
//! Left out: `DROP TABLE`, which is one case of dropping any object.

mod alter;
mod column;
mod constraint;
mod draft;
mod generated;
mod like;
mod method;
mod placement;
mod relation;
mod retype;

use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Column, Edit, Notes, Oid, Table, TableIndex};

use self::draft::Draft;
use super::table::column_list;
use super::{Binder, fail};
use crate::functions::Context;
use crate::limits::{MAX_TABLE_COLUMNS, MAX_TABLE_PARTS, too_many_parts};
use crate::parse::ddl::{
    Action, Alteration, ColumnAction, ColumnDefinition, CreateTableAs, Element, TableChange, Vacuum,
};
use crate::{Scalar, Statement};

/// A table, its schema, its indexes and checks, and a sequence for each column.
const MAX_NEW_OBJECTS: usize = 2 + MAX_TABLE_PARTS + MAX_TABLE_COLUMNS;

/// `CREATE TABLE`, `CREATE INDEX`, `DROP INDEX`, `ALTER TABLE`, `ALTER INDEX` or `TRUNCATE`.
#[derive(Debug)]
pub struct TableStatement(Arc<TableChange>);

/// What a [`TableStatement`] comes to in one catalog.
#[derive(Debug, Default)]
pub struct Redefinition {
    pub edits: Vec<Edit>,
    /// To be done once the edits are made, when no other transaction can write the table.
    pub rows: Option<RowWork>,
}

/// Expressions here read a table's columns by their indexes.
#[derive(Debug)]
pub struct RowWork {
    /// The table as it was before the edits.
    pub old: Arc<Table>,
    /// If the edits leave the table empty, each new row as folded expressions over an old one.
    pub copy: Option<Vec<Scalar>>,
    /// Conditions that no new row may make false, each with the error if one does.
    pub conditions: Vec<(Scalar, Error)>,
    /// The unique indexes whose keys the rows may repeat.
    pub keys: Vec<TableIndex>,
}

impl TableStatement {
    pub fn tag(&self) -> &'static str {
        match *self.0 {
            TableChange::Create { .. } => "CREATE TABLE",
            TableChange::CreateIndex { .. } => "CREATE INDEX",
            TableChange::DropIndexes { .. } => "DROP INDEX",
            TableChange::Alter { of_index: false, .. } => "ALTER TABLE",
            TableChange::Alter { of_index: true, .. } => "ALTER INDEX",
            TableChange::Truncate { .. } => "TRUNCATE TABLE",
        }
    }

    /// Whether it says `CONCURRENTLY`, which a transaction block does not allow.
    pub fn is_concurrent(&self) -> bool {
        matches!(
            *self.0,
            TableChange::CreateIndex { concurrently: true, .. }
                | TableChange::DropIndexes { concurrently: true, .. }
        )
    }

    /// Whether it makes a table with `ON COMMIT DROP`.
    pub fn drops_at_commit(&self) -> bool {
        matches!(&*self.0, TableChange::Create { table, .. } if table.drops_at_commit)
    }

    /// At least as many as the objects and constraints that it makes.
    pub fn oids_needed(&self, context: &Context) -> Result<usize> {
        let mut count = self.written_parts();
        if let TableChange::Create { elements, .. } = &*self.0 {
            let binder = Binder::new(&context.catalog, &context.namespace, &context.zone);
            for element in elements {
                if let Element::Like(like) = element
                    && let Ok(model) = binder.find_relation(&like.model)?
                {
                    count += model.table().map_or(0, |model| like::oids_needed(like, model));
                }
            }
        }
        if count > MAX_NEW_OBJECTS { Err(too_many_parts()) } else { Ok(count) }
    }

    /// Those of them that its text spells out.
    fn written_parts(&self) -> usize {
        let of_column = |column: &ColumnDefinition| {
            column.constraints.len() + usize::from(column::has_sequence(column))
        };
        let of_element = |element: &Element| match element {
            Element::Column(column) => of_column(column),
            Element::Constraint(_) => 1,
            Element::Like(_) => 0,
        };
        let of_action = |action: &Action| match action {
            Action::AddColumn { column, .. } => of_column(column),
            Action::AddConstraint(_) | Action::AlterColumn(_, ColumnAction::AddIdentity(_)) => 1,
            _ => 0,
        };
        match &*self.0 {
            TableChange::Create { elements, .. } => {
                // The table, and the temporary schema if that is yet to be made.
                2 + elements.iter().map(of_element).sum::<usize>()
            }
            TableChange::CreateIndex { .. } => 1,
            TableChange::Alter { alteration: Alteration::Actions(actions), .. } => {
                actions.iter().map(of_action).sum()
            }
            _ => 0,
        }
    }

    /// Checks the statement against the context's catalog. `oids` are [`Self::oids_needed`] new ones.
    pub fn plan(
        &self,
        oids: Vec<Oid>,
        context: &Context,
        notices: &mut Vec<Error>,
    ) -> Result<Redefinition> {
        let mut planned = self.redefinition(oids, context, notices)?;
        // `TRUNCATE` has a privilege of its own.
        if !matches!(*self.0, TableChange::Truncate { .. }) {
            context.rights().authorize(&planned.edits)?;
        }
        context.rights().follow(&mut planned.edits);
        Ok(planned)
    }

    fn redefinition(
        &self,
        oids: Vec<Oid>,
        context: &Context,
        notices: &mut Vec<Error>,
    ) -> Result<Redefinition> {
        let binder = Binder::new(&context.catalog, &context.namespace, &context.zone);
        let edits = match &*self.0 {
            TableChange::Create { table, elements } => {
                let name = binder.new_relation(&table.name, table.temporary)?;
                if !name.is_free(&context.catalog, table.if_not_exists, notices)? {
                    return Ok(Redefinition::default());
                }
                let mut draft = Draft::of_new(binder, name, oids, notices)?;
                draft.add_elements(elements)?;
                if !table.partitioning.is_unspoken() {
                    draft.placement = Some(placement::choose(&draft.table, &table.partitioning)?);
                }
                let (oid, comments) = (draft.table.oid, std::mem::take(&mut draft.comments));
                let mut planned = draft.finish(context)?;
                if !comments.is_empty() {
                    let notes = Notes { comments, ..Notes::owned_by(context.rights().role) };
                    planned.edits.push(notes.put_on(oid));
                }
                return Ok(planned);
            }
            TableChange::CreateIndex { table, key, method, classes, if_not_exists, .. } => {
                let object = binder.relation(table)?;
                let refusal = || format!("cannot create index on relation \"{}\"", object.name);
                let table = relation::as_table(object, refusal)?;
                method::check_columns(table, *method, &key.columns, classes)?;
                let mut draft = Draft::of_existing(binder, object.parent, table, oids, notices);
                if !draft.create_index(key, *if_not_exists)? {
                    return Ok(Redefinition::default());
                }
                return draft.finish(context);
            }
            TableChange::Alter { name, if_exists, alteration, .. } => {
                if *if_exists && binder.find_relation(name)?.is_err() {
                    notices.push(relation::skipped(name)?);
                    return Ok(Redefinition::default());
                }
                let object = binder.relation(name)?;
                return alter::plan(binder, object, alteration, oids, context, notices);
            }
            TableChange::DropIndexes { names, if_exists, .. } => {
                binder.drop_indexes(names, *if_exists, notices)?
            }
            TableChange::Truncate { names, restart_identity } => {
                binder.truncate(names, *restart_identity)?
            }
        };
        Ok(Redefinition { edits, rows: None })
    }
}

pub(super) fn statement(change: &Arc<TableChange>) -> Result<Statement> {
    let statement = TableStatement(change.clone());
    if statement.written_parts() > MAX_NEW_OBJECTS {
        return Err(too_many_parts());
    }
    Ok(Statement::ChangeTables(statement))
}

impl<'a> Binder<'a> {
    pub(super) fn create_table_as(&mut self, syntax: &'a CreateTableAs) -> Result<Statement> {
        let CreateTableAs { table, column_names, query, with_data } = syntax;
        let block = self.query(query)?;
        let (query, fields) = self.finish(block)?;
        super::refuse(!self.ascii_collations.is_empty(), "a column with COLLATE \"C\"")?;
        if column_names.len() > fields.len() {
            return fail(SqlState::SYNTAX_ERROR, "too many column names were specified");
        }
        let mut shape = Table::new(Vec::new());
        for (index, field) in fields.iter().enumerate() {
            let name = column_names.get(index).map_or(field.name.as_str(), |name| &name.value);
            column::push(&mut shape, Column::new(name, field.ty))?;
        }
        shape.placement = placement::choose(&shape, &table.partitioning)?;
        method::check_keys(&shape)?;
        Ok(Statement::CreateTableAs {
            name: self.new_relation(&table.name, table.temporary)?,
            if_not_exists: table.if_not_exists,
            table: Arc::new(shape),
            source: Box::new(Statement::Query(query)),
            with_data: *with_data,
            drops_at_commit: table.drops_at_commit,
        })
    }

    pub(super) fn vacuum(&self, Vacuum { tables, only_analyze }: &Vacuum) -> Result<Statement> {
        let (mut named, mut skipped) = (Vec::new(), Vec::new());
        for (name, columns) in tables {
            let object = self.relation(name)?;
            match object.table() {
                Some(table) => named.push(column_list(table, columns).map(|_| table.clone())?),
                None => skipped.push(object.name.clone()),
            }
        }
        if tables.is_empty() {
            let schemas = self.catalog.children(self.namespace.database());
            let relations = schemas.flat_map(|schema| self.catalog.children(schema.oid));
            named.extend(relations.filter_map(|relation| relation.table().cloned()));
        }
        named.retain(|table| {
            self.catalog.object(table.oid).is_some_and(|it| self.rights().owns(it))
        });
        Ok(Statement::Vacuum { tables: named, skipped, only_analyze: *only_analyze })
    }
}
