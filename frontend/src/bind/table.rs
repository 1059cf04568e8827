//! The names of a table's columns.

use crescando_storage::{ColumnId, Error, Result, SqlState};
use crescando_table::{Column, Table};
use sqlparser::ast::Ident;

use super::{at, valid_name};

/// PostgreSQL's hidden columns, whose names no table may use.
pub const SYSTEM_COLUMNS: [&str; 6] = ["tableoid", "cmax", "xmax", "cmin", "xmin", "ctid"];

/// The index of a column that a write or a `COPY` names.
pub fn column_index(table: &Table, name: &str) -> Result<ColumnId> {
    table.columns.iter().position(|column| column.name == name).ok_or_else(|| {
        let message = format!("column \"{name}\" of relation \"{}\" does not exist", table.name);
        Error::new(SqlState::UNDEFINED_COLUMN, message)
    })
}

/// The indexes of distinct columns. No names means all.
pub fn column_list<'n>(
    table: &Table,
    names: impl IntoIterator<Item = &'n Ident>,
) -> Result<Vec<ColumnId>> {
    let mut indexes = Vec::new();
    for name in names {
        let index = column_index(table, valid_name(name)?).map_err(|error| at(error, name.span))?;
        if indexes.contains(&index) {
            return Err(at(repeated_column(&name.value), name.span));
        }
        indexes.push(index);
    }
    if indexes.is_empty() {
        indexes.extend(0..table.columns.len());
    }
    Ok(indexes)
}

pub fn repeated_column(name: &str) -> Error {
    Error::new(SqlState::DUPLICATE_COLUMN, format!("column \"{name}\" specified more than once"))
}

pub fn column_exists(relation: &str, name: &str) -> Error {
    let message = format!("column \"{name}\" of relation \"{relation}\" already exists");
    Error::new(SqlState::DUPLICATE_COLUMN, message)
}

/// Renames one of the columns of a table or a view.
pub fn rename_column(columns: &mut [Column], relation: &str, from: &str, to: &str) -> Result<()> {
    let position = |name| columns.iter().position(|column| column.name == name);
    let index = position(from).ok_or_else(|| {
        Error::new(SqlState::UNDEFINED_COLUMN, format!("column \"{from}\" does not exist"))
    })?;
    if position(to).is_some() {
        return Err(column_exists(relation, to));
    }
    columns[index].name = to.to_owned();
    Ok(())
}
