//! Views: defining one, and putting its query where its name is mentioned.

use std::sync::Arc;

use crescando_storage::{ColumnId, Error, Result, SqlState, Type};
use crescando_table::{Column, Definition, Edit, Object, Oid, View};
use foldhash::HashSet;

use super::{Binder, fail};
use crate::limits::{MAX_DEPTH, MAX_TABLE_COLUMNS, QUERY_DEPTH, too_deep};
use crate::parse::{self, CreateView};
use crate::{Query, Relation, SystemView};

impl Binder<'_> {
    /// The rows of a view, and its columns.
    pub(super) fn view(&mut self, object: &Object, view: &View) -> Result<Query> {
        if let Some(system) = SystemView::with_oid(object.oid) {
            let columns: Vec<ColumnId> =
                view.columns.iter().map(|column| self.columns.add(column.ty)).collect();
            let relation = Relation::System { view: system, columns: columns.clone() };
            self.columns.name_view(object.oid, &columns);
            return Ok(Query { relation, columns });
        }
        // `CREATE OR REPLACE` can close a cycle.
        if self.views.contains(&object.oid) {
            let message =
                format!("infinite recursion detected in rules for relation \"{}\"", object.name);
            return fail(SqlState::INVALID_OBJECT_DEFINITION, message);
        }
        self.replay(&view.query, parse::stored_query, |binder, query, depth| {
            binder.views.push(object.oid);
            binder.role = binder.role.and(Some(binder.catalog.notes(object).owner));
            binder.deepen_syntax(depth)?;
            let block = binder.query(query)?;
            let (query, _) = binder.finish(block)?;
            binder.columns.name_view(object.oid, &query.columns);
            Ok(query)
        })
    }

    /// A view may be mentioned at the deepest point of the text around it, so their depths add up.
    fn deepen_syntax(&mut self, levels: usize) -> Result<()> {
        self.syntax_depth += levels;
        if self.syntax_depth > MAX_DEPTH { Err(too_deep()) } else { Ok(()) }
    }

    /// `fresh` has an oid for the view, and one for the temporary schema.
    pub(super) fn create_view(
        &self,
        CreateView { name, or_replace, temporary, columns: names, query }: &CreateView,
        fresh: [Oid; 2],
        notices: &mut Vec<Error>,
    ) -> Result<Vec<Edit>> {
        let (_, depth) = parse::stored_query(&query.text)?;
        let (fields, query) = self.record(query, |binder, query| {
            // As deep as it will be in a simple statement that reads it.
            binder.deepen_syntax(depth + QUERY_DEPTH)?;
            let block = binder.nested(QUERY_DEPTH + 1, |binder| binder.query(query))?;
            Ok(binder.finish(block)?.1)
        })?;
        if names.len() > fields.len() {
            let message = "CREATE VIEW specifies more column names than columns";
            return fail(SqlState::SYNTAX_ERROR, message);
        }
        let column = |(index, field): (usize, &crate::Field)| {
            let name = names.get(index).map_or(field.name.as_str(), |name| &name.value);
            Column { number: index as u32 + 1, ..Column::new(name, field.ty) }
        };
        let columns: Vec<_> = fields.iter().enumerate().map(column).collect();

        let mut depends_on: Vec<_> = query.dependencies().collect();
        depends_on.sort_unstable();
        depends_on.dedup();
        let reads_temporary = depends_on
            .iter()
            .filter_map(|oid| self.catalog.object(*oid))
            .any(|object| self.namespace.is_temporary(self.catalog, object));
        if reads_temporary && !temporary {
            let name = super::names::parts(name)?.last().map_or("", |name| &name.value);
            let message = format!("view \"{name}\" will be a temporary view");
            notices.push(Error::new(SqlState::SUCCESSFUL_COMPLETION, message));
        }
        let new = self.new_relation(name, *temporary || reads_temporary)?;
        let old = new.existing(self.catalog).filter(|_| *or_replace);
        if let Some(old) = old {
            check_replacement(old, &columns)?;
        }
        check_columns(&columns, old.map(|old| old.name.as_str()))?;
        if old.is_none() {
            new.is_free(self.catalog, false, notices)?;
        }

        let mut edits = Vec::new();
        let oid = old.map_or(fresh[0], |old| old.oid);
        let parent = new.parent(self.namespace, fresh[1], &mut edits);
        depends_on.retain(|needed| *needed != oid);
        let definition = Definition::View(Arc::new(View { query, columns }));
        let object = Object { oid, parent, name: new.name, depends_on, definition };
        edits.push(Edit::put(object));
        Ok(edits)
    }
}

/// `replaced` is the view's name if it exists already.
fn check_columns(columns: &[Column], replaced: Option<&str>) -> Result<()> {
    if columns.len() > MAX_TABLE_COLUMNS {
        let message = format!("tables can have at most {MAX_TABLE_COLUMNS} columns");
        return fail(SqlState::TOO_MANY_COLUMNS, message);
    }
    if let Some(Column { name, ty, .. }) =
        columns.iter().find(|column| column.ty.element().unwrap_or(column.ty) == Type::Record)
    {
        let message = format!("column \"{name}\" has pseudo-type {ty}");
        return fail(SqlState::INVALID_TABLE_DEFINITION, message);
    }
    let mut seen = HashSet::default();
    let Some(Column { name, .. }) = columns.iter().find(|column| !seen.insert(&column.name)) else {
        return Ok(());
    };
    let message = match replaced {
        Some(view) => format!("column \"{name}\" of relation \"{view}\" already exists"),
        None => format!("column \"{name}\" specified more than once"),
    };
    fail(SqlState::DUPLICATE_COLUMN, message)
}

/// Other views rely on the columns that a view has, so it can only gain more at the end.
fn check_replacement(old: &Object, columns: &[Column]) -> Result<()> {
    let Some(view) = old.view() else {
        return fail(SqlState::WRONG_OBJECT_TYPE, format!("\"{}\" is not a view", old.name));
    };
    let invalid = |message: String| Error::new(SqlState::INVALID_TABLE_DEFINITION, message);
    if columns.len() < view.columns.len() {
        return Err(invalid("cannot drop columns from view".to_owned()));
    }
    for (Column { name, ty, .. }, new) in view.columns.iter().zip(columns) {
        if *name != new.name {
            let message =
                format!("cannot change name of view column \"{name}\" to \"{}\"", new.name);
            return Err(invalid(message).with_hint(
                "Use ALTER VIEW ... RENAME COLUMN ... to change name of view column instead.",
            ));
        }
        if *ty != new.ty {
            let to = new.ty;
            return Err(invalid(format!(
                "cannot change data type of view column \"{name}\" from {ty} to {to}"
            )));
        }
    }
    Ok(())
}
