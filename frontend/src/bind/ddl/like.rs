//! `LIKE` in `CREATE TABLE`: copies of another table's columns, and of what is asked for besides.
//!
//! The new table keeps no tie to its model, except that a copied default names the same sequences.

use crescando_storage::{ColumnId, Result, SqlState};
use crescando_table::{Column, ColumnDefault, Object, Source, Subject, Table};
use sqlparser::ast::Ident;

use super::draft::Draft;
use super::{column, placement};
use crate::bind::fail;
use crate::parse::ddl::{Key, Like};

/// At least as many as the sequences and indexes that a copy has.
pub fn oids_needed(like: &Like, model: &Table) -> usize {
    let is_identity = |column: &&Column| {
        like.identity && matches!(column.default, Some(ColumnDefault::Identity { .. }))
    };
    model.columns.iter().filter(is_identity).count()
        + if like.indexes { model.indexes.len() } else { 0 }
}

impl Draft<'_, '_> {
    /// Adds the columns and checks. The indexes come after those of the table's own constraints.
    pub fn copy_columns(&mut self, like: &Like) -> Result<Vec<Key>> {
        let object = self.binder.relation(&like.model)?.clone();
        let (columns, table) = match (object.table(), object.view()) {
            (Some(table), _) => (&table.columns, Some(table)),
            (_, Some(view)) => (&view.columns, None),
            _ => {
                let message = format!("relation \"{}\" is invalid in LIKE clause", object.name);
                return fail(SqlState::WRONG_OBJECT_TYPE, message);
            }
        };
        let first = self.table.columns.len();
        for (index, model) in (first..).zip(columns) {
            column::push(&mut self.table, Column { default: None, ..model.clone() })?;
            self.table.columns[index].default = match &model.default {
                Some(ColumnDefault::Expression(source)) if like.defaults => {
                    Some(ColumnDefault::Expression(self.copied(source)?))
                }
                Some(ColumnDefault::Identity { sequence, always }) if like.identity => {
                    let sequence = self.copy_sequence(index, *sequence)?;
                    Some(ColumnDefault::Identity { sequence, always: *always })
                }
                _ => None,
            };
        }
        if like.comments {
            self.copy_comments(like, &object, first);
        }
        let Some(model) = table else { return Ok(Vec::new()) };
        if like.storage && self.placement.is_none() {
            self.placement = placement::copied(model, first);
        }
        for check in model.checks.iter().filter(|_| like.constraints) {
            self.check_room()?;
            self.check_constraint_name(&check.name)?;
            let mut check = check.clone();
            check.condition = self.copied(&check.condition)?;
            renumber(&mut check.condition, &model.columns, &self.table.columns[first..]);
            self.table.checks.push(check);
        }
        let names =
            |ids: &[ColumnId]| ids.iter().map(|&id| Ident::new(&columns[id].name)).collect();
        let keys = model.indexes.iter().filter(|_| like.indexes).map(|index| Key {
            name: None,
            role: index.role,
            uniqueness: index.uniqueness,
            columns: names(&index.columns),
            included: names(&index.included),
        });
        Ok(keys.collect())
    }

    /// Those of the columns, whose copies begin at `first`, and of the checks.
    fn copy_comments(&mut self, like: &Like, model: &Object, first: ColumnId) {
        let columns = model.columns().iter().zip(&self.table.columns[first..]);
        let columns = columns.map(|(model, copy)| [model.number, copy.number].map(Subject::Column));
        let checks =
            model.table().filter(|_| like.constraints).into_iter().flat_map(|it| &it.checks);
        let checks = checks.map(|check| [(); 2].map(|()| Subject::Constraint(check.name.clone())));
        let notes = self.binder.catalog.notes(model);
        let copies = columns
            .chain(checks)
            .filter_map(|[from, to]| Some((to, notes.comments.get(&from)?.clone())));
        self.comments.extend(copies);
    }

    fn copied(&self, source: &Source) -> Result<Source> {
        let (catalog, namespace) = (self.binder.catalog, self.binder.namespace);
        let is_temporary =
            |oid| catalog.object(oid).is_some_and(|named| namespace.is_temporary(catalog, named));
        let is_lasting =
            namespace.temporary_schema(catalog).is_some_and(|schema| schema.oid != self.schema);
        if is_lasting && source.dependencies().any(is_temporary) {
            let message = "a permanent table cannot use a temporary sequence";
            return fail(SqlState::FEATURE_NOT_SUPPORTED, message);
        }
        Ok(source.clone())
    }
}

/// Makes a check speak of the copies of the columns, and forget those that were dropped.
fn renumber(condition: &mut Source, models: &[Column], copies: &[Column]) {
    for own in condition.relations.iter_mut().filter(|seen| seen.oid == Source::OWN_TABLE) {
        own.columns.retain_mut(|seen| {
            let place = models.binary_search_by_key(&seen.number, |model| model.number);
            place.map(|place| seen.number = copies[place].number).is_ok()
        });
    }
}
