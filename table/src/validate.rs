//! The checks that a message passes before it is ordered.
//!
//! A message that made applying panic would do so again at every start, so all that storage takes
//! on trust is checked here: columns exist, and nesting is bounded. Types are not checked, since
//! storage itself fails a write that has a value of the wrong type.

use std::collections::HashSet;

use crescando_storage::{
    Change, Error, Expr, MAX_INSERT_ROWS, ROW_ID, ROW_VERSION, Result, SqlState, Type,
};

use crate::{Column, Table};

/// The most columns in a table, as in PostgreSQL.
pub const MAX_COLUMNS: usize = 1600;

/// How deep an expression in a change may nest. Decoding and evaluating it are recursive.
pub const MAX_EXPRESSION_DEPTH: usize = 4096;

pub(crate) fn columns(columns: &[Column]) -> Result<()> {
    if columns.len() > MAX_COLUMNS {
        let message = format!("tables can have at most {MAX_COLUMNS} columns");
        return Err(Error::new(SqlState::TOO_MANY_COLUMNS, message));
    }
    let mut names = HashSet::new();
    for Column { name, ty } in columns {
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
        Change::Insert(_) => return Ok(()),
        Change::Replace { versions, rows } => {
            let ids: HashSet<i64> = versions.iter().map(|version| version.id).collect();
            require(ids.len() == versions.len(), "replaces a row twice")?;
            let is_paired = rows.as_ref().is_none_or(|rows| rows.len() == versions.len());
            return require(is_paired, "has not one new row for each old one");
        }
        Change::Update { filter, assignments, returning } => (filter, &assignments[..], returning),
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
