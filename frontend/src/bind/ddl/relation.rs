//! Changes that need no draft: new names and schemas, `DROP INDEX` and `TRUNCATE`.

use std::collections::BTreeMap;
use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Catalog, Contents, Definition, Edit, IndexRole, Object, Oid, Table};
use sqlparser::ast::ObjectName;

use super::column;
use super::draft::{put_table, relation_exists};
use crate::bind::names::parts;
use crate::bind::object::drop_hint;
use crate::bind::table::rename_column;
use crate::bind::{Binder, fail};
use crate::namespace::Missing;

/// `refusal` gives the message for another kind of relation.
pub fn as_table(object: &Object, refusal: impl FnOnce() -> String) -> Result<&Arc<Table>> {
    object.table().ok_or_else(|| Error::new(SqlState::WRONG_OBJECT_TYPE, refusal()))
}

pub fn table_with_oid(catalog: &Catalog, oid: Oid) -> Result<&Arc<Table>> {
    let table = catalog.object(oid).and_then(|object| object.table());
    table.ok_or_else(|| Error::internal("an index has no table"))
}

/// The notice of `ALTER ... IF EXISTS`, which never speaks of the schema.
pub fn skipped(name: &ObjectName) -> Result<Error> {
    let last = parts(name)?.last().map(|last| last.value.clone());
    Ok(Missing::Relation(last.unwrap_or_default()).notice("relation"))
}

pub fn with_column_renamed(object: &Object, from: &str, to: &str) -> Result<Edit> {
    let mut renamed = object.clone();
    let columns = match &mut renamed.definition {
        Definition::Table(table) => {
            column::check_name(to)?;
            &mut Arc::make_mut(table).columns
        }
        Definition::View(view) => &mut Arc::make_mut(view).columns,
        _ => {
            let message = format!("cannot rename columns of relation \"{}\"", object.name);
            return fail(SqlState::WRONG_OBJECT_TYPE, message);
        }
    };
    rename_column(columns, &object.name, from, to)?;
    Ok(Edit::put(renamed))
}

impl Binder<'_> {
    /// A table's indexes and sequences keep their names.
    pub(super) fn renamed_relation(&self, object: &Object, name: &str) -> Result<Edit> {
        if self.catalog.child(object.parent, name).is_some() {
            return Err(relation_exists(name));
        }
        Ok(Edit::put(Object { name: name.to_owned(), ..object.clone() }))
    }

    /// A table takes its indexes and its columns' sequences along.
    pub(super) fn set_schema(&self, object: &Object, schema: &str) -> Result<Vec<Edit>> {
        let owner = |part: &Object| match &part.definition {
            Definition::Index { table } => Some(*table),
            Definition::Sequence(sequence) => sequence.owner.map(|owner| owner.table),
            _ => None,
        };
        match object.definition {
            Definition::Index { .. } => {
                let message = format!("cannot change schema of index \"{}\"", object.name);
                return Err(Error::new(SqlState::WRONG_OBJECT_TYPE, message)
                    .with_hint("Change the schema of the table instead."));
            }
            _ if owner(object).is_some() => {
                let message = "cannot move an owned sequence into another schema";
                return fail(SqlState::FEATURE_NOT_SUPPORTED, message);
            }
            _ => {}
        }
        let place = self.namespace.new_relation(self.catalog, &[schema, &object.name], false)?;
        let is_temporary = place.is_temporary || self.namespace.is_temporary(self.catalog, object);
        let Some(parent) = place.schema.filter(|_| !is_temporary) else {
            let message = "cannot move objects into or out of temporary schemas";
            return fail(SqlState::FEATURE_NOT_SUPPORTED, message);
        };
        if parent == object.parent {
            return Ok(Vec::new());
        }
        let dependents = self.catalog.dependents(object.oid).map(Arc::as_ref);
        let parts = dependents.filter(|dependent| owner(dependent) == Some(object.oid));
        let moved = |part: &Object| {
            if self.catalog.child(parent, &part.name).is_some() {
                let name = &part.name;
                let message = format!("relation \"{name}\" already exists in schema \"{schema}\"");
                return fail(SqlState::DUPLICATE_TABLE, message);
            }
            Ok(Edit::put(Object { parent, ..part.clone() }))
        };
        std::iter::once(object).chain(parts).map(moved).collect()
    }

    pub(super) fn drop_indexes(
        &self,
        names: &[ObjectName],
        if_exists: bool,
        notices: &mut Vec<Error>,
    ) -> Result<Vec<Edit>> {
        let (mut edits, mut tables) = (Vec::new(), BTreeMap::new());
        for name in names {
            let index = match self.find_relation(name)? {
                Ok(index) => index,
                Err(missing) if if_exists => {
                    notices.push(missing.notice("index"));
                    continue;
                }
                Err(missing) => return Err(missing.error("index", SqlState::UNDEFINED_OBJECT)),
            };
            let Definition::Index { table } = index.definition else {
                let message = format!("\"{}\" is not an index", index.name);
                let error = Error::new(SqlState::WRONG_OBJECT_TYPE, message);
                return Err(error.with_hint(drop_hint(index)));
            };
            let old = table_with_oid(self.catalog, table)?;
            let (_, table) =
                tables.entry(table).or_insert_with(|| (index.parent, Table::clone(old)));
            // The statement may list an index twice.
            let Some(at) = table.indexes.iter().position(|own| own.oid == index.oid) else {
                continue;
            };
            if table.indexes.remove(at).role != IndexRole::Index {
                let constraint = format!("constraint {} on table {}", index.name, table.name);
                let message =
                    format!("cannot drop index {} because {constraint} requires it", index.name);
                return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
                    .with_hint(format!("You can drop {constraint} instead.")));
            }
            edits.push(Edit::Drop(index.oid));
        }
        let tables = tables.into_values();
        edits.extend(tables.map(|(schema, table)| put_table(schema, table, Contents::Keep)));
        Ok(edits)
    }

    pub(super) fn truncate(&self, names: &[ObjectName], restart: bool) -> Result<Vec<Edit>> {
        let mut edits = BTreeMap::new();
        for name in names {
            let object = self.relation(name)?;
            as_table(object, || format!("\"{}\" is not a table", object.name))?;
            self.require(object.oid, crescando_table::Privileges::TRUNCATE)?;
            edits.insert(object.oid, Edit::Put(object.clone(), Contents::Empty));
            for dependent in self.catalog.dependents(object.oid).filter(|_| restart) {
                if let Some(sequence) = dependent.sequence() {
                    self.rights().require_owner(dependent)?;
                    let edit = Edit::Put(dependent.clone(), Contents::Restart(sequence.start));
                    edits.insert(dependent.oid, edit);
                }
            }
        }
        Ok(edits.into_values().collect())
    }
}
