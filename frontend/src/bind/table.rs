//! The names of tables, and the statements that create, drop and empty them.

use std::sync::Arc;

use crescando_storage::{ColumnId, Error, Result, SqlState, Type};
use crescando_table::{Column, Table};
use foldhash::HashSet;
use smallvec::SmallVec;
use sqlparser::ast::{DataType, Ident, ObjectName};

use super::{Binder, at, fail, foreign_syntax, types, valid_name};
use crate::Statement;
use crate::limits::MAX_TABLE_COLUMNS;

/// The one schema.
pub const PUBLIC: &str = "public";

/// PostgreSQL's hidden columns, whose names no table may use.
pub const SYSTEM_COLUMNS: [&str; 6] = ["tableoid", "cmax", "xmax", "cmin", "xmin", "ctid"];

/// The one or more parts of a dotted name.
pub fn parts(name: &ObjectName) -> Result<SmallVec<[&Ident; 2]>> {
    let is_name = |part: &&Ident| part.quote_style != Some('\'');
    name.0
        .iter()
        .map(|part| part.as_ident().filter(is_name).ok_or_else(|| foreign_syntax("a name")))
        .collect()
}

/// The name of a table, unless it is in a schema that does not exist.
fn in_public(name: &ObjectName) -> Result<std::result::Result<&Ident, &Ident>> {
    let parts = parts(name)?;
    valid_name(parts[0])?;
    match parts[..] {
        [table] => Ok(Ok(table)),
        [schema, table] => match schema.value.as_str() {
            PUBLIC => Ok(Ok(table)),
            "pg_catalog" | "information_schema" | "pg_temp" => {
                Err(Error::unsupported(format_args!("schema {schema}")))
            }
            _ => Ok(Err(schema)),
        },
        [_, _, _] => {
            Err(Error::unsupported(format_args!("a table name with a database, as in \"{name}\",")))
        }
        _ => fail(
            SqlState::SYNTAX_ERROR,
            format!("improper qualified name (too many dotted names): {name}"),
        ),
    }
    .map_err(|error| at(error, parts[0].span))
}

fn no_schema(schema: &Ident) -> Error {
    Error::new(SqlState::INVALID_SCHEMA_NAME, format!("schema \"{}\" does not exist", schema.value))
}

impl<'a> Binder<'a> {
    pub(super) fn table(&self, name: &ObjectName) -> Result<&'a Arc<Table>> {
        let unqualified = in_public(name)?.ok();
        if let Some(table) = unqualified.and_then(|name| self.catalog.table(&name.value)) {
            return Ok(table);
        }
        let parts = parts(name)?;
        let written = parts.iter().map(|part| part.value.as_str()).collect::<Vec<_>>().join(".");
        let error = if written.starts_with("pg_") {
            Error::unsupported(format_args!("system catalog \"{written}\""))
        } else {
            Error::new(SqlState::UNDEFINED_TABLE, format!("relation \"{written}\" does not exist"))
        };
        Err(at(error, parts[0].span))
    }

    pub(super) fn truncate(&self, names: &[ObjectName]) -> Result<Statement> {
        let mut seen = HashSet::default();
        let mut tables = Vec::new();
        for name in names {
            in_public(name)?.map_err(no_schema)?;
            let table = self.table(name)?;
            if seen.insert(table.id) {
                tables.push(table.clone());
            }
        }
        Ok(Statement::Truncate { tables })
    }
}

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

pub fn create(
    name: &ObjectName,
    definitions: &[(Ident, DataType)],
    if_not_exists: bool,
) -> Result<Statement> {
    let name = in_public(name)?.map_err(|schema| at(no_schema(schema), schema.span))?.value.clone();
    if definitions.len() > MAX_TABLE_COLUMNS {
        return fail(
            SqlState::TOO_MANY_COLUMNS,
            format!("tables can have at most {MAX_TABLE_COLUMNS} columns"),
        );
    }
    let mut seen = HashSet::default();
    let mut columns = Vec::with_capacity(definitions.len());
    for (Ident { value: name, .. }, data_type) in definitions {
        let ty = types::resolve(data_type)?;
        if ty == Type::Char(None) {
            return Err(Error::unsupported("a bpchar column without a length"));
        }
        if !seen.insert(name) {
            return Err(repeated_column(name));
        }
        if SYSTEM_COLUMNS.contains(&name.as_str()) {
            return fail(
                SqlState::DUPLICATE_COLUMN,
                format!("column name \"{name}\" conflicts with a system column name"),
            );
        }
        columns.push(Column { name: name.clone(), ty });
    }
    Ok(Statement::CreateTable { name, columns, if_not_exists })
}

pub fn drop(written: &[ObjectName], if_exists: bool) -> Result<Statement> {
    let mut seen = HashSet::default();
    let mut names = Vec::new();
    for name in written {
        match in_public(name)? {
            Ok(name) if seen.insert(&name.value) => names.push(name.value.clone()),
            Err(schema) if !if_exists => return Err(no_schema(schema)),
            _ => {}
        }
    }
    Ok(Statement::DropTables { names, if_exists })
}
