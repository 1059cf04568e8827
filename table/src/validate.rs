//! The checks that a message passes before it is ordered.
//!
//! A message that made applying panic would do so again at every start, so all that storage takes
//! on trust is checked here: columns exist, and nesting is bounded. Types are not checked, since
//! storage itself fails a write that has a value of the wrong type.

use std::collections::HashSet;
use std::sync::Arc;

use crescando_storage::{
    Change, ColumnId, Derivation, Error, Expr, MAX_INSERT_ROWS, Placement, ROW_ID, ROW_VERSION,
    Result, SqlState, Type,
};

use crate::{Catalog, Column, Contents, Definition, Edit, Object, Oid, Table};

/// The most columns in a table, as in PostgreSQL.
pub const MAX_COLUMNS: usize = 1600;

/// How deep an expression in a change may nest. Decoding and evaluating it are recursive.
pub const MAX_EXPRESSION_DEPTH: usize = 4096;

pub(crate) fn edits(planned: &Catalog, edits: &[Edit]) -> Result<()> {
    let oids: HashSet<_> = edits.iter().map(Edit::oid).collect();
    require(oids.len() == edits.len(), "edits an object twice")?;
    for edit in edits {
        if let Some(table) = edit.object().and_then(|object| object.table()) {
            columns(&table.columns)?;
        }
        let old = planned.object(edit.oid());
        require(follows(edit, old), "gives an object contents that do not fit it")?;
    }
    let after = planned.with_checked(edits)?;
    // A restart drops all that needs a temporary object, which must never be lasting rows.
    let is_temporary = |oid: &Oid| {
        let parent = after.object(*oid).and_then(|object| after.object(object.parent));
        parent.is_some_and(|parent| is_temporary_schema(parent))
    };
    let is_doomed = |object: &Arc<Object>| {
        object.table().is_some()
            && !is_temporary(&object.oid)
            && object.depends_on.iter().any(is_temporary)
    };
    if edits.iter().filter_map(Edit::object).any(is_doomed) {
        return Err(Error::unsupported("a permanent table that depends on a temporary object"));
    }
    Ok(())
}

pub(crate) fn is_temporary_schema(object: &Object) -> bool {
    matches!(object.definition, Definition::Schema { temporary: true })
}

/// Whether storage and the counters can make an edit of an object that was `old`.
pub(crate) fn follows(edit: &Edit, old: Option<&Arc<Object>>) -> bool {
    let Edit::Put(object, contents) = edit else { return true };
    match (&object.definition, contents) {
        (Definition::Table(table), _) => {
            let is_key = |columns: &[ColumnId]| {
                !columns.is_empty() && columns.iter().all(|column| *column < table.columns.len())
            };
            table.indexes.iter().all(|index| is_key(&index.columns))
                && (table.placement == Placement::Random || is_key(table.placement.columns()))
                && has_rows(table, contents, old.and_then(|old| old.table()).map(|old| &**old))
        }
        (Definition::Sequence(sequence), Contents::Restart(_)) => sequence.steps.increment != 0,
        (Definition::Sequence(sequence), Contents::Keep) => {
            let old = old.and_then(|old| old.sequence());
            sequence.steps.increment != 0 && old.is_some_and(|old| old.counter == sequence.counter)
        }
        (_, contents) => *contents == Contents::Keep,
    }
}

/// Whether `contents` makes rows for a table out of those that it had.
fn has_rows(table: &Table, contents: &Contents, old: Option<&Table>) -> bool {
    let fits = |(derivation, column): (&Derivation, &Column)| match derivation {
        Derivation::Column(source) => old
            .and_then(|old| old.columns.get(*source))
            .is_some_and(|source| source.ty.is_stored_like(column.ty)),
        Derivation::Constant(value) => value.ty().is_none_or(|ty| ty.is_stored_like(column.ty)),
    };
    match contents {
        Contents::Empty => true,
        Contents::Keep => {
            old.is_some_and(|old| old.id == table.id && old.schema() == table.schema())
        }
        Contents::Derive(columns) => {
            old.is_some_and(|old| table.keeps_places(old, columns))
                && columns.len() == table.columns.len()
                && columns.iter().zip(&table.columns).all(fits)
        }
        Contents::Restart(_) => false,
    }
}

fn columns(columns: &[Column]) -> Result<()> {
    if columns.len() > MAX_COLUMNS {
        let message = format!("tables can have at most {MAX_COLUMNS} columns");
        return Err(Error::new(SqlState::TOO_MANY_COLUMNS, message));
    }
    let mut names = HashSet::new();
    for Column { name, ty, .. } in columns {
        if !names.insert(name) {
            let message = format!("column \"{name}\" specified more than once");
            return Err(Error::new(SqlState::DUPLICATE_COLUMN, message));
        }
        if *ty == Type::Char(None) {
            return Err(Error::unsupported("a column of type bpchar with no length"));
        }
    }
    Ok(())
}

pub(crate) fn change(table: &Table, change: &Change) -> Result<()> {
    let (filter, assignments, returning) = match change {
        Change::Insert(rows) if rows.len() > MAX_INSERT_ROWS => {
            let message = format!("one insert can have at most {MAX_INSERT_ROWS} rows");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
        }
        Change::Insert(_) | Change::Lock(_) => return Ok(()),
        Change::Arrive { ids, rows } => {
            return require(ids.len() == rows.len(), "has not one identity for each row");
        }
        Change::Replace { versions, rows } => {
            let ids: HashSet<i64> = versions.iter().map(|version| version.id).collect();
            require(ids.len() == versions.len(), "replaces a row twice")?;
            let is_paired = rows.as_ref().is_none_or(|rows| rows.len() == versions.len());
            return require(is_paired, "has not one new row for each old one");
        }
        Change::Update { filter, assignments, checks, returning } => {
            checks.iter().try_for_each(|check| expression(table, &check.condition, 1))?;
            (filter, &assignments[..], returning)
        }
        Change::Delete { filter, returning } => (filter, &[][..], returning),
    };
    for (column, expr) in assignments {
        require(*column < table.columns.len(), "assigns to a column that does not exist")?;
        expression(table, expr, 1)?;
    }
    let mut others = filter.iter().chain(returning.iter().map(|(expr, _)| expr));
    others.try_for_each(|expr| expression(table, expr, 1))
}

fn expression(table: &Table, expr: &Expr, depth: usize) -> Result<()> {
    if depth > MAX_EXPRESSION_DEPTH {
        let message = format!("an expression can nest at most {MAX_EXPRESSION_DEPTH} levels deep");
        return Err(Error::new(SqlState::STATEMENT_TOO_COMPLEX, message));
    }
    if let Expr::Column(column) = *expr {
        let exists = column < table.columns.len() || matches!(column, ROW_ID | ROW_VERSION);
        require(exists, "reads a column that does not exist")?;
    }
    for child in expr.children() {
        expression(table, child, depth + 1)?;
    }
    Ok(())
}

/// The SQL layer never makes such a change, whatever its input.
fn require(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::internal(format!("a change {fault}"))) }
}
